"""Each response's model, and its scores on the clock that all share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._prepare.fitted_rows import FittedRows, X, Y
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.aspects import LEAST_APART
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.residuals import residuals
from nonparam_breaks._weigh.robust import FLOOR, standard, without_outliers
from nonparam_breaks._weigh.shapes import less_moving_mean

_MOSTLY_PREDICTABLE = (
    0.25  # Of the variance. Below this, scores add nothing to a series' own units.
)
_WILD_RUN = 4
_MOST_LINES = 12  # Covariates along which a curve may tilt: those that matter most in all.


class Scores(NamedTuple):
    """By response and row, and NaN where a response says nothing.

    In `level`, `spread` and each of the `shapes`, one aspect of a break is a step. The `residuals`
    are y less its curve, in units of y.
    """

    level: Array
    spread: Array
    shapes: Array
    residuals: Array


def scores_of(
    table: Array,
    responses: Array,
    coded: list[int],
    dependence: Dependence,
    advance: Callable[[], object],
) -> Scores:
    """For a table of rows whose y is each of the `responses` in turn.

    The shapes are the whole curve growing or shrinking, and a line along each leading number.
    """
    table, numbers = table.copy(), _leading_numbers(table[:, X:], responses, coded)
    lines = [standard(cap_gross_outliers(table[:, X + j])) for j in numbers]
    level, spread, left_over = np.full((3, *responses.shape), np.nan)
    shapes = np.full((1 + len(lines), *responses.shape), np.nan, np.float32)
    for k, y in enumerate(responses):
        table[:, Y] = y
        fitted = FittedRows(
            table[own := np.flatnonzero(np.isfinite(y))], coded, dependence, sift=True
        )
        series, curves, at = (
            fitted.prepared.series,
            fitted.prepared.curves,
            own[fitted.prepared.rows],
        )
        given_x = GivenX(series.basis)
        advance()
        if (left := residuals(series, curves, given_x, dependence == "none", True)) is None:
            continue
        left_over[k, at] = fitted.unit * (series.y - left.centre)
        predictable = left.unpredictable < _MOSTLY_PREDICTABLE
        level[k, at] = without_outliers(left.values, _WILD_RUN) if predictable else left.level
        if left.apart > LEAST_APART:
            spread[k, at] = standard(np.sqrt(np.maximum(left.sizes - left.no_size, 0)))
        for j, shape in enumerate([left.centre, *(line[at] for line in lines)]):
            if np.ptp(shape) > 100 * FLOOR:
                terms = standard(less_moving_mean(shape))
                shapes[j, k, at] = given_x.residual(terms * left.shocks)
    return Scores(level, spread, shapes, left_over)


def _leading_numbers(x: Array, responses: Array, coded: list[int]) -> list[int]:
    """By the sum of their squared correlations with the responses."""
    numbers = [j for j in range(x.shape[1]) if j not in coded and np.ptp(x[:, j])]
    if len(numbers) <= _MOST_LINES:
        return numbers
    y = np.nan_to_num(responses - np.nanmean(responses, axis=1, keepdims=True))
    y = np.array([*map(standard, y)])
    effects = [np.square(y @ standard(x[:, j])).sum() for j in numbers]
    return [numbers[k] for k in np.argsort(np.negative(effects))[:_MOST_LINES]]
