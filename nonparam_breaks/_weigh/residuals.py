"""What the curves of a stretch leave: in units of the noise, and as scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.curves import RobustCurves
from nonparam_breaks._stats.robust import (
    NO_VARIATION,
    differences,
    local_mean,
    running_median,
    standard,
    tied_share,
    typical,
    variance,
)
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.scores import scores
from nonparam_breaks._weigh.series import Series

_CHANCE_VARIATION = 0.3  # In the logarithm of a local variance of 101 rows: two standard errors.

# The rest are judgements.
_LEAST_LOCAL_VARIANCE = 0.01  # Of the usual one, so that a flat run does not take all the weight.
_CHANCE_SHARE = 1.1  # Times the independent share: up to a tenth is explained by chance.
_SLOW_REACH = 7  # Rows on each side of the running median that is the slow part.
_LEAST_NOISE = 0.02  # Second differences over first ones. A smoother line has only rounding.
_SMOOTHNESS_ROWS = 2048  # The first so many show that.


class Residuals(NamedTuple):
    """y is `centre` plus `unit` times `values`, and a share `ties` of it is tied.

    `shocks` and `sizes` are standardised scores for the level and for the spread. `level` is the
    shocks plus their forecast, and `unpredictable` their share of its variance. `no_size` is the
    size of a shock of zero. `independent_variance_share` is that of the sizes which the shocks do
    not explain. `weights` are smaller where the noise is larger.
    """

    centre: Array
    unit: Array
    values: Array
    ties: float
    shocks: Array
    level: Array
    unpredictable: float
    sizes: Array
    no_size: float
    independent_variance_share: float
    weights: Array


def residuals(
    series: Series, curves: RobustCurves, given_x: GivenX, independent: bool, both: bool
) -> Residuals | None:
    """None if y is constant, or one function of x. `both` is whether both moments are watched."""
    centre, spread = curves.at(series.basis)
    residual = series.y - centre
    if residual.max() - residual.min() < NO_VARIATION:
        return None
    n, ties, values = len(centre), tied_share(series.y), _over_spread(residual, spread)
    scale = typical(values, ties)
    values = values / scale
    own = scores(values, ties, independent)
    sizes = whole = own.sizes
    if both:  # With counts, one change would otherwise be counted twice.
        sizes = whole - own.shocks * (own.shocks @ whole / n)
    # What the curves missed must not pass for a break.
    shocks, sizes = standard(given_x.residual(own.shocks)), given_x.residual(sizes)
    independent_share = min(_CHANCE_SHARE * (sizes @ sizes) / n / (variance(whole) + 1e-12), 1)
    return Residuals(
        centre=centre,
        unit=spread * scale,
        values=values,
        ties=ties,
        shocks=shocks,
        level=own.level - own.shocks + shocks,
        unpredictable=own.unpredictable,
        sizes=standard(sizes),
        no_size=-whole.sum() / n / (variance(sizes) ** 0.5 + 1e-9),
        independent_variance_share=independent_share if _is_noisy(values) else 0.0,
        weights=_weights(shocks, ties),
    )


def _weights(shocks: Array, ties: float) -> Array:
    """One over the local variance, as far as that differs from 1 by more than chance."""
    local = local_mean(np.square(differences(shocks))) * ((1 - ties) / 2)
    local += ties + _LEAST_LOCAL_VARIANCE
    return local.clip(math.exp(-_CHANCE_VARIATION), math.exp(_CHANCE_VARIATION)) / local


def _over_spread(residual: Array, spread: Array) -> Array:
    """Wander, or a step, may be in proportion to the spread at x, or the same at every x."""
    scaled = residual / spread
    if spread.min() == spread.max():
        return scaled
    scaled_changes = (residual[1:] - residual[:-1]) / np.sqrt(spread[1:] * spread[:-1])
    if typical(scaled[1:] - scaled[:-1]) <= typical(scaled_changes):
        return scaled
    slow = running_median(residual, _SLOW_REACH)
    if abs(slow).sum() <= abs(residual - slow).sum():
        return scaled
    return slow + (residual - slow) / spread


def _is_noisy(values: Array) -> bool:
    """Return whether the values are rougher than a smooth line, which has no spread to test."""
    changes = np.diff(values[:_SMOOTHNESS_ROWS])
    return bool(np.abs(np.diff(changes)).sum() >= _LEAST_NOISE * np.abs(changes).sum())
