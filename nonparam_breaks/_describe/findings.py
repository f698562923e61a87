"""Everything that a fit found, as arrays, in the caller's row positions and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from nonparam_breaks._describe.answers import Pending, Settled
from nonparam_breaks._forecast.level import Level
from nonparam_breaks._forecast.mean_column import MeanColumn
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_numeric_times
from nonparam_breaks._smoothing.curves import KernelCurves
from nonparam_breaks._smoothing.interactions import Trees
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array, Dependence

_GAP = 3.5  # In usual spacings: just more than a weekend between working days.


@dataclass(frozen=True)
class Findings:
    """`breaks`, `tests` and `attribution` map column names to arrays.

    `curves` has one entry a segment. If there are `trees`, the curves take their value as one
    more column of x. There is a `level`, or a `mean_column`, only if `append` needed it.
    There are `size_details` unless the sizes are those between whole segments' kernel curves, as
    with cpfind and in formats up to 4.
    """

    sample: Sample
    method: str
    moment: str
    alpha: float
    smoothing: Smoothing
    pvalue: float
    breaks: dict[str, Array]
    tests: dict[str, Array]
    curves: list[KernelCurves]
    profile: Array
    cautions: list[str]
    profile_is_pvalue: bool
    trees: Trees | None
    answers: Pending | Settled
    attribution: dict[str, Array]
    level: Level | None = None
    mean_column: MeanColumn | None = None
    log_pvalue: float = 0.0
    size_details: dict[str, Array] | None = None
    dependence: Dependence | None = None  # Releases before 0.5 did not store it.

    def segments(self) -> list[tuple[int, int]]:
        return list(pairwise([0, *self.breaks["position"].tolist(), len(self.sample.y)]))

    def may_be_drift(self) -> Array:
        """For each break, whether it is significant but not abrupt."""
        unclear = self.breaks["known"] & (self.breaks["pvalue"] > self.alpha)
        return (self.breaks["abrupt"] == 0) & ~unclear

    def earliest_rows(self) -> Array:
        """Where each break's interval starts: before any gap in the dates that it follows."""
        low, times = self.breaks["ci_low"], self.sample.times
        if times is None or not len(low):
            return low
        gaps = np.diff(as_numeric_times(times))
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
