"""The residuals of a stretch whose level may wander, with what is needed to rank them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._scores.ranks import cells_of, rank_groups, resolution, within_resolution
from nonparam_breaks._scores.series import Series
from nonparam_breaks._smoothing.ranks import quantile
from nonparam_breaks._types import Array

# An additive fit errs as much in quiet rows as in noisy ones. Blurring by this share of the usual
# residual hides that, and adds 1% to the variance.
_ADDITIVE_ERROR = 0.4
_SPREAD_ERROR = 16.0  # Twice the variance of a fitted log spread, times the rows a covariate.


class Residuals(NamedTuple):
    """y is `centre` plus `values`, in `unit`s, and `spread` is their relative size at each x.

    Rows are ranked within their `groups`, and `cells` are as in `Scores`.
    """

    values: Array
    centre: Array
    unit: float
    spread: Array
    groups: Array | None
    cells: list[Array]


def residuals(series: Series, start: int, stop: int) -> Residuals | None:
    """None if y is constant, or one function of x, so that there is nothing to test."""
    rows, fit = slice(start, stop), series.steady_fit(start, stop)
    values, blur = series.untied[rows] - fit.centre, resolution(fit)
    if np.ptp(series.y[rows]) == 0 or within_resolution(np.abs(values), blur):
        return None
    if len(fit.smoothers) > 1:
        blur = blur + _ADDITIVE_ERROR * fit.curves.scale
    values += blur * series.dither.unit[rows]
    changes = np.abs(np.diff(values))
    unit = float(np.minimum(changes, 3 * quantile(changes, 0.75)).mean())
    # Dividing a wandering level by a spread that is only noise would add that noise to it.
    logs, spread = np.log(fit.spread), np.ones(1)
    if (kept := 1 - _SPREAD_ERROR * len(fit.smoothers) / len(logs) / (logs.var() + 1e-12)) > 0:
        spread = np.exp(kept * (logs - logs.mean()))
    x = series.x[rows]
    return Residuals(
        values / unit, fit.centre / unit, unit, spread, rank_groups(x, fit), cells_of(x, fit)
    )
