"""Methods built from other methods, for breaks that one view of a series cannot see."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nonparam_breaks._methods.base import NO_EVIDENCE, Evidence, Location, Method
from nonparam_breaks._types import Array


@dataclass
class AnyOf:
    """Follows, in each stretch, the view with the most evidence; Bonferroni pays for that."""

    views: list[Method]

    def test(self, start: int, stop: int) -> Evidence:
        return self._best([view.test(start, stop) for view in self.views])[1]

    def propose(self, start: int, stop: int) -> list[int]:
        return self._best([view.test(start, stop) for view in self.views])[0].propose(start, stop)

    def retest(self, start: int, split: int, stop: int) -> Evidence:
        return self._best([view.retest(start, split, stop) for view in self.views])[1]

    def locate(self, start: int, split: int, stop: int) -> Location:
        view = self._best([view.retest(start, split, stop) for view in self.views])[0]
        return view.locate(start, split, stop)

    def profile(self) -> Array:
        return max((view.profile() for view in self.views), key=np.max)

    def _best(self, results: list[Evidence]) -> tuple[Method, Evidence]:
        best = int(np.argmin([result.log_pvalue for result in results]))
        log_p = min(results[best].log_pvalue + math.log(len(results)), 0.0)
        return self.views[best], Evidence(results[best].statistic, log_p)


@dataclass
class OnRows:
    """A method that sees only `rows`, of `n`, and answers in positions of the full series."""

    inner: Method
    rows: Array
    n: int
    min_length: int

    def test(self, start: int, stop: int) -> Evidence:
        first, last = self._within(start, stop)
        return self.inner.test(first, last) if last - first >= 2 * self.min_length else NO_EVIDENCE

    def propose(self, start: int, stop: int) -> list[int]:
        return [self._between(split) for split in self.inner.propose(*self._within(start, stop))]

    def retest(self, start: int, split: int, stop: int) -> Evidence:
        first, inside, last = self._within(start, split, stop)
        if min(inside - first, last - inside) < self.min_length:
            return NO_EVIDENCE
        return self.inner.retest(first, inside, last)

    def locate(self, start: int, split: int, stop: int) -> Location:
        position, low, high, moment = self.inner.locate(*self._within(start, split, stop))
        return Location(
            self._between(position), int(self.rows[low - 1]) + 1, int(self.rows[high]), moment
        )

    def profile(self) -> Array:
        values = self.inner.profile()
        seen = self.rows.searchsorted((np.arange(len(values)) + 0.5) * self.n / len(values))
        return values[seen * len(values) // (len(self.rows) + 1)]

    def _within(self, *positions: int) -> list[int]:
        return self.rows.searchsorted(positions).tolist()

    def _between(self, split: int) -> int:
        return int(self.rows[split - 1] + 1 + self.rows[split]) // 2
