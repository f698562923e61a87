"""Take out what several series share, so that it is weighed once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._common.spectra import MAX_BLOCKS, spectra
from nonparam_breaks._types import Array, Dependence

# These are judgements.
# A factor's eigenvalue exceeds the largest of independent series by this margin, for chance.
_EIGENVALUE_MARGIN = 1.1
_FILLING_PASSES = 6  # Of fitting a factor and the series' means in turn, where there are blanks.
# Where most of a factor's weight is missing, the rest must not be blown up to stand for it.
_MIN_PRESENT_WEIGHT = 0.2


class Factors(NamedTuple):
    """Some series are their `loadings` times the `shared` ones, plus their `own` parts.

    Each own part counts for this `share` of an independent series.
    """

    shared: list[Array]
    loadings: list[Array]
    own: Array
    share: float


def factors(values: Array, most: int, dependence: Dependence) -> Factors:
    """Principal components, one at a time, of series that may have blanks.

    Each is first whitened under its own noise, so that independent wander makes no component. A
    component counts if it passes the upper edge of the law of Marchenko and Pastur (1967).
    """
    count, n = values.shape
    shared: list[Array] = []
    loadings: list[Array] = []
    excess = 1.0
    blocks = min(n, MAX_BLOCKS)
    edges = np.arange(blocks + 1) * n // blocks
    noise = spectra(blocks, round(n / blocks), dependence)
    weights = np.arange(1, blocks) ** -0.5  # Steps lie in the slow cosines.
    freedom = weights.sum() ** 2 / (weights @ weights)
    while (left := count - len(shared)) > 1:
        coefficients, scales = noise.whitened(_filled_means(values, edges))
        scales *= np.sqrt(weights)
        white = coefficients * scales
        white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-100
        vectors, sizes, _ = np.linalg.svd(white, full_matrices=False)
        edge = (1 + np.sqrt(left / freedom)) ** 2
        excess = sizes[0] ** 2 * left / count / edge / _EIGENVALUE_MARGIN
        if excess <= 1 or len(shared) == most:
            break
        mixture = vectors[:, 0] * np.exp(np.log(scales).mean(axis=1))
        factor = scales * (mixture @ coefficients)
        norms = np.square(factor).sum(axis=1) + 1e-100
        slopes = (factor * coefficients * scales).sum(axis=1) / norms
        series, values = _shared_part(values, mixture, slopes)
        shared.append(series)
        loadings.append(slopes)
        excess = 1.0
    return Factors(shared, loadings, values, (count - len(shared)) / count / max(excess, 1))


def _filled_means(values: Array, edges: Array) -> Array:
    """By series and block. An empty block is filled from its neighbours."""
    known = np.isfinite(values)
    sums = np.add.reduceat(np.where(known, values, 0), edges[:-1], axis=1)
    counts = np.add.reduceat(1.0 * known, edges[:-1], axis=1)
    means = sums / np.maximum(counts, 1)
    for k in np.flatnonzero((counts == 0).any(axis=1)):
        filled = np.flatnonzero(counts[k])
        means[k] = np.interp(np.arange(means.shape[1]), filled, means[k, filled])
    return means


def _shared_part(values: Array, mixture: Array, slopes: Array) -> tuple[Array, Array]:
    """That mixture of the series, and what it leaves. A blank is filled from the other series."""
    known = np.isfinite(values)
    offsets = np.nanmean(values, axis=1)
    whole = mixture @ slopes
    present = np.maximum((mixture * slopes) @ known, _MIN_PRESENT_WEIGHT * whole) + 1e-100
    for _ in range(1 if known.all() else _FILLING_PASSES):
        series = mixture @ np.where(known, values - offsets[:, None], 0) * whole / present
        left = values - np.outer(slopes, series)
        offsets = np.nanmean(left, axis=1)
    return series, left
