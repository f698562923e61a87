"""Seeded intervals (Kovács, Bühlmann, Li and Munk, 2023), and the contrasts across them."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from nonparam_breaks._types import Array

_SPLITS = 4  # Tried in each half-length.


def layers(n: int, shortest: int) -> Iterator[Array]:
    """Overlapping intervals, twice as long in each layer: a start, split and stop a column.

    They are cut short at the ends, so that a split near one meets a long other side.
    """
    half = shortest
    while half < max(2 * n, shortest + 1):
        splits = np.arange(0, n, max(half // _SPLITS, 1))[1:]
        yield np.array([np.maximum(splits - half, 0), splits, np.minimum(splits + half, n)])
        half *= 2


@lru_cache(maxsize=8)
def all_intervals(n: int, shortest: int) -> Array:
    return np.concatenate(list(layers(n, shortest)), axis=1)


def contrasts(sums: Array, weights: Array) -> tuple[Array, Array]:
    """Differences in mean, and their precision, from running sums at start, split and stop."""
    left, right = weights[1] - weights[0] + 1e-3, weights[2] - weights[1] + 1e-3
    return (sums[2] - sums[1]) / right - (sums[1] - sums[0]) / left, left * right / (left + right)


def candidates(values: Array, spacing: int, least: Array) -> tuple[Array, float]:
    """Places where a step of at least `least` would show in white noise, the clearest first.

    The largest chi-square comes second. Where any size counts, the likeliest place is given even
    if it is not clear.
    """
    n, changes = len(values), np.diff(values)
    variance, sums = changes @ changes / (2 * n) + 1e-100, np.append(0.0, values.cumsum())
    bar, top = max(2 * np.log(n) - 4, 4), (0.0, 0)
    found: list[tuple[int, int, int, float]] = []
    for edges in [all_intervals(n, spacing)] if n <= 4096 else layers(n, spacing):
        size, precision = contrasts(sums[edges], edges)
        allowed = (edges[1] >= spacing) & (edges[1] <= n - spacing) & (abs(size) >= least[edges[1]])
        squares = np.concatenate([[0], size * size * precision / variance * allowed, [0]])
        inner = squares[1:-1]
        if inner.any():
            top = max(top, (inner.max(), edges[1, inner.argmax()]))
        peak = (inner > bar) & (inner >= squares[:-2]) & (inner >= squares[2:])
        found += zip(*edges[:, peak].tolist(), inner[peak].tolist(), strict=True)
    # Narrowest over threshold: a long interval only repeats the split of a shorter one in it.
    places: list[int] = []
    strengths: list[float] = []
    for start, split, stop, square in found:
        i, reach = bisect(places, split), max(split - start, stop - split) / 2
        if all(abs(split - other) > reach for other in places[max(i - 1, 0) : i + 1]):
            places.insert(i, split)
            strengths.insert(i, -square)
    if not places and top[0] and not least.any():
        return np.array([top[1]]), top[0]
    return np.array(places, dtype=np.intp)[np.argsort(strengths, kind="stable")], top[0]
