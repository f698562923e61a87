"""Values of y that stand for missing data."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

# Judgements, which keep an outage or a true extreme from being taken for a code.
_MIN_RUNS = 3  # A code comes in at least so many separate runs,
_MAX_MEAN_RUN = 3  # of at most so many rows on average,
_MIN_ROWS_PER_CODE = 3  # and fills at most one row in so many.
_BULK = (0.1, 0.9)  # The quantiles between which the other values' range is taken.
_DISCRETE_VALUES = 10  # With no more distinct values, y is discrete, and an extreme one is no code.
_COUNTED_ROWS = 10_000  # Among which those are counted, to bound the cost.
_CLEARANCE = 2.0  # A nearer extreme may be a true one, and to drop those would bias the mean.


def sentinels(y: Array) -> Array:
    """Scattered rows that hold one extreme value, such as -999, well clear of all the others.

    That is by more than twice the range of their middle 80%.
    """
    found = np.zeros(len(y), dtype=bool)
    for value in (y.min(), y.max()):
        marked = y == value
        runs = np.count_nonzero(np.diff(marked, prepend=False, append=False)) / 2
        most_rows = min(_MAX_MEAN_RUN * runs, len(y) / _MIN_ROWS_PER_CODE)
        if runs >= _MIN_RUNS and marked.sum() <= most_rows:
            others = y[~marked]
            low, high = np.quantile(others, _BULK)
            clear = np.abs(others - value).min() > _CLEARANCE * (high - low)
            if clear and len(np.unique(others[:_COUNTED_ROWS])) > _DISCRETE_VALUES:
                found |= marked
    return found
