"""Say what changed between two tables of rows, by how much, and along which covariate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._monitor.rows import POSITION, FittedRows, Model, Y
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.jumps import jump
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.parts import Part, parts

_CLEAR = 10.0  # A chi-square, for a second moment to be named.
_BEFORE = 200  # Rows, beyond twice those after a change, against which it is sized.
_ONE_WAY = 0.8  # The share of a change's mean square from which it has one direction.


class Alarm(NamedTuple):
    """`least` is the size of what changed, less one standard error. Sizes are in units of y.

    `along` is the position of a covariate, or a description. `direction` is "both" for a curve
    that rose in one place and fell in another. A `quiet` one is of a kind that was not asked for.
    """

    position: int
    start: int
    moment: Moment
    mean_change: float
    sd_change: float
    least: float
    along: int | str | None = None
    direction: str = "both"
    quiet: bool = False


def describe(before: Array, after: Array, model: Model, earlier: Array | None, now: int) -> Alarm:
    """At position `now`. Its `moment` is "both" or the one that changed, whichever is watched."""
    fitted = FittedRows(np.concatenate([before, after]), model, earlier)
    series, split = fitted.prepared.series, len(before)
    old, first = StretchModel(series.at(0, split)), max(split - 2 * len(after) - _BEFORE, 0)
    near, split = series.at(first, len(series.y)), split - first
    sides = [*map(cap_gross_outliers, np.split(near.y - old.centre(near), [split]))]
    size, error = jump(np.concatenate(sides), split, 1, model.dependence)

    # A change of shape is part of the mean's, and must not pass for one of spread.
    found = parts(near, old, split, "mean")
    later = near.axes.at(slice(split, None))
    tilt = sum((part.term.at(later) for part in found if part.term), np.zeros(len(after)))
    tilt -= tilt.mean()
    spreads = np.split(old.spread(near), [split])
    was, is_now = (
        np.square(np.diff(side / spread)).mean() / 2 + 1e-18
        for side, spread in zip((sides[0], sides[1] - tilt), spreads, strict=True)
    )
    ratio = is_now / was
    sd_change = (np.sqrt(ratio) - 1) * sides[0].std() if was > 1e-15 else sides[1].std()
    mean_chi = (size / (error + 1e-9)) ** 2 + np.square(tilt / spreads[1]).sum() / max(was, is_now)
    variance_chi = 2 / 3 * (len(after) - 1) * (ratio - 1 - np.log(ratio))
    moment: Moment = "mean" if mean_chi > variance_chi else "variance"
    if min(mean_chi, variance_chi) > _CLEAR:
        moment = "both"

    asked = moment if model.moment == "both" else model.moment
    square = (size**2 + tilt.var()) * (asked != "variance") + sd_change**2 * (asked != "mean")
    sizes = fitted.unit * np.array([size, sd_change, np.sqrt(square) - error])
    change = np.array([sd_change]) if asked == "variance" else size + tilt
    if asked == "variance":
        found = parts(near, old, split, "variance")
    axis = _leading_axis(found)
    along = None if axis is None else fitted.column(axis)
    start, (mean_change, sd_change, least) = int(after[0, POSITION]), sizes.tolist()
    return Alarm(now, start, moment, mean_change, sd_change, least, along, _direction(change))


def usual_size(rows: Array) -> float:
    """That of which a percentage is taken."""
    return abs(float(cap_gross_outliers(rows[:, Y]).mean()))


def _leading_axis(found: list[Part]) -> int | None:
    shares: dict[int, float] = {}
    for part in found:
        for j in (columns := part.term.columns if part.term else ()):
            shares[j] = shares.get(j, 0) + part.share / len(columns)
    return max(shares, key=shares.__getitem__, default=None)


def _direction(change: Array) -> str:
    up = np.square(np.maximum(change, 0)).sum() / (change @ change + 1e-300)
    return "up" if up > _ONE_WAY else "down" if up < 1 - _ONE_WAY else "both"
