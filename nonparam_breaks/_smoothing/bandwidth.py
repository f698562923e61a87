"""Choose a bandwidth, in robust standard deviations of x."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._smoothing.fit import cap_gross_outliers, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_FOLDS = 5
_BLOCKS = 50
_MAX_CV_ROWS = 50_000


def choose_smoothing(x: Array, y: Array, bandwidth: str | float, kernel: str) -> Smoothing:
    """Resolve the `bandwidth` parameter."""
    if bandwidth == "auto":
        return Smoothing(rule_of_thumb(len(y)), kernel)
    if bandwidth == "cv":
        return Smoothing(_cross_validate(x, y, kernel), kernel)
    return Smoothing(float(bandwidth), kernel)


def rule_of_thumb(n: int) -> float:
    return float(1.5 * max(n, 1) ** -0.2)


def _cross_validate(x: Array, y: Array, kernel: str) -> float:
    """Least squared error on held-out blocks of time, dealt in turn to five folds.

    Blocks keep autocorrelated noise from favouring a narrow window; dealing them
    gives every fold rows from every regime.
    """
    if len(y) < 2 * _FOLDS:
        return rule_of_thumb(len(y))
    stride = -(-len(y) // _MAX_CV_ROWS)
    x, y = x[::stride], cap_gross_outliers(y[::stride])
    fold = np.arange(len(y)) * min(_BLOCKS, len(y)) // len(y) % _FOLDS

    def error(bandwidth: float) -> float:
        total = 0.0
        for held in (fold == k for k in range(_FOLDS)):
            curves = fit_moments(x[~held], y[~held], Smoothing(bandwidth, kernel)).curves
            total += float(np.square(y[held] - curves.centre(x[held])).sum())
        return total

    # The rule of thumb first, so that it wins a tie.
    candidates = rule_of_thumb(len(y)) * 2.0 ** np.array(sorted(np.arange(-3, 3.1, 0.5), key=abs))
    return float(min(candidates, key=error) * stride**-0.2)
