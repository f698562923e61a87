"""The curves between breaks, and how far each break moves them."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from itertools import pairwise

import numpy as np

from nonparam_breaks._prepare.sentinels import sentinels
from nonparam_breaks._segment.records import Break
from nonparam_breaks._segment.stretches import length
from nonparam_breaks._smoothing.curves import KernelCurves
from nonparam_breaks._smoothing.fit import fit_moments
from nonparam_breaks._smoothing.interactions import Trees, boosted, has_interactions
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.ranks import some_rows
from nonparam_breaks._smoothing.unbiased import fit_unbiased
from nonparam_breaks._types import Array

# Judgements.
_SIZE_ROWS = 500  # From each side, at which two curves are compared.
_FEWEST_SHARED = 10  # With fewer where both sides have seen x, they are compared at all of those.


class Regimes:
    """Of a standardised series. The columns of x that are `coded` hold categories.

    An `unbiased` spread allows for the degrees of freedom of the mean, as a short segment needs.
    """

    def __init__(
        self, x: Array, y: Array, smoothing: Smoothing, coded: list[int], unbiased: bool = False
    ) -> None:
        self._unbiased = unbiased
        self.x, self.y, self.smoothing, self._coded = x, y, smoothing, coded
        self.sentinels = sentinels(y)
        self._curves: dict[tuple[int, int], KernelCurves] = {}
        self._mean_steps = np.zeros(0, int)
        self.trees: Trees | None = None

    def with_mean_steps(self, rows: Iterable[int]) -> Regimes:
        """A copy whose `unbiased` spread does not count the mean's steps at these rows as noise."""
        other = copy(self)
        other._mean_steps, other._curves = np.array(sorted(rows), int), {}
        return other

    def with_trees(self, target: Array) -> Regimes:
        """A copy in which trees, boosted to predict the target, give x one more column."""
        other = copy(self)
        other.trees, column = boosted(self.x, target)
        other.x, other._curves = np.asfortranarray(np.column_stack([self.x, column])), {}
        return other

    def with_any_interactions(self, breaks: list[Break]) -> Regimes:
        """With trees, if one can predict what the curves between these breaks leave."""
        if self.x.shape[1] < 2 or not len(self.y):
            return self
        spans = list(pairwise(self.edges(breaks)))
        own = np.concatenate([self.curves(a, b).centre(self.x[a:b]) for a, b in spans])
        usual = self.curves(*max(spans, key=length)).centre(self.x) if breaks else own
        residual = self.y - own
        if not has_interactions(self.x, usual, residual):
            return self
        return self.with_trees(usual + residual)  # The breaks would be noise to the trees.

    def edges(self, breaks: list[Break]) -> list[int]:
        return [0, *(location.position for location, _ in breaks), len(self.y)]

    def curves(self, start: int, stop: int) -> KernelCurves:
        if (start, stop) not in self._curves:
            self._curves[start, stop] = self._fit(start, stop)
        return self._curves[start, stop]

    def _fit(self, start: int, stop: int) -> KernelCurves:
        x, y, marked = self.x[start:stop], self.y[start:stop], self.sentinels[start:stop]
        steps = self._mean_steps - start
        if 0 < marked.mean() < 0.5:
            x, y, steps = x[~marked], y[~marked], np.flatnonzero(~marked).searchsorted(steps)
        if not self._unbiased:
            return fit_moments(x, y, self.smoothing).curves
        inside = np.unique(steps[(steps > 0) & (steps < len(y))])
        return fit_unbiased(x, y, self.smoothing, inside.tolist())

    def size(self, breaks: list[Break], k: int) -> tuple[float, float, float]:
        """The root mean square change of what changed at one, and the mean change in each curve."""
        start = breaks[k - 1].location.position if k else 0
        stop = breaks[k + 1].location.position if k + 1 < len(breaks) else len(self.y)
        split, moment = breaks[k].location.position, breaks[k].location.moment
        before, after = self.curves(start, split), self.curves(split, stop)
        points = shared_points(self.x, start, split, stop, self._coded)
        centre = after.centre(points) - before.centre(points)
        spread = after.spread(points) - before.spread(points)
        square = centre**2 * (moment != "variance") + spread**2 * (moment != "mean")
        return np.sqrt(square.mean()), centre.mean(), spread.mean()


def shared_points(x: Array, start: int, split: int, stop: int, coded: list[int]) -> Array:
    """Some rows of x from each side of a split, among the values that both sides have seen."""
    sides = [x[a + some_rows(b - a, _SIZE_ROWS)] for a, b in pairwise([start, split, stop])]
    points = np.concatenate(sides)
    shared = np.ones(len(points), dtype=bool)
    for side in sides:
        shared &= ((points >= side.min(axis=0)) & (points <= side.max(axis=0))).all(axis=1)
        for column in coded:
            shared &= np.isin(points[:, column], side[:, column])
    return points[shared] if shared.sum() >= _FEWEST_SHARED else points
