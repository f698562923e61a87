"""Find the responses that add no evidence: constant or short ones, and multiples of others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._common.pool import FEWEST_VALUES
from nonparam_breaks._types import Array

# Standardised responses that differ by no more than this, but for sign, are copies. A judgement: it
# is a little above the rounding of single precision.
_COPY_TOLERANCE = 1e-6


class Copies(NamedTuple):
    """Which responses are tested, and how each of the others follows from those.

    Attributes
    ----------
    distinct : list of int
        The responses that vary, and copy no earlier one.
    sources : ndarray of shape (n_responses,)
        The position in `distinct` of the one of which each response is a multiple, or -1.
    multiples : ndarray of shape (n_responses,)
        That multiple.
    """

    distinct: list[int]
    sources: Array
    multiples: Array


def find_copies(values: Array) -> Copies:
    """Return the copies among some series, a row each, whatever their origins and units."""
    distinct: list[int] = []
    sources, multiples = np.full(len(values), -1), np.zeros(len(values))
    # Copies have the same product with a chirp, which spares comparing every pair in full.
    chirp, products = np.cos(np.arange(values.shape[1]) ** 2.0), np.zeros(len(values))
    counts = np.isfinite(values).sum(axis=1)
    for k in np.argsort(-counts, kind="stable").tolist():
        if counts[k] < FEWEST_VALUES or np.nanmin(values[k]) == np.nanmax(values[k]):
            continue
        scaled, scale = _scaled(values[k])
        product, earlier = scaled @ chirp, products[: len(distinct)]
        is_alike = np.abs(np.abs(earlier) - abs(product)) <= _COPY_TOLERANCE * counts[k] ** 0.5
        for j in np.flatnonzero(is_alike):
            other, other_scale = _scaled(values[distinct[j]])
            sign = 1 if scaled @ other >= 0 else -1
            usual = np.median(np.abs(other[other != 0]))
            if np.abs(scaled - sign * other).max() <= _COPY_TOLERANCE * usual:
                sources[k], multiples[k] = j, sign * scale / other_scale
                break
        else:
            sources[k], multiples[k], products[len(distinct)] = len(distinct), 1.0, product
            distinct.append(k)
    return Copies(distinct, sources, multiples)


def _scaled(series: Array) -> tuple[Array, float]:
    """Return a series less its median and over its range, with 0 for a blank; and that range."""
    present = series[np.isfinite(series)]
    return np.nan_to_num((series - np.median(present)) / np.ptp(present)), np.ptp(present)
