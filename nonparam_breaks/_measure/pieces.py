"""Describe the slow movement of a series by a few straight pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.wander import noise_of, short_memory_variance, wander_variance
from nonparam_breaks._types import Array

# Judgements, which favour a few plain pieces over a close fit.
_FEWEST_VALUES, _MOST_KNOTS = 5, 5
_SHORTEST_PARTS, _SHORTEST_VALUES = 20, 4  # A piece has a twentieth of the values, and four.
_SWEEPS = 3  # In which each knot moves to its best place.
_KNOT_CHI = 12.0  # A knot must explain this chi-square, and this share of the slow variance.
_KNOT_SHARE = 0.03
_CLEAR = 3.0  # A piece changes by this many standard errors, and by this share of the range.
_CLEAR_SHARE = 0.2


class Piece(NamedTuple):
    """From the height `first` at its start to `last` at its stop."""

    start: int
    stop: int
    first: float
    last: float


def pieces(values: Array, edges: Array) -> list[Piece]:
    """The clear ones of a continuous broken line. Each value is for the rows between two edges."""
    if len(values) < _FEWEST_VALUES:
        return []
    noise = noise_of(values, round((edges[-1] - edges[0]) / len(values)))
    variance, middles = short_memory_variance(noise), (edges[1:] + edges[:-1]) / 2
    price = _KNOT_CHI * variance + _KNOT_SHARE * wander_variance(noise) * len(values)
    line = _BrokenLine(values, middles, edges)
    fits: list[tuple[float, list[int]]] = [(line.squares([]), [])]
    while len(fits) <= _MOST_KNOTS and (knots := line.with_another(fits[-1][1])):
        fits.append((line.squares(knots) + price * len(knots), knots))
    ends = edges[[0, *min(fits)[1], -1]]
    design = np.array([np.interp(middles, ends, hat) for hat in np.eye(len(ends))])
    inverse = np.linalg.inv(design @ design.T)
    heights, contrasts = inverse @ design @ values, np.diff(np.eye(len(ends)), axis=0)
    errors = np.sqrt(variance * ((contrasts @ inverse) * contrasts).sum(axis=1))
    least = np.maximum(_CLEAR * errors, _CLEAR_SHARE * np.ptp(heights))
    return [
        Piece(int(ends[k]), int(ends[k + 1]), *heights[k : k + 2].tolist())
        for k, change in enumerate(np.diff(heights))
        if abs(change) > least[k]
    ]


class _BrokenLine:
    """Least squares on a line plus hinges. Knots are indices of the edges."""

    def __init__(self, values: Array, middles: Array, edges: Array) -> None:
        self._values = values
        self._shortest = max(len(values) // _SHORTEST_PARTS, _SHORTEST_VALUES)
        self._hinges = np.maximum(middles - edges[:, None], 0) / (edges[-1] - edges[0])

    def squares(self, knots: list[int]) -> float:
        return float(np.square(self._residual(self._values, knots)).sum())

    def with_another(self, knots: list[int]) -> list[int]:
        """Add the best knot, then move each to its best place. Empty if there is no room."""
        knots = self._added(knots)
        for k in [*range(len(knots))] * _SWEEPS:
            knots = self._added(knots[:k] + knots[k + 1 :])
        return knots

    def _added(self, knots: list[int]) -> list[int]:
        at = np.arange(len(self._hinges))
        free = at[np.abs(at[:, None] - [0, *knots, at[-1]]).min(axis=1) >= self._shortest]
        if not len(free):
            return []
        hinges = self._residual(self._hinges[free], knots)
        gains = (hinges @ self._values) ** 2 / np.square(hinges).sum(axis=1)
        return sorted([*knots, int(free[gains.argmax()])])

    def _residual(self, values: Array, knots: list[int]) -> Array:
        design = np.vstack([np.ones(len(self._values)), self._hinges[[0, *knots]]])
        orthonormal = np.linalg.qr(design.T)[0]
        return values - values @ orthonormal @ orthonormal.T
