"""A level that settles after the start, or takes off before the end.

The spectra describe noise that is alike at all times, and cosines have no slope at the ends.
So they fit such a curve badly, and steps would seem to help.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from nonparam_breaks._noise.steps import StepFit, StepModel, cosines
from nonparam_breaks._types import Array

_LENGTHS = 2.0 ** -np.arange(1, 7)  # The share of the series in which a curve falls to 1 / e.
_PRICE = 10.0  # The log prior odds against a curve: a little more than against a sharp step.
_FREQUENCIES = 2048


def transient_gain(model: StepModel, fit: StepFit) -> float:
    """The log-likelihood that `fit` gains from one or two exponential curves, less their price."""
    if fit.noise.wander < 0.5:
        return 0.0
    spectra, curves = model.spectra, _curves(model.n)
    whole, variance = cosines(fit.residual), fit.noise.variance
    low, left = slice(curves.shape[1]), whole.copy()
    plain = best = spectra.weigh(spectra.energies(whole), model.odds).log_likelihood
    chosen: list[int] = []
    for count in (1, 2):
        weighted = curves * spectra.precision(variance)[low]
        squares = (weighted @ left[low]) ** 2 / (weighted * curves).sum(axis=1)
        chosen.append(int(squares.argmax()))
        for _ in range(2):  # The sizes and the spectrum in turn.
            root = np.sqrt(spectra.precision(variance)[low])
            sizes = np.linalg.lstsq((curves[chosen] * root).T, whole[low] * root, rcond=None)[0]
            left[low] = whole[low] - sizes @ curves[chosen]
            noise = spectra.weigh(spectra.energies(left), model.odds)
            variance = noise.variance
        best = max(best, noise.log_likelihood - _PRICE * count)
    return best - plain


@lru_cache(maxsize=16)
def _curves(n: int) -> Array:
    """The cosine coefficients of each curve, but for a factor: from the start, then the end."""
    k = np.arange(1, min(n, _FREQUENCIES))
    angle, rate, sign = np.pi * k / (2 * n), 1 / (n * _LENGTHS[:, None]), (-1) ** k
    damping = np.sinh(rate / 2) ** 2 + np.sin(angle) ** 2
    first = np.cos(angle) * (1 - sign * np.exp(-rate * n)) / damping
    return np.concatenate([first, first * sign])
