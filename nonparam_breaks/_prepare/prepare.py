"""From standardised rows to the series that the scan searches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._prepare.covariates import derive
from nonparam_breaks._prepare.cycles import Clock, seasons, year_at
from nonparam_breaks._prepare.gaps import unseen_movement
from nonparam_breaks._prepare.rows import informative_rows
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.axes import axes
from nonparam_breaks._weigh.curves import Curves, fit_curves
from nonparam_breaks._weigh.series import Series


class Prepared(NamedTuple):
    """A series with its curves. It has these `rows` of those that were passed.

    `unseen` is the movement during gaps that was subtracted from y. `names` has, for each of the
    series' axes, a column of x or else a description.
    """

    series: Series
    curves: Curves
    rows: Array
    unseen: Array
    names: list[int | str]


def prepare(
    x: Array,
    y: Array,
    clock: Clock,
    dependence: Dependence,
    lags: tuple[int, ...] = (),
    categories: tuple[int, ...] = (),
    detail: Smoothing | None = None,
) -> Prepared:
    """A lone series' shape may change along its own `lags`."""
    rows = informative_rows(x, y, clock, dependence == "none")
    if len(rows) < len(y):
        x, y, clock = x[rows], y[rows], clock.at(rows)
    names: list[int | str] = [*np.flatnonzero(np.ptp(x, axis=0)).tolist()]
    x, unseen = x[:, np.ptp(x, axis=0) > 0], np.broadcast_to(0.0, len(y))
    coded = [j for j, name in enumerate(names) if name in categories]
    derived, x, hats, curves = derive(x, y, clock, dependence, coded)
    names += ["the cycle"] * bool(derived.cycles)
    if dependence != "none":
        centre = curves.at(hats)[0]
        known = year_at(seasons(y - centre, clock, centre, x), clock.days)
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
    return Prepared(Series(y, hats, axes(x, coded, detail), fitted), curves, rows, unseen, names)
