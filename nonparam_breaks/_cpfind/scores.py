"""Turn a stretch of rows into scores that, with no break, are alike at every x."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.fit import NOISE_FLOOR, Fit
from nonparam_breaks._smoothing.ranks import grouped_normal_scores, quantile, quantile_cells
from nonparam_breaks._types import Array

CELLS = 16  # Quantile cells along each axis: a power of 2, so that they merge evenly. A judgement.
_UNTIED_SHARE = 0.999  # With more distinct values than this, the few ties do no harm. A judgement.

# Groups within which residuals are ranked. More remove more of the fit's error, but leave fewer
# rows to rank. These are judgements.
_MIN_GROUP_ROWS = 40  # Half as many where the fit is rough.
_ROOT_ROWS_PER_GROUP = 3.5  # n rows have at most √n over this many groups,
_ROUGH_GROUPS_PER_ROOT_ROW = 2  # or √n times this many where the fit is rough.

_TAIL_DIVISORS = np.array([40, 10, 4])  # n over these ranks the 2.5%, 10% and 25% points.
# Each of these two is a judgement, set against the values named.
_HEAVY_TAILS = 3.6  # The 95% range over the interquartile one: 2.9 if normal, 4.2 for t(3).
_STRONG_SKEW = 0.4  # Kelly's measure; 0.46 for exponential noise.

# The error of a fit to noiseless rows. Judgements: larger values hide small real changes, and
# smaller ones let that error pass for a change.
_MIN_BLUR = 100 * NOISE_FLOOR
_BLUR_PER_BEND = 2  # A bend is a knot's distance from the line through its neighbours.
_EXACT_SHARE = 0.95  # y is an exact function of x if this share of the errors is within
_USUAL_ERROR = 2  # so many blurs, and if all are within
_LARGEST_ERROR = 10  # so many times the largest blur.


class ComparisonScores(NamedTuple):
    """A standard normal score a row, and the row's quantile cell along each axis.

    `heavy` says that both tails of the noise are much longer than normal ones.
    """

    z: Array
    cells: list[Array]
    heavy: bool


class Dither(NamedTuple):
    """Reproducible noise: `ties` separates equal values of y; `unit` is uniform on ±1/2."""

    ties: Array
    unit: Array


def make_dither(y: Array) -> Dither:
    """Spread each tied value over the gap to its nearest neighbour.

    The seed comes from the data, and not from its units: a fixed sequence would
    give every series of one length the same luck.
    """
    seed = zlib.crc32(np.packbits([y > quantile(y, 0.5), y < quantile(y, 0.5)]).tobytes())
    unit = np.random.default_rng(seed).random(len(y)) - 0.5
    ordered, ties = np.sort(y), np.zeros(len(y))
    if 0 < np.count_nonzero(ordered[1:] > ordered[:-1]) < _UNTIED_SHARE * len(y) - 1:
        values, counts = np.unique(ordered, return_counts=True)
        gaps = np.diff(values)
        width = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) * (counts > 1)
        ties = unit * width[values.searchsorted(y)]
    return Dither(ties, unit)


def rank_scores(x: Array, residual: Array, fit: Fit) -> ComparisonScores:
    """Normal scores of the standardised residuals, ranked among rows with a similar x.

    Whatever the fit missed, or the shape of the noise owes to x, is nearly the
    same within a group, so it cannot pass for a break when x drifts.
    """
    standardised = residual / fit.spread
    z = grouped_normal_scores(standardised, rank_groups(x, fit))
    return ComparisonScores(z, cells_of(x, fit), heavy=_has_heavy_tails(standardised))


def rank_groups(x: Array, fit: Fit) -> Array | None:
    """Groups of rows with a similar x or, with several covariates, a similar fitted centre."""
    if not fit.smoothers:
        return None
    n = len(x)
    count = max(1, min(n // _MIN_GROUP_ROWS, int(n**0.5 / _ROOT_ROWS_PER_GROUP)))
    if fit.rough:
        count = max(count, min(2 * n // _MIN_GROUP_ROWS, int(_ROUGH_GROUPS_PER_ROOT_ROW * n**0.5)))
    if len(fit.smoothers) > 1:
        return quantile_cells(fit.centre, count)
    ((j, smoother),) = fit.smoothers.items()
    return quantile_cells(x[:, j], count, smoother.order)


def cells_of(x: Array, fit: Fit) -> list[Array]:
    """Each row's quantile cell in each covariate and, if there are several, in the centre."""
    cells = [quantile_cells(x[:, j], CELLS, each.order) for j, each in fit.smoothers.items()]
    return [*cells, quantile_cells(fit.centre, CELLS)] if len(cells) > 1 else cells


def _has_heavy_tails(values: Array) -> bool:
    """Whether both tails are long, by ratios of quantile ranges. Strong skew does not count."""
    ordered = np.sort(values)
    ranks = len(values) // _TAIL_DIVISORS
    lows, middle, highs = ordered[ranks], ordered[len(values) // 2], ordered[-1 - ranks]
    range_95, range_80, interquartile = highs - lows
    if abs(highs[1] + lows[1] - 2 * middle) > _STRONG_SKEW * range_80:
        return False
    return bool(range_95 > _HEAVY_TAILS * interquartile)


def resolution(fit: Fit) -> Array | float:
    """How far the fitted centre may be off at each row, judged by how it bends at its knots.

    Residuals are blurred by this much. That is negligible beside any real noise,
    but keeps smoothing error from being ranked when there is none.
    """
    blur: Array | float = _MIN_BLUR
    for term in fit.curves.terms:
        if len(term.columns) == 1 and len(term.values) > 2:
            knots, values = term.knots[0], term.values
            share = (knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2])
            bend = np.abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))
            bend = np.concatenate([bend[:1], bend, bend[-1:]])
            smoother = fit.smoothers[term.columns[0]]
            blur = blur + _BLUR_PER_BEND * smoother.at_rows(bend * ~smoother.is_discrete())
    return blur


def within_resolution(error: Array, blur: Array | float) -> bool:
    """Nearly everywhere, and roughly so at the extremes of x, where a fit is least exact."""
    mostly_small = (error <= _USUAL_ERROR * blur).mean() >= _EXACT_SHARE
    return bool(mostly_small and error.max() <= _LARGEST_ERROR * np.max(blur))
