"""Look back over a regime with the detector's scan, for what the running statistic has missed."""

from __future__ import annotations

from nonparam_breaks._prepare.fitted_rows import FittedRows
from nonparam_breaks._segment.records import Break, Location, Settings, silent
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.stretches import SHORTEST, Stretches
from nonparam_breaks._types import Dependence

# The rows from one look to the next. These are judgements, which trade delay against time.
MIN_SPACING = 32
MAX_SPACING = 2048
_LOOKS_PER_LENGTH = 4  # Between those limits, a look is due once the regime has grown by a quarter.
_MAX_ALPHA = 0.1  # Of one look, however short the run length. A judgement.


def spacing(length: int) -> int:
    """Return the rows between the looks at a regime of this length."""
    return min(max(length // _LOOKS_PER_LENGTH, MIN_SPACING), MAX_SPACING)


def alpha_of_look(length: int, run_length: float) -> float:
    """Bonferroni's level over the looks in one run length, which is in rows.

    Looks share most of their rows, so they err together. At this level they were measured to raise
    about a third of the false alarms that the run length allows.
    """
    return min(spacing(length) / run_length, _MAX_ALPHA)


def breaks_in(
    fitted: FittedRows, alpha: float, dependence: Dependence, abrupt: bool = False
) -> list[Break]:
    """If they must be `abrupt`, there are none unless faint wander is ruled out as well."""
    prepared = fitted.prepared
    settings = Settings("scan", "both", alpha, SHORTEST, dependence)
    stretches = Stretches(prepared.series, settings, prepared.curves)
    n = stretches.n
    weighed = stretches.weighed(0, n)
    if abrupt and weighed:
        evidence = stretches.evidence("break amid wander", weighed.statistic, n, 1)
        if evidence.pvalue > alpha:
            return []
    return Search(stretches).run(silent).breaks


def most_significant_break(breaks: list[Break], n: int) -> tuple[int, Location, int]:
    """Among the breaks of n rows; and the rows at which its two segments start and stop."""
    edges = [0, *(location.position for location, _ in breaks), n]
    k = min(range(len(breaks)), key=lambda j: breaks[j].evidence.log_pvalue)
    return edges[k], breaks[k].location, edges[k + 2]
