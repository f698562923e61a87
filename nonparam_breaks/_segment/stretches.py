"""The curves and the evidence of any stretch of one series, each computed once."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from nonparam_breaks._segment.evidence import Evidence
from nonparam_breaks._segment.locator import locate
from nonparam_breaks._segment.records import Location, Settings
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.aspects import aspects
from nonparam_breaks._weigh.calibration import Question, log_pvalue
from nonparam_breaks._weigh.curves import Curves, fit_curves
from nonparam_breaks._weigh.odds import Change
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.stretch import Weighed, weigh

SHORTEST = 5
FURTHER_SHARE = 0.4  # Of alpha, for breaks after the first, shared out by length.
_LOWEST = -10.0

Span = tuple[int, int]


class Stretches:
    """Of a series of `n` rows, in which a segment has at least `gap`."""

    def __init__(self, series: Series, settings: Settings, curves: Curves | None = None) -> None:
        self.series, self.settings = series, settings
        self.n, self.gap = len(series.y), min(settings.min_length, SHORTEST)
        self._curves = {(0, self.n): curves} if curves else {}
        self._weighed: dict[Span, Weighed | None] = {}

    def asking(self, settings: Settings) -> Stretches:
        """The same series and curves, under other settings."""
        if settings == self.settings:
            return self
        other = Stretches(self.series, settings)
        other._curves = self._curves
        return other

    def curves(self, start: int, stop: int) -> Curves:
        """Those of nearly the same rows will do."""
        for (first, last), curves in reversed(self._curves.items()):
            if start <= first and last <= stop and last - first >= 0.95 * (stop - start):
                return curves
        part = self.series.at(start, stop)
        self._curves[start, stop] = fit_curves(part.basis, part.y)
        return self._curves[start, stop]

    def centre(self, span: Span, start: int, stop: int) -> Array:
        """The centre that was fitted to a `span`, at rows `start` to `stop - 1`."""
        curves = self.curves(*span)
        return curves.level + self.series.basis.at(slice(start, stop)).sum(curves.centre)

    def less_centre(self, start: int, stop: int) -> Array:
        return self.series.y[start:stop] - self.centre((start, stop), start, stop)

    def residual(self, places: list[int]) -> Array:
        """y less the centre of each row's own segment."""
        return np.concatenate([self.less_centre(*span) for span in pairwise([0, *places, self.n])])

    def weighed(self, start: int, stop: int, sets: bool = True) -> Weighed | None:
        """None if there are too few rows, or nothing in them that could change."""
        if (start, stop) not in self._weighed:
            found, asked, n = [], self.settings, stop - start
            if n >= asked.fewest_rows:
                part, curves = self.series.at(start, stop), self.curves(start, stop)
                found = aspects(part, curves, asked.moment, asked.dependence, self.gap)
            self._weighed[start, stop] = weigh(found, n, self.gap, sets) if found else None
        return self._weighed[start, stop]

    def evidence(self, question: Question, statistic: float, rows: int, share: float) -> Evidence:
        """For a test of so many rows that has a share of alpha."""
        shapes = bool(len(self.series.axes.bends))
        log_p = log_pvalue(question, statistic, rows, shapes, self.settings.moment)
        return Evidence(max(statistic, _LOWEST), min(log_p - math.log(share), 0.0))

    def share(self, rows: int) -> float:
        """Of alpha, for a search of so many rows."""
        return FURTHER_SHARE * rows / self.n if rows < self.n else 1

    def located(self, change: Change, span: Span, sides: tuple[Span, Span]) -> Location:
        """The one change in a span, by the curves of these two sides."""
        start, curves = span[0], (self.curves(*sides[0]), self.curves(*sides[1]))
        found = locate(self.series.at(*span), change.shifted(-start), curves, self.gap)
        watched = self.settings.moment
        return found.shifted(start)._replace(moment=found.moment if watched == "both" else watched)
