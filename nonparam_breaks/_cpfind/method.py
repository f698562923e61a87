"""The paper's method as the search sees it."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._cpfind.argmax import best_split, studentised_differences
from nonparam_breaks._cpfind.comparison import PooledResiduals, Split
from nonparam_breaks._cpfind.estimates import MIN_EFFECTIVE_ROWS
from nonparam_breaks._cpfind.series import KernelSeries
from nonparam_breaks._segment.evidence import NO_EVIDENCE, Evidence
from nonparam_breaks._types import Array, Moment

# The midpoint test is blind to a break near an end, so each end is also compared with the rest.
# These are judgements: they trade power at the midpoint for power at the ends.
_END_ALPHA_SHARE = 0.05  # For all the tests of the ends together.
_MIN_END_ROWS = 32
_END_ROWS_PER_COVARIATE = 8
_MIN_SERIES_IN_ENDS = 4  # The ends are tested if the series is so many times as long as one.
_LONG_END_DIVISOR = 8  # Its first and last eighths are tested too, if they are twice as long.


class CPFind:
    def __init__(self, series: KernelSeries, moment: Moment, min_length: int) -> None:
        self.series = series
        self.moment = moment
        self.min_length = min_length
        self._latest: dict[tuple[int, int], PooledResiduals] = {}

    def test(self, start: int, stop: int) -> Evidence:
        """Compare the two halves; for the whole series, also each end with the rest.

        The p-values are joined by a weighted Bonferroni rule.
        """
        middle = self.retest(start, (start + stop) // 2, stop)
        n = stop - start
        covariates = self.series.x.shape[1]
        shortest = max(_MIN_END_ROWS, self.min_length, _END_ROWS_PER_COVARIATE * covariates)
        if n < self.series.n or n < _MIN_SERIES_IN_ENDS * shortest:
            return middle
        long_end = n // _LONG_END_DIVISOR
        ends = [shortest, long_end] if long_end >= 2 * shortest else [shortest]
        share = _END_ALPHA_SHARE / (2 * len(ends))
        shares = [(middle, 1 - _END_ALPHA_SHARE)]
        shares += [(self.retest(0, split, n), share) for end in ends for split in (end, n - end)]
        log_p, statistic = min((e.log_pvalue - math.log(share), e.statistic) for e, share in shares)
        return Evidence(statistic, min(log_p, 0.0))

    def propose(self, start: int, stop: int) -> int:
        return start + best_split(self._stretch(start, stop), self.moment, self.min_length)

    def retest(self, start: int, split: int, stop: int) -> Evidence:
        """The first step of Holm (1979) decides: the smaller p-value, at half the level."""
        if min(split - start, stop - split) < MIN_EFFECTIVE_ROWS:
            return NO_EVIDENCE
        sides = Split(self._stretch(start, stop), split - start)
        tests = [] if self.moment == "variance" else [sides.mean_test()]
        tests += [] if self.moment == "mean" else [sides.variance_test()]
        best = min(tests, key=lambda test: test.log_pvalue)
        return Evidence(best.statistic, min(best.log_pvalue + math.log(len(tests)), 0.0))

    def differences(self, start: int, stop: int, splits: Array) -> Array:
        """The largest studentised difference between the sides of each split."""
        largest = np.zeros(len(splits))
        for at, differences in studentised_differences(self._stretch(start, stop), self.moment):
            largest = np.maximum(largest, np.interp(splits, start + at, differences))
        return largest

    def _stretch(self, start: int, stop: int) -> PooledResiduals:
        if (start, stop) not in self._latest:
            self._latest = {(start, stop): PooledResiduals.of(self.series, start, stop)}
        return self._latest[start, stop]
