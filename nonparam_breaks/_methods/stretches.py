"""The robust fits and scores of a series' stretches."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from nonparam_breaks._methods.scores import Scores, make_dither, rank_scores, resolution
from nonparam_breaks._smoothing.curves import Curves
from nonparam_breaks._smoothing.fit import Fit, fit_robust
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_NEARLY = 0.02
_CACHED_SERIES = 6  # Scores are kept for this many times the rows of the series.


class Stretches:
    """A standardised series, with ties in y broken. Recent scores are remembered."""

    def __init__(self, x: Array, y: Array, smoothing: Smoothing) -> None:
        self.x, self.y, self.smoothing, self.n = x, y, smoothing, len(y)
        self.dither = make_dither(y)
        self.untied = y + self.dither.ties
        self._cache: dict[tuple[int, int], tuple[Scores, bool]] = {}
        self._cached_rows = 0
        self._curves_at: dict[int, list[tuple[int, int, Curves]]] = defaultdict(list)

    def fit(self, start: int, stop: int) -> Fit:
        return fit_robust(self.x[start:stop], self.untied[start:stop], self.smoothing)

    def curves(self, start: int, stop: int, edge: int) -> Curves:
        """Curves for the stretch: those of nearly the same rows, ending at `edge`, will do."""
        for first, last, curves in self._curves_at[edge]:
            if abs(first - start) + abs(last - stop) <= _NEARLY * (stop - start):
                return curves
        return self.fit(start, stop).curves

    def scores(self, start: int, stop: int) -> Scores:
        return self._scored(start, stop)[0]

    def is_exact(self, start: int, stop: int) -> bool:
        """Whether y is constant, or one function of x, so that there is nothing to test."""
        return self._scored(start, stop)[1]

    def _scored(self, start: int, stop: int) -> tuple[Scores, bool]:
        if (start, stop) not in self._cache:
            rows, fit = slice(start, stop), self.fit(start, stop)
            residual, blur = self.untied[rows] - fit.centre, resolution(fit)
            exact = bool(np.ptp(self.y[rows]) == 0 or _within_resolution(np.abs(residual), blur))
            scores = rank_scores(self.x[rows], residual + blur * self.dither.unit[rows], fit)
            while self._cached_rows > _CACHED_SERIES * self.n:
                self._cached_rows -= len(self._cache.pop(next(iter(self._cache)))[0].z)
            self._cache[start, stop] = scores, exact
            self._cached_rows += stop - start
            for edge in (start, stop):
                self._curves_at[edge].append((start, stop, fit.curves))
        return self._cache[start, stop]


def _within_resolution(error: Array, blur: Array | float) -> bool:
    """Nearly everywhere, and roughly so at the extremes of x, where a fit is least exact."""
    return bool((error <= 2 * blur).mean() >= 0.95 and error.max() <= 10 * np.max(blur))
