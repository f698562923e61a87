"""Covariates that interact: boosted trees sum them up in one more column.

The kernel fits then take that column like any other, so each segment may rescale or bend it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.fit import Fit, cap_gross_outliers, without_bias
from nonparam_breaks._smoothing.ranks import quantile, some_rows
from nonparam_breaks._types import Array

_MIN_ROWS = 200
_TRIAL_ROWS = 10_000
_TRAINING_ROWS = 40_000
_BLOCKS = 20
_LEAST_GAIN = 0.05  # Of the variance that the additive fit leaves.


class Trees(NamedTuple):
    """A sum of regression trees, as arrays by node. Both children of a leaf are the leaf itself."""

    roots: Array
    column: Array
    threshold: Array
    children: Array
    value: Array

    def __call__(self, x: Array) -> Array:
        total, rows = np.zeros(len(x)), np.arange(len(x))
        for root in self.roots:
            before, node = None, np.full(len(x), root)
            while not np.array_equal(before, node):  # type: ignore[arg-type]
                right = x[rows, self.column[node]] > self.threshold[node]
                before, node = node, self.children[node, right.astype(np.intp)]
            total += self.value[node]
        return total


def has_interactions(x: Array, y: Array, fit: Fit) -> bool:
    """Whether one tree predicts what the additive fit left, in blocks of time it has not seen.

    A greedy tree can miss an interaction once its main effects are out, so y is tried too.
    """
    if len(x) < _MIN_ROWS or len(fit.smoothers) < 2:
        return False
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and often not needed.

    rows, residual = some_rows(len(x), _TRIAL_ROWS), y - fit.centre
    limit = 3 * quantile(np.abs(residual), 0.9)
    residual = residual.clip(-limit, limit)
    x, left = x[rows], without_bias(x, residual, fit.smoothers)[rows]
    left, odd = left - left.mean(), np.arange(len(x)) * _BLOCKS // len(x) % 2 == 1
    for start in (np.zeros(len(x)), fit.centre[rows]):
        gain = np.empty(len(x))
        for held in (odd, ~odd):
            tree = DecisionTreeRegressor(max_leaf_nodes=48, min_samples_leaf=5, random_state=0)
            tree.fit(x[~held], (start + residual[rows])[~held])
            gain[held] = tree.predict(x[held]) - start[held]
        gain -= gain.mean()
        if max(left @ gain, 0) ** 2 > max(_LEAST_GAIN, 30 / len(x)) * (left @ left) * (gain @ gain):
            return True
    return False


def boosted(x: Array, y: Array) -> tuple[Trees, Array]:
    """The mean of two models, each of half the rows; and each row's value from the other half."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    y, models, column = cap_gross_outliers(y), [], np.empty(len(y))
    half = np.random.default_rng(0).random(len(y)) < 0.5
    for held in (half, ~half):
        rows = np.flatnonzero(~held)
        rows = rows[some_rows(len(rows), _TRAINING_ROWS)]
        model = HistGradientBoostingRegressor(
            learning_rate=0.25,
            max_iter=30,
            max_leaf_nodes=16,
            min_samples_leaf=int(np.clip(len(rows) // 100, 5, 20)),
            early_stopping=False,
            random_state=0,
        )
        models.append(model.fit(x[rows], y[rows]))
        column[held] = model.predict(x[held])
    rows = some_rows(len(y), _TRAINING_ROWS)
    return _as_tree(x[rows], np.mean([model.predict(x[rows]) for model in models], axis=0)), column


def _as_tree(x: Array, values: Array) -> Trees:
    """One tree that takes these values, since scikit-learn's boosted ones have no public view."""
    from sklearn.tree import DecisionTreeRegressor

    tree = DecisionTreeRegressor(random_state=0).fit(x, values).tree_
    children, leaves = (
        np.column_stack([tree.children_left, tree.children_right]),
        tree.children_left < 0,
    )
    children[leaves] = np.flatnonzero(leaves)[:, None]
    return Trees(
        np.zeros(1, int),
        tree.feature.clip(0),
        tree.threshold.copy(),
        children,
        tree.value.ravel().copy(),
    )
