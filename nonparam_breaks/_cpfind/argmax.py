"""The paper's locator: the split at which the two sides' curves differ most, anywhere in x."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nonparam_breaks._cpfind.comparison import PooledResiduals
from nonparam_breaks._cpfind.estimates import coarse_grid, widened_for, windows
from nonparam_breaks._smoothing.fit import NOISE_FLOOR
from nonparam_breaks._types import Array, Moment

# Judgements, which keep a few rows from looking like a regime.
_MIN_SIDE_ROWS = 3.0  # Effective rows of a window on each side of a split.
_MIN_WINDOW_ROWS = 4 * _MIN_SIDE_ROWS
_VARIANCE_FLOOR = 1e-3  # As a share of the pooled variance, for a side whose values are equal.


def best_split(stretch: PooledResiduals, moment: Moment, min_length: int) -> int:
    n = len(stretch.y)
    best = (0.0, n // 2)
    for splits, differences in studentised_differences(stretch, moment):
        allowed = differences * ((splits >= min_length) & (splits <= n - min_length))
        best = max(best, (float(allowed.max()), int(splits[allowed.argmax()])))
    return best[1] if best[0] > 0 else n // 2


def studentised_differences(
    stretch: PooledResiduals, moment: Moment
) -> Iterator[tuple[Array, Array]]:
    """For each grid point, the splits between its rows and the difference at each.

    A point's estimates change only when the split passes one of its own rows, so
    running sums over those rows cover every split in linear time.
    """
    smoothing = widened_for(stretch.smoothing, len(stretch.y) // 2)
    for column in stretch.columns:
        grid = coarse_grid(column, smoothing.bandwidth)
        for point, rows in zip(grid, windows(column, grid, smoothing.bandwidth), strict=True):
            if len(rows) < _MIN_WINDOW_ROWS:
                continue
            rows = np.sort(rows)
            weight = smoothing.weight((column[rows] - point) / smoothing.bandwidth) + 1e-9
            yield (rows[:-1] + 1 + rows[1:]) // 2, _differences(stretch.y[rows], weight, moment)


def _differences(y: Array, weight: Array, moment: Moment) -> Array:
    """At each split, the root of a normal likelihood-ratio statistic, with kernel weights.

    For the variance it has the form of Bartlett's (1937).
    """

    def sides(values: Array) -> Array:
        return np.array([values.cumsum()[:-1], values[::-1].cumsum()[-2::-1]])

    total = sides(weight)
    rows = total**2 / sides(weight**2)
    mean = sides(weight * y) / total
    variance = np.maximum(sides(weight * y * y) / total - mean**2, NOISE_FLOOR**2)
    pooled = (rows * variance).sum(axis=0) / rows.sum(axis=0)
    square = np.zeros(len(y) - 1)
    if moment != "variance":
        # On the scale of a likelihood ratio, as below, so that the two can be compared.
        ratio = np.square(mean[1] - mean[0]) / pooled * rows.prod(axis=0) / rows.sum(axis=0) ** 2
        square = rows.sum(axis=0) * np.log1p(ratio)
    if moment != "mean":
        floor = _VARIANCE_FLOOR * pooled
        ratio = np.log((pooled + floor) / (variance + floor))
        square = np.maximum(square, ((rows - 1) * ratio).sum(axis=0))
    return np.sqrt(square) * (rows.min(axis=0) >= _MIN_SIDE_ROWS)
