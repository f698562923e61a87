"""A fitted function of x, held as plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array


class KernelTerm(NamedTuple):
    """A function of one or two columns: linear between its knots, level beyond them."""

    columns: tuple[int, ...]
    knots: tuple[Array, ...]
    values: Array

    def __call__(self, x: Array) -> Array:
        if len(self.columns) == 1:
            return np.interp(x[:, self.columns[0]], self.knots[0], self.values)
        corners, weights = bilinear_weights(x[:, self.columns], self.knots)
        return (self.values.ravel()[corners] * weights).sum(axis=0)


class KernelCurves(NamedTuple):
    """The centre is `level` plus its terms; the spread is `scale` times its factors."""

    level: float
    terms: list[KernelTerm]
    scale: float
    factors: list[KernelTerm]

    def centre(self, x: Array) -> Array:
        return sum((term(x) for term in self.terms), np.full(len(x), self.level))

    def spread(self, x: Array) -> Array:
        spread = np.full(len(x), self.scale)
        for factor in self.factors:
            spread *= factor(x)
        return spread


def bilinear_weights(pair: Array, knots: tuple[Array, ...]) -> tuple[Array, Array]:
    """For each row, the four surrounding nodes of a flattened grid and their weights."""
    lower, share = [], []
    for column, axis in zip(pair.T, knots, strict=True):
        position = np.interp(column, axis, np.arange(len(axis)))
        lower.append(np.minimum(position.astype(np.intp), len(axis) - 2))
        share.append(position - lower[-1])
    width, (u, v) = len(knots[1]), share
    corners = lower[0] * width + lower[1] + np.array([[0], [1], [width], [width + 1]])
    return corners, np.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
