"""Additive regression on splines, each as smooth as its marginal likelihood asks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nonparam_breaks._regression.splines import Basis
from nonparam_breaks._stats.matrices import inverse_cholesky
from nonparam_breaks._types import Array

# Penalties are in rows: one of 100 weighs a bend as 100 rows weigh an error of its size. These are
# judgements. The range runs from a spline through every knot's mean to a straight line.
_FIRST_PENALTY = 100.0
_PENALTY_RANGE = 1e-4, 1e5
_UPDATES = 2  # Of the penalties in each fit. The next fit goes on from there.
_LEAST_FREEDOM = 1e-3  # Of a spline's bends. It keeps a penalty from sticking at zero.
_RIDGE = 1e-7  # In rows. It only makes a knot with no rows, or a repeated column, solvable.


class NormalEquations(NamedTuple):
    """X'X, X'y and y'y, over so many rows."""

    gram: Array
    cross: Array
    squares: float
    rows: int


def equations_of(design: Array, values: Array) -> NormalEquations:
    return NormalEquations(design.T @ design, values @ design, float(values @ values), len(values))


class PenalisedFit:
    """Penalised least squares on one basis. It remembers each column's penalty from fit to fit.

    After a fit, `freedom` is its effective degrees of freedom and `penalty` its penalty matrix.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis, self._sizes = basis, basis.starts[1:] - basis.starts[:-1]
        self._penalties = np.full(len(self._sizes), _FIRST_PENALTY)
        self.freedom, self.penalty = 0.0, np.zeros(basis.roughness.shape)
        self._has_bends = bool((self._sizes > 2).any())
        # Each spline could hold the constant. This leaves it to the first, and changes no fit.
        self._constraint = _RIDGE * np.eye(basis.size)
        for start, stop in zip(basis.starts[1:-1], basis.starts[2:], strict=True):
            self._constraint[start:stop, start:stop] += 1

    def solve(self, equations: NormalEquations, last: bool = False) -> Array:
        """The coefficients. The `last` fit on a basis skips the update for a next one."""
        row_weight = equations.gram.trace() / equations.rows / len(self._sizes) + 1e-100
        constrained = equations.gram + row_weight * self._constraint
        if not self._has_bends:  # As in a wide table, whose splines are lines with no penalty.
            return self._solve_lines(equations, constrained)
        for remaining in reversed(range(_UPDATES)):
            weights = row_weight * self._penalties.repeat(self._sizes)
            self.penalty = weights[:, None] * self._basis.roughness
            normal = constrained + self.penalty
            if last and not remaining:
                return np.linalg.solve(normal, equations.cross)
            root = inverse_cholesky(normal[None])[0]
            inverse = root.T @ root
            coefficients = inverse @ equations.cross
            self._update(equations, inverse, coefficients, row_weight)
        return coefficients

    def _solve_lines(self, equations: NormalEquations, normal: Array) -> Array:
        """Return the coefficients with one factorisation. The freedom is that of the lines."""
        self.freedom = float(min(len(self._sizes) + 1, equations.rows))
        return cho_solve(cho_factor(normal, check_finite=False), equations.cross)

    def _update(
        self, equations: NormalEquations, inverse: Array, coefficients: Array, row_weight: float
    ) -> None:
        """The penalties, by Fellner and Schall's method (Wood and Fasiolo, 2017)."""
        (gram, cross, squares, rows), starts = equations, self._basis.starts[:-1]
        self.freedom = float(np.vdot(inverse, gram))
        left = squares - coefficients @ (2 * cross - gram @ coefficients)
        variance = max(left, 1e-12 * squares, 1e-100) / max(rows - self.freedom, 1)
        held = np.add.reduceat(np.einsum("ij,ij->i", inverse, self.penalty), starts)
        free_bends = np.maximum(self._sizes - 2 - held, _LEAST_FREEDOM)
        bent = np.add.reduceat(np.square(self._basis.bends @ coefficients), starts)
        penalties = free_bends * variance / (row_weight * bent + 1e-100)
        self._penalties = penalties.clip(*_PENALTY_RANGE)
