"""Serial dependence in the level and in the size of the scores, and its removal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._methods.scan.autoregression import MAX_PERSISTENCE, NEGLIGIBLE, forecast
from nonparam_breaks._smoothing.ranks import normal_scores
from nonparam_breaks._types import Array

_BLOCK = 32


class Dependence(NamedTuple):
    """Coefficients on the last rows, latest first, for the scores and for their size."""

    level: tuple[float, ...] = ()
    size: tuple[float, ...] = ()

    def whiten(self, z: Array) -> Array:
        """Scores that the past does not predict."""
        white = z - forecast(z, self.level) if self.level else z
        # Dependence may be stronger here than over the series as a whole.
        if leftover := _local_autocorrelation(white):
            white = white - forecast(white, (leftover,))
        if self.size:
            white = white / np.maximum(1 + forecast(shock_sizes([white], ()), self.size), 0.1)
        return z if white is z else normal_scores(white)


def shock_sizes(segments: list[Array], level: tuple[float, ...]) -> Array:
    """The size of what `level` fails to predict, relative to its mean in each segment."""
    sizes = [np.abs(z - forecast(z, level)) for z in segments]
    return np.concatenate([part / (part.mean() or 1.0) - 1 for part in sizes])


def hints_at_clustering(sizes: Array) -> bool:
    """A lenient test, for segments whose edges may have absorbed much of the clustering."""
    products = sizes * forecast(sizes, tuple(0.85 ** np.arange(15)))
    return bool(products.sum() > 0.8 * np.sqrt(np.square(products).sum()))


def _local_autocorrelation(z: Array) -> float:
    """Lag-1 autocorrelation within short blocks, which breaks hardly touch; 0 unless clear."""
    count = len(z) // _BLOCK
    if count < 2:
        return 0.0
    blocks = z[: count * _BLOCK].reshape(count, _BLOCK)
    blocks = blocks - blocks.sum(axis=1, keepdims=True) / _BLOCK
    products = (blocks[:, 1:] * blocks[:, :-1]).sum(axis=1)
    raw = float((products / ((blocks * blocks).sum(axis=1) + 1e-12)).sum()) / count
    rho = (raw + 1 / _BLOCK) / (1 - 4 / _BLOCK)  # Undo the small-sample bias.
    return min(rho, MAX_PERSISTENCE) if rho > max(3.3 / len(z) ** 0.5, NEGLIGIBLE) else 0.0
