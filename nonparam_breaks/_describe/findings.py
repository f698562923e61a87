"""Everything that a fit found, as arrays, in the caller's row positions and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from nonparam_breaks._describe import cautions
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._segment.records import Detection, Settings
from nonparam_breaks._smoothing.curves import Curves
from nonparam_breaks._smoothing.interactions import Trees
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.regimes import Regimes
from nonparam_breaks._types import Array

_GAP = 3.5  # In usual spacings: more than a weekend between working days.


@dataclass(frozen=True)
class Findings:
    """`breaks` and `tests` map column names to arrays; `curves` has one entry a segment.

    If there are `trees`, the curves take their value as one more column of x.
    """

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
    profile_is_pvalue: bool
    drift: float
    trees: Trees | None

    def segments(self) -> list[tuple[int, int]]:
        return list(pairwise([0, *self.breaks["position"].tolist(), len(self.sample.y)]))

    def earliest_rows(self) -> Array:
        """Where each break's interval starts: before any gap in the dates that it follows."""
        low, times = self.breaks["ci_low"], self.sample.times
        if times is None or not len(low):
            return low
        gaps = np.diff(times.to_numpy(float) if (days := in_days(times)) is None else days)
        usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 0
        return low - (gaps[low - 1] > _GAP * usual)

    def mean(self, x: Array, segment: int) -> Array:
        centre, scale = self.sample.y_units
        return centre + scale * self._evaluate(self.curves[segment].centre, x)

    def deviation(self, x: Array, segment: int) -> Array:
        return self.sample.y_units[1] * self._evaluate(self.curves[segment].spread, x)

    def _evaluate(self, curve: Callable[[Array], Array], x: Array) -> Array:
        values, known = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        x = self.sample.standardise(x[known])
        values[known] = curve(np.column_stack([x, self.trees(x)]) if self.trees else x)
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
    sample: Sample, regimes: Regimes, trees: Trees | None, settings: Settings, detection: Detection
) -> Findings:
    """`regimes` has the standardised complete rows of `sample`, which were searched."""
    edges = [0, *(found.location.position for found in detection.breaks), len(regimes.y)]
    notes = sample.doubts + cautions.about(sample, regimes, edges, settings, bool(detection.tests))
    rows = np.append(sample.complete_rows(), len(sample.y))
    rows[0] = 0
    return Findings(
        sample=sample,
        method=settings.method,
        moment=settings.moment,
        alpha=settings.alpha,
        smoothing=regimes.smoothing,
        pvalue=detection.tests[0].evidence.pvalue if detection.tests else 1.0,
        breaks=_break_columns(detection, rows, regimes.sizes(detection.breaks) * sample.y_units[1]),
        tests=_test_columns(detection, rows, settings.alpha),
        curves=[regimes.curves(*span) for span in pairwise(edges)],
        profile=detection.profile,
        cautions=notes,
        profile_is_pvalue=True,
        drift=float(detection.drift * sample.y_units[1]),
        trees=trees,
    )


def no_breaks() -> dict[str, Array]:
    return _break_columns(Detection([], [], np.zeros(1)), np.zeros(0, int), np.zeros((3, 0)))


def _break_columns(detection: Detection, rows: Array, sizes: Array) -> dict[str, Array]:
    """`rows` gives the caller's position of each row searched."""
    locations = [found.location for found in detection.breaks]
    position, low, high = np.array([place[:3] for place in locations], int).reshape(-1, 3).T
    half = np.minimum(np.array([place.duration for place in locations], int) // 2, position)
    return {
        "position": rows[position],
        "moment": np.array([place.moment for place in locations], dtype="U8"),
        "pvalue": np.array([found.evidence.pvalue for found in detection.breaks], float),
        "ci_low": np.where(low > 1, rows[low - 1] + 1, 1),  # It may lie among omitted rows.
        "ci_high": rows[high],
        "magnitude": sizes[0],
        "mean_change": sizes[1],
        "sd_change": sizes[2],
        "duration": rows[np.minimum(position + half, len(rows) - 1)] - rows[position - half] + 1,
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
