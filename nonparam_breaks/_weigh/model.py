"""The fitted model of a stretch of rows. Every answer is a function of those rows alone."""

from __future__ import annotations

from functools import cached_property

from nonparam_breaks._regression.curves import RobustCurves, bounded_exp, fit_curves
from nonparam_breaks._types import Array, Dependence, Moment
from nonparam_breaks._weigh.aspects import Aspect, aspects
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.residuals import residuals
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.stretch import Weighing


class StretchModel:
    """Of a `series` with no break. `curves`, if given, are those that it would fit itself."""

    def __init__(self, series: Series, curves: RobustCurves | None = None) -> None:
        self.series, self._given = series, curves
        self._weighed: dict[tuple[Moment, Dependence, int], Weighing | None] = {}

    @cached_property
    def curves(self) -> RobustCurves:
        return self._given or fit_curves(self.series.basis, self.series.y)

    def centre(self, rows: Series) -> Array:
        """At any rows of the series that this one is part of."""
        return self.curves.centre_at(rows.basis)

    def spread(self, rows: Series) -> Array:
        """The same, relative to its geometric mean."""
        return bounded_exp(rows.basis.sum(self.curves.log_spread))

    def aspects(self, moment: Moment, dependence: Dependence, gap: int) -> list[Aspect]:
        """None if y is constant, or one function of x. A segment has at least `gap` rows."""
        given_x = GivenX(self.series.basis)
        left = residuals(self.series, self.curves, given_x, dependence == "none", moment == "both")
        if left is None:
            return []
        return aspects(self.series, self.curves, left, given_x, moment, dependence, gap)

    def weighed(self, moment: Moment, dependence: Dependence, gap: int) -> Weighing | None:
        """The evidence for a break, or None if nothing could change."""
        if (key := (moment, dependence, gap)) not in self._weighed:
            found = self.aspects(*key)
            self._weighed[key] = Weighing(found, len(self.series.y), gap) if found else None
        return self._weighed[key]
