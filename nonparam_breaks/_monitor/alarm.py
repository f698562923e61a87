"""Say what changed at an alarm, where it began, and by how much."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._monitor.regime import POSITION, Regime
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Dependence, Moment
from nonparam_breaks._weigh.jumps import jump

_CLEAR = 10.0  # A chi-square, for a second moment to be named.
_BEFORE = 200


class Alarm(NamedTuple):
    """`least` is the size of what changed, less one standard error. Sizes are in units of y."""

    position: int
    start: int
    moment: Moment
    mean_change: float
    sd_change: float
    least: float


def describe(regime: Regime, ago: int, dependence: Dependence) -> Alarm:
    """The change that is likeliest so many watched rows before the last."""
    chi = regime.chi(ago)
    terms, of_mean = regime.contrasts.terms(chi)[..., 0], regime.scorer.of_mean
    best = int(terms.sum(axis=1).argmax())
    age = int(regime.contrasts.ages[terms[best].argmax()])
    trail = regime.trail[: len(regime.trail) - ago][-3 * age - _BEFORE :]
    scored = regime.scored(trail)
    untamed = scored.residual / scored.spread  # Hampel's filter holds a step back by three rows.
    split = len(trail) - _likeliest_age(scored.values[best] if best else untamed, age)
    sides = [cap_gross_outliers(side) for side in np.split(scored.residual, [split])]
    size, error = jump(np.concatenate(sides), split, 1, dependence)

    # A change of shape is part of the mean's, and must not pass for one of spread.
    leading = int((terms.sum(axis=1) * of_mean).argmax())
    shape = scored.shapes[leading, split:] - scored.shapes[leading, split:].mean()
    tilt = shape * (shape @ sides[1]) / (shape @ shape + 1e-9) * (chi[leading].max() > _CLEAR)
    spreads = np.split(scored.spread, [split])
    before, after = (
        np.square(np.diff(side / spread)).mean() + 1e-18
        for side, spread in zip((sides[0], sides[1] - tilt), spreads, strict=True)
    )
    ratio, rows = after / before, len(trail) - split
    sd_change = (np.sqrt(ratio) - 1) * sides[0].std() if before > 1e-15 else sides[1].std()
    # Beside a constant history every change is clear, and the new noise is the only yardstick.
    mean_chi = chi[leading].max() / max(ratio, 1) if before > 1e-15 else rows * size**2 / after
    variance_chi = 2 / 3 * (rows - 1) * (ratio - 1 - np.log(ratio))
    moment: Moment = "mean" if mean_chi > variance_chi else "variance"
    if min(mean_chi, variance_chi) > _CLEAR:
        moment = "both"
    square = (size**2 + tilt.var()) * (moment != "variance") + sd_change**2 * (moment != "mean")
    sizes = regime.unit * np.array([size, sd_change, np.sqrt(square) - error])
    position, start = int(trail[-1, POSITION]), int(trail[split, POSITION])
    return Alarm(position, start, moment, *sizes.tolist())


def _likeliest_age(values: Array, age: int) -> int:
    """To the row, for a step of about this age."""
    totals = values[::-1][: 4 * age + 10].cumsum()
    n = len(totals)
    ages = np.arange(2, min(2 * age + 3, n - 3) + 1)
    return int(
        ages[((totals[ages - 1] - ages * totals[-1] / n) ** 2 / (ages * (n - ages))).argmax()]
    )
