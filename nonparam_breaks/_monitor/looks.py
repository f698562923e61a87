"""Look back over a regime with the detector's scan, for what the running statistic has missed."""

from __future__ import annotations

from nonparam_breaks._monitor.rows import FittedRows
from nonparam_breaks._segment.records import Location, Settings, silent
from nonparam_breaks._segment.rows import among_all
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.stretches import SHORTEST, Stretches
from nonparam_breaks._types import Dependence

SOONEST, _LATEST = 32, 1024  # Rows from one look to the next.
_LOOKS_A_LENGTH = 6
# Looks share most of their rows, so they err together. With this many times Bonferroni's level they
# were measured to use about half of the false alarms that the run length allows.
_OVERLAP = 1.0
_HIGHEST_LEVEL = 0.1


def spacing(length: int) -> int:
    """Between the looks at a regime of so many rows, while nothing is suspected."""
    return min(max(length // _LOOKS_A_LENGTH, SOONEST), _LATEST)


def level(length: int, run_length: float) -> float:
    """Of one look, for a run length in rows."""
    return min(_OVERLAP * spacing(length) / run_length, _HIGHEST_LEVEL)


def breaks_in(fitted: FittedRows, alpha: float, dependence: Dependence) -> list[Location]:
    prepared, settings = fitted.prepared, Settings("scan", "both", alpha, SHORTEST, dependence)
    found = Search(Stretches(prepared.series, settings, prepared.curves)).run(silent)
    return [among_all(location, prepared.rows) for location, _ in found.breaks]
