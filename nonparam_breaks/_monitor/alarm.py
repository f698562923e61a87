"""Say what changed between two tables of rows, by how much, and along which covariate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._measure.jumps import jump
from nonparam_breaks._measure.parts import parts
from nonparam_breaks._monitor.model import Model
from nonparam_breaks._prepare.fitted_rows import POSITION, Y
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.sequential import broad_shapes
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.shapes import Shape, Term

_CLEAR = 10.0  # A chi-square, for a second moment to be named.
_FEW_ROWS = 64
_DIFFERENCES = 2 / 3  # The efficiency of a variance that is taken from differences.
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
    fitted = model.fit(np.concatenate([before, after]), earlier)
    series, split = fitted.prepared.series, len(before)
    old, first = StretchModel(series.at(0, split)), max(split - 2 * len(after) - _BEFORE, 0)
    near, split = series.at(first, len(series.y)), split - first
    sides = [*map(cap_gross_outliers, np.split(near.y - old.centre(near), [split]))]
    size, error = jump(np.concatenate(sides), split, 1, model.dependence)

    spreads, rows = np.split(old.spread(near), [split]), len(after)
    was = _noise_variance(sides[0] / spreads[0])
    later, found = near.at(split, len(near.y)), parts(near, old, split, "mean", surely=False)
    terms = [part.term for part in found if part.term]
    if not terms and rows <= _FEW_ROWS:
        terms = _broad_change(old, later, sides[1] / np.sqrt(was), spreads[1])
        terms = [term._replace(values=term.values * np.sqrt(was)) for term in terms]
    tilt = Shape(terms).at(later.axes) if terms else np.zeros(rows)
    tilt = tilt - tilt.mean()
    is_now = _noise_variance((sides[1] - tilt) / spreads[1])
    sd_change = (np.sqrt(is_now / was) - 1) * sides[0].std() if was > 1e-15 else sides[1].std()
    mean_chi = (size / (error + 1e-9)) ** 2 + np.square(tilt / spreads[1]).sum() / max(was, is_now)
    # Few rows show their own noise poorly, which a likelihood ratio allows for as Student's t does.
    noise = is_now * np.square(spreads[1]).mean()
    mean_chi = min(mean_chi, (rows - 1) * np.log1p((size**2 + tilt.var()) / noise))
    variance_chi = _DIFFERENCES * _variance_chi(is_now / was, rows)
    moment: Moment = "mean" if mean_chi > variance_chi else "variance"
    if min(mean_chi, variance_chi) > _CLEAR:
        moment = "both"

    asked = moment if model.moment == "both" else model.moment
    square = (size**2 + tilt.var()) * (asked != "variance") + sd_change**2 * (asked != "mean")
    sizes = fitted.unit * np.array([size, sd_change, np.sqrt(square) - error])
    change = np.array([sd_change]) if asked == "variance" else size + tilt
    if asked == "variance":
        found = parts(near, old, split, "variance", surely=False)
        terms = [part.term for part in found if part.term]
    axis = Shape(terms).leading_column(near.axes) if terms else None
    along = None if axis is None else fitted.column(axis)
    start, (mean_change, sd_change, least) = int(after[0, POSITION]), sizes.tolist()
    return Alarm(now, start, moment, mean_change, sd_change, least, along, _direction(change))


def usual_size(rows: Array) -> float:
    """That of which a percentage is taken."""
    return abs(float(cap_gross_outliers(rows[:, Y]).mean()))


def _broad_change(old: StretchModel, rows: Series, residual: Array, spread: Array) -> list[Term]:
    """In few rows, a new shape passes for a wider noise, which the search over forms allows for.

    So a broad shape counts if it explains more than that does. `residual` is in units of the noise.
    """

    def scaled(values: Array) -> Array:
        return (values - np.average(values, weights=spread**-2)) / spread

    left, best = scaled(residual), list[Term]()
    most = max(_variance_chi(left @ left / (len(left) - 1) + 1e-18, len(left)), _CLEAR / 2)
    for shape in broad_shapes(old, GivenX(old.series.basis))[0]:
        values = scaled(shape.at(rows.axes))
        size = values @ left / (values @ values + 1e-9)
        if (chi := size * (values @ left) + 2 * np.log(shape.prior)) > most:
            most, best = chi, [term._replace(values=size * term.values) for term in shape.terms]
    return best


def _noise_variance(values: Array) -> float:
    """From differences, so that wander adds little."""
    return float(np.square(np.diff(values)).mean()) / 2 + 1e-18


def _variance_chi(ratio: float, rows: int) -> float:
    """Twice the log likelihood ratio for normal noise whose variance changed in this ratio."""
    return float((rows - 1) * (ratio - 1 - np.log(ratio)))


def _direction(change: Array) -> str:
    up = np.square(np.maximum(change, 0)).sum() / (change @ change + 1e-300)
    return "up" if up > _ONE_WAY else "down" if up < 1 - _ONE_WAY else "both"
