"""White's (1980) correction, for noise that is larger at some rows than at others."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._regression.gls import GeneralisedLeastSquares
from nonparam_breaks._regression.noise import from_cosines
from nonparam_breaks._types import Array


def variance_ratio(
    contrasts: Array, residuals: Array, fit: GeneralisedLeastSquares, model: int
) -> Array:
    """Return the sandwich variance of each estimate c'Wy, over its usual variance.

    The `contrasts` c and the `residuals` are cosine coefficients. Both are whitened under one model
    of the `fit`, so that the ratio is the mean squared innovation of the rows on which an estimate
    rests, over that of all the rows.
    """
    root = np.sqrt(fit.precision(model))
    weights, squares = (np.square(from_cosines(root * each)) for each in (contrasts, residuals))
    return weights @ squares / (weights.sum(axis=-1) * squares.mean() + 1e-300)
