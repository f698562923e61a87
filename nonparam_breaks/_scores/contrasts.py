"""Chi-square comparisons of the scores left and right of a split, cell by cell.

`left` and `right` stack three sums on their first axis: rows, scores and squared
scores. The second axis runs over cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._scores.ranks import CELLS
from nonparam_breaks._types import Array

SQUARE_OFFSET = 0.05  # Added to each squared score, so one near zero is no evidence.
_PRIOR_ROWS = 12.0


class Comparison(NamedTuple):
    """By moment and cell, a chi-square on one degree of freedom."""

    squares: Array
    information: Array

    def any_shape(self) -> tuple[Array, Array]:
        """Statistic by moment, and degrees of freedom, for a change that may differ by cell."""
        return self.squares.sum(axis=1), (self.information > 0).sum(axis=0)


def cell_sums(z: Array, index: Array, size: int) -> Array:
    """The three sums for each value of `index`."""
    counts = np.bincount(index, minlength=size)
    squares = np.bincount(index, z * z, size) + SQUARE_OFFSET * counts
    return np.array([counts, np.bincount(index, z, size), squares])


def side_sums(z: Array, index: Array) -> Array:
    """The three sums by side and cell; `index` is the cell, plus CELLS on the right side."""
    return cell_sums(z, index, 2 * CELLS).reshape(3, 2, CELLS)


def square_dispersion(z: Array) -> float:
    """Variance of the squared scores over their squared mean: 2 for exactly normal ones."""
    squares = z * z + SQUARE_OFFSET
    return max(float((squares * squares).sum() * len(z) / squares.sum() ** 2) - 1, 0.1)


def compare(left: Array, right: Array, dispersion: float, moment: str) -> Comparison:
    """Compare `moment`, which may be "both", in every cell that has rows on each side."""
    shared = (left[0] > 0) & (right[0] > 0)
    n_left, n_right = np.maximum(left[0], 1), np.maximum(right[0], 1)
    per_left, per_right, n = 1 / n_left, 1 / n_right, n_left + n_right
    information = shared / (per_left + per_right)
    squares = []
    if moment != "variance":
        mean_left, mean_right = left[1] * per_left, right[1] * per_right
        precision = information
        if moment == "mean":  # The variance may differ, so each side brings its own.
            noise = _variance(left, mean_left) * per_left + _variance(right, mean_right) * per_right
            precision = shared / noise
        squares.append(np.square(mean_right - mean_left) * precision)
    if moment != "mean":  # Bartlett's test, rescaled for the scores' kurtosis.
        square_left, square_right = left[2] + 1e-9, right[2] + 1e-9
        pooled = n / (square_left + square_right)
        log_left = np.log(square_left * per_left * pooled)
        log_right = np.log(square_right * per_right * pooled)
        squares.append(np.abs(n_left * log_left + n_right * log_right) * shared * (2 / dispersion))
    return Comparison(np.array(squares), information)


def _variance(sums: Array, mean: Array) -> Array:
    """A side's variance by cell, shrunk to that of all its cells, or to 1 if that is more."""
    squares, df = sums[2] - sums[1] * mean, np.maximum(sums[0] - 1, 0)
    usual = np.maximum((squares.sum(axis=0) + 2) / (df.sum(axis=0) + 2), 1)
    return (squares + _PRIOR_ROWS * usual) / (df + _PRIOR_ROWS)


def surprise(statistic: Array, df: Array) -> Array:
    """-log P(chi-square > statistic) in the upper tail, however far out.

    Three steps of the incomplete gamma function's continued fraction: scipy's
    survival function underflows for a clear break.
    """
    a, x = df / 2, statistic / 2
    fraction = x + 1 - a - (1 - a) / (x + 3 - a - 2 * (2 - a) / (x + 5 - a))
    return x - a * np.log(x) + np.log(fraction) + gammaln(a)
