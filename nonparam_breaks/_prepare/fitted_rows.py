"""The model of some rows, in their own units, which also reads any others like them."""

from __future__ import annotations

from typing import Any

import numpy as np

from nonparam_breaks._prepare.cycles import Clock, Cycle, year_at
from nonparam_breaks._prepare.prepare import Prepared, prepare
from nonparam_breaks._smoothing.ranks import robust_units
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.series import Series

# The columns of a table of rows. The covariates follow.
POSITION, DAY, Y, X = 0, 1, 2, 3
# Numerical limits, each well within the 16 digits of a double.
_MAX_STANDARDISED = 1e9  # Values stop here, so that running totals keep their precision.
_ROUNDING = 1e-9  # Of a constant y, the least share by which it can move.


class FittedRows:
    """A table of rows, `prepared` for the scan. `unit` is that of their y.

    The `coded` covariates are categories. Rows too few to show their cycles take those of an
    `earlier` table. Every row counts as it is, unless they are to `sift` as the detector's do.
    """

    def __init__(
        self,
        rows: Array,
        coded: list[int],
        dependence: Dependence,
        earlier: Array | None = None,
        sift: bool = False,
    ) -> None:
        self._ranks = {j: _ranks(rows[:, X + j], rows[:, Y]) for j in coded}
        self._x_units = np.reshape([robust_units(c) for c in self._ranked(rows).T], (-1, 2)).T
        self._centre, self.unit = robust_units(rows[:, Y])
        if not np.ptp(rows[:, Y]):
            self.unit = _ROUNDING * abs(self._centre) + 1e-100
        self._cycles: list[Cycle] = []
        self._year = np.zeros(0)
        if earlier is not None:
            lender = FittedRows(earlier, coded, dependence)
            self._cycles = lender.prepared.derived.cycles
            self._year = lender.prepared.year * lender.unit
        self._columns = rows.shape[1] - X
        # A cycle times a seasonal covariate can mimic a change in the latest rows, and so hide it.
        self.prepared: Prepared = prepare(
            *self._standardised(rows),
            dependence,
            categories=tuple(coded),
            as_given=not sift,
            interacting=self._columns,
        )

    @property
    def has_cycles(self) -> bool:
        own = self.prepared
        return bool(self._cycles or self._year.any() or own.derived.cycles or own.year.any())

    def over(self, rows: Array) -> Series:
        """Any rows, on the same basis and axes."""
        return self.prepared.over(*self._standardised(rows))

    def covariates(self, rows: Array) -> Array:
        """Standardised, with those that are derived, as the basis takes them."""
        x, _, clock = self._standardised(rows)
        return self.prepared.covariates(x, clock)

    def clipped_off(self, rows: Array) -> Array:
        """Return the part of each y, in its `unit`, that is too far out for `over` to keep."""
        y = rows[:, Y] - year_at(self._year, clock_of(rows).days)
        return (y - self._centre) / self.unit - _in_units(y, (self._centre, self.unit))

    def is_category(self, j: int) -> bool:
        """For a column of those covariates."""
        return j < len(self.prepared.names) and self.prepared.names[j] in self._ranks

    def column(self, axis: int) -> int | str:
        """The covariate that an axis stands for, or else a description."""
        name = self.prepared.names[axis]
        return "the cycle" if name == self._columns else name

    def _standardised(self, rows: Array) -> tuple[Array, Array, Clock]:
        clock = clock_of(rows)
        x = _in_units(self._ranked(rows), self._x_units)
        y = rows[:, Y] - year_at(self._year, clock.days)
        if self._cycles:
            x = np.column_stack([x, sum(cycle.at(clock) for cycle in self._cycles)])
        return x, _in_units(y, (self._centre, self.unit)), clock

    def _ranked(self, rows: Array) -> Array:
        x = rows[:, X:].copy() if self._ranks else rows[:, X:]
        for j, ranks in self._ranks.items():
            x[:, j] = ranks.take(x[:, j].astype(np.intp), mode="clip")
        return x


def clock_of(rows: Array) -> Clock:
    days = None if np.isnan(rows[0, DAY]) else rows[:, DAY]
    return Clock(rows[:, POSITION].astype(np.intp), days)


def _in_units(values: Array, units: Any) -> Array:
    farthest = _MAX_STANDARDISED * units[1]
    return np.minimum(np.maximum(values - units[0], -farthest), farthest) / units[1]


def _ranks(codes: Array, y: Array) -> Array:
    """By code, a category's place in order of median y. Unknown ones, and the last code, get -1."""
    present = np.unique(codes)
    ranks = np.full(int(codes.max()) + 2, -1.0)
    order = np.argsort([np.median(y[codes == code]) for code in present], kind="stable")
    ranks[present[order].astype(np.intp)] = np.arange(len(present))
    return ranks
