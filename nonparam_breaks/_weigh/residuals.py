"""What the curves of a stretch leave: in units of the noise, and as scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.curves import Curves
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.robust import (
    FLOOR,
    differences,
    local_mean,
    running_median,
    standard,
    tied_share,
    typical,
)
from nonparam_breaks._weigh.scores import scores
from nonparam_breaks._weigh.series import Series

_CHANCE_VARIATION = 0.3  # In the logarithm of a local variance: two standard errors.
_LEAST_NOISE = 0.02  # Second differences over first ones.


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
    series: Series, curves: Curves, given_x: GivenX, independent: bool, both: bool
) -> Residuals | None:
    """None if y is constant, or one function of x. `both` is whether both moments are watched."""
    centre, spread = curves.at(series.basis)
    if np.ptp(series.y - centre) < 100 * FLOOR:
        return None
    n, ties, values = len(centre), tied_share(series.y), _over_spread(series.y - centre, spread)
    scale = typical(values, ties)
    own = scores(values / scale, ties, independent)
    sizes = whole = own.sizes
    if both:  # With counts, one change would otherwise be counted twice.
        sizes = whole - own.shocks * (own.shocks @ whole) / n
    # What the curves missed must not pass for a break.
    shocks, sizes = standard(given_x.residual(own.shocks)), given_x.residual(sizes)
    local = np.log(local_mean(np.square(differences(shocks))) / 2 * (1 - ties) + ties + 0.01)
    changes = np.diff(values[:2048])  # A smooth line has no spread, but only rounding.
    noisy = np.abs(np.diff(changes)).sum() >= _LEAST_NOISE * np.abs(changes).sum()
    return Residuals(
        centre=centre,
        unit=spread * scale,
        values=values / scale,
        ties=ties,
        shocks=shocks,
        level=own.level - own.shocks + shocks,
        unpredictable=own.unpredictable,
        sizes=standard(sizes),
        no_size=-whole.mean() / (sizes.std() + 1e-9),
        independent_variance_share=min(1.1 * (sizes @ sizes) / n / (whole.var() + 1e-12), 1)
        * noisy,
        weights=np.exp(local.clip(-_CHANCE_VARIATION, _CHANCE_VARIATION) - local),
    )


def _over_spread(residual: Array, spread: Array) -> Array:
    """Wander, or a step, may be in proportion to the spread at x, or the same at every x."""
    scaled = residual / spread
    if spread.min() == spread.max():
        return scaled
    if typical(np.diff(scaled)) <= typical(np.diff(residual) / np.sqrt(spread[1:] * spread[:-1])):
        return scaled
    slow = running_median(residual, 7)
    if abs(slow).mean() <= abs(residual - slow).mean():
        return scaled
    return slow + (residual - slow) / spread
