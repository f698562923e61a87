"""What each break changed: by how much, with what interval, and along which covariate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._measure.drift import error_of_difference
from nonparam_breaks._segment.regimes import shared_points
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array

Z_95 = 1.96  # The normal quantile for a two-sided 95% interval.
# A jump and the difference between whole segments are both told if they differ by more than the
# jump's margin and by this share of it. A judgement: a smaller gap is not worth a sentence.
_MIN_RELATIVE_GAP = 0.25
# A percentage needs a y that is a positive quantity, which is taken to mean that more than this
# share of its values are not negative. A judgement, which allows for noise about a low level.
_MIN_NONNEGATIVE_SHARE = 0.9
_LARGEST_FALL = -1.005  # No level falls by more than itself; down to here it prints as -100%.
# A slope is said to have changed if it moved by so many standard errors: p = 0.003. A judgement.
_CLEAR_SLOPE_CHANGE = 3.0
_MAX_UNNAMED_SLOPES = 24  # With more covariates, slopes are fitted only if the attribution has one.


class SlopeChange(NamedTuple):
    """The slope along the covariate of this `name`, `before` a break and `after` it."""

    name: str
    before: float
    after: float


class Place(NamedTuple):
    """The `change` of a curve in one region of x: `where` along each of one or two `covariates`."""

    covariates: list[str]
    where: list[str]
    change: float


class SizedChange(NamedTuple):
    """The average change in one curve, in units of y, and its 95% interval.

    `share` is of the level before, or NaN if that means nothing. `typical` is the root mean
    square change. `places` are where its shape changed, the largest first, or None if that was
    not stored. The average is `net` if slow movement makes it differ from that between the whole
    segments.
    """

    moment: str
    average: float
    low: float
    high: float
    share: float
    typical: float
    places: list[Place] | None
    net: bool

    @property
    def may_be_zero(self) -> bool:
        return self.low < 0 < self.high


def changes(findings: Findings, number: int) -> list[SizedChange]:
    """One for each moment that changed at this break."""
    sample, moment = findings.sample, findings.breaks["moment"][number]
    (start, split), (_, stop) = findings.segments()[number : number + 2]
    rows = start + sample.complete_rows(start, stop)
    x, y, before = sample.x[rows], sample.y[rows], int(rows.searchsorted(split))
    points = shared_points(x, 0, before, len(x), list(sample.categories))
    sides = (number, slice(before)), (number + 1, slice(before, None))
    residuals = [cap_gross_outliers(y[side] - findings.mean(x[side], k)) for k, side in sides]
    found = []
    for name, column, curve in (
        ("mean", "mean_change", findings.mean),
        ("variance", "sd_change", findings.deviation),
    ):
        if moment not in (name, "both"):
            continue
        noise = residuals if name == "mean" else [*map(_sd_influence, residuals)]
        average = whole = findings.breaks[column][number]
        if name == "mean" and np.isfinite(error := findings.breaks["jump_se"][number]):
            average, margin = findings.breaks["jump"][number], Z_95 * error
        else:
            margin = Z_95 * error_of_difference(*noise)
        net = abs(average - whole) > max(margin, _MIN_RELATIVE_GAP * abs(average))
        level, difference = curve(points, number), curve(points, number + 1) - curve(points, number)
        positive = name == "variance" or (y[:before] >= 0).mean() > _MIN_NONNEGATIVE_SHARE
        has_scale = level.mean() > 0 and positive
        share = average / level.mean() if has_scale and not net else np.nan
        share = share if share > _LARGEST_FALL else np.nan  # No level falls by more than itself.
        typical = float(np.sqrt(np.square(difference).mean()))
        low, high, places = average - margin, average + margin, _places(findings, split, name)
        found.append(SizedChange(name, average, low, high, share, typical, places, net))
    return found


def slope_changes(findings: Findings, number: int) -> list[SlopeChange]:
    """Return the slopes that clearly changed at this break, the clearest first."""
    breaks, names = findings.breaks, findings.sample.x_names
    is_costly = len(names) > _MAX_UNNAMED_SLOPES and not breaks["along"][number]
    if (
        breaks["moment"][number] == "variance"
        or breaks["pvalue"][number] > findings.alpha
        or is_costly
    ):
        return []
    table = findings.answers.slopes
    sides = [table["segment"] == segment for segment in (number, number + 1)]
    before, after = (table["slope"][side] for side in sides)
    z = np.abs(after - before) / (np.hypot(*(table["slope_se"][side] for side in sides)) + 1e-300)
    # With no noise at all, a difference that is only rounding has many standard errors.
    z[np.isclose(before, after, rtol=1e-4, atol=0)] = 0
    clear = [j for j in np.argsort(-z, kind="stable") if z[j] > _CLEAR_SLOPE_CHANGE]
    return [SlopeChange(table["covariate"][j], before[j], after[j]) for j in clear]


def _sd_influence(residual: Array) -> Array:
    """r² / (2 sd), whose mean has the standard error of the sd, by the delta method."""
    size = np.sqrt(np.square(residual).mean())
    return residual * (residual / size) / 2 if size else residual


def _places(findings: Findings, position: int, moment: str) -> list[Place] | None:
    parts = findings.attribution
    if not (own := parts["position"] == position).any():
        return None
    own &= (parts["moment"] == moment) & parts["covariate"].astype(bool)
    each = (own & (parts["part"] == number) for number in np.unique(parts["part"][own]))
    return [
        Place([*parts["covariate"][rows]], [*parts["where"][rows]], parts["change"][rows][0])
        for rows in each
    ]
