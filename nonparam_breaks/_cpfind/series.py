"""A standardised series, and the robust fits and scores of its stretches."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from itertools import pairwise

import numpy as np

from nonparam_breaks._cpfind.scores import (
    ComparisonScores,
    make_dither,
    rank_scores,
    resolution,
    within_resolution,
)
from nonparam_breaks._smoothing.curves import KernelCurves
from nonparam_breaks._smoothing.fit import Fit, fit_amid_wander, fit_robust
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

# Both are judgements. The first trades exactness for fewer fits, and the second memory for time.
_REUSE_TOLERANCE = 0.02  # The share of its rows by which a stretch may differ from a fitted one.
_CACHED_SERIES = 6  # Scores are kept for this many times the rows of the series.


class KernelSeries:
    """A standardised series, with ties in y broken. Recent scores are remembered."""

    def __init__(self, x: Array, y: Array, smoothing: Smoothing) -> None:
        self.x, self.y, self.n = x, y, len(y)
        self.smoothing = smoothing
        self.dither = make_dither(y)
        self.untied = y + self.dither.ties
        self._cache: dict[tuple[int, int], tuple[ComparisonScores, bool]] = {}
        self._cached_rows = 0
        self._curves_at: dict[int, list[tuple[int, int, KernelCurves]]] = defaultdict(list)

    def fit(self, start: int, stop: int) -> Fit:
        return fit_robust(self.x[start:stop], self.untied[start:stop], self.smoothing)

    @cached_property
    def whole_fit(self) -> Fit:
        """A fit that a wandering level, or a large step, does not scatter."""
        return fit_amid_wander(self.x, self.untied, self.smoothing)

    def curves(self, start: int, stop: int, edge: int) -> KernelCurves:
        """Curves for the stretch: those of nearly the same rows, ending at `edge`, will do."""
        for first, last, curves in self._curves_at[edge]:
            if abs(first - start) + abs(last - stop) <= _REUSE_TOLERANCE * (stop - start):
                return curves
        return self.fit(start, stop).curves

    def residual(self, breaks: list[int]) -> Array:
        """y less the centre of each row's own segment."""
        spans = pairwise([0, *breaks, self.n])
        centres = [
            self.curves(start, stop, start).centre(self.x[start:stop]) for start, stop in spans
        ]
        return self.untied - np.concatenate(centres)

    def less(self, part: Array) -> KernelSeries:
        return KernelSeries(self.x, self.untied - part, self.smoothing)

    def scores(self, start: int, stop: int) -> ComparisonScores:
        return self._scored(start, stop)[0]

    def is_exact(self, start: int, stop: int) -> bool:
        """Whether y is constant, or one function of x, so that there is nothing to test."""
        return self._scored(start, stop)[1]

    def _scored(self, start: int, stop: int) -> tuple[ComparisonScores, bool]:
        if (start, stop) not in self._cache:
            rows = slice(start, stop)
            fit = self.fit(start, stop)
            residual = self.untied[rows] - fit.centre
            blur = resolution(fit)
            exact = bool(np.ptp(self.y[rows]) == 0 or within_resolution(np.abs(residual), blur))
            scores = rank_scores(self.x[rows], residual + blur * self.dither.unit[rows], fit)
            while self._cached_rows > _CACHED_SERIES * self.n:
                self._cached_rows -= len(self._cache.pop(next(iter(self._cache)))[0].z)
            self._cache[start, stop] = scores, exact
            self._cached_rows += stop - start
            self._remember(start, stop, fit.curves)
        return self._cache[start, stop]

    def _remember(self, start: int, stop: int, curves: KernelCurves) -> None:
        for edge in (start, stop):
            self._curves_at[edge].append((start, stop, curves))
