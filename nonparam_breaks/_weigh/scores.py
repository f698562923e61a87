"""Turn the residuals of a stretch into scores that, with no break, are close to normal noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.robust import (
    memory,
    normal_scores,
    running_median,
    typical,
    without_outliers,
)

_LAGS = 24
_DECAYS = np.array([[0.0], [0.9], [0.6], [0.1]])  # Of the moving averages that forecast a value.
_CHANCE = 5.0  # A chi-square up to which a term of the forecast counts for nothing.
_TIE_BLUR = 4.0
_SMOOTH = 0.003  # The share of the variance that is unpredictable.


class Scores(NamedTuple):
    """`shocks` are the normal scores of what the past does not predict.

    `level` is the shocks plus the forecast, and `unpredictable` their share of its variance.
    """

    shocks: Array
    level: Array
    unpredictable: float

    @property
    def sizes(self) -> Array:
        return sizes_of(self.shocks)


def sizes_of(shocks: Array) -> Array:
    """|shock| to the power 4/3: nearly as efficient as the square, and far closer to normal."""
    return np.cbrt(np.square(shocks * shocks))


def blur(ties: float, rho: float) -> float:
    """Ranks would distort a persistent series, and spread out the values of a discrete one."""
    return _TIE_BLUR * ties + 2 * rho**4 / (1 - rho**2)


def scores(residual: Array, ties: float, independent: bool) -> Scores:
    """Of residuals with a robust standard deviation of 1, where a share `ties` of y is tied."""
    rho = 0.0 if independent else memory(residual, ties)
    ranks = normal_scores(residual, blur(ties, rho))
    tamed = without_outliers(ranks, 4) if rho > 0.5 else ranks
    whitening = np.ones(1) if independent else autoregression(tamed)
    if len(whitening) == 1:
        return Scores(ranks, ranks, 1.0)
    expected = _forecast(tamed - tamed.mean(), whitening)
    errors, left = ranks - tamed.mean() - expected, (tamed - expected).var() + 1e-100
    unpredictable = left / (tamed.var() + 1e-100)
    if unpredictable < _SMOOTH:  # What the forecast misses of a steep trend is no part of a size.
        errors -= running_median(errors, 10)
    shocks = normal_scores(errors, blur(ties, 0) * typical(errors, ties))
    return Scores(shocks, shocks + expected / np.sqrt(left), unpredictable)


def _forecast(values: Array, whitening: Array) -> Array:
    """Of values with mean zero. The first few have no past, so theirs is made backwards in time."""
    lags = len(whitening) - 1
    first = np.correlate(values[1 : 2 * lags], -whitening[1:])
    return np.append(first, np.convolve(values[:-1], -whitening[1:], "valid"))


def autoregression(values: Array) -> Array:
    """Yule and Walker's filter on the last value and three moving averages, as far as they help.

    Free lags would also predict a cycle, and so hide a change in it.
    """
    n, lags = len(values), min(_LAGS, len(values) // 6)
    mirrored = np.concatenate([values[:lags][::-1], values, values[::-1][:lags]]) - values.mean()
    products = np.correlate(mirrored, mirrored[lags : lags + n])
    covariance, order = (products[lags:] + products[lags::-1]) / 2, np.arange(lags + 1)
    covariance[0] = covariance[0] * (1 + 1e-6) + 1e-100
    terms = _DECAYS[:lags] ** np.maximum(order - 1, 0) * (order > 0)
    toeplitz = covariance[np.abs(order[:, None] - order)]
    orthonormal = np.linalg.solve(np.linalg.cholesky(terms @ toeplitz @ terms.T), terms)
    parts = orthonormal @ covariance
    chi = n * parts**2 / max(covariance[0] - parts @ parts, 1e-100)
    kept = parts * (1 - np.square(_CHANCE / np.maximum(chi, _CHANCE)))
    return (order == 0) - kept @ orthonormal if kept.any() else np.ones(1)
