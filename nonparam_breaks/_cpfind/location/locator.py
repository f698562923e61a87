"""Locate the one break of a stretch."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._cpfind.location.change_model import fit_sides
from nonparam_breaks._cpfind.location.likelihood import (
    Placement,
    Side,
    normal_loss,
    place,
    student_loss,
)
from nonparam_breaks._cpfind.location.naming import mean_leads, name_moment
from nonparam_breaks._cpfind.scores import ComparisonScores
from nonparam_breaks._cpfind.series import KernelSeries
from nonparam_breaks._segment.records import Location
from nonparam_breaks._smoothing.curves import KernelCurves
from nonparam_breaks._types import Moment

_STRONG_CONTRAST = 0.5  # From here on, ranks understate how far apart the regimes are.
_MARGIN = 30
_MIN_SIDE = 10


def place_by_scores(scores: ComparisonScores, split: int, within: tuple[int, int]) -> Placement:
    """Efficient for a weak break. The model is refitted while the split keeps moving."""
    # With heavy tails the extreme ranks say little of the centre: move towards Wilcoxon's scores.
    if scores.heavy and mean_leads(scores, split):
        scores = scores._replace(z=1.9 * np.tanh(scores.z / 1.5))
    for _ in range(3):
        found = place(*fit_sides(scores, split), normal_loss, within)
        if abs(found.position - split) <= 0.03 * min(split, len(scores.z) - split):
            break
        split = found.position
    return found


def locate(
    series: KernelSeries, start: int, split: int, stop: int, moment: Moment, within: tuple[int, int]
) -> Location:
    """Place the break by its scores, sharpen a strong one, and name it if `moment` is open.

    It is the only one between `start` and `stop`, was proposed at `split`, and lies `within`.
    """
    scores, (first, last) = series.scores(start, stop), within
    found, origin = place_by_scores(scores, split - start, (first - start, last - start)), start
    strong = found.contrast > _STRONG_CONTRAST
    if strong or moment == "both":
        room = min(_MIN_SIDE, (stop - start) // 2)
        cut = min(max(start + found.position, start + room), stop - room)
        left, right = series.curves(start, cut, split), series.curves(cut, stop, split)
        if moment == "both":
            x = series.x
            centre = np.concatenate([left.centre(x[start:cut]), right.centre(x[cut:stop])])
            residual = series.untied[start:stop] - centre
            residual += 1e-7 * series.dither.unit[start:stop]
            moment = name_moment(scores, residual, cut - start)
        if strong:
            origin = max(start + found.low - _MARGIN, start)
            rows = slice(origin, min(start + found.high + _MARGIN, stop))
            before, after = _sides(series, rows, left, right)
            found = place(before, after, student_loss, (first - origin, last - origin))
    return Location(origin + found.position, origin + found.low, origin + found.high, moment)


def _sides(series: KernelSeries, rows: slice, *regimes: KernelCurves) -> list[Side]:
    x, y = series.x[rows], series.y[rows]
    centres = np.array([curves.centre(x) for curves in regimes])
    scales = np.array([curves.spread(x) for curves in regimes])
    # A regime with no noise is still only an estimate: it must not claim to be exact.
    scales += 0.03 * (np.abs(centres[0] - centres[1]) + scales[::-1])
    return [Side((y - mean) / scale, scale) for mean, scale in zip(centres, scales, strict=True)]
