"""The axes along which a curve may change: each covariate, cut into cells of about equal rows."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array
from nonparam_breaks._weigh import forms
from nonparam_breaks._weigh.forms import QUARTILES, RANK_SPAN, Forms

_MOST_CELLS = 256  # A cell's number fits in a byte.

# The rest are judgements.
_FEWEST_CELLS = 64
_CELLS_A_BANDWIDTH = 1.5
_FARTHEST = 4.0  # In standard deviations. A line goes no further, lest a few rows lead it.
_CLIPPING_PASSES = 3  # Each clip lowers the standard deviation, and so moves the limit.
_COMMONEST = 7  # The levels that keep a coarse cell of their own.
# For "auto": the finest window holds a twentieth of the rows, and no fewer than about a dozen.
_FINEST, _FEWEST_ROWS = 0.075, 12


class Axis(NamedTuple):
    """By cell: its `lowest` and `highest` value, its `share` of the rows, and its `coarse` cell.

    `line` is x itself, in standard deviations, with far values pulled in. `coarse_kind` is the
    number of coarse cells, and whether they are categories.
    """

    lowest: Array
    highest: Array
    middle: Array
    share: Array
    line: Array
    coarse: Array
    coarse_kind: tuple[int, bool]
    forms: Forms

    @property
    def is_category(self) -> bool:
        return self.coarse_kind[1]

    def cells(self, values: Array) -> Array:
        """A value between two cells takes the nearer."""
        return ((self.lowest[1:] + self.highest[:-1]) / 2).searchsorted(values).astype(np.uint8)


class Axes(NamedTuple):
    """`cells` has a row for each axis, and a column for each row of the series."""

    each: list[Axis]
    cells: Array

    def at(self, rows: slice | Array) -> Axes:
        return Axes(self.each, self.cells[:, rows])

    def over(self, x: Array) -> Axes:
        """The same cells at other rows. `x` may have more columns than there are axes."""
        cells = [axis.cells(x[:, j]) for j, axis in enumerate(self.each)]
        return Axes(self.each, np.array(cells, np.uint8).reshape(len(cells), len(x)))

    def cells_of(self, columns: tuple[int, ...]) -> Array:
        """Each row's cell on one axis, or in the table of two axes' coarse cells."""
        if len(columns) == 1:
            return self.cells[columns[0]]
        first, second = (self.each[j].coarse.take(self.cells[j]) for j in columns)
        return first * np.uint8(self.each[columns[1]].coarse_kind[0]) + second


def axes(x: Array, categories: Collection[int] = (), smoothing: Smoothing | None = None) -> Axes:
    """For columns that vary. A bandwidth of 0, like no `smoothing`, stands for "auto"."""
    bandwidth, kernel = (smoothing.bandwidth, smoothing.kernel) if smoothing else (0, None)
    finest = max(bandwidth or _FINEST, RANK_SPAN * _FEWEST_ROWS / 2 / max(len(x), 1))
    finest = max(finest, RANK_SPAN / _MOST_CELLS)
    smoothing = Smoothing(finest, kernel) if kernel else Smoothing(finest)
    each = [_axis(column, j in categories, smoothing) for j, column in enumerate(x.T)]
    return Axes(each, np.zeros(0)).over(x)


def _axis(column: Array, is_category: bool, smoothing: Smoothing) -> Axis:
    ordered = np.sort(column)
    starts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    wanted = QUARTILES * int(_CELLS_A_BANDWIDTH * RANK_SPAN / smoothing.bandwidth / QUARTILES)
    most = _MOST_CELLS if is_category else min(max(wanted, _FEWEST_CELLS), _MOST_CELLS)
    # Ties are broken towards the longer tail, so that x and -x are cut alike.
    upward = 2 * ordered.mean() >= ordered[len(column) // 2] + ordered[(len(column) - 1) // 2]
    if len(starts) > most:
        cell = _equal_groups(np.diff(starts, append=len(column)), most, upward)
        starts = starts[np.append(True, cell[1:] > cell[:-1])]
    counts = np.diff(starts, append=len(column))
    if is_category := is_category and len(counts) > 2:
        own = forms.along_category(len(counts))
        coarse = np.minimum(np.argsort(np.argsort(-counts, kind="stable")), _COMMONEST)
    else:
        own = forms.along_number(tuple(counts.tolist()), smoothing)
        coarse = np.unique(_equal_groups(counts, QUARTILES, upward), return_inverse=True)[1]
    lowest, highest = ordered[starts], ordered[starts + counts - 1]
    middle = (ordered[starts + counts // 2] + ordered[starts + (counts - 1) // 2]) / 2
    share = counts / len(column)
    line, kind = _line(middle, share), (int(coarse.max()) + 1, is_category)
    return Axis(lowest, highest, middle, share, line, coarse.astype(np.uint8), kind, own)


def _line(middle: Array, share: Array) -> Array:
    line = middle - share @ middle
    for _ in range(_CLIPPING_PASSES):
        line = (line / np.sqrt(share @ line**2)).clip(-_FARTHEST, _FARTHEST)
    return line


def _equal_groups(counts: Array, groups: int, upward: bool) -> Array:
    """Of values with these counts, by their middle rank, so that ties stay together."""
    totals = counts.cumsum()
    return ((2 * totals - counts) * groups - (not upward)) // (2 * totals[-1])
