"""The size of a change at a given row, by generalised least squares over the family of noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import idct

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.noise import cosines, family

_SIDE = 256  # Values on each side, at most.
_WANDER_ODDS = 2.0
_LINE_ODDS = 0.3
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
    ramp = np.clip((np.arange(len(values)) - split + (width + 1) // 2) / width, 0, 1)
    reach = max(min(len(values) - shorter, 4 * shorter), 1)
    blocks = {1 + width // _SIDE, -(-reach // _SIDE)}
    found = []
    for block in sorted(blocks):
        before, after = (min(rows // block, _SIDE) for rows in (split, len(values) - split))
        rows = slice(split - before * block, split + after * block)
        means = (each[rows].reshape(-1, block).mean(axis=1) for each in (values, ramp))
        found.append(_fitted(next(means), next(means), block, dependence))
    return min(found, key=lambda each: each.error)


def _fitted(values: Array, ramp: Array, block: int, dependence: Dependence) -> Jump:
    """The posterior mean and standard deviation, for a flat prior on the size.

    Each member of the family counts twice: as it is, and beside a straight line.
    """
    n, members = len(values), family(len(values), block, dependence)
    terms = cosines(np.array([ramp, values, np.linspace(0, 1, n)]))
    plain = terms[0] @ terms[1] / (terms[0] @ terms[0])
    terms[1] -= plain * terms[0]
    products = members.totals(terms[:, None] * terms) @ members.precision.T
    slopes = products[2] / products[2, 2] * (n > 5)
    both = np.stack([products, products - slopes * products[2][:, None]], axis=2)
    own, cross = both[0, 0], both[0, 1]
    squares = np.maximum(both[1, 1] - cross * cross / own, 1e-12 * both[1, 1, 0] + 1e-100)
    chi = (n - 2) * np.log(np.maximum(squares[0] / squares[1], 1))
    logs = members.log_joint(squares[0], _WANDER_ODDS) + np.log(squares[0] / own[0]) / 2
    line = (chi - np.log1p(chi)) / 2 + (np.log(_LINE_ODDS) if dependence == "auto" else -np.inf)
    logs = np.array([logs, logs + line])
    posterior = np.exp(np.maximum(logs - logs.max(), -60))
    posterior /= posterior.sum()
    size = (posterior * (sizes := cross / own)).sum()
    variance = (posterior * (squares / own / max(n - 4, 1) + (sizes - size) ** 2)).sum()
    weights = terms[0] * ((posterior / own).sum(axis=0) @ members.precision).repeat(members.counts)
    weights = idct(np.append(0, weights), norm="ortho")
    variance *= _variance_ratio(values - (plain + size) * ramp, weights, ramp > 0.5)
    return Jump(float(plain + size), float(np.sqrt(variance)))


def _variance_ratio(residual: Array, weights: Array, after: Array) -> float:
    """The noise variance where an estimate has its `weights`, over that of all the rows."""
    within = after[1:] == after[:-1]
    squares, side = np.square(np.diff(residual))[within], after[1:][within]
    if not len(squares) or not (pooled := squares.mean()):
        return 1.0
    counts = np.bincount(side, minlength=2)
    own = (np.bincount(side, squares, 2) / pooled + _POOLED_ROWS) / (counts + _POOLED_ROWS)
    return float(np.average(own, weights=np.bincount(after, weights**2, 2)))
