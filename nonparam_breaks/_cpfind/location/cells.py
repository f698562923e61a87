"""Chi-square comparisons of the scores left and right of a split, cell by cell.

`left` and `right` stack three sums on their first axis: rows, scores and squared
scores. The second axis runs over cells.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._cpfind.scores import CELLS
from nonparam_breaks._types import Array

# Judgements, which steady the variances of cells with few rows at some cost in power.
_SQUARE_OFFSET = 0.05  # Added to each squared score, so one near zero is no evidence.
_CELL_PRIOR_ROWS = 12.0  # The weight of a side's variance in that of each of its cells.
_SIDE_PRIOR_ROWS = 2  # The weight of a variance of 1 in that of a side.
_MIN_DISPERSION = 0.1  # For scores that take only a few values.


def side_sums(z: Array, index: Array) -> Array:
    """The three sums by side and cell; `index` is the cell, plus CELLS on the right side."""
    counts, totals, squares = (np.bincount(index, v, 2 * CELLS) for v in (None, z, z * z))
    return np.reshape([counts, totals, squares + _SQUARE_OFFSET * counts], (3, 2, CELLS))


def square_dispersion(z: Array) -> float:
    """Variance of the squared scores over their squared mean: 2 for exactly normal ones."""
    squares = z * z + _SQUARE_OFFSET
    return max(float((squares * squares).sum() * len(z) / squares.sum() ** 2) - 1, _MIN_DISPERSION)


def welch_squares(left: Array, right: Array) -> Array:
    """By cell, the chi-square for a change of mean, with each side's own variance (Welch, 1947)."""
    rows = [np.maximum(side[0], 1) for side in (left, right)]
    means = left[1] / rows[0], right[1] / rows[1]
    noise = _variance(left, means[0]) / rows[0] + _variance(right, means[1]) / rows[1]
    return np.square(means[1] - means[0]) / noise


def bartlett_squares(left: Array, right: Array, dispersion: float) -> Array:
    """By cell, the chi-square for a change of variance (Bartlett, 1937).

    It is rescaled for the scores' kurtosis (Box, 1953).
    """
    rows = np.maximum([left[0], right[0]], 1)
    squares = np.array([left[2], right[2]]) + 1e-9
    pooled = squares.sum(axis=0) / rows.sum(axis=0)
    return np.abs((rows * np.log(squares / rows / pooled)).sum(axis=0)) * 2 / dispersion


def _variance(sums: Array, mean: Array) -> Array:
    """A side's variance by cell, shrunk to that of all its cells, or to 1 if that is more."""
    squares = sums[2] - sums[1] * mean
    df = np.maximum(sums[0] - 1, 0)
    of_side = (squares.sum(axis=0) + _SIDE_PRIOR_ROWS) / (df.sum(axis=0) + _SIDE_PRIOR_ROWS)
    usual = np.maximum(of_side, 1)
    return (squares + _CELL_PRIOR_ROWS * usual) / (df + _CELL_PRIOR_ROWS)


def chi2_minus_log_pvalue(statistic: Array, df: Array) -> Array:
    """-log P(chi-square > statistic) in the upper tail, however far out.

    Three steps of the incomplete gamma function's continued fraction: scipy's
    survival function underflows for a clear break.
    """
    a, x = df / 2, statistic / 2
    fraction = x + 1 - a - (1 - a) / (x + 3 - a - 2 * (2 - a) / (x + 5 - a))
    return x - a * np.log(x) + np.log(fraction) + gammaln(a)
