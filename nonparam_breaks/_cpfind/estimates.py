"""Jackknife Nadaraya-Watson estimates at points of one covariate, with what they weigh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.kernels import JACKKNIFE_REACH, Smoothing
from nonparam_breaks._types import Array

# Both are judgements, which trade the reach of the estimates against their normal approximation.
MIN_EFFECTIVE_ROWS = 8.0  # A grid point with fewer is left out.
_MIN_ROWS_TIMES_BANDWIDTH = 40.0  # The least n b: a narrower bandwidth is widened.
# A few rows understate nu, the variance of the squared standardised noise, so it is shrunk.
_PRIOR_NU = 3.0  # That of t(10) noise: its kurtosis of 4, less 1.
_PRIOR_ROWS = 20.0  # The weight of that value. A judgement.


class Estimates(NamedTuple):
    """A value a grid point. `rows` is (Σ K*)² / Σ K*², about n b f(x) / phi(K*), or 0 if too few.

    The mean has variance `noise / rows`; the variance, `nu * variance² / rows`.
    """

    rows: Array
    mean: Array
    noise: Array
    variance: Array
    nu: Array

    def at(self, points: Array) -> Estimates:
        return Estimates(*(values[points] for values in self))


def widened_for(smoothing: Smoothing, rows: int) -> Smoothing:
    """At least wide enough for the central window of `rows` rows to be usable."""
    return Smoothing(max(smoothing.bandwidth, _MIN_ROWS_TIMES_BANDWIDTH / rows), smoothing.kernel)


def coarse_grid(x: Array, bandwidth: float) -> Array:
    """Points two bandwidths apart, from the median outwards, each moved to an observed x."""
    ordered = np.sort(x)
    steps = (ordered - ordered[len(x) // 2]) / (2 * bandwidth)
    wanted, counts = np.unique(np.rint(steps), return_counts=True)
    wanted = wanted[counts >= MIN_EFFECTIVE_ROWS]
    above = steps.searchsorted(wanted).clip(1, len(x) - 1)
    nearest = above - (wanted - steps[above - 1] < steps[above] - wanted)
    return np.unique(ordered[nearest])


def windows(x: Array, grid: Array, reach: float) -> Iterator[Array]:
    """The rows within `reach` of each grid point."""
    order = np.argsort(x)
    ordered = x[order]
    lows, highs = ordered.searchsorted(grid - reach), ordered.searchsorted(grid + reach, "right")
    return (order[low:high] for low, high in zip(lows, highs, strict=True))


def estimate(x: Array, y: Array, residual: Array, grid: Array, smoothing: Smoothing) -> Estimates:
    """Smooth `y` for the mean, and the squares of `residual` for the variance.

    The kernel is the paper's jackknife, K*(u) = 2 K(u) - K(u / √2) / √2 (Wu and Zhao, 2007).
    """
    table = np.zeros((len(Estimates._fields), len(grid)))
    for k, rows in enumerate(windows(x, grid, JACKKNIFE_REACH * smoothing.bandwidth)):
        weight = smoothing.jackknife_weight((x[rows] - grid[k]) / smoothing.bandwidth)
        total, squared_weights = weight.sum(), weight * weight
        count = total**2 / squared_weights.sum() if total > 0 else 0.0
        if count < MIN_EFFECTIVE_ROWS:
            continue
        squares = np.square(residual[rows]) * (count / (count - 1))
        variance = (weight * squares).sum() / total
        noise = np.average(squares, weights=squared_weights)
        nu = 0.0
        if variance > 0:
            nu = np.average(np.square(squares / variance - 1), weights=squared_weights)
        nu = (count * nu + _PRIOR_ROWS * _PRIOR_NU) / (count + _PRIOR_ROWS)
        table[:, k] = count, (weight * y[rows]).sum() / total, noise, variance, nu
    return Estimates(*table)
