"""Robust summaries and filters of a series. Each treats y and -y alike."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import ndtr, ndtri

from nonparam_breaks._types import Array

FLOOR = 1e-7  # In robust standard deviations of y: anything smaller is rounding.
_SAMPLE = 2048
_LOCAL_ROWS = 101
_OUTLIER_LIMIT = 3.0  # In mean absolute changes from row to row: 3.4 sd of white noise.
_SIZE_OFFSET = 0.1
_HUBER, _HUBER_PASSES = 2.5, 3  # Robust standard deviations beyond which a row counts for less.
_LEVELS = ndtr(np.linspace(-3.4, -0.2, 17))


@lru_cache(maxsize=16)
def spread_out(n: int, count: int) -> Array:
    """Quasi-random positions below n, by the golden ratio, to avoid aliasing with a cycle."""
    return (np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.intp)


def ordered(values: Array) -> Array:
    """Sorted, and no more of them than a quantile needs."""
    return np.sort(values if len(values) <= _SAMPLE else values[spread_out(len(values), _SAMPLE)])


def median(values: Array) -> float:
    values = ordered(values)
    return float(values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def tied_share(y: Array) -> float:
    """The share of the rows that repeat the commonest value."""
    values = ordered(y)
    return float((values.searchsorted(values, "right") - np.arange(len(values))).max() - 1) / len(
        values
    )


def typical(values: Array, ties: float = 0.0) -> float:
    """A robust scale about zero, which is the standard deviation of normal values.

    Where a share of y `ties` at one value, as with rare events, it follows the rest.
    """
    sizes = ordered(np.abs(values))
    return float(sizes[min(int((1 - 0.32 * (1 - ties)) * len(sizes)), len(sizes) - 1)]) + FLOOR


def log_sizes(values: Array, ties: float) -> Array:
    """Less their mean. A small offset, larger where values tie, keeps those of zeros finite."""
    logs = np.log(np.abs(values) + (_SIZE_OFFSET + ties**2) * typical(values, ties))
    return logs - logs.mean()


def robust_fit(design: Array, values: Array, ties: float = 0.0) -> Array:
    """Huber's regression on the rows of `design`, by reweighted least squares."""
    weights, ridge = np.ones(len(values)), 1e-9 * np.eye(len(design))
    for again in [True] * _HUBER_PASSES + [False]:
        normal = (weighted := design * weights) @ design.T
        sizes = np.linalg.solve(normal + ridge * (normal + 1e-9), weighted @ values)
        if again:
            limit = _HUBER * typical(left := values - sizes @ design, ties)
            weights = limit / np.maximum(np.abs(left), limit)
    return sizes


def memory(values: Array, ties: float) -> float:
    """The correlation of neighbours, from the scales of their sums and differences; 0 if weak."""
    values = values - median(values)
    sums, differences = (typical(values[1:] + sign * values[:-1], ties) ** 2 for sign in (1, -1))
    rho = (sums - differences) / (sums + differences)
    return min(rho, 0.98) if rho > 0.2 else 0.0


def standard(values: Array) -> Array:
    values = values - values.sum() / max(len(values), 1)
    return values / (np.sqrt(values @ values / max(len(values), 1)) + 1e-9)


def differences(values: Array) -> Array:
    """One for each value: the first is repeated."""
    changes = values[1:] - values[:-1]
    return np.concatenate([changes[:1], changes])


def running_median(values: Array, half: int) -> Array:
    """Near an end, where no window is centred, that of the nearest whole window."""
    half = min(half, (len(values) - 1) // 2)
    middle = median_filter(values, 2 * half + 1)
    middle[:half], middle[len(values) - half :] = middle[half], middle[-1 - half]
    return middle


def local_mean(values: Array) -> Array:
    """Over enough rows to be steady."""
    return uniform_filter1d(values, min(_LOCAL_ROWS, max(len(values) // 3, 15)) | 1)


def local_roughness(values: Array) -> Array:
    """The moving mean of the absolute changes, leaving out most of any that is wild just there."""
    sizes = np.abs(differences(values))
    usual = local_mean(sizes)
    for _ in range(2):
        usual = local_mean(np.minimum(sizes, 3 * usual))
    return np.maximum(usual, 1e-3 * sizes.mean() + 1e-100)


def without_outliers(values: Array, longest: int) -> Array:
    """Hampel's filter: it pulls in runs of up to `longest` wild rows, and lets a step pass."""
    middle, limit = running_median(values, longest), _OUTLIER_LIMIT * local_roughness(values)
    if len(values) > 4 * longest:  # At an end the median lags a trend by what it moves meanwhile.
        limit[:longest] += abs(middle[2 * longest] - middle[longest])
        limit[-longest:] += abs(middle[-1 - 2 * longest] - middle[-1 - longest])
    return values.clip(middle - limit, middle + limit)


def normal_scores(values: Array, blur: float) -> Array:
    """Normal quantiles of the distribution function, smoothed by a kernel of width `blur`.

    Tied values share a score, and the wider the kernel, the closer scores are to the values.
    """
    return standard(np.interp(values, *_quantile_map(values, blur)))


def score_map(values: Array, blur: float) -> tuple[Array, Array]:
    """Some of the values, and their normal scores: for scoring others by interpolation."""
    points, quantiles = _quantile_map(values, blur)
    own = np.interp(values, points, quantiles)
    return points, (quantiles - own.mean()) / (own.std() + 1e-9)


def _quantile_map(values: Array, blur: float) -> tuple[Array, Array]:
    sample = ordered(values)
    ranks = np.rint(_LEVELS * (len(sample) - 1)).astype(np.intp)
    ranks = np.concatenate([ranks, len(sample) - 1 - ranks[::-1]])
    ends = np.concatenate([[-0.5], (ranks[1:] + ranks[:-1]) / 2, [len(sample) - 0.5]])
    points = sample[ranks]
    shares = ndtr((points[:, None] - points) / (blur + 1e-6)) @ (ends[1:] - ends[:-1])
    return points, ndtri(shares / len(sample))


def winsorised(values: Array) -> Array:
    """Within four robust standard deviations of the median, as normal noise nearly always is."""
    limit = 4 * typical(values - (middle := median(values)), tied_share(values))
    return values.clip(middle - limit, middle + limit)
