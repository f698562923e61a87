"""Notice a random walk that has been cut into steps, by settings that do not allow for wander."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from nonparam_breaks._smoothing.fit import NOISE_FLOOR, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

# The values here are judgements, which trade a missed walk against a warning on stationary noise.
_SHORT_SEGMENT_ROWS = 30  # On average. A walk this short has a correlation of only about 0.8.
_MANY_SEGMENTS = 5
_WALK_CORRELATION = 0.93  # Taken for a walk's at any length; stationary noise of 0.9 stays below.
_MIN_WITHIN_CORRELATION = 0.25  # In short segments. Steps in independent noise leave about none.
_MIN_CORRELATION_TO_REFIT = 0.5  # Far below any threshold, so the cost of a refit is spared.
_MIN_RESIDUAL_SHARE = 0.02  # Of the sd of y. A smaller residual may be only the smoother's bias.
_SWING_ROWS = 7  # The running mean that takes slow swings out: short, to follow a walk closely.
_MAX_ROWS = 50_000  # Of a segment, to bound the cost. They give a correlation to within 0.01.
# For segments of m rows the threshold is 1 - shortfall / m, where a walk's mean shortfall is about
# 6. Short segments allow the first, or the second if they are many, since each cut takes some of
# the walk away. That holds up to `_PLATEAU`, which stands until the third gives more.
_SHORTFALL, _SHORTFALL_IF_MANY, _SHORTFALL_IF_LONG = 9, 14, 25
_PLATEAU = 0.87


def walk_correlation(
    x: Array, y: Array, residual: Array, edges: list[int], smoothing: Smoothing
) -> float | None:
    """The lag-1 autocorrelation within the segments between `edges`, if it is close to a walk's.

    A random walk of m rows shows about 1 - 6/m, so the threshold rises with their length.
    """
    if len(y) < _SHORT_SEGMENT_ROWS * (len(edges) - 1) and len(edges) > _MANY_SEGMENTS:
        # Segments this short show no walk, but steps in independent noise leave no memory at all.
        whole = _autocorrelation([y - fit_moments(x, y, smoothing).centre])
        within = _autocorrelation(np.split(residual, edges[1:-1]))
        return whole if whole > _WALK_CORRELATION and within > _MIN_WITHIN_CORRELATION else None
    spans = [slice(start, min(stop, start + _MAX_ROWS)) for start, stop in pairwise(edges)]
    spans = [
        rows
        for rows in spans
        if residual[rows].std() > _MIN_RESIDUAL_SHARE * y[rows].std() + NOISE_FLOOR
    ]
    if (
        not spans
        or _autocorrelation([residual[rows] for rows in spans]) < _MIN_CORRELATION_TO_REFIT
    ):
        return None
    # Slow swings make the fitted curve noisy, which hides them: refit without them.
    steady = [y[rows] - uniform_filter1d(residual[rows], _SWING_ROWS) for rows in spans]
    parts = [
        y[rows] - fit_moments(x[rows], part, smoothing).centre
        for rows, part in zip(spans, steady, strict=True)
    ]
    rho = _autocorrelation(parts)
    rows = np.mean([len(part) for part in parts])
    shortfall = _SHORTFALL_IF_MANY if len(parts) > _MANY_SEGMENTS else _SHORTFALL
    least = min(1 - shortfall / rows, _PLATEAU)
    return rho if rho >= np.clip(1 - _SHORTFALL_IF_LONG / rows, least, _WALK_CORRELATION) else None


def _autocorrelation(parts: list[Array]) -> float:
    """At lag 1, of normal scores, pooled: one less half the Durbin-Watson statistic."""
    scores = [ndtri((rankdata(part) - 0.5) / len(part)) for part in parts]
    scores = [z - z.mean() for z in scores]
    steps = sum(np.square(np.diff(z)).sum() for z in scores)
    return float(1 - steps / (2 * sum(np.square(z).sum() for z in scores) + 1e-12))
