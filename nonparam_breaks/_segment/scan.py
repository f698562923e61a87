"""The default method, from standardised rows to their breaks."""

from __future__ import annotations

import math

from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._prepare.prepare import prepare
from nonparam_breaks._segment.records import Advance, Detection, Settings, silent
from nonparam_breaks._segment.rows import on_all_rows
from nonparam_breaks._segment.search import SHORTEST, Search
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.curves import fit_curves
from nonparam_breaks._weigh.drift import drift

MEAN_BREAK_LEVEL = 0.01


def scan(x: Array, y: Array, clock: Clock, settings: Settings, advance: Advance) -> Detection:
    """`advance` hears of each row once."""
    series, curves, rows = prepare(x, y, clock, settings.dependence, settings.lags)
    advance(len(y) - len(rows))
    if settings.moment == "variance":  # A break in the centre would look like one in the spread.
        search = Search(series, curves, settings._replace(moment="mean", alpha=MEAN_BREAK_LEVEL))
        if breaks := search.run(silent).breaks:
            series = series._replace(y=search.residual(breaks))
            curves = fit_curves(series.basis, series.y)
    search = Search(series, curves, settings)
    found = search.run(advance)
    places = [each.location.position for each in found.breaks]
    found = found._replace(
        drift=math.nan if settings.independent else drift(search.residual(found.breaks), places)
    )
    if len(rows) == len(y):
        return found
    return on_all_rows(found, rows, len(y), min(settings.min_length, SHORTEST), midway=False)
