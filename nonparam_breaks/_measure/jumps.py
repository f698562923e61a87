"""The size of a change at a given row, by generalised least squares over the family of noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import idct

from nonparam_breaks._regression.gls import GeneralisedLeastSquares
from nonparam_breaks._regression.noise import cosines, noise_models
from nonparam_breaks._stats.logs import probabilities
from nonparam_breaks._types import Array, Dependence

# Judgements.
_SIDE = 256  # Values on each side, at most.
_MOST_IMBALANCE = 4  # Blocks are sized for so many times the shorter side: more adds little.
_WANDER_ODDS = 2.0  # Against white noise: more than in the search, so that the error is cautious.
_LINE_ODDS = 0.3  # Of a straight line beside the jump.
_FEWEST_FOR_LINE = 6  # Values: twice the terms of a level, a jump and a line.
_POOLED_ROWS = 4  # With which a side's own variance is drawn towards that of both.


class Jump(NamedTuple):
    size: float
    error: float


def jump(values: Array, split: int, width: int, dependence: Dependence) -> Jump:
    """Of a ramp of `width` rows around `split`: from the rows nearby or from blocks of all.

    Blocks are the surer under short memory, and single rows under wander.
    """
    shorter = min(split, len(values) - split)
    if shorter < 2:
        return Jump(np.nan, np.nan)
    reach = max(min(len(values) - shorter, _MOST_IMBALANCE * shorter), 1)
    found = []
    for block in sorted({1 + width // _SIDE, -(-reach // _SIDE)}):
        before, after = (min(rows // block, _SIDE) for rows in (split, len(values) - split))
        first, last = split - before * block, split + after * block
        ramp = ((np.arange(first, last) - split + (width + 1) // 2) / width).clip(0, 1)
        means = np.array([values[first:last], ramp]).reshape(2, -1, block).sum(axis=2) / block
        found.append(_fitted(means[0], means[1], block, dependence))
    return min(found, key=lambda each: each.error)


def _fitted(values: Array, ramp: Array, block: int, dependence: Dependence) -> Jump:
    """The posterior mean and standard deviation, for a flat prior on the size.

    Each member of the family counts twice: as it is, and beside a straight line.
    """
    n = len(values)
    step, rest, line = cosines(np.array([ramp, values, np.arange(n) / (n - 1)]))
    plain = step @ rest / (step @ step)
    fit = GeneralisedLeastSquares(
        rest - plain * step, noise_models(n, block, dependence), _WANDER_ODDS
    )
    gram, crosses = fit.products(np.array([step, line]))
    products = np.array(
        [gram[:, 0, 0], crosses[:, 0], fit.squares, gram[:, 0, 1], crosses[:, 1], gram[:, 1, 1]]
    )
    # By member: first alone, and then with the line taken out of both.
    own, cross, total = products[:3, None].repeat(2, axis=1)
    if n >= _FEWEST_FOR_LINE:
        along_step, along_rest = products[3:5] / np.sqrt(products[5])
        own[1] -= along_step * along_step
        cross[1] -= along_step * along_rest
        total[1] -= along_rest * along_rest
    sizes = cross / own
    squares = np.maximum(total - cross * sizes, 1e-12 * total[0] + 1e-100)
    logs = fit.log_joint(squares[0]) + np.log(squares[0] / own[0]) / 2
    chi = (n - 2) * np.log(np.maximum(squares[0] / squares[1], 1))
    line_odds = np.log(_LINE_ODDS) if dependence == "auto" else -np.inf
    logs = np.array([logs, logs + (chi - np.log1p(chi)) / 2 + line_odds])
    posterior = probabilities(logs - logs.max())
    posterior /= posterior.sum()
    size = np.vdot(posterior, sizes)
    variance = np.vdot(posterior, squares / own / max(n - 4, 1) + (sizes - size) ** 2)
    weights = step * ((posterior / own).sum(axis=0) @ fit.noise.band_precision).repeat(
        fit.noise.counts
    )
    weights = idct(np.concatenate([[0], weights]), norm="ortho")
    split = int(ramp.searchsorted(0.5, "right"))
    variance *= _variance_ratio(values - (plain + size) * ramp, weights, split)
    return Jump(float(plain + size), float(np.sqrt(variance)))


def _variance_ratio(residual: Array, weights: Array, split: int) -> float:
    """The noise variance where an estimate has its `weights`, over that of all the rows."""
    sides = slice(split), slice(split, None)
    changes = [side[1:] - side[:-1] for side in (residual[rows] for rows in sides)]
    squares = np.array([each @ each for each in changes])
    counts = np.array([len(each) for each in changes])
    if not squares.any():
        return 1.0
    ratios = (squares * counts.sum() / squares.sum() + _POOLED_ROWS) / (counts + _POOLED_ROWS)
    shares = np.array([weights[rows] @ weights[rows] for rows in sides])
    return float(ratios @ shares / shares.sum())
