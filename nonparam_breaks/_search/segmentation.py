"""Binary segmentation, then validation of each break between its neighbours."""

from __future__ import annotations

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
class Search:
    """One search of `n` rows. `tests` records every test, the whole series first."""

    method: Method
    n: int
    alpha: float
    min_length: int
    advance: Callable[[int], object] = lambda rows: None
    tests: list[Tested] = field(default_factory=list)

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
        edges = [0, *splits, self.n]
        verdicts: list[Break | None] = [None] * len(edges)  # None: to be examined.
        visits, reached = [0] * len(edges), 0

        def drop(i: int) -> None:
            del edges[i], verdicts[i], visits[i]
            verdicts[i - 1] = verdicts[i] = None

        while True:
            inner = range(1, len(edges) - 1)
            judged = {i: verdict for i in inner if (verdict := verdicts[i]) is not None}
            if len(judged) == len(inner):
                weakest = max(judged, key=lambda i: judged[i].evidence.log_pvalue, default=None)
                if weakest is None or judged[weakest].evidence.pvalue <= self.alpha:
                    self.advance(self.n - reached)
                    return list(judged.values())
                drop(weakest)
                continue
            i = next(i for i in inner if i not in judged)
            verdict = self._examine(*edges[i - 1 : i + 2])
            if verdict is None:
                drop(i)
                continue
            moved = abs(verdict.location.position - edges[i]) > self.min_length // 2
            edges[i], verdicts[i], visits[i] = verdict.location.position, verdict, visits[i] + 1
            for neighbour in (i - 1, i + 1):
                if moved and visits[neighbour] < _MAX_VISITS:
                    verdicts[neighbour] = None
            self.advance(max(edges[i] - reached, 0))
            reached = max(edges[i], reached)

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
