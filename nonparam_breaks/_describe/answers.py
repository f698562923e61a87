"""The answers beside the breaks. Each is worked out when first asked for, or when stored."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonparam_breaks._describe.attribution import attribution, axis_names, leading_covariate
from nonparam_breaks._describe.columns import (
    Columns,
    break_columns,
    caller_rows,
    gradual_columns,
    no_breaks,
    slope_columns,
)
from nonparam_breaks._describe.slopes import slopes_by_segment
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._segment import reading
from nonparam_breaks._segment.records import Break
from nonparam_breaks._segment.rows import at_new_times
from nonparam_breaks._segment.sizes import Sizes


class Settled(NamedTuple):
    """`least_step` is about the smallest step that could have been found."""

    drift: float
    stability_pvalue: float
    least_step: float
    gradual: Columns
    candidates: Columns
    slopes: Columns = slope_columns([])


def unanswered(drift: float, stability_pvalue: float = math.nan) -> Settled:
    return Settled(drift, stability_pvalue, math.nan, gradual_columns([]), no_breaks())


class Pending:
    """Has the fields of `Settled`, given the `breaks` that are reported.

    Slow movement is that between all the breaks that were `found`, even those too small to report.
    """

    def __init__(
        self,
        sample: Sample,
        sizes: Sizes,
        breaks: list[Break],
        found: list[Break],
        independent: bool,
    ) -> None:
        self._sample, self._scan, self._sizes = sample, sizes.scan, sizes
        self._independent = independent
        self._breaks, self._found, self._unit = breaks, found, float(sample.y_units[1])

    @cached_property
    def drift(self) -> float:
        if self._independent:
            return math.nan
        return self._unit * reading.drift_between(self._scan, self._found)

    @cached_property
    def stability_pvalue(self) -> float:
        return reading.stability_pvalue(self._scan)

    @cached_property
    def least_step(self) -> float:
        """Only a fit that found nothing needs it."""
        if any(evidence.pvalue <= self._scan.settings.alpha for _, evidence in self._breaks):
            return math.nan
        return self._unit * reading.least_step(self._scan, self._breaks)

    @cached_property
    def slopes(self) -> Columns:
        return slopes_by_segment(self._sample, self._scan, self._breaks)

    @cached_property
    def gradual(self) -> Columns:
        rows, names = caller_rows(self._sample), axis_names(self._sample, self._scan)
        return gradual_columns(
            [
                (rows[a], rows[b - 1] + 1, moment, None if j is None else names[j], self._unit * by)
                for a, b, moment, j, by in reading.gradual_changes(self._scan, self._found)
            ]
        )

    @cached_property
    def candidates(self) -> Columns:
        """Each is sized as if it alone were added to the breaks."""
        found = at_new_times(reading.candidates(self._scan, self._breaks), self._scan.time_edges)
        taken = {location.position for location, _ in self._breaks}
        found = [each for each in found if each.location.position not in taken]
        sizes, along, abrupt = [], [], []
        for candidate in found:
            k = (breaks := sorted([*self._breaks, candidate])).index(candidate)
            sizes.append(
                [*self._sizes.of(breaks, k), *reading.measured(self._scan, breaks, k).size[:2]]
            )
            along.append(leading_covariate(attribution(self._sample, self._scan, breaks, k)))
            abrupt.append(reading.is_abrupt(self._scan, breaks, k))
        table = self._unit * np.reshape(sizes, (-1, 5)).T
        return break_columns(found, caller_rows(self._sample), table, along, abrupt)
