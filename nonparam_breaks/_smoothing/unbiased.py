"""A segment's reported curves, with a spread that is neither fitted away nor swollen by steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.curves import KernelCurves, KernelTerm
from nonparam_breaks._smoothing.fit import (
    cap_gross_outliers,
    fit_deviation,
    fit_mean,
    orders_of,
    smoothers_of,
    window_rows,
    without_bias,
)
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.smoother import MIN_WINDOW_ROWS, KernelSmoother
from nonparam_breaks._types import Array

# Judgements.
# Among several columns, a curve with narrower windows passes through the rows, and so is chosen.
_BACKFIT_WINDOW_ROWS = 5
_LEAST_SHARE = 0.2  # Of the rows: as columns crowd them, a ridge leaves about so many free.
_LEAST_FREEDOM = 0.1  # Only keeps the division finite where the mean passes through every row.


class _Mean(NamedTuple):
    """A fitted mean, the noise about it, and the degrees of freedom that the noise has left."""

    level: float
    terms: list[KernelTerm]
    noise: Array
    freedom: float
    smoothers: dict[int, KernelSmoother]


def fit_unbiased(
    x: Array, y: Array, smoothing: Smoothing, steps: Sequence[int] = ()
) -> KernelCurves:
    """One mean for all the rows. The spread is about a mean of its own between any `steps`.

    The variance is the sum of squares over the residual degrees of freedom. Its windows never
    narrow as the mean's do, since the root of a variance from a few rows is too small on average.
    """
    mean = _mean(x, y, smoothing)
    parts = zip(np.split(x, steps), np.split(y, steps), strict=True)
    pieces = [_mean(*part, smoothing) for part in parts] if len(steps) else [mean]
    smoothers = mean.smoothers
    if window_rows(len(y), smoothing) < MIN_WINDOW_ROWS:
        wider = smoothers_of(x, smoothing, MIN_WINDOW_ROWS)
        smoothers = {j: wider[j] for j in smoothers}
    scale, factors, _ = fit_deviation(np.concatenate([each.noise for each in pieces]), smoothers)
    freedom = max(sum(each.freedom for each in pieces), _LEAST_FREEDOM)
    return KernelCurves(mean.level, mean.terms, scale * (len(y) / freedom) ** 0.5, factors)


def _mean(x: Array, y: Array, smoothing: Smoothing) -> _Mean:
    rows = max(window_rows(len(y), smoothing), _BACKFIT_WINDOW_ROWS if x.shape[1] > 1 else 0)
    smoothers, y = smoothers_of(x, smoothing, rows), cap_gross_outliers(y)
    if len(smoothers) > 1:
        # Columns are fitted in turn. The strongest go first, so that their order does not matter.
        explained = {j: each.at_rows(each.local_constant(y)).var() for j, each in smoothers.items()}
        smoothers = dict(sorted(smoothers.items(), key=lambda item: -explained[item[0]]))
    level, terms, centre = fit_mean(x, y, smoothers)
    noise = without_bias(x, y - centre, orders_of(smoothers))
    return _Mean(level, terms, noise, _freedom(len(y), terms, smoothers), smoothers)


def _freedom(n: int, terms: list[KernelTerm], smoothers: dict[int, KernelSmoother]) -> float:
    """Exact for one column. Several have a line each, then the curves and surfaces chosen."""
    if len(smoothers) == 1:
        return next(iter(smoothers.values())).residual_degrees_of_freedom()
    used = 1.0 + len(smoothers)
    for term in terms[len(smoothers) :]:  # Each repeats the level and the lines of its columns.
        own: float = term.values.size
        if len(term.columns) == 1:
            own = n - smoothers[term.columns[0]].residual_degrees_of_freedom()
        used += max(own - 1 - len(term.columns), 0)
    return max(n - used, _LEAST_SHARE * n)
