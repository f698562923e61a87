"""Choose a bandwidth, in robust standard deviations of x."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._smoothing.fit import cap_gross_outliers, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_RATE = -0.2  # The bandwidth that minimises the mean squared error goes as the rows to this power.

# The rest are judgements.
_FACTOR = 1.5  # On that rate. For a density, this kernel's normal reference rule has 2.34.
_FOLDS, _BLOCKS, _MAX_CV_ROWS = 5, 50, 50_000
# The candidates, from an eighth of the rule to eight times. The nearest come first, and win a tie.
_MULTIPLES = 2.0 ** np.array(sorted(np.arange(-3, 3.1, 0.5), key=abs))


def choose_smoothing(x: Array, y: Array, bandwidth: str | float, kernel: str) -> Smoothing:
    """Resolve the `bandwidth` parameter."""
    if bandwidth == "auto":
        return Smoothing(rule_of_thumb(len(y)), kernel)
    if bandwidth == "cv":
        return Smoothing(_cross_validate(x, y, kernel), kernel)
    return Smoothing(float(bandwidth), kernel)


def rule_of_thumb(n: int) -> float:
    return float(_FACTOR * max(n, 1) ** _RATE)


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

    return float(min(rule_of_thumb(len(y)) * _MULTIPLES, key=error) * stride**_RATE)
