"""Compare found breaks with true ones. Both are positions of a new segment's first row."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from nonparam_breaks._types import Array

__all__ = ["average_deviation_in_number", "average_minimum_deviation", "f1_score"]


def f1_score(true: ArrayLike, found: ArrayLike, *, margin: float = 25) -> float:
    """F1 for one series, pairing breaks one to one within `margin` rows.

    That is twice the pairs, over the true and the found breaks together. It is 1 if there is no
    break and none was found.

    Examples
    --------
    >>> from nonparam_breaks.metrics import f1_score
    >>> f1_score([100, 200], [104, 108], margin=10)
    0.5
    """
    if not margin >= 0:
        raise ValueError(f"margin must be a number of rows, at least 0; got {margin!r}.")
    truth, guesses = _positions(true), _positions(found)
    hits = free = 0
    for position in truth:  # Taking the earliest guess in reach gives the most pairs.
        free = max(free, int(guesses.searchsorted(position - margin)))
        if free < len(guesses) and guesses[free] <= position + margin:
            hits += 1
            free += 1
    return 2 * hits / (len(truth) + len(guesses)) if len(truth) + len(guesses) else 1.0


def average_minimum_deviation(true: Iterable[ArrayLike], found: Iterable[ArrayLike]) -> float:
    """AMD: the distances from each found break to the nearest true one, summed, over series.

    Each argument has one list of breaks a series. Finding nothing scores 0, so read it
    beside `average_deviation_in_number`.

    Examples
    --------
    >>> from nonparam_breaks.metrics import average_minimum_deviation
    >>> average_minimum_deviation([[100, 200], [50]], [[103, 195], [52]])
    5.0
    """
    totals = []
    for truth, guesses in _pairs(true, found):
        if len(guesses) and not len(truth):
            raise ValueError("A series with no true break has no deviation. Use f1_score for it.")
        totals.append(sum(np.abs(truth - guess).min() for guess in guesses))
    return float(np.mean(totals))


def average_deviation_in_number(true: Iterable[ArrayLike], found: Iterable[ArrayLike]) -> float:
    """ADN: the absolute error in the number of breaks, averaged over series.

    Examples
    --------
    >>> from nonparam_breaks.metrics import average_deviation_in_number
    >>> average_deviation_in_number([[100, 200], [50]], [[103], [52]])
    0.5
    """
    return float(np.mean([abs(len(truth) - len(got)) for truth, got in _pairs(true, found)]))


def _pairs(true: Iterable[ArrayLike], found: Iterable[ArrayLike]) -> list[tuple[Array, Array]]:
    truths, guesses = [_positions(t) for t in true], [_positions(f) for f in found]
    if len(truths) != len(guesses) or not truths:
        raise ValueError(
            f"Pass one list of breaks a series on each side; got {len(truths)} and {len(guesses)}."
        )
    return list(zip(truths, guesses, strict=True))


def _positions(breaks: ArrayLike) -> Array:
    positions = np.asarray(breaks, dtype=float)
    if positions.ndim != 1 or not np.isfinite(positions).all():
        raise ValueError(f"A series' breaks must be a flat list of positions; got {breaks!r}.")
    return np.sort(positions)
