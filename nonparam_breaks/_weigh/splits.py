"""The pairs of neighbouring spans of time between which the forms of change are compared."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array

# Judgements of resolution against time. A series has so many blocks, if each can have four rows.
_BLOCKS, _FEWEST_ROWS_A_BLOCK = 48, 4
_MOST_BLOCKS, _ROWS_A_BLOCK = 1024, 128  # For a long one. Its covariates share them.
_COARSE = 3  # Blocks that count as one for a pair of covariates.
_FEWEST_SPLITS = 16  # In the longest spans.


class Splits(NamedTuple):
    """Each row's `block`, and for each split the blocks at its start, its middle and its stop.

    `log_weight` is the log share of the rows on the shorter side. A weak change could be placed
    about that loosely, so it stands for the sum over places.
    """

    block: Array
    blocks: int
    edges: Array
    log_weight: Array


def everywhere(n: int, axes: int, fewest_rows: float) -> tuple[Splits, Splits]:
    """With so many rows on each side: for single covariates, and fewer for pairs.

    Long series get more, for their brief changes.
    """

    def among(blocks: int) -> Splits:
        edges, log_weight = _seeded(blocks, min(math.ceil(fewest_rows * blocks / n), blocks // 2))
        return Splits(np.arange(n) * blocks // n, blocks, edges, log_weight)

    blocks = max(_BLOCKS, min(n // _ROWS_A_BLOCK, _MOST_BLOCKS) // axes)
    fine = among(min(blocks, n // _FEWEST_ROWS_A_BLOCK))
    return fine, among(max(fine.blocks // _COARSE, 2)) if axes > 1 else fine


def at_row(n: int, row: int) -> tuple[Splits, Splits]:
    """The one split of n rows."""
    only = Splits((np.arange(n) >= row).astype(np.intp), 2, np.arange(3)[:, None], np.zeros(1))
    return only, only


@lru_cache(maxsize=128)
def _seeded(n: int, fewest: int) -> tuple[Array, Array]:
    """Seeded intervals (Kovács et al., 2023) among n blocks, with the `fewest` on each side."""
    layers = []
    for half in (2**k for k in range(1, int(np.log2(n)) + 2)):
        step = max(min(half // 2, n // _FEWEST_SPLITS), 1)
        middles = np.arange(step, n, step)
        middles = np.union1d(middles, n - middles) if n % step else middles
        layers.append([np.maximum(middles - half, 0), middles, np.minimum(middles + half, n)])
    edges = np.unique(np.concatenate(layers, axis=1), axis=1)
    shorter = np.diff(edges, axis=0).min(axis=0)
    return edges[:, shorter >= fewest], np.log(shorter[shorter >= fewest] / n)
