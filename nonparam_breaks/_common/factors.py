"""Take out what several series share, so that it is weighed once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._common.spectra import spectra
from nonparam_breaks._types import Array, Dependence

_BLOCKS = 128
_CHANCE = 1.1  # Times the largest eigenvalue of independent series, by Marchenko and Pastur's law.
_FILLING_PASSES = 6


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

    Each is first whitened under its own noise, so that independent wander makes no component.
    """
    (count, n), shared, loadings, excess = values.shape, list[Array](), list[Array](), 1.0
    edges = np.arange((blocks := min(n, _BLOCKS)) + 1) * n // blocks
    noise = spectra(blocks, round(n / blocks), dependence)
    weights = np.arange(1, blocks) ** -0.5  # Steps lie in the slow cosines.
    freedom = weights.sum() ** 2 / (weights @ weights)
    while (left := count - len(shared)) > 1:
        coefficients, scales = noise.whitened(_filled_means(values, edges))
        scales *= np.sqrt(weights)
        white = coefficients * scales
        white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-100
        vectors, sizes, _ = np.linalg.svd(white, full_matrices=False)
        excess = sizes[0] ** 2 * left / count / (1 + np.sqrt(left / freedom)) ** 2 / _CHANCE
        if excess <= 1 or len(shared) == most:
            break
        mixture = vectors[:, 0] * np.exp(np.log(scales).mean(axis=1))
        factor = scales * (mixture @ coefficients)
        slopes = (factor * coefficients * scales).sum(axis=1) / (
            np.square(factor).sum(axis=1) + 1e-100
        )
        series, values = _shared_part(values, mixture, slopes)
        shared.append(series)
        loadings.append(slopes)
        excess = 1.0
    return Factors(shared, loadings, values, (count - len(shared)) / count / max(excess, 1))


def _filled_means(values: Array, edges: Array) -> Array:
    """By series and block. An empty block is filled from its neighbours."""
    known = np.isfinite(values)
    sums, counts = (
        np.add.reduceat(v, edges[:-1], axis=1) for v in (np.where(known, values, 0), 1.0 * known)
    )
    means = sums / np.maximum(counts, 1)
    for k in np.flatnonzero((counts == 0).any(axis=1)):
        means[k] = np.interp(
            np.arange(means.shape[1]), at := np.flatnonzero(counts[k]), means[k, at]
        )
    return means


def _shared_part(values: Array, mixture: Array, slopes: Array) -> tuple[Array, Array]:
    """That mixture of the series, and what it leaves. A blank is filled from the other series."""
    known = np.isfinite(values)
    offsets = np.nanmean(values, axis=1)
    # Where most of the weight is missing, the rest must not be blown up to stand for it.
    weight = np.maximum((mixture * slopes) @ known, 0.2 * (mixture @ slopes)) + 1e-100
    for _ in range(1 if known.all() else _FILLING_PASSES):
        series = (
            mixture @ np.where(known, values - offsets[:, None], 0) * (mixture @ slopes) / weight
        )
        offsets = np.nanmean(left := values - np.outer(slopes, series), axis=1)
    return series, left
