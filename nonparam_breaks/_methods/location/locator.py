"""Locate the one break of a stretch."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._methods.base import Location
from nonparam_breaks._methods.location.change_model import fit_sides
from nonparam_breaks._methods.location.likelihood import (
    Noise,
    Placement,
    Side,
    normal_loss,
    place,
    student_loss,
)
from nonparam_breaks._methods.location.naming import evidence_at, mean_leads, name_moment
from nonparam_breaks._methods.scores import Scores
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._smoothing.curves import Curves
from nonparam_breaks._types import Moment

_STRONG_CONTRAST = 0.5  # From here on, ranks understate how far apart the regimes are.
_MARGIN = 30
_MIN_SIDE = 10


def place_by_scores(scores: Scores, split: int, noise: Noise) -> Placement:
    """Efficient for a weak break. The model is refitted while the split keeps moving."""
    # With heavy tails the extreme ranks say little of the centre: move towards Wilcoxon's scores.
    if scores.heavy and mean_leads(scores, split):
        scores = scores._replace(z=1.9 * np.tanh(scores.z / 1.5))
    for _ in range(3):
        found = place(*fit_sides(scores, split), split, normal_loss, noise)
        if abs(found.position - split) <= 0.03 * min(split, len(scores.z) - split):
            break
        split = found.position
    return found


def locate(
    stretches: Stretches, start: int, split: int, stop: int, moment: Moment, noise: Noise
) -> Location:
    """Place the break by its scores, sharpen a strong one, and name it if `moment` is open."""
    scores = stretches.scores(start, stop)
    found, origin = _best_placement(scores, split - start, noise), start
    strong = found.contrast > _STRONG_CONTRAST
    if strong or moment == "both":
        room = min(_MIN_SIDE, (stop - start) // 2)
        cut = min(max(start + found.position, start + room), stop - room)
        left, right = stretches.curves(start, cut, split), stretches.curves(cut, stop, split)
        if moment == "both":
            x = stretches.x
            centre = np.concatenate([left.centre(x[start:cut]), right.centre(x[cut:stop])])
            residual = stretches.untied[start:stop] - centre
            residual += 1e-7 * stretches.dither.unit[start:stop]
            moment = name_moment(scores, residual, cut - start)
        if strong:
            origin = max(start + found.low - _MARGIN, start)
            rows = slice(origin, min(start + found.high + _MARGIN, stop))
            before, after = _sides(stretches, rows, left, right)
            found = place(before, after, cut - origin, student_loss, noise)
    return Location(origin + found.position, origin + found.low, origin + found.high, moment)


def _best_placement(scores: Scores, split: int, noise: Noise) -> Placement:
    """Dependent noise makes false peaks, so a vague placement is tried from other starts too."""
    found, n = place_by_scores(scores, split, noise), len(scores.z)
    if noise == Noise() or found.high - found.low < n / 10:
        return found
    others = [place_by_scores(scores, n * quarter // 4, noise) for quarter in (1, 2, 3)]
    return max([found, *others], key=lambda option: evidence_at(scores, option.position))


def _sides(stretches: Stretches, rows: slice, *regimes: Curves) -> list[Side]:
    x, y = stretches.x[rows], stretches.y[rows]
    centres = np.array([curves.centre(x) for curves in regimes])
    scales = np.array([curves.spread(x) for curves in regimes])
    # A regime with no noise is still only an estimate: it must not claim to be exact.
    scales += 0.03 * (np.abs(centres[0] - centres[1]) + scales[::-1])
    return [Side((y - mean) / scale, scale) for mean, scale in zip(centres, scales, strict=True)]
