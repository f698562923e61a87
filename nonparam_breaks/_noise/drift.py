"""How much of a series is slow movement, and how unsure that leaves a difference in level."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._noise.innovations import winsorised
from nonparam_breaks._noise.placement import MAX_STEPS
from nonparam_breaks._noise.spectra import spectra
from nonparam_breaks._noise.steps import StepModel, cosines
from nonparam_breaks._types import Array

_CLEAR = 0.97  # The posterior probability of wander from which it is reported.
_MAX_VALUES = 4096


def drift(residual: Array, breaks: list[int]) -> float:
    """The standard deviation of the wander between the breaks; 0 unless there clearly is some."""
    block = -(-len(residual) // _MAX_VALUES)
    n = len(residual) // block
    values = winsorised(residual)[: n * block].reshape(n, block).mean(axis=1)
    if np.ptp(values) < 1e-6:
        return 0.0
    places = np.unique(np.clip(np.array(breaks, dtype=np.intp) // block, 1, n - 1))
    family = spectra(n, block, "auto")
    noise = StepModel(values, family).fit(places[: min(MAX_STEPS, n // 3)]).noise
    if noise.wander < _CLEAR:
        return 0.0
    return float(np.sqrt(family.energies(cosines(values)) @ noise.slow_share / n))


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
    if n < 8 or np.ptp(values) < 1e-6:
        return independent
    family, step = spectra(n, block, "auto"), np.clip([round(len(before) / block)], 1, n - 1)
    variance = StepModel(values, family).fit(step).noise.variance
    unit = max(scales)  # Keeps the squares finite.
    square = family.energies(cosines(weights / unit)) @ variance
    return max(unit * math.sqrt(square), independent)
