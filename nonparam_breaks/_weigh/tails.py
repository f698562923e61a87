"""Discount the evidence for a change where the noise is not normal."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._stats.robust import running_median, standard, variance
from nonparam_breaks._types import Array

_NORMAL_KURTOSIS, _KURTOSIS_VARIANCE = 3, 24  # The latter times the number of normal values.

# Judgements, which lean towards no discount unless the tails are clearly not normal.
_MEDIAN_REACH = 4  # Values on each side of the running median.
_SKEW_ERRORS = 1.5  # Standard errors that are taken off a skewness.
_FEWEST_FOR_KURTOSIS = 21
_KURTOSIS_A_SQUARED_SKEW = 5  # The excess kurtosis that is discounted as a skewness of 1 is.


def skewness(values: Array) -> float:
    """Of the noise about a running median, less what chance would give; without its sign."""
    away = standard(values - running_median(values, _MEDIAN_REACH))
    n, cubes = len(away), away * away * away
    return max(abs(float(cubes.sum())) / n - _SKEW_ERRORS * math.sqrt(variance(cubes) / n), 0.0)


def heaviness(values: Array, places: Array, widths: Array) -> float:
    """The excess kurtosis of the differences, away from these changes, as a skewness."""
    away = np.ones(len(values), bool)
    for place, width in zip(places.tolist(), widths.tolist(), strict=True):
        away[max(place - width // 2 - 1, 0) : place + width // 2 + 2] = False
    steps = standard((values[1:] - values[:-1])[away[1:]])
    if (n := len(steps)) < _FEWEST_FOR_KURTOSIS:
        return 0.0
    fourth = np.square(steps * steps)
    # Half of its own standard error, and two of those that it has in normal noise.
    by_chance = (math.sqrt(variance(fourth)) / 2 + 2 * math.sqrt(_KURTOSIS_VARIANCE)) / math.sqrt(n)
    excess = fourth.sum() / n - _NORMAL_KURTOSIS - by_chance
    return math.sqrt(max(excess, 0) / _KURTOSIS_A_SQUARED_SKEW)


def discounted(chi: Array, information: Array, skew: float) -> Array:
    """The chi-square that is as rare in normal noise as `chi` is in noise with this skewness.

    A change rests on about `information` innovations, whose sum is taken to have a gamma
    distribution. The transformation is Wilson and Hilferty's (1931).
    """
    if not skew:
        return chi
    root = np.cbrt(1 + skew / 2 * np.sqrt(chi / np.maximum(information, 1)))
    return chi * np.square(3 / (1 + root + root * root))
