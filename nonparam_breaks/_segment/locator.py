"""Place a break to the row by each side's own curves, and say which moment changed."""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from nonparam_breaks._segment.records import Location
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.axes import Axes
from nonparam_breaks._weigh.curves import Curves, bounded_exp
from nonparam_breaks._weigh.odds import Change
from nonparam_breaks._weigh.robust import (
    log_sizes,
    median,
    robust_fit,
    standard,
    tied_share,
    typical,
)
from nonparam_breaks._weigh.scores import scores
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.sets import TEMPER

_REACH = 1000  # Rows on each side, at least, that are enough to judge a clear break.
_SHARP = 8  # Rows. The sides' curves are trusted for an interval narrower than this.
_SPARSE = 0.8  # The share of rows at one value, beyond which the others are rare events.
_SPREAD_CHANGED = 12.0  # A chi-square.
_MAX_ROW_EVIDENCE = 8.0


def locate(series: Series, change: Change, sides: tuple[Curves, Curves], gap: int) -> Location:
    """For the one change of a series, in which a segment has at least `gap` rows."""
    n, half = len(series.y), change.width // 2
    row = min(max(change.row, gap), n - gap)
    low, high = max(min(change.low, row - half), 1), min(max(change.high, row + half), n - 1)
    first, last = max(low - 2 * change.block, 1), min(high + 2 * change.block, n - 1)
    start, stop = (
        max(first - max(last - first, _REACH), 0),
        min(last + max(last - first, _REACH), n),
    )
    near = series.at(start, stop)
    centres, spreads = np.array([side.at(near.basis) for side in sides]).transpose(1, 0, 2)
    errors = near.y - centres
    _follow_shapes(change, near.axes, row - start, errors, spreads)
    if (ties := tied_share(near.y)) > _SPARSE:
        low, row, high = (start + _by_rate(near.y, first - start, last - start)).tolist()
    elif change.block > 1 and change.width <= change.block:
        points = start + _sharpened(errors, spreads, row - start, first - start, last - start)
        # Fitted curves are too noisy to place a weak break, whose interval is many blocks.
        if high - low <= 3 * change.block or points[2] - points[0] < _SHARP:
            low, row, high = points.tolist()
    row, moment = min(max(row, gap), n - gap), change.moment
    if moment != "variance":
        both = _spread_change(errors, spreads, row - start, ties) > _SPREAD_CHANGED
        moment = "both" if both else "mean"
    return Location(row, min(low, row), max(high, row), moment, change.width)


def _follow_shapes(change: Change, axes: Axes, split: int, errors: Array, spreads: Array) -> None:
    """Add to each side's curves, in place, what they miss of the shapes that changed.

    A sum of smooth curves cannot follow a narrow change, or an interaction.
    """
    for moment, shape in change.shapes.items():
        values = standard(shape.at(axes))
        for k, side in enumerate([slice(split), slice(split, None)]):
            own = values - values[side].mean()
            if moment == "mean":
                design = np.array([np.ones(len(own)), own])[:, side] / spreads[k, side]
                errors[k] -= own * robust_fit(design, errors[k, side] / spreads[k, side])[1]
            else:
                scaled = (errors[k] / spreads[k])[side]
                logs = log_sizes(scaled - median(scaled), 0.0)
                spreads[k] *= bounded_exp(own * (logs @ own[side]) / (own[side] @ own[side] + 1))


def _sharpened(errors: Array, spreads: Array, split: int, first: int, last: int) -> Array:
    """The median and 95% interval of the place, from each side's Student likelihood."""
    reach = max(4 * (last - first), 100)  # Under wander, a level holds only nearby.
    errors, scales = errors.copy(), spreads.copy()
    for k, rows in enumerate([slice(max(split - reach, 0), split), slice(split, split + reach)]):
        errors[k] -= median(errors[k, rows])
        scales[k] *= typical(errors[k, rows] / scales[k, rows])
    errors, scales = errors[:, first - 1 : last], scales[:, first - 1 : last]
    # A regime with no noise is still only an estimate: it must not claim to be exact.
    scales = scales + 0.03 * (np.abs(errors[0] - errors[1]) + scales[::-1])
    loss = np.log(scales) + 2.5 * np.log1p(np.square(errors / scales) / 4)
    return first + _quantiles(
        (loss[1] - loss[0]).clip(-_MAX_ROW_EVIDENCE, _MAX_ROW_EVIDENCE).cumsum()
    )


def _by_rate(y: Array, first: int, last: int) -> Array:
    """The same for rare events, from Poisson's quasi-likelihood."""
    sizes, at = np.abs(y - median(y)), np.arange(first, last + 1)
    totals = sizes.cumsum() * sizes.sum() / (sizes @ sizes + 1e-100)
    sides = (totals[at - 1], at), (totals[-1] - totals[at - 1], len(y) - at)
    return first + _quantiles(
        np.sum([xlogy(total, total / rows + 1e-100) for total, rows in sides], axis=0)
    )


def _quantiles(log_likelihood: Array) -> Array:
    total = np.exp(np.maximum(TEMPER * (log_likelihood - log_likelihood.max()), -40)).cumsum()
    return total.searchsorted(total[-1] * np.array([0.025, 0.5, 0.975]))


def _spread_change(errors: Array, spreads: Array, split: int, ties: float) -> float:
    """A chi-square for a change in the size of the residuals from each side's own centre."""
    n, logs = errors.shape[1], np.log(spreads)
    residual = np.append(errors[0, :split], errors[1, split:]) / np.exp(logs.mean(axis=0))
    sizes = standard(scores(residual / typical(residual, ties), ties, False).sizes)
    after = standard(1.0 * (np.arange(n) >= split))
    # The change of shape was fitted to these rows, so it counts half.
    return (
        float((sizes @ after) ** 2 + (sizes @ (after * standard(logs[1] - logs[0]))) ** 2 / 2) / n
    )
