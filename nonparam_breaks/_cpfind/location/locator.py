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

# All of these are judgements.
# The mean log likelihood ratio a row from which ranks understate how far apart the regimes are.
_STRONG_CONTRAST = 0.5
_MARGIN_ROWS = 30  # Beyond each end of its interval, among which a strong break is placed again.
_MIN_SIDE_ROWS = 10  # To which a side's curves are fitted.
_MAX_REFITS = 3
_SETTLED_SHARE = 0.03  # A split that moves by less of its shorter side has settled.
_TANH_WIDTH = 1.5  # Scores level off beyond about this size, as Wilcoxon's do.
_TANH_HEIGHT = 1.9  # This brings their variance back near 1.
_TIE_BREAKER = 1e-7  # Dither that orders the residuals of a noiseless regime.
_CURVE_ERROR = 0.03  # As a share of the gap between the regimes, and of the other one's spread.


def place_by_scores(scores: ComparisonScores, split: int, within: tuple[int, int]) -> Placement:
    """Efficient for a weak break. The model is refitted while the split keeps moving."""
    # With heavy tails the extreme ranks say little of the centre: move towards Wilcoxon's scores.
    if scores.heavy and mean_leads(scores, split):
        scores = scores._replace(z=_TANH_HEIGHT * np.tanh(scores.z / _TANH_WIDTH))
    for _ in range(_MAX_REFITS):
        found = place(*fit_sides(scores, split), normal_loss, within)
        if abs(found.position - split) <= _SETTLED_SHARE * min(split, len(scores.z) - split):
            break
        split = found.position
    return found


def locate_by_kernels(
    series: KernelSeries, start: int, split: int, stop: int, moment: Moment, within: tuple[int, int]
) -> Location:
    """Place the break by its scores, sharpen a strong one, and name it if `moment` is open.

    It is the only one between `start` and `stop`, was proposed at `split`, and lies `within`.
    """
    first, last = within
    scores = series.scores(start, stop)
    found = place_by_scores(scores, split - start, (first - start, last - start))
    origin = start
    strong = found.contrast > _STRONG_CONTRAST
    if strong or moment == "both":
        room = min(_MIN_SIDE_ROWS, (stop - start) // 2)
        cut = min(max(start + found.position, start + room), stop - room)
        left, right = series.curves(start, cut, split), series.curves(cut, stop, split)
        if moment == "both":
            x = series.x
            centre = np.concatenate([left.centre(x[start:cut]), right.centre(x[cut:stop])])
            residual = series.untied[start:stop] - centre
            residual += _TIE_BREAKER * series.dither.unit[start:stop]
            moment = name_moment(scores, residual, cut - start)
        if strong:
            origin = max(start + found.low - _MARGIN_ROWS, start)
            rows = slice(origin, min(start + found.high + _MARGIN_ROWS, stop))
            before, after = _sides(series, rows, left, right)
            found = place(before, after, student_loss, (first - origin, last - origin))
    return Location(origin + found.position, origin + found.low, origin + found.high, moment)


def _sides(series: KernelSeries, rows: slice, *regimes: KernelCurves) -> list[Side]:
    x, y = series.x[rows], series.y[rows]
    centres = np.array([curves.centre(x) for curves in regimes])
    scales = np.array([curves.spread(x) for curves in regimes])
    # A regime with no noise is still only an estimate: it must not claim to be exact.
    scales += _CURVE_ERROR * (np.abs(centres[0] - centres[1]) + scales[::-1])
    return [Side((y - mean) / scale, scale) for mean, scale in zip(centres, scales, strict=True)]
