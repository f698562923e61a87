"""What each break changed: by how much, how surely, and along which covariate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._smoothing.regimes import shared_points
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.drift import error_of_difference

Z = 1.96
_APART = 0.25
_BENT = 0.25  # A covariate is named if the change varies along it by this share of its size.


class Change(NamedTuple):
    """The average change in one curve, in units of y, and its 95% interval.

    `share` is of the level before, or NaN if that means nothing. `typical` is the root mean
    square change, and `along` the covariate along which it varies most, if it does. The average
    is `net` if slow movement makes it differ from that between the whole segments.
    """

    moment: str
    average: float
    low: float
    high: float
    share: float
    typical: float
    along: str | None
    net: bool


def changes(findings: Findings, number: int) -> list[Change]:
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
        # A mean square moves by twice the standard deviation for each unit that the latter does.
        noise = residuals if name == "mean" else [r * r / (2 * r.std() + 1e-300) for r in residuals]
        average = whole = findings.breaks[column][number]
        if name == "mean" and np.isfinite(error := findings.breaks["jump_se"][number]):
            average, margin = findings.breaks["jump"][number], Z * error
        else:
            margin = Z * error_of_difference(*noise)
        net = abs(average - whole) > max(margin, _APART * abs(average))
        level, difference = curve(points, number), curve(points, number + 1) - curve(points, number)
        has_scale = level.mean() > 0 and (name == "variance" or (y[:before] >= 0).mean() > 0.9)
        share = average / level.mean() if has_scale and not net else np.nan
        typical = float(np.sqrt(np.square(difference).mean()))
        moves = [
            np.std(curve(p, number + 1) - curve(p, number) - difference) / np.sqrt(2)
            for p in (_shuffled(points, j) for j in range(points.shape[1]))
        ]
        bent = moves and max(moves) > _BENT * typical
        along = sample.x_names[int(np.argmax(moves))] if bent else None
        found.append(
            Change(name, average, average - margin, average + margin, share, typical, along, net)
        )
    return found


def _shuffled(points: Array, column: int) -> Array:
    points = points.copy()
    np.random.default_rng(0).shuffle(points[:, column])
    return points
