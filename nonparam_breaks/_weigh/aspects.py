"""Turn a stretch into a few series, in each of which one aspect of a break is a step.

The aspects are the level, the spread, and the shape of each in x. Scores are efficient for a weak
change under any noise, but they forget size, so level and spread are also seen in their own units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._types import Array, Dependence, Moment
from nonparam_breaks._weigh.axes import Axes
from nonparam_breaks._weigh.blocks import (
    MOST_BLOCKS,
    block_means,
    equal_edges,
    resolutions,
    weighted_blocks,
)
from nonparam_breaks._weigh.channel import Channel, Prior
from nonparam_breaks._weigh.curves import Curves
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.noise import cosines
from nonparam_breaks._weigh.residuals import Residuals
from nonparam_breaks._weigh.robust import (
    FLOOR,
    differences,
    local_roughness,
    standard,
    without_outliers,
)
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.shapes import (
    USUAL_SHAPE,
    Scored,
    Shape,
    less_moving_mean,
    likeliest_shapes,
)
from nonparam_breaks._weigh.splines import Basis
from nonparam_breaks._weigh.splits import everywhere

_WIDTHS = (1, 3, 5, 9, 17, 33)
_FEWEST_ROWS, _MARGIN = 24, 10  # In all and on each side, for a change of spread or of shape.
# Below this, as with two values of y, the spread follows from the level.
LEAST_INDEPENDENT_SHARE = 0.3
_NEARBY = 21  # Rows over which a curve is rescaled.

# The odds of a change in each view, and the prior of its noise.
_LEVEL = 1.2, Prior(odds=0.5, change_odds_under_wander=0.3)
_JUMP = 0.3, Prior(odds=0.5, least=1.8)  # In mean absolute changes: 2 sd of white noise.
_TWO_CURVES = 0.6
_SHAPE = 0.9, Prior(odds=1.0, change_odds_under_wander=0.5)
_SPREAD = 0.22, Prior(odds=1.2, change_odds_under_wander=0.4)
_SPREAD_JUMP = (
    0.18,
    Prior(odds=1.2, change_odds_under_wander=0.4, least=0.35),
)  # In half logs: a ratio of 2.
_SPREAD_SHAPE = 0.5, Prior(odds=2.0, change_odds_under_wander=0.5)
_CONTAGION = 30.0  # Where the level is all wander, the other odds of wander grow by this factor.


class View(NamedTuple):
    """A channel, and the prior odds of a change in it.

    With `curves`, the change is one of the level together with their scale.
    """

    odds: float
    channel: Channel
    curves: Array | None = None


class Aspect(NamedTuple):
    moment: Moment
    views: list[View]
    shape: Shape | None = None


def aspects(
    series: Series,
    curves: Curves,
    left: Residuals,
    given_x: GivenX,
    moment: Moment,
    dependence: Dependence,
    gap: int,
) -> list[Aspect]:
    """From what the curves of a stretch have `left`. A segment has at least `gap` rows."""
    views, n = _Views(left, series.axes, given_x, dependence), len(series.y)
    shapes = []
    if series.axes.each and n >= _FEWEST_ROWS:
        even = standard(left.shocks * np.sqrt(left.weights))
        scored = [
            Scored(even, series.terms(curves.centre, given_x)),
            Scored(left.sizes, series.terms(curves.log_spread, given_x)),
        ]
        shapes = likeliest_shapes(scored, series.axes, everywhere(n, len(series.axes.each)))
    found = []
    if moment != "variance":
        found.append(Aspect("mean", views.level(gap, series.basis, curves)))
        if shapes:
            view = views.along(shapes[0], left.shocks, left.weights, *_SHAPE)
            found.append(Aspect("mean", [view], shapes[0]))
    if (
        moment != "mean"
        and n >= _FEWEST_ROWS
        and left.independent_variance_share > LEAST_INDEPENDENT_SHARE
    ):
        found.append(Aspect("variance", views.spread()))
        if shapes:
            view = views.along(shapes[1], left.sizes, np.ones(n), *_SPREAD_SHAPE)
            found.append(Aspect("variance", [view], shapes[1]))
    return found


class _Views:
    """Of one stretch. How far its level wanders sets the odds that the other aspects do."""

    def __init__(
        self, left: Residuals, axes: Axes, given_x: GivenX, dependence: Dependence
    ) -> None:
        self._axes, self._given_x = axes, given_x
        self._left, self._dependence, self._n = left, dependence, len(left.values)
        # Weights lengthen the blocks where the noise is large. Blocks of a row or two cannot vary.
        weights = left.weights if self._n > 2 * MOST_BLOCKS else np.ones(self._n)
        sums, totals, edges = weighted_blocks(left.level * weights, weights, 1)
        variances = (weights / left.weights)[np.minimum(edges, self._n - 1)]
        prior = _LEVEL[1]._replace(dependence=dependence)
        level = Channel(sums / totals, edges, prior, np.maximum(variances / variances.mean(), 1))
        self._contagion = 1 + _CONTAGION * level.slow_variance() / (level.values.var() + 1e-100)
        self._level = level

    def level(self, gap: int, basis: Basis, curves: Curves) -> list[View]:
        """Where the series is mostly predictable, scores add nothing to its own units."""
        left = self._left
        share = min(4 * left.unpredictable, 1) ** 2 + 1e-9
        views = [View(_LEVEL[0] * share, self._level.without_end_slopes())]
        run = np.square(uniform_filter1d(left.shocks, 5)).max() * 5
        # A large jump leaves a mark in the scores, and those of sparse values keep their size.
        unmarked = self._level.white and run < 2 * np.log(self._n) + 2
        if share >= 1 and (unmarked or left.ties > 0.5):
            return views
        tamed = without_outliers(left.values, gap - 1)
        jumps = [self._jumps(values, edges) for values, edges in resolutions(tamed)]
        views += [View(_JUMP[0] / len(jumps), channel) for channel in jumps]
        if len(curves.centre) and self._n >= _FEWEST_ROWS:
            centres = basis.sum(curves.naive_centre), left.centre
            both = np.array([(centre - centre.mean()) / left.unit for centre in centres])
            means = block_means(both, edges := jumps[0].edges)
            # A curve that is mostly slow can stand in for a step.
            if np.square(cosines(means[0])[:8]).sum() > len(edges) * both[0].var() / 2 + 1e-100:
                views.append(View(_TWO_CURVES, jumps[0], means))
        return views

    def spread(self) -> list[View]:
        """A power of the scores' mean size, which is nearly normal; and the log size in units."""
        left, edges = self._left, equal_edges(self._n, self._n // (4 if self._n > 100 else 2))
        sizes = np.maximum(block_means(left.sizes, edges) - left.no_size + 0.1, 0.02) ** 0.6
        views = [
            View(
                _SPREAD[0],
                self._channel(sizes, edges, _SPREAD[1], 1 / left.independent_variance_share),
            )
        ]
        if views[0].channel.white and self._level.white:
            return views
        logs = _log_roughness(left, edges)
        large = self._channel(logs, edges, _SPREAD_JUMP[1], 1 / left.independent_variance_share)
        return [*views, View(_SPREAD_JUMP[0], large)]

    def along(self, shape: Shape, values: Array, weights: Array, odds: float, prior: Prior) -> View:
        """Slopes on a shape, in blocks of equal information: alike however x moves."""
        n, curve = self._n, standard(shape.at(self._axes))
        terms = standard(less_moving_mean(curve))
        rows = max(4 if n > 100 else 2, min(int(np.square(curve).max()), n // 12, 16))
        weighted = weights * terms
        # Less what x predicts of them: the generalised covariance of Shah and Peters (2020).
        slope = weighted @ values / (weighted @ terms + 1e-9)
        products = self._given_x.residual(weighted * (values - slope * terms))
        sums, totals, edges = weighted_blocks(products, weighted * terms + 1e-9, rows)
        # A shape that wanders has paid its prior, so a break along it must not pay that again.
        change_odds_under_wander = prior.change_odds_under_wander * USUAL_SHAPE / shape.prior
        prior = prior._replace(
            odds=prior.odds * shape.prior, change_odds_under_wander=change_odds_under_wander
        )
        return View(odds * shape.prior, self._channel(sums / np.sqrt(totals), edges, prior))

    def _channel(self, values: Array, edges: Array, prior: Prior, inflation: float = 1) -> Channel:
        margin = max(round(min(_MARGIN / self._n, 0.2) * len(values)), 2)
        odds = prior.odds * self._contagion
        prior = prior._replace(dependence=self._dependence, odds=odds, margin=margin)
        return Channel(values, edges, prior, inflation).without_end_slopes()

    def _jumps(self, values: Array, edges: Array) -> Channel:
        widths = tuple(width for width in _WIDTHS if width <= max(len(values) / 6, 3))
        least = _JUMP[1].least * local_roughness(values).mean()
        prior = _JUMP[1]._replace(dependence=self._dependence, widths=widths, least=least)
        return Channel(values, edges, prior).without_end_slopes()


def _log_roughness(left: Residuals, edges: Array) -> Array:
    """By block, half the log size of the differences, less what a rescaled curve explains nearby.

    Where a relation collapses, the residuals from one curve are large, but the noise is not.
    """
    rough, curve = differences(left.values), differences(left.centre / left.unit)
    roots = block_means(np.sqrt(np.abs(rough)), edges)
    for side in (-1, 1) if curve.any() else ():  # One of the two windows avoids any break.
        products = np.array([rough, curve]) * curve
        cross, own = uniform_filter1d(products, _NEARBY, origin=side * (_NEARBY // 2))
        rest = rough - curve * cross / (own + 1e-9 * own.mean() + 1e-100)
        roots = np.minimum(roots, block_means(np.sqrt(np.abs(rest)), edges))
    return without_outliers(np.log(roots + 0.02 * roots.mean() + left.ties / 2 + FLOOR), 2)
