"""The posterior for the place of a change."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

# The curves and the noise are only estimates, so the likelihood of a place is raised to this power.
# Simulation set it, so that the intervals cover 95%.
TEMPER = 0.85
TAIL = 0.025  # Of the posterior, beyond each end of an interval.
NEGLIGIBLE = -40.0  # A log chance, against the likeliest place, that is lost in rounding.


def place_quantiles(log_likelihood: Array, tail: float = TAIL) -> Array:
    """The median, between the points that leave `tail` at each end."""
    mass = cumulative_mass(TEMPER * log_likelihood)
    return mass.searchsorted(mass[-1] * np.array([tail, 0.5, 1 - tail]))


def cumulative_mass(logs: Array) -> Array:
    """Up to a factor."""
    return np.exp(np.maximum(logs - logs.max(), NEGLIGIBLE)).cumsum()
