"""Series in which many rows hold one value, say zero."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._smoothing.ranks import quantile, some_rows
from nonparam_breaks._types import Array

_LEAST_SHARE = 0.1
_TRIAL_ROWS = 10_000
_LOG_CHANCE = -20.0  # Of so many rows all holding the value, if x had no bearing on it.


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
    share, atom = counts.max() / counts.sum(), values[counts.argmax()]
    # With few values in all, y is a count or a flag, and its ranks allow for x already.
    if not x.shape[1] or share < _LEAST_SHARE or len(values) < counts.sum() * (1 - share) / 10 + 2:
        return None
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and seldom needed.

    tree = DecisionTreeRegressor(max_leaf_nodes=8, random_state=0).fit(x[sample], y[sample] == atom)
    leaves = tree.apply(x)
    sizes, others = np.bincount(leaves), np.bincount(leaves, y != atom)
    settled = (others == 0) & (sizes * np.log(share) < _LOG_CHANCE)
    return np.flatnonzero(~settled[leaves]) if settled.any() else None
