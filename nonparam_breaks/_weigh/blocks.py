"""Sum the rows of a stretch in blocks, so that weighing it costs little however long it is."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

MOST_BLOCKS = 256  # Scores are summed in no more blocks than this.
_ROWS, _WINDOW = 2048, 512  # Residuals are weighed row by row up to this length, or in a window.


def resolutions(values: Array) -> list[tuple[Array, Array]]:
    """Values and edges: of every row or, if many, of blocks and of the sharpest change."""
    if (n := len(values)) <= _ROWS:
        return [(values, np.arange(n + 1))]
    sums, best = np.append(0, values.cumsum()), (0.0, 0)
    for half in (5, 20):
        contrast = np.abs(sums[2 * half :] - 2 * sums[half:-half] + sums[: -2 * half])
        best = max(
            best, (contrast.max() / (contrast.mean() + 1e-100), half + int(contrast.argmax()))
        )
    first, edges = min(max(best[1] - _WINDOW // 2, 0), n - _WINDOW), equal_edges(n, n)
    return [
        (block_means(values, edges), edges),
        (values[first : first + _WINDOW], first + np.arange(_WINDOW + 1)),
    ]


def weighted_blocks(values: Array, weights: Array, rows: int) -> tuple[Array, Array, Array]:
    """Sums less their weighted mean, weights and edges of blocks of about equal weight."""
    n, total = len(values), np.append(0, weights.cumsum())
    count = len(equal_edges(n, n // rows)) - 1
    edges = np.append(total.searchsorted((np.arange(count) - 1e-6) * total[-1] / count), n)
    edges = edges[np.append(edges[1:] > edges[:-1], True)]
    if len(edges) < 6:  # A few rows have all the weight.
        edges = equal_edges(n, count)
    sums, totals = np.add.reduceat(values, edges[:-1]), np.diff(total[edges]) + 1e-12
    return sums - totals * sums.sum() / total[-1], totals, edges


def equal_edges(n: int, most: int) -> Array:
    """Of equal blocks. A very long stretch gets more, lest many breaks fall within each."""
    count = min(most, MOST_BLOCKS * min(1 + n // 50_000, 4))
    return np.arange(count + 1) * n // count


def block_means(values: Array, edges: Array) -> Array:
    return np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges)
