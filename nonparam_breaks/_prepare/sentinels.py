"""Values of y that stand for missing data."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

_FEWEST_VALUES = 10  # With no more distinct values, y is discrete, and an extreme one is no code.


def sentinels(y: Array, clearance: float = 1.0) -> Array:
    """Scattered rows that hold one extreme value, such as -999, well clear of all the others.

    That is by so many times the range of their middle 80%.
    """
    found = np.zeros(len(y), dtype=bool)
    for value in (y.min(), y.max()):
        marked = y == value
        runs = np.count_nonzero(np.diff(marked, prepend=False, append=False)) / 2
        if runs >= 3 and marked.sum() <= min(3 * runs, len(y) / 3):
            low, high = np.quantile(others := y[~marked], [0.1, 0.9])
            clear = np.abs(others - value).min() > clearance * (high - low)
            if clear and len(np.unique(others[:10_000])) > _FEWEST_VALUES:
                found |= marked
    return found
