"""Kernels supported on [-1, 1], and the choice of one with a bandwidth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nonparam_breaks._types import Array

KERNELS: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u * u, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u * u, 0) ** 2,
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u * u, 0) ** 3,
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "uniform": lambda u: 0.5 * (np.abs(u) <= 1),
}
JACKKNIFE_REACH = 2**0.5  # The ratio of the two bandwidths in the paper's bias correction.


@dataclass(frozen=True)
class Smoothing:
    """A kernel, and its half-width in robust standard deviations of x."""

    bandwidth: float
    kernel: str = "epanechnikov"

    def weight(self, u: Array) -> Array:
        return KERNELS[self.kernel](u)

    def jackknife_weight(self, u: Array) -> Array:
        """K*(u) = 2 K(u) - K(u / √2) / √2, whose second moment is zero."""
        return 2 * self.weight(u) - self.weight(u / JACKKNIFE_REACH) / JACKKNIFE_REACH
