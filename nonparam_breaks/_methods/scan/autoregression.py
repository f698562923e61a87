"""A sparse autoregression, and the choice between it and breaks as the cause of slow swings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array

# The regressors are means of the last few rows. Each must raise the likelihood-ratio
# statistic by its price to enter. Missing short positive dependence does most harm, so it
# is cheap. Taking out segment means fakes a negative sign on the longer means, so they may
# not have one.
_WINDOWS = np.array([1, 2, 5, 15])
_PRICE_FIRST = np.array([3, 7, 7, 7])
_PRICE_LATER = np.array([3, 3, 3, 7])
_PRICE_NEGATIVE = np.array([9, 12, np.inf, np.inf])
_LAGS = int(_WINDOWS.max())
_REGRESSORS = (np.arange(_LAGS) < _WINDOWS[:, None]) / _WINDOWS[:, None]
_LAG_DISTANCE = np.abs(np.arange(_LAGS) - np.arange(_LAGS)[:, None])
_BREAK_PRICE = 2.0  # Times log n.
NEGLIGIBLE = 0.05  # Coefficients this small move a standard error by 5%.
MAX_PERSISTENCE = 0.999


class Autoregression(NamedTuple):
    """Coefficients, latest row first, and -2 log likelihood plus the price of the terms."""

    coefficients: tuple[float, ...]
    cost: float


def forecast(values: Array, coefficients: tuple[float, ...]) -> Array:
    return np.convolve(values, (0.0, *coefficients))[: len(values)]


def fit_autoregression(values: Array, signed: bool) -> Autoregression:
    """Yule-Walker, by forward selection, for values with mean zero."""
    n = len(values)
    covariance = np.array(
        [np.einsum("i,i", values[lag:], values[: max(n - lag, 0)]) for lag in range(_LAGS + 1)]
    )
    covariance[0] += 1e-9
    gram = _REGRESSORS @ covariance[_LAG_DISTANCE] @ _REGRESSORS.T
    target = _REGRESSORS @ covariance[1:]

    chosen: list[int] = []
    partial_gram, partial_target, unexplained, paid = gram, target, covariance[0], 0.0
    for _ in _WINDOWS:
        variance = np.maximum(partial_gram.diagonal(), 1e-9 * covariance[0])
        explained = partial_target**2 / variance
        price = _PRICE_LATER if chosen else _PRICE_FIRST
        price = np.where(partial_target > 0, price, _PRICE_NEGATIVE if signed else np.inf)
        worth = np.where(n >= 10 * _WINDOWS, n * explained / unexplained - price, -1)
        best = int(worth.argmax())
        if worth[best] <= 0:
            break
        chosen.append(best)
        slope = partial_gram[best] / variance[best]
        partial_target = partial_target - slope * partial_target[best]
        partial_gram = partial_gram - np.outer(slope, partial_gram[best])
        unexplained, paid = max(unexplained - explained[best], 1e-9), paid + price[best]
    cost = float(n * np.log(unexplained) + paid)
    coefficients = np.linalg.solve(gram[chosen][:, chosen], target[chosen]) @ _REGRESSORS[chosen]
    if np.abs(coefficients).sum() < NEGLIGIBLE:
        return Autoregression((), cost)
    coefficients *= MAX_PERSISTENCE / max(coefficients.sum(), MAX_PERSISTENCE)
    return Autoregression(tuple(coefficients[: _WINDOWS[chosen].max()].tolist()), cost)


def steps_beyond_dependence(values: Array, splits: list[int], signed: bool) -> list[int]:
    """The splits at which a step in `values` explains more than an autoregression can.

    The weakest steps are merged away in turn, down to none, and Schwarz's criterion
    picks a stage.
    """
    n, running = len(values), np.append(0.0, values.cumsum())
    edges, stages = np.array([0, *splits, n]), []
    while True:
        lengths = np.diff(edges)
        means = np.diff(running[edges]) / lengths
        cost = fit_autoregression(values - means.repeat(lengths), signed).cost
        stages.append((cost + _BREAK_PRICE * np.log(n) * (len(edges) - 2), edges[1:-1].tolist()))
        if len(edges) == 2:
            return min(stages)[1]
        for _ in range(1 + len(edges) // 8):
            lengths = np.diff(edges)
            steps = np.diff(np.diff(running[edges]) / lengths)
            edges = np.delete(edges, 1 + (steps**2 / (1 / lengths[1:] + 1 / lengths[:-1])).argmin())
