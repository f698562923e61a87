"""The mean of any series at each x, which is what a drift in x could pass off as a change."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.splines import Basis, gram

_STIFFNESS = 30.0  # In rows: a knot with about so many is free to bend.


class GivenX:
    """Ridge regression on the splines of some rows."""

    def __init__(self, basis: Basis) -> None:
        self._basis, self._size = basis, len(basis.bends)
        if self._size:
            self._design = basis.matrix()
            self._gram = gram(self._design)
            self._normal = self._gram + _STIFFNESS * basis.roughness + np.eye(self._size)
            self._factor = cho_factor(self._normal, check_finite=False)

    def terms(self, values: Array) -> Array:
        """The coefficients of the splines, for the values less their mean."""
        if not self._size:
            return np.zeros(0)
        cross = self._design.T @ (values - values.mean())
        return cho_solve(self._factor, cross, check_finite=False)

    def residual(self, values: Array) -> Array:
        """The values less their mean at each x."""
        centred = values - values.mean()
        return centred - self._design @ self.terms(values) if self._size else centred

    def within(self, columns: int, coefficients: Array) -> Array:
        """The nearest sum of splines in the first few `columns` to a sum of splines in all."""
        if (size := self._basis.starts[columns]) == self._size:
            return coefficients
        return np.linalg.solve(self._normal[:size, :size], self._gram[:size] @ coefficients)
