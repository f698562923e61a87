"""From standardised rows to the series that the scan searches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._prepare.covariates import Derived, derive
from nonparam_breaks._prepare.cycles import Clock, seasons, year_at
from nonparam_breaks._prepare.gaps import unseen_movement
from nonparam_breaks._prepare.rows import informative_rows
from nonparam_breaks._regression.curves import RobustCurves, fit_curves
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.axes import axes
from nonparam_breaks._weigh.series import Series


class Prepared(NamedTuple):
    """A series with its curves. It has these `rows` of those that were passed.

    `unseen` is the movement during gaps that was subtracted from y. `names` has, for each of the
    series' axes, a column of x or else a description. `derived` covariates and the harmonics of
    the `year` carry it over to other rows.
    """

    series: Series
    curves: RobustCurves
    rows: Array
    unseen: Array
    names: list[int | str]
    derived: Derived = Derived([])
    year: Array = np.zeros(0)

    def covariates(self, x: Array, clock: Clock) -> Array:
        """The columns of x that varied, and those derived from them."""
        return self.derived.at(x[:, [j for j in self.names if isinstance(j, int)]], clock)

    def over(self, x: Array, y: Array, clock: Clock) -> Series:
        """Other rows, with the same basis and axes. Those must include no lag."""
        x, own = self.covariates(x, clock), self.series
        y = y - year_at(self.year, clock.days)
        return own._replace(y=y, basis=own.basis.over(x), axes=own.axes.over(x))


def prepare(
    x: Array,
    y: Array,
    clock: Clock,
    dependence: Dependence,
    lags: tuple[int, ...] = (),
    categories: tuple[int, ...] = (),
    detail: Smoothing | None = None,
    as_given: bool = False,
    interacting: int | None = None,
) -> Prepared:
    """A lone series' shape may change along its own `lags`.

    Rows that are taken `as_given` all count, and nothing is made of the gaps between them. With
    `interacting`, only so many first columns of x may interact, and no cycle.
    """
    rows = np.arange(len(y)) if as_given else informative_rows(x, y, clock, dependence == "none")
    if len(rows) < len(y):
        x, y, clock = x[rows], y[rows], clock.at(rows)
    names: list[int | str] = [*np.flatnonzero(np.ptp(x, axis=0)).tolist()]
    x, unseen = x[:, np.ptp(x, axis=0) > 0], np.broadcast_to(0.0, len(y))
    coded = [j for j, name in enumerate(names) if name in categories]
    count = None if interacting is None else sum(int(name) < interacting for name in names)
    derived, x, hats, curves = derive(x, y, clock, dependence, coded, count)
    names += ["the cycle"] * bool(derived.cycles)
    year = np.zeros(0)
    if dependence != "none":
        centre = curves.at(hats)[0]
        year = seasons(y - centre, clock, centre, x, bool(derived.cycles))
        known = year_at(year, clock.days)
        if not as_given:
            known = known + (unseen := unseen_movement(y - centre - known, clock))
        if np.any(known):
            curves = fit_curves(hats, y := y - known)
    fitted, lags = len(names), lags if np.ptp(y) else ()
    x = (
        np.column_stack([x[:, :fitted], *(np.roll(y, lag) for lag in lags)])
        if lags
        else x[:, :fitted]
    )
    names += [f"lag {lag}" for lag in lags]
    series = Series(y, hats, axes(x, coded, detail), fitted, fitted - 1 if derived.cycles else None)
    return Prepared(series, curves, rows, unseen, names, derived, year)
