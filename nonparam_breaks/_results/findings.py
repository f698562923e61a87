"""Everything that a fit found, as arrays, in the caller's row positions and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._results import cautions
from nonparam_breaks._search.records import Detection, Settings
from nonparam_breaks._smoothing.curves import Curves
from nonparam_breaks._smoothing.fit import fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_SIZE_ROWS = 500


@dataclass(frozen=True)
class Findings:
    """`breaks` and `tests` map column names to arrays; `curves` has one entry a segment."""

    sample: Sample
    method: str
    moment: str
    alpha: float
    smoothing: Smoothing
    pvalue: float
    breaks: dict[str, Array]
    tests: dict[str, Array]
    curves: list[Curves]
    profile: Array
    cautions: list[str]
    scanned: bool
    drift: float

    def segments(self) -> list[tuple[int, int]]:
        return list(pairwise([0, *self.breaks["position"].tolist(), len(self.sample.y)]))

    def mean(self, x: Array, segment: int) -> Array:
        centre, scale = self.sample.y_units
        return centre + scale * self._evaluate(self.curves[segment].centre, x)

    def deviation(self, x: Array, segment: int) -> Array:
        return self.sample.y_units[1] * self._evaluate(self.curves[segment].spread, x)

    def _evaluate(self, curve: Callable[[Array], Array], x: Array) -> Array:
        values, known = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[known] = curve(self.sample.standardise(x[known]))
        return values


def findings_of(estimator: Any) -> Findings:
    """The record that a fitted detector holds."""
    if not isinstance(findings := getattr(estimator, "_findings", None), Findings):
        if not hasattr(estimator, "to_sktime"):
            raise TypeError(
                f"Pass a fitted ConditionalMomentBreakDetector, not {type(estimator).__name__}. "
                "From a pipeline, take that step: pipeline[-1]."
            )
        raise NotFittedError("This detector is not fitted yet. Call fit first.")
    return findings


def describe(
    sample: Sample, x: Array, y: Array, settings: Settings, detection: Detection
) -> Findings:
    """`x` and `y` are the standardised complete rows of `sample`, which were searched."""
    edges = [0, *(found.location.position for found in detection.breaks), len(y)]
    curves, residual = [], np.empty(len(y))
    for start, stop in pairwise(edges):
        fit = fit_moments(x[start:stop], y[start:stop], settings.smoothing)
        curves.append(fit.curves)
        residual[start:stop] = y[start:stop] - fit.centre

    if not detection.tests:
        notes = [cautions.too_short(len(y), settings)]
    else:
        notes = cautions.poor_overlap(x, sample.x_names)
        if settings.method == "cpfind" or settings.dependence != "auto":
            notes = cautions.random_walk(x, y, residual, edges, settings.smoothing) + notes

    rows = np.append(sample.complete_rows(), len(sample.y))
    rows[0] = 0
    return Findings(
        sample=sample,
        method=settings.method,
        moment=settings.moment,
        alpha=settings.alpha,
        smoothing=settings.smoothing,
        pvalue=detection.tests[0].evidence.pvalue if detection.tests else 1.0,
        breaks=_break_columns(detection, rows, _sizes(x, edges, curves) * sample.y_units[1]),
        tests=_test_columns(detection, rows, settings.alpha),
        curves=curves,
        profile=detection.profile,
        cautions=notes,
        scanned=detection.scanned,
        drift=float(detection.drift * sample.y_units[1]),
    )


def no_breaks() -> dict[str, Array]:
    return _break_columns(Detection([], [], np.zeros(1)), np.zeros(0, int), np.zeros((4, 0)))


def _break_columns(detection: Detection, rows: Array, sizes: Array) -> dict[str, Array]:
    """`rows` gives the caller's position of each row searched."""
    locations = [found.location for found in detection.breaks]
    position, low, high = np.array([place[:3] for place in locations], int).reshape(-1, 3).T
    moment = np.array([place.moment for place in locations], dtype="U8")
    mean_part, spread_part = sizes[2] * (moment != "variance"), sizes[3] * (moment != "mean")
    return {
        "position": rows[position],
        "moment": moment,
        "pvalue": np.array([found.evidence.pvalue for found in detection.breaks], float),
        "ci_low": np.where(low > 1, rows[low - 1] + 1, 1),  # It may lie among omitted rows.
        "ci_high": rows[high],
        "magnitude": np.hypot(mean_part, spread_part),
        "mean_change": sizes[0],
        "sd_change": sizes[1],
    }


def _test_columns(detection: Detection, rows: Array, alpha: float) -> dict[str, Array]:
    tests = detection.tests
    pvalue = np.array([test.evidence.pvalue for test in tests], float)
    return {
        "start": rows[np.array([test.start for test in tests], int)],
        "stop": rows[np.array([test.stop for test in tests], int)],
        "stage": np.array([test.stage for test in tests], dtype="U10"),
        "statistic": np.array([test.evidence.statistic for test in tests], float),
        "pvalue": pvalue,
        "significant": pvalue <= alpha,
    }


def _sizes(x: Array, edges: list[int], curves: list[Curves]) -> Array:
    """By break: the mean change in centre and in spread, then their root mean squares."""
    sizes = np.zeros((4, len(curves) - 1))
    for k, (before, after) in enumerate(pairwise(curves)):
        sides = [x[a : b : -(-(b - a) // _SIZE_ROWS)] for a, b in pairwise(edges[k : k + 3])]
        points = np.concatenate(sides)
        low = np.maximum(*(side.min(axis=0) for side in sides))
        high = np.minimum(*(side.max(axis=0) for side in sides))
        shared = ((points >= low) & (points <= high)).all(axis=1)
        points = points[shared] if shared.sum() >= 10 else points
        changes = np.array(
            [
                after.centre(points) - before.centre(points),
                after.spread(points) - before.spread(points),
            ]
        )
        sizes[:, k] = *changes.mean(axis=1), *np.sqrt(np.square(changes).mean(axis=1))
    return sizes
