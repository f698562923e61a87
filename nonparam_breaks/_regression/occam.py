"""The Bayes factor for adding regressors of unknown size, from the chi-square that they explain."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

# Laplace's constant, for a size whose logarithm is uniform over a range of 150.
LOG_OCCAM_FACTOR = -1.4


def chi_square(explained_share: Array, degrees_of_freedom: float) -> Array:
    """Return twice the log likelihood ratio of regressors that explain this share of y'Py."""
    return -degrees_of_freedom * np.log1p(-np.minimum(explained_share, 1 - 1e-12))


def log_factor(chi: Array, dimension: Array | int = 1) -> Array:
    """Return the log Bayes factor for regressors that span so many dimensions and explain `chi`.

    It is Laplace's approximation for Zellner's (1986) g-prior, with a flat prior on log g. In one
    dimension it is (chi - log(1 + chi)) / 2 - 1.4.
    """
    if isinstance(dimension, int) and dimension == 1:
        chi = np.maximum(chi, 0)
        return (chi - np.log1p(chi)) / 2 + LOG_OCCAM_FACTOR
    spare = dimension - 1
    full = np.maximum(chi, spare)
    fitted = full - spare - dimension * np.log((full + 1) / dimension)
    return (fitted - np.log(dimension)) / 2 + LOG_OCCAM_FACTOR
