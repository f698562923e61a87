"""Separate a segment's noise from its slow movement, so that a trend is not taken for spread."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solveh_banded

from nonparam_breaks._measure.drift import drift
from nonparam_breaks._stats.robust import winsorised
from nonparam_breaks._types import Array

# Hodrick and Prescott's own value. The trend then holds movement with periods above about 40 rows.
_STIFFNESS = 1600.0
_TREND_FREEDOM_A_ROW = 0.07  # The share of white noise's variance that this trend takes with it.
_FEWEST_ROWS = 8  # In which slow movement can be told from noise.


def has_slow_movement(sides: list[Array]) -> bool:
    """Return whether the residuals clearly wander or trend on any side of a break."""
    return any(len(side) >= _FEWEST_ROWS and drift(side, []) > 0 for side in sides)


def detrended(values: Array) -> Array:
    """Return what the trend of Hodrick and Prescott (1997) leaves, scaled to keep white noise's sd.

    The trend minimises |values - trend|² + λ |second differences of trend|². Wild rows, such as
    those beside a kink, are pulled in.
    """
    if (n := len(values)) < _FEWEST_ROWS:
        return values - values.mean()
    inner = np.ones(n - 2)
    bands = np.zeros((3, n))
    bands[0] = np.convolve(inner, [1, 4, 1])
    bands[1, :-1] = np.convolve(inner, [-2, -2])
    bands[2, :-2] = inner
    bands *= _STIFFNESS
    bands[0] += 1
    residuals = values - solveh_banded(bands, values, lower=True)
    return winsorised(residuals) / np.sqrt(1 - _TREND_FREEDOM_A_ROW - 1 / n)
