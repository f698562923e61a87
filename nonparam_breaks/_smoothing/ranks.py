"""Order statistics: quantile cells, normal scores and robust units."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from nonparam_breaks._types import Array

_NORMAL_IQR = 1.349  # The interquartile range of the standard normal distribution.


def quantile(values: Array, level: float) -> float:
    """The order statistic nearest `level`; far cheaper than numpy's on short arrays."""
    rank = round(level * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


@lru_cache(maxsize=32)
def some_rows(n: int, most: int) -> Array:
    """In order. They are drawn at random, since every k-th row could keep step with a cycle."""
    rows = np.sort(np.random.default_rng(0).choice(n, most, False)) if n > most else np.arange(n)
    rows.flags.writeable = False  # Callers share it.
    return rows


def robust_units(values: Array) -> tuple[float, float]:
    """The median, and a positive scale that is the standard deviation for normal data."""
    ordered, last = np.sort(values), len(values) - 1
    centre = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
    scale = (ordered[last - last // 4] - ordered[last // 4]) / _NORMAL_IQR
    if scale == 0 and ordered[0] < ordered[-1]:  # Most rows hold one value: use the others.
        others = np.abs(ordered[ordered != centre] - centre)
        scale = quantile(others, 0.5) * np.sqrt(len(others) / len(values))
    return float(centre), float(scale) or 1.0


def sorted_cells(ordered: Array, count: int) -> Array:
    """Quantile cell, below `count`, of each sorted value. Equal values share a cell."""
    n = len(ordered)
    edges = np.arange(count + 1) * n // count
    inner = ordered[edges[1:-1]]
    before, after = ordered.searchsorted(inner), ordered.searchsorted(inner, side="right")
    edges[1:-1] = np.where(edges[1:-1] - before < after - edges[1:-1], before, after)
    return np.arange(count, dtype=np.int16).repeat(edges[1:] - edges[:-1])


def quantile_cells(values: Array, count: int, order: Array | None = None) -> Array:
    """Quantile cell of each value; `order` is their argsort, if already known."""
    order = np.argsort(values) if order is None else order
    cells = np.empty(len(values), dtype=np.int16)
    cells[order] = sorted_cells(values[order], count)
    return cells


def grouped_normal_scores(values: Array, groups: Array | None = None) -> Array:
    """Normal quantiles of the ranks within each group, with unit variance in each."""
    order = np.argsort(values)
    sizes = np.array([len(values)])
    if groups is not None:
        order = order[np.argsort(groups[order], kind="stable")]
        sizes = np.bincount(groups)
    by_size = {size: _unit_scores(size) for size in set(sizes.tolist())}
    scores = np.empty(len(values))
    scores[order] = np.concatenate([by_size[size] for size in sizes.tolist()])
    return scores


def _unit_scores(size: int) -> Array:
    if size < 2:
        return np.zeros(size)
    scores = ndtri((np.arange(size) + 0.5) / size)
    return scores * np.sqrt((size - 1) / (scores * scores).sum())
