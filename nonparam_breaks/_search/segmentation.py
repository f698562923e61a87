"""Binary segmentation, then validation of each break between its neighbours."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from nonparam_breaks._methods.base import Evidence, Location, Method

_MAX_VISITS = 4  # Two neighbours could otherwise nudge each other for ever.
_MIN_TESTED_ROWS = 20


def rows_needed(min_length: int) -> int:
    return max(2 * min_length, _MIN_TESTED_ROWS)


class Break(NamedTuple):
    location: Location
    evidence: Evidence


class Tested(NamedTuple):
    start: int
    stop: int
    stage: str
    evidence: Evidence


@dataclass
class _Link:
    """A split under validation, or an end of the series."""

    position: int
    verdict: Break | None = None
    visits: int = 0


@dataclass
class Search:
    """One search of `n` rows. `tests` records every test, the whole series first."""

    method: Method
    n: int
    alpha: float
    min_length: int
    advance: Callable[[int], object] = lambda rows: None
    tests: list[Tested] = field(default_factory=list)
    _reached: int = 0

    def run(self, max_breaks: int | None) -> list[Break]:
        """The breaks in order of time; `advance` hears of 2n rows on the way."""
        breaks = self._validate(self.split())
        strongest = sorted(breaks, key=lambda found: found.evidence.log_pvalue)[:max_breaks]
        return sorted(strongest, key=lambda found: found.location.position)

    def split(self) -> list[int]:
        """Split until no part is both significant and long enough to split again."""
        splits: list[int] = []
        pending = [(0, self.n)]
        while pending:
            start, stop = pending.pop()
            if stop - start >= rows_needed(self.min_length):
                evidence = self.method.test(start, stop)
                self.tests.append(Tested(start, stop, "search", evidence))
                if evidence.pvalue <= self.alpha:
                    edges = self._spaced(start, self.method.propose(start, stop), stop)
                    splits += edges[1:-1]
                    pending += reversed(list(pairwise(edges)))
                    continue
            self.advance(stop - start)
        return sorted(splits)

    def _spaced(self, start: int, proposed: list[int], stop: int) -> list[int]:
        """The edges of the parts, keeping the proposals that leave each its minimum length."""
        edges = [start, stop]
        for split in proposed:
            split = min(max(split, start + self.min_length), stop - self.min_length)
            i = bisect(edges, split)
            if min(split - edges[i - 1], edges[i] - split) >= self.min_length:
                edges.insert(i, split)
        return edges

    def _validate(self, splits: list[int]) -> list[Break]:
        """Relocate and retest each split, and drop the weakest until all are significant."""
        chain = [_Link(position) for position in (0, *splits, self.n)]
        while True:
            chain = self._sweep(chain)
            found = [link.verdict for link in chain[1:-1] if link.verdict is not None]
            if len(found) < len(chain) - 2:
                continue
            if all(verdict.evidence.pvalue <= self.alpha for verdict in found):
                self._reach(self.n)
                return found
            # Dropping a split strengthens its neighbours, so they wait for the next round.
            log_p = [-math.inf, *(verdict.evidence.log_pvalue for verdict in found), -math.inf]
            for i in range(len(found), 0, -1):
                if math.exp(log_p[i]) > self.alpha and log_p[i - 1] < log_p[i] >= log_p[i + 1]:
                    del chain[i]
                    chain[i - 1].verdict = chain[i].verdict = None

    def _sweep(self, chain: list[_Link]) -> list[_Link]:
        """Examine, in order of time, each split that has no verdict."""
        kept = [chain[0]]
        for link, after in pairwise(chain[1:]):
            if link.verdict is None:
                link.verdict = self._examine(kept[-1].position, link.position, after.position)
                if link.verdict is None:
                    kept[-1].verdict = after.verdict = None
                    continue
                moved = abs(link.verdict.location.position - link.position) > self.min_length // 2
                link.position, link.visits = link.verdict.location.position, link.visits + 1
                for neighbour in (kept[-1], after):
                    if moved and neighbour.visits < _MAX_VISITS:
                        neighbour.verdict = None
                self._reach(link.position)
            kept.append(link)
        return [*kept, chain[-1]]

    def _reach(self, position: int) -> None:
        self.advance(max(position - self._reached, 0))
        self._reached = max(position, self._reached)

    def _examine(self, start: int, split: int, stop: int) -> Break | None:
        """A split's final place and evidence; None if it only echoes a neighbouring break."""
        location = self.method.locate(start, split, stop)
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
