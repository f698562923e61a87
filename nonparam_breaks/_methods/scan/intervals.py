"""The seeded intervals and splits that the scan tries, counted in blocks of rows."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array

_WHOLE_SPLITS = 64


class Intervals(NamedTuple):
    """Longest first. `edges` stacks start, split and stop; the weights sum to one."""

    edges: Array
    length: Array
    weight: Array


def block_count(n: int) -> int:
    """A power of two. Blocks hold about 4 rows in a short series and 32 in a long one."""
    rows = min(max(n**0.5 / 4, 4), 32)
    return 2 ** max(round(np.log2(n / rows)), 1)


@lru_cache(maxsize=12)
def seeded_intervals(blocks: int) -> Intervals:
    """The whole stretch, then layers of half-overlapping intervals, each half as long."""
    splits = np.arange(0, blocks, max(blocks // _WHOLE_SPLITS, 1))[1:]
    layers = [np.array([np.zeros_like(splits), splits, np.full_like(splits, blocks)])]
    length = blocks // 2
    while length >= 8:
        starts = np.arange(0, blocks - length + 1, length // 2).repeat(7)
        offsets = np.resize(np.arange(1, 8) * (length // 8), len(starts))
        layers.append(np.array([starts, starts + offsets, starts + length]))
        length //= 2
    edges = np.concatenate(layers, axis=1)
    weight = np.concatenate(
        [
            np.full(layer.shape[1], (k + 1) ** -1.5 / layer.shape[1])
            for k, layer in enumerate(layers)
        ]
    )
    return Intervals(edges, edges[2] - edges[0], weight / weight.sum())
