"""How much of a series is slow movement."""

from __future__ import annotations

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
