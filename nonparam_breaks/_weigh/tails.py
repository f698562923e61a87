"""Discount the evidence for a change where the noise is not normal."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.robust import running_median, standard


def skewness(values: Array) -> float:
    """Of the noise about a running median, less what chance would give; without its sign."""
    away = standard(values - running_median(values, 4))
    cubes = away * away * away
    return max(float(abs(cubes.mean()) - 1.5 * cubes.std() / np.sqrt(len(away))), 0.0)


def heaviness(values: Array, places: Array, widths: Array) -> float:
    """The excess kurtosis of the differences, away from these changes, as a skewness."""
    at = np.arange(1, len(values))
    steps = standard(
        np.diff(values)[(np.abs(at - places[:, None]) > widths[:, None] // 2 + 1).all(axis=0)]
    )
    if len(steps) <= 20:
        return 0.0
    fourth = np.square(steps * steps)
    excess = fourth.mean() - 3 - (fourth.std() / 2 + 2 * np.sqrt(24)) / np.sqrt(len(steps))
    return float(np.sqrt(max(excess, 0) / 5))


def discounted(chi: Array, information: Array, skew: float) -> Array:
    """The chi-square that is as rare in normal noise as `chi` is in noise with this skewness.

    A change rests on about `information` innovations, whose sum is taken to have a gamma
    distribution. The transformation is Wilson and Hilferty's (1931).
    """
    if not skew:
        return chi
    root = np.cbrt(1 + skew / 2 * np.sqrt(chi / np.maximum(information, 1)))
    return chi * np.square(3 / (1 + root + root * root))
