"""Report a quick, steady rise or fall as one break, not as a staircase."""

from __future__ import annotations

from itertools import pairwise, product

import numpy as np

from nonparam_breaks._search.records import Break, Location
from nonparam_breaks._types import Array

# Steps this close are seldom separate events, so they must beat a ramp by this chi-square.
_CLOSE_ROWS, _ALLOWANCE = 15, 12.0


def merge_ramps(breaks: list[Break], in_level: list[bool], residual: Array) -> list[Break]:
    """Join breaks where the rows between them are more like a slope than like a stair."""
    edges = [0, *(found.location.position for found in breaks), len(residual)]
    runs: list[list[Break]] = []
    for k, found in enumerate(breaks):
        if k and in_level[k - 1] and in_level[k] and _is_slope(residual, *edges[k - 1 : k + 3]):
            runs[-1].append(found)
        else:
            runs.append([found])
    return [_joined(run) for run in runs]


def _is_slope(residual: Array, first: int, start: int, stop: int, last: int) -> bool:
    """Whether one ramp fits about as well as steps at `start` and `stop`, in the same direction."""
    length = stop - start
    edges = [max(first, start - 2 * length), start, stop, min(last, stop + 2 * length)]
    levels = np.array([residual[a:b].mean() for a, b in pairwise(edges)])
    if np.diff(levels).prod() <= 0 or length > max(len(residual) / 10, 30):
        return False
    rows = np.arange(edges[0], edges[-1])
    values, leads = residual[rows] - residual[rows].mean(), length * np.linspace(0, 1, 5)
    stair = np.square(residual[rows] - levels.repeat(np.diff(edges))).sum()
    ramps = ((rows + 0.5).clip(start - a, stop + b) for a, b in product(leads, leads))
    ramp = values @ values - max((r @ values) ** 2 / (r.var() * len(r)) for r in ramps)
    return bool((ramp - stair) * len(rows) <= stair * _ALLOWANCE * min(_CLOSE_ROWS / length, 1))


def _joined(run: list[Break]) -> Break:
    first, last = run[0].location, run[-1].location
    moments = {found.location.moment for found in run}
    moment = first.moment if len(moments) == 1 else "both"
    location = Location((first.position + last.position) // 2, first.low, last.high, moment)
    return Break(location, min((found.evidence for found in run), key=lambda e: e.log_pvalue))
