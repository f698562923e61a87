"""The paper's search: binary segmentation, then validation of each break between its neighbours."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nonparam_breaks._cpfind.location.locator import locate_by_kernels
from nonparam_breaks._cpfind.method import CPFind
from nonparam_breaks._segment.evidence import NO_EVIDENCE, PROFILE_POINTS
from nonparam_breaks._segment.records import Break, Detection, Tested
from nonparam_breaks._segment.selection import weakest_nearby
from nonparam_breaks._types import Array

# Times that a split is examined again because a neighbour moved. Two could otherwise nudge each
# other for ever. A judgement.
_MAX_VISITS = 4
_OFF_PEAK_HEIGHT = 0.99  # Just under 1, so that a break's own row is the only peak of its profile.


@dataclass
class _Candidate:
    """A split under validation, or an end of the series."""

    position: int
    verdict: Break | None = None
    visits: int = 0


class Bisection:
    """One search. Stretches of fewer than `min_rows` rows are not tested."""

    def __init__(
        self, method: CPFind, alpha: float, min_rows: int, advance: Callable[[int], object]
    ) -> None:
        self.method = method
        self.alpha = alpha
        self.min_rows = min_rows
        self.advance = advance
        self.n = method.series.n
        self.min_length = method.min_length
        self.tests: list[Tested] = []

    def run(self) -> Detection:
        """`advance` is a progress callback, called with the number of rows finished."""
        breaks = self._validate(self._split())
        return Detection(breaks, self.tests, self._profile(breaks))

    def _profile(self, breaks: list[Break]) -> Array:
        """The shape of the paper's locator around each break, up to -log10 of its p-value."""
        edges = [0, *(found.location.position for found in breaks), self.n]
        peaks = [(edges[k], edges[k + 2], found.evidence) for k, found in enumerate(breaks)]
        points = min(PROFILE_POINTS, self.n)
        profile = np.zeros(points)
        middles = (np.arange(points) + 0.5) * self.n / points
        overall = self.tests[0].evidence
        whole = overall if overall.pvalue > self.alpha else NO_EVIDENCE
        for k, (start, stop, evidence) in enumerate(peaks or [(0, self.n, whole)]):
            inside = (start <= middles) & (middles < stop)
            shape = np.zeros(points)
            shape[inside] = np.square(self.method.differences(start, stop, middles[inside]))
            shape /= shape.max() + 1e-100
            if breaks:  # The likelihood may have moved it from the locator's own peak.
                own = edges[k + 1] * points // self.n
                shape = np.minimum(shape, shape[own]) * _OFF_PEAK_HEIGHT
                shape[own] = 1
            profile = np.maximum(profile, -evidence.log_pvalue / math.log(10) * shape)
        return profile

    def _split(self) -> list[int]:
        """Split until no part is both significant and long enough to split again."""
        splits: list[int] = []
        pending = [(0, self.n)]
        while pending:
            start, stop = pending.pop()
            if stop - start >= self.min_rows:
                evidence = self.method.test(start, stop)
                self.tests.append(Tested(start, stop, "search", evidence))
                if evidence.pvalue <= self.alpha:
                    split = self.method.propose(start, stop)
                    splits.append(split)
                    pending += [(split, stop), (start, split)]
                    continue
            self.advance(stop - start)
        return sorted(splits)

    def _validate(self, splits: list[int]) -> list[Break]:
        """Relocate and retest each split, and drop the weakest until all are significant."""
        candidates = [_Candidate(position) for position in (0, *splits, self.n)]
        while True:
            candidates = self._sweep(candidates)
            found = [
                candidate.verdict for candidate in candidates[1:-1] if candidate.verdict is not None
            ]
            if len(found) < len(candidates) - 2:
                continue
            log_p = np.array([verdict.evidence.log_pvalue for verdict in found])
            weak = (np.exp(log_p) > self.alpha) & weakest_nearby(log_p)
            if not weak.any():
                return found
            for i in 1 + np.flatnonzero(weak)[::-1]:
                del candidates[i]
                candidates[i - 1].verdict = candidates[i].verdict = None

    def _sweep(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Examine, in order of time, each split that has no verdict."""
        kept = [candidates[0]]
        for candidate, after in pairwise(candidates[1:]):
            if candidate.verdict is None:
                candidate.verdict = self._examine(kept[-1].position, after.position)
                if candidate.verdict is None:
                    kept[-1].verdict = after.verdict = None
                    continue
                position = candidate.verdict.location.position
                moved = abs(position - candidate.position) > self.min_length // 2
                candidate.position = position
                candidate.visits += 1
                for neighbour in (kept[-1], after):
                    if moved and neighbour.visits < _MAX_VISITS:
                        neighbour.verdict = None
            kept.append(candidate)
        return [*kept, candidates[-1]]

    def _examine(self, start: int, stop: int) -> Break | None:
        """A split's final place and evidence; None if it only echoes a neighbouring break."""
        # The paper's argmax sees the rows of one window; the likelihood then brings in the rest.
        method = self.method
        split = method.propose(start, stop)
        location = locate_by_kernels(
            method.series, start, split, stop, method.moment, (start, stop)
        )
        first, last = start + self.min_length, stop - self.min_length
        if (location.high < first and start > 0) or (location.low > last and stop < self.n):
            return None
        position = min(max(location.position, first), last)
        location = location._replace(
            position=position, low=min(location.low, position), high=max(location.high, position)
        )
        # A lone break stands or falls with the overall test, so the two always agree.
        if (start, stop) == (0, self.n):
            return Break(location, self.tests[0].evidence)
        evidence = self.method.retest(start, position, stop)
        self.tests.append(Tested(start, stop, "validation", evidence))
        return Break(location, evidence)
