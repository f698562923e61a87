"""Compare the two sides of a given split: the paper's tests and bands."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp, stdtr

from nonparam_breaks._methods.cpfind.estimates import Estimates, coarse_grid, estimate, widened_for
from nonparam_breaks._scores.ranks import resolution
from nonparam_breaks._scores.series import Series
from nonparam_breaks._smoothing.fit import NOISE_FLOOR, cap_gross_outliers, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_CAP = 6.0  # In mean absolute residuals: nearly five standard deviations.


class SupTest(NamedTuple):
    """The largest of `points` independent differences, each on a standard normal scale."""

    statistic: float
    points: int

    @property
    def log_pvalue(self) -> float:
        if not self.points:
            return 0.0
        log_one = math.log(2) + float(log_ndtr(-self.statistic))
        if log_one < -30:
            return log_one + math.log(self.points)
        return math.log(1 - (1 - math.exp(log_one)) ** self.points)


def critical_value(points: int, alpha: float) -> float:
    """Exact for independent normals. The paper's corrected B_m is its limit in `points`."""
    return float(-ndtri(-math.expm1(math.log1p(-alpha) / max(points, 1)) / 2))


class Stretch:
    """Rows with their pooled curve taken out, and optionally their pooled spread.

    With no break that leaves no smoothing bias for the sides to differ in, and with
    a break it leaves their difference as it was.
    """

    def __init__(self, x: Array, residual: Array, smoothing: Smoothing) -> None:
        self.x, self.y, self.smoothing = x, residual, smoothing
        self.columns = [column for column in x.T if np.ptp(column) > 0] or [np.zeros(len(x))]

    @classmethod
    def for_bands(cls, x: Array, y: Array, smoothing: Smoothing) -> Stretch:
        y = cap_gross_outliers(y)
        return cls(x, y - fit_moments(x, y, smoothing).centre, smoothing)

    @classmethod
    def for_tests(cls, series: Series, start: int, stop: int) -> Stretch:
        """In units of the pooled spread, and capped where no noise with four moments reaches."""
        rows = slice(start, stop)
        if series.is_exact(start, stop):
            return cls(series.x[rows], np.zeros(stop - start), series.smoothing)
        fit = series.fit(start, stop)
        blur = resolution(fit) * (4 if fit.rough else 1)
        residual = series.untied[rows] - fit.centre + blur * series.dither.unit[rows]
        residual /= fit.spread + blur / 4
        return cls(series.x[rows], residual.clip(-_CAP, _CAP), series.smoothing)


class Split:
    """A stretch cut in two, each side with residuals from its own curve."""

    def __init__(self, stretch: Stretch, split: int) -> None:
        self._stretch, self._parts = stretch, (slice(split), slice(split, None))
        self._smoothing = widened_for(stretch.smoothing, min(split, len(stretch.y) - split))
        self._residuals = [self._own_residuals(rows) for rows in self._parts]
        self._on_grid: list[tuple[Estimates, Estimates]] = []

    def sides(self, column: Array, grid: Array) -> tuple[Array, Estimates, Estimates]:
        """The grid points at which both sides have enough rows, and their estimates there."""
        left, right = (
            estimate(column[rows], self._stretch.y[rows], residual, grid, self._smoothing)
            for rows, residual in zip(self._parts, self._residuals, strict=True)
        )
        usable = (left.rows > 0) & (right.rows > 0)
        return grid[usable], left.at(usable), right.at(usable)

    def mean_test(self, equal_variance: bool = False) -> SupTest:
        return _sup([_mean_scores(*sides, equal_variance) for sides in self._coarse()])

    def variance_test(self) -> SupTest:
        return _sup([_variance_scores(*sides) for sides in self._coarse()])

    def _own_residuals(self, rows: slice) -> Array:
        """Inflated for the slopes fitted, which matters with many columns."""
        x, y = self._stretch.x[rows], self._stretch.y[rows]
        used = min((len(self._stretch.columns) - 1) / len(y), 0.9)
        return (y - fit_moments(x, y, self._smoothing).centre) / math.sqrt(1 - used)

    def _coarse(self) -> list[tuple[Estimates, Estimates]]:
        if not self._on_grid:
            for column in self._stretch.columns:
                grid = coarse_grid(column, self._smoothing.bandwidth)
                self._on_grid.append(self.sides(column, grid)[1:])
        return self._on_grid


def mean_error(left: Estimates, right: Estimates, equal_variance: bool) -> tuple[Array, Array]:
    """Standard error of the difference in mean, and its degrees of freedom (Welch's)."""
    if equal_variance:
        rows = left.rows + right.rows
        noise = (left.rows * left.noise + right.rows * right.noise) / rows + NOISE_FLOOR**2
        return np.sqrt(noise * rows / (left.rows * right.rows)), rows - 2
    first, second = ((side.noise + NOISE_FLOOR**2) / side.rows for side in (left, right))
    df = (first + second) ** 2 / (first**2 / (left.rows - 1) + second**2 / (right.rows - 1))
    return np.sqrt(first + second), df


def _mean_scores(left: Estimates, right: Estimates, equal_variance: bool) -> Array:
    error, df = mean_error(left, right, equal_variance)
    return _as_normal((right.mean - left.mean) / error, df)


def _variance_scores(left: Estimates, right: Estimates) -> Array:
    """On the log scale, which is far closer to normal than the plain difference."""
    usable = np.minimum(left.variance, right.variance) > NOISE_FLOOR**2
    left, right = left.at(usable), right.at(usable)
    nu = np.maximum(left.nu, right.nu)
    bias = np.minimum(left.nu, right.nu) / 2 * (1 / left.rows - 1 / right.rows)
    difference = np.log(right.variance / left.variance) - bias
    error = np.sqrt(nu * (1 / left.rows + 1 / right.rows))
    return _as_normal(difference / error, np.minimum(left.rows, right.rows))


def _as_normal(t: Array, df: Array) -> Array:
    """The size of a standard normal with the same tail probability as Student's t."""
    tail = stdtr(df, -np.abs(t))
    far_out = np.sqrt(df * np.log1p(t * t / df))
    return np.where(tail > 1e-300, -ndtri_exp(np.log(np.maximum(tail, 1e-300))), far_out)


def _sup(scores: list[Array]) -> SupTest:
    values = np.concatenate(scores)
    return SupTest(float(values.max(initial=0.0)), len(values))
