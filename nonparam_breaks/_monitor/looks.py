"""Look back over a regime with the detector's scan, for what the running statistic has missed."""

from __future__ import annotations

from nonparam_breaks._prepare.fitted_rows import FittedRows
from nonparam_breaks._segment.records import Break, Location, Settings, silent
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.stretches import SHORTEST, Stretches
from nonparam_breaks._types import Dependence

SOONEST, _LATEST = 32, 2048  # Rows from one look to the next.
_LOOKS_A_LENGTH = 4
_SUSPECT_LOOKS = 2  # For each that is due anyway, at most, in a long regime.
# Looks share most of their rows, so they err together. At this many times Bonferroni's level they
# were measured to raise about a third of the false alarms that the run length allows.
_OVERLAP = 1.0
_HIGHEST_LEVEL = 0.1


def spacing(length: int) -> int:
    """Between the looks at a regime of so many rows, while nothing is suspected."""
    return min(max(length // _LOOKS_A_LENGTH, SOONEST), _LATEST)


def least_spacing(length: int) -> int:
    """The same while something is. A long regime's looks cost more, and differ less."""
    return max(spacing(length) // _SUSPECT_LOOKS, SOONEST) if length > _LATEST else SOONEST


def level(length: int, run_length: float) -> float:
    """Of one look, for a run length in rows."""
    return min(_OVERLAP * spacing(length) / run_length, _HIGHEST_LEVEL)


def breaks_in(
    fitted: FittedRows, alpha: float, dependence: Dependence, abrupt: bool = False
) -> list[Break]:
    """If they must be `abrupt`, there are none unless faint wander is ruled out as well."""
    prepared, settings = fitted.prepared, Settings("scan", "both", alpha, SHORTEST, dependence)
    stretches = Stretches(prepared.series, settings, prepared.curves)
    weighed, n = stretches.weighed(0, stretches.n), stretches.n
    if abrupt and weighed:
        evidence = stretches.evidence("break amid wander", weighed.statistic, n, 1)
        if evidence.pvalue > alpha:
            return []
    return Search(stretches).run(silent).breaks


def surest(breaks: list[Break], n: int) -> tuple[int, Location, int]:
    """Among the breaks of n rows; and the rows at which its two segments start and stop."""
    edges = [0, *(location.position for location, _ in breaks), n]
    k = min(range(len(breaks)), key=lambda j: breaks[j].evidence.log_pvalue)
    return edges[k], breaks[k].location, edges[k + 2]
