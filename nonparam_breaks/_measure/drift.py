"""How much of a series is slow movement, and how unsure that leaves a difference in level."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._regression.changes import changes
from nonparam_breaks._regression.feasible import feasible_fit
from nonparam_breaks._regression.gls import GeneralisedLeastSquares, unpenalised
from nonparam_breaks._regression.noise import cosines
from nonparam_breaks._regression.wander import noise_of
from nonparam_breaks._stats.robust import winsorised
from nonparam_breaks._types import Array

# Judgements.
_CLEAR = 0.97  # The posterior probability of wander from which it is reported.
_MAX_VALUES = 2048  # A longer series is taken in blocks, which lose nothing of its slow part.
_MAX_STEPS, _VALUES_A_STEP = 64, 3  # The most breaks that are fitted beside the noise.
_FEWEST_VALUES = 8  # For a spectrum. With fewer, the noise is taken to be independent.


def drift(residual: Array, breaks: list[int]) -> float:
    """The standard deviation of the wander between the breaks; 0 unless there clearly is some."""
    block = -(-len(residual) // _MAX_VALUES)
    n = len(residual) // block
    values = winsorised(residual)[: n * block].reshape(n, block).mean(axis=1)
    if np.ptp(values) < 1e-6:
        return 0.0
    places = np.unique(np.clip(np.array(breaks, dtype=np.intp) // block, 1, n - 1))
    fit = _noise_without_steps(values, block, places[: min(_MAX_STEPS, n // _VALUES_A_STEP)])
    if fit.posterior @ fit.wanders < _CLEAR:
        return 0.0
    share = fit.posterior @ fit.noise.wander_share
    return math.sqrt(fit.noise.band_sums(cosines(values) ** 2) @ share / n)


def error_of_difference(before: Array, after: Array) -> float:
    """The standard error of the difference between the means of two neighbouring stretches."""
    sides = [side - side.mean() for side in (before, after)]
    scales = [side.std() + 1e-300 for side in sides]
    independent = math.hypot(*(s / len(side) ** 0.5 for s, side in zip(scales, sides, strict=True)))
    values = np.concatenate([side / scale for side, scale in zip(sides, scales, strict=True)])
    weights = np.repeat(
        [-scales[0] / len(before), scales[1] / len(after)], [len(before), len(after)]
    )
    block = -(-len(values) // _MAX_VALUES)
    n = len(values) // block
    values, weights = (
        v[: n * block].reshape(n, block).sum(axis=1) for v in (values, weights / block)
    )
    if n < _FEWEST_VALUES or np.ptp(values) < 1e-6:
        return independent
    fit = _noise_without_steps(values, block, np.clip([round(len(before) / block)], 1, n - 1))
    variance = 1 / (fit.posterior * n / fit.squares @ fit.noise.band_precision)
    unit = max(scales)  # Keeps the squares finite.
    square = fit.noise.band_sums(cosines(weights / unit) ** 2) @ variance
    return max(unit * math.sqrt(square), independent)


def _noise_without_steps(values: Array, block: int, places: Array) -> GeneralisedLeastSquares:
    """Return the posterior over the noise models, for the values less steps at these places."""
    whole = noise_of(values, block)
    if not len(places):
        return whole
    steps = changes(len(values), (1,)).coefficients(np.zeros_like(places), places)
    fit = feasible_fit(whole.values, whole.noise, unpenalised(steps))
    return GeneralisedLeastSquares(fit.residuals(0), whole.noise)
