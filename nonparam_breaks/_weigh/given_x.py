"""The mean of any series at each x, which is what a drift in x could pass off as a change."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrs

from nonparam_breaks._regression.splines import Basis
from nonparam_breaks._stats.robust import centred
from nonparam_breaks._types import Array

_STIFFNESS = 30.0  # In rows, a judgement: a knot with about so many is free to bend.


class GivenX:
    """Ridge regression on the splines of some rows, with a fixed penalty on their bends."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        if basis.size:
            normal = basis.gram + _STIFFNESS * basis.roughness + np.eye(basis.size)
            self._upper_root = np.linalg.cholesky(normal).T

    def terms(self, values: Array) -> Array:
        """The coefficients of the splines, for the values less their mean."""
        return self._solve(self._basis.products(centred(values)))

    def residual(self, values: Array) -> Array:
        """The values less their mean at each x."""
        values = centred(values)
        if self._basis.size:
            values -= self._basis.sum(self._solve(self._basis.products(values)))
        return values

    def within(self, columns: int, coefficients: Array) -> Array:
        """The nearest sum of splines in the first few `columns` to a sum of splines in all."""
        if (size := self._basis.starts[columns]) == self._basis.size:
            return coefficients
        return self._solve(self._basis.gram[:size] @ coefficients)

    def _solve(self, products: Array) -> Array:
        """For as many of the first hats as there are products."""
        size = len(products)
        return dpotrs(self._upper_root[:size, :size], products)[0] if size else products
