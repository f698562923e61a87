"""Additive regression on linear splines, each as smooth as its marginal likelihood asks."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from nonparam_breaks._types import Array

_KNOTS = 25
_ALL_KNOTS = 150  # Shared among the columns.
_DENSE = 100_000  # Up to this many entries, a dense matrix is the quicker.
_SPARSE_SHARE = 0.09  # Of its entries, above which a wide matrix is multiplied quicker if dense.
_LEVELS = 64  # A column with no more values than this has a knot at each.


class Basis(NamedTuple):
    """Hat functions. For each row and column: the two that are not zero, and their heights.

    The hats of column j are `starts[j]` to `starts[j + 1] - 1`. `bends` takes coefficients to
    each one's distance from the line between its neighbours, and `roughness` is its Gram matrix.
    `knots` are those of each column of x that varies, by its position.
    """

    hats: Array
    heights: Array
    starts: Array
    bends: Array
    roughness: Array
    knots: dict[int, Array]

    def over(self, x: Array) -> Basis:
        """The same functions at other rows. Beyond the knots they are level."""
        hats = np.empty((len(x), len(self.knots), 2), dtype=np.int32)
        heights = np.empty(hats.shape)
        for j, (column, at) in enumerate(self.knots.items()):
            place, first = np.interp(x[:, column], at, np.arange(len(at))), int(self.starts[j])
            left = np.minimum(place.astype(np.int32), len(at) - 2)
            hats[:, j, 0], hats[:, j, 1] = first + left, first + 1 + left
            heights[:, j, 1] = share = place - left
            heights[:, j, 0] = 1 - share
        return Basis(hats, heights, *self[2:])

    def at(self, rows: slice | Array) -> Basis:
        return self._replace(hats=self.hats[rows], heights=self.heights[rows])

    def matrix(self, scale: Array | None = None) -> Any:
        """The design matrix, dense or sparse, with each row times its `scale`."""
        (n, columns), size = self.hats.shape[:2], len(self.bends)
        heights = self.heights if scale is None else self.heights * scale[:, None, None]
        if n * size <= _DENSE or size <= 4 * columns:
            return self._replace(heights=heights).dense()
        pointers = np.arange(n + 1, dtype=np.int32) * (2 * columns)
        return csr_array((heights.ravel(), self.hats.ravel(), pointers), (n, size))

    def dense(self) -> Array:
        matrix = np.zeros((len(self.hats), len(self.bends)))
        matrix[np.arange(len(matrix))[:, None, None], self.hats] = self.heights
        return matrix

    def column(self, j: int, coefficients: Array) -> Array:
        """The spline of one column at each row, from the coefficients of all."""
        left = self.hats[:, j, 0]
        return (
            coefficients.take(left)
            + (coefficients[1:] - coefficients[:-1]).take(left) * self.heights[:, j, 1]
        )

    def sum(self, coefficients: Array) -> Array:
        """Of the splines of all the columns."""
        columns = (self.column(j, coefficients) for j in range(self.hats.shape[1]))
        return sum(columns, np.zeros(len(self.hats)))

    def places(self) -> Array:
        """Each row's position among the knots of each column."""
        return self.hats[..., 0] + self.heights[..., 1]


def basis(x: Array, categories: Collection[int] = ()) -> Basis:
    """For the columns of x that vary. The `categories` have knots of their own to share."""
    columns = [j for j, column in enumerate(x.T) if column.min() < column.max()]
    count = min(max(_ALL_KNOTS // max(len(columns), 1), 2), _KNOTS)
    values, levels = _LEVELS * count // _KNOTS, min(_ALL_KNOTS // max(len(categories), 1), _LEVELS)
    knots = {j: _knots(x[:, j], count, max(values, levels * (j in categories))) for j in columns}
    starts = np.cumsum([0, *map(len, knots.values())])
    bends, none = np.zeros((starts[-1], starts[-1])), np.zeros(0)
    for start, at in zip(starts, knots.values(), strict=False):
        inner, share = start + np.arange(1, len(at) - 1), np.diff(at)[:-1] / (at[2:] - at[:-2])
        bends[inner, inner - 1], bends[inner, inner], bends[inner, inner + 1] = share - 1, 1, -share
    return Basis(none, none, starts, bends, bends.T @ bends, knots).over(x)


def _knots(column: Array, count: int, few: int) -> Array:
    """Evenly spaced if the column is normal, and always at its two extremes.

    A column with so `few` values has one at each.
    """
    ordered = np.sort(column)
    values = ordered[np.append(True, ordered[1:] > ordered[:-1])]
    if len(values) <= min(few, max(len(column) // 4, 2)):
        return values
    count = min(count, len(column) // 4 + 2)
    ranks = (len(column) - 1) * ndtr(np.linspace(-1, 1, count) * min(np.log(len(column)) ** 0.5, 3))
    lower = np.rint(ranks[1 : count // 2]).astype(np.intp)
    middle = [np.median(ordered)] * (count % 2)
    return np.unique([ordered[0], *ordered[lower], *middle, *ordered[-1 - lower], ordered[-1]])


def gram(design: Any) -> Array:
    if isinstance(design, np.ndarray):
        return design.T @ design
    if (
        design.nnz < _SPARSE_SHARE * np.prod(design.shape, dtype=float)
        or design.shape[1] <= _LEVELS
    ):
        return (design.T @ design).toarray()
    step = _DENSE // design.shape[1] * 4 + 1
    chunks = (gram(design[k : k + step].toarray()) for k in range(0, design.shape[0], step))
    return sum(chunks, np.zeros((design.shape[1],) * 2))


class Smoother:
    """Penalised least squares on one basis. It remembers each column's penalty from fit to fit."""

    def __init__(self, basis: Basis) -> None:
        self._basis, self._sizes = basis, np.diff(basis.starts)
        self._penalties = np.full(len(self._sizes), 100.0)
        self.freedom, self.penalty = 0.0, np.zeros_like(basis.roughness)

    def solve(self, design: Any, values: Array) -> Array:
        """The penalties follow the updates of Fellner and Schall (Wood and Fasiolo, 2017)."""
        n, normal, cross, total = len(values), gram(design), design.T @ values, values @ values
        starts, unit = self._basis.starts[:-1], normal.trace() / n / len(self._sizes) + 1e-100
        # Each spline could hold the constant. This leaves it to the first, and changes no fit.
        column = np.arange(len(starts)).repeat(self._sizes)
        ridged = normal + unit * (
            1e-7 * np.eye(len(normal)) + (column[:, None] == column) * (column > 0)
        )
        for _ in range(2):
            penalty = unit * self._penalties.repeat(self._sizes)[:, None] * self._basis.roughness
            self.penalty, inverse = penalty, np.linalg.inv(ridged + penalty)
            coefficients = inverse @ cross
            self.freedom = float((inverse * normal).sum())
            left = total - 2 * coefficients @ cross + coefficients @ normal @ coefficients
            variance = max(left, 1e-12 * total, 1e-100) / max(n - self.freedom, 1)
            used = self._sizes - 2 - np.add.reduceat((inverse * penalty).sum(axis=1), starts)
            bent = np.add.reduceat((self._basis.bends @ coefficients) ** 2, starts)
            self._penalties = (np.maximum(used, 1e-3) * variance / (unit * bent + 1e-100)).clip(
                1e-4, 1e5
            )
        return coefficients
