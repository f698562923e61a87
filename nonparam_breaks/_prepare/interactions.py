"""Covariates that interact are summed up in one more, which each stretch may rescale or bend."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.curves import Curves
from nonparam_breaks._weigh.robust import typical
from nonparam_breaks._weigh.splines import Basis

_LEADING = 6  # The covariates with the largest effects, whose pairs are tried.
_LEAST_GAIN = 0.02  # In the logarithm of the residuals' scale.
_SLOW = 6
_MAX_ROWS = 20_000


def interaction_index(x: Array, y: Array, basis: Basis, curves: Curves) -> Array | None:
    """The additive centre plus products of two covariates, or of their curves, if they help."""
    effects = np.array([basis.column(j, curves.centre) for j in range(x.shape[1])])
    leading = np.argsort(-effects.std(axis=1))[:_LEADING]
    lines = (x[:, leading] - np.median(x[:, leading], axis=0)).clip(-5, 5).T
    terms = np.array([effects[leading], lines])
    terms -= terms.mean(axis=2, keepdims=True)
    products = [
        each[j] * each[k] for each in terms for j, k in combinations(range(len(leading)), 2)
    ]
    design = np.array([np.ones(len(y)), *terms[0], *terms[1], *products])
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
    return (
        centre + sizes[:-_SLOW] @ design
        if gain > _LEAST_GAIN + 2 * len(design) / len(left)
        else None
    )
