"""One break, judged with a curve of its own on each side.

Where x is persistent, one curve for both sides absorbs part of a break, and its misfit passes for
wander. So here the curve is refitted under every member of the family, with the break and without.
"""

from __future__ import annotations

import numpy as np

from nonparam_breaks._regression.changes import RULED_OUT
from nonparam_breaks._regression.noise import cosines
from nonparam_breaks._regression.occam import LOG_OCCAM_FACTOR
from nonparam_breaks._stats.logs import log_sum
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.step_model import StepModel

# Judgements.
_SIDE = 8  # The fewest values for a curve.
_SIZES_PAID = 1.5  # Of the two sizes: a step in the level all but implies one in the scale.


def two_curves(model: StepModel, curves: Array) -> Array:
    """By place, the log Bayes factor for a step together with a change of scale in `curves[0]`.

    The channel holds y less some sum of the `curves`. The factor is summed over the family at the
    place that is likeliest in white noise, and falls away from there as that likelihood does.
    """
    n, values, curve, y = model.n, model.values, curves[0], model.values + curves[1]
    terms = np.array([np.ones(n), curve, curve * curve, y, y * curve, y * y]).cumsum(axis=1)
    before = terms[:, _SIDE - 1 : n - _SIDE]
    left = _unexplained(before) + _unexplained(terms[:, -1:] - before)
    profile = -(n - 4) / 2 * np.log(left + 1e-12 * terms[5, -1] + 1e-100)
    after = np.arange(n) >= _SIDE + profile.argmax()
    design = cosines(np.array([*curves, after, after * (curve - curve[after].mean()), values]))
    totals = model.null.noise.band_sums(design[:, None] * design)
    totals += 1e-9 * np.eye(len(design))[..., None] * (totals + totals[-1, -1] + 1e-50)
    gram = totals @ model.null.noise.band_precision.T
    # Gaussian elimination, for all members at once: each pivot takes one regressor out of the rest.
    pivots, squares = [], []
    while len(gram) > 1:
        pivots.append(gram[0, 0])
        gram = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / gram[0, 0]
        squares.append(gram[-1, -1])
    null = (
        model.null.log_joint(squares[1]) - np.log(np.prod(pivots[:2], axis=0) / squares[1] ** 2) / 2
    )
    chi = (3 - n) * np.diff(np.log(squares[1:]), axis=0)
    factors = (
        ((chi - np.log1p(chi.clip(0))) / 2).sum(axis=0)
        + _SIZES_PAID * LOG_OCCAM_FACTOR
        + model.log_odds_under_wander
    )
    found = np.full(n + 1, RULED_OUT)
    total, place = log_sum(null + factors) - log_sum(null), _SIDE + profile.argmax()
    information = pivots[2][(null + factors).argmax()]
    skew = model.tails(np.array([0]), np.array([place]))
    total = model.robust(total, information, model.inflation[place], skew)
    found[_SIDE : n - _SIDE + 1] = total + profile - profile.max()
    return found


def _unexplained(sums: Array) -> Array:
    """By a line, from the sums of 1, x, x², y, xy and y²."""
    n, x, xx, y, xy, yy = sums
    return np.maximum(
        yy - y * y / n - (xy - x * y / n) ** 2 / (xx - x * x / n + 1e-9 * xx + 1e-100), 0
    )
