"""Covariates that interact are summed up in one more, which each stretch may rescale or bend."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.curves import Curves
from nonparam_breaks._weigh.robust import typical
from nonparam_breaks._weigh.splines import Basis

_LEADING = 6  # The covariates with the largest effects, whose pairs are tried.
_LEAST_GAIN = 0.02  # In the logarithm of the residuals' scale.
_SLOW = 6
_MAX_ROWS = 20_000


class Interaction(NamedTuple):
    """The additive centre of some `curves`, plus `sizes` times terms in the `leading` covariates.

    The terms are their curves and lines, less their `means`, and the products of two of those.
    """

    basis: Basis
    curves: Curves
    leading: Array
    medians: Array
    means: Array | float = 0.0
    sizes: Array = np.zeros(0)

    def at(self, x: Array) -> Array:
        hats = self.basis.over(x)
        return self.curves.level + hats.sum(self.curves.centre) + self.sizes @ self.design(x, hats)

    def terms(self, x: Array, hats: Basis) -> Array:
        effects = [hats.column(j, self.curves.centre) for j in self.leading]
        lines = (x[:, np.take(list(hats.knots), self.leading)] - self.medians).clip(-5, 5).T
        return np.array([effects, lines]) - self.means

    def design(self, x: Array, hats: Basis) -> Array:
        terms, pairs = self.terms(x, hats), list(combinations(range(len(self.leading)), 2))
        products = [each[j] * each[k] for each in terms for j, k in pairs]
        return np.array([np.ones(len(x)), *terms[0], *terms[1], *products])


def find_interaction(
    x: Array, y: Array, basis: Basis, curves: Curves, count: int
) -> Interaction | None:
    """Among the first `count` columns. None unless the products help."""
    if (count := min(count, len(basis.knots))) < 2:
        return None
    leading = np.argsort([-basis.column(j, curves.centre).std() for j in range(count)])[:_LEADING]
    medians = np.median(x[:, np.take(list(basis.knots), leading)], axis=0)
    found = Interaction(basis.over(x[:0]), curves, leading, medians)
    found = found._replace(means=found.terms(x, basis).mean(axis=2, keepdims=True))
    design = found.design(x, basis)
    if len(y) < 8 * len(design):
        return None
    centre, spread = curves.at(basis)
    residual, rows = (y - centre) / spread, slice(None, None, len(y) // _MAX_ROWS | 1)
    residual, scaled = residual[rows], design[:, rows] / spread[rows]
    # Slow cosines take up a change of level, which seasonal covariates would otherwise absorb.
    time = np.linspace(0, np.pi, len(residual))
    left, scaled = residual, np.vstack([scaled, np.cos(np.arange(1, _SLOW + 1)[:, None] * time)])
    for _ in range(3):
        weighted = scaled / (1 + np.square(left / (2 * typical(left))))
        sizes = np.linalg.pinv(weighted @ scaled.T, 1e-10, hermitian=True) @ (weighted @ residual)
        left = residual - sizes @ scaled
    gain = np.log(typical(residual - sizes[-_SLOW:] @ scaled[-_SLOW:]) / typical(left))
    helps = gain > _LEAST_GAIN + 2 * len(design) / len(left)
    return found._replace(sizes=sizes[:-_SLOW]) if helps else None
