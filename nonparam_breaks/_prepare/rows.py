"""The rows that say something new of the relation."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._prepare.atoms import uncertain_rows
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._prepare.fills import measured_rows
from nonparam_breaks._prepare.sentinels import sentinels
from nonparam_breaks._types import Array

# All of these are judgements.
_MIN_KEPT_ROWS = 20  # A rule that would leave fewer is not applied.
_LONGEST_FILL = 40  # Rows or, where those are finer, half days. A longer one counts as a regime.
_MIN_HALF_DAYS = 400  # A half day is at most one part in so many, so a fill is at most a tenth.
# Repeated rows are copies if, for each that chance would repeat, there are more than so many
_ROWS_PER_CHANCE_REPEAT = 10  # distinct rows, and
_REPEATS_PER_CHANCE_REPEAT = 3  # repeated ones.


def informative_rows(x: Array, y: Array, clock: Clock, independent: bool) -> Array:
    """All but copies, codes for missing data, filled rows, and those at which x settles y."""
    rows = np.arange(len(y))

    def keep(kept: Array | None) -> None:
        nonlocal rows, x, y
        if kept is not None and len(kept) >= _MIN_KEPT_ROWS:
            rows, x, y = rows[kept], x[kept], y[kept]

    keep(_first_copies(x, y, clock.days))
    if (marked := sentinels(y)).any():
        keep(np.flatnonzero(~marked))
    if not independent:
        keep(measured_rows(y, _LONGEST_FILL * _half_day(clock)))
    keep(uncertain_rows(x, y))
    return rows


def _first_copies(x: Array, y: Array, days: Array | None) -> Array | None:
    """Rows with the same time, x and y are copies, unless that happens as often by chance."""
    if days is None or np.diff(days).all():
        return None
    table = np.column_stack([days, y, x])
    first = np.sort(np.unique(table, axis=0, return_index=True)[1])
    # Shifted by one time stamp, the rows would still match by chance, but no longer as copies.
    stamps = np.unique(days, return_inverse=True)[1][first]
    paired = np.column_stack([stamps // 2, table[first, 1:]])
    by_chance = len(first) - len(np.unique(paired, axis=0))
    repeats = len(y) - len(first)
    limit = min(len(first) / _ROWS_PER_CHANCE_REPEAT, repeats / _REPEATS_PER_CHANCE_REPEAT)
    return first if by_chance < limit else None


def _half_day(clock: Clock) -> int:
    """In rows, and at least 1."""
    if clock.days is None or not (days := np.ptp(clock.days)):
        return 1
    return max(min(round(len(clock.days) / days / 2), len(clock.days) // _MIN_HALF_DAYS), 1)
