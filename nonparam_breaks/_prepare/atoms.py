"""Series in which many rows hold one value, say zero."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._smoothing.ranks import quantile, some_rows
from nonparam_breaks._types import Array

# All of these are judgements. To drop a row wrongly could hide a break, so they are strict.
_MIN_ATOM_SHARE = 0.1  # Of the rows, that hold the commonest value.
_MAX_ROWS_PER_VALUE = 10  # Among the other rows. With more, y is discrete.
_MAX_LOG_CHANCE = -20.0  # Of so many rows all holding the value, if x had no bearing on it.
_MAX_LEAVES = 8  # Of the regression tree that finds where in x that is.
_TRIAL_ROWS = 10_000  # To which it is fitted, to bound the cost.


def active_rows(y: Array) -> Array | None:
    """Where half the rows or more hold one value, they drown out the size of these others."""
    (active,) = (y != quantile(y, 0.5)).nonzero()
    return active if 0 < len(active) <= len(y) / 2 and np.ptp(y[active]) > 0 else None


def uncertain_rows(x: Array, y: Array) -> Array | None:
    """All but those at which x alone settles y, as night does for solar power; None if that is all.

    Such rows say nothing of a break, and their residuals are nothing but the error of the fit.
    """
    sample = some_rows(len(y), _TRIAL_ROWS)
    values, counts = np.unique(y[sample], return_counts=True)
    atom = values[counts.argmax()]
    share = counts.max() / counts.sum()
    # With few values in all, y is a count or a flag, and its ranks allow for x already.
    is_discrete = len(values) < counts.sum() * (1 - share) / _MAX_ROWS_PER_VALUE + 2
    if not x.shape[1] or share < _MIN_ATOM_SHARE or is_discrete:
        return None
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and seldom needed.

    tree = DecisionTreeRegressor(max_leaf_nodes=_MAX_LEAVES, random_state=0)
    leaves = tree.fit(x[sample], y[sample] == atom).apply(x)
    sizes, others = np.bincount(leaves), np.bincount(leaves, y != atom)
    settled = (others == 0) & (sizes * np.log(share) < _MAX_LOG_CHANCE)
    return np.flatnonzero(~settled[leaves]) if settled.any() else None
