"""The distribution over splits that two fitted regimes imply."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.places import place_quantiles

# Judgements, which keep one wild row from placing a break.
_MAX_ROW_EVIDENCE = 8.0  # A log likelihood ratio: that of a normal residual of 4 against one of 0.
_STUDENT_DF = 4


class Side(NamedTuple):
    """Every row's standardised residual, and the scale used, if it belonged to this side."""

    residual: Array
    scale: Array


class Placement(NamedTuple):
    """The median split, its 95% interval, and the mean log-likelihood ratio a row."""

    position: int
    low: int
    high: int
    contrast: float


def normal_loss(residual: Array) -> Array:
    """The negative log density, less a constant."""
    return 0.5 * residual * residual


def student_loss(residual: Array) -> Array:
    """The same for Student's t."""
    return (_STUDENT_DF + 1) / 2 * np.log1p(residual * residual / _STUDENT_DF)


def place(
    left: Side, right: Side, loss: Callable[[Array], Array], within: tuple[int, int]
) -> Placement:
    """Quantiles of the likelihood of the split, which is the running sum of the rows' ratios."""
    favours_left = np.log(right.scale / left.scale) - loss(left.residual) + loss(right.residual)
    running = favours_left.clip(-_MAX_ROW_EVIDENCE, _MAX_ROW_EVIDENCE).cumsum()
    first, last = np.clip(within, 1, len(running) - 1)
    low, position, high = (first + place_quantiles(running[first - 1 : last])).tolist()
    peak = running[position - 1]
    contrast = (peak / position + (peak - running[-1]) / (len(running) - position)) / 2
    return Placement(position, low, high, contrast)
