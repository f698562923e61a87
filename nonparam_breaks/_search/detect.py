"""Run either method on a standardised series."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._search.segmentation import Break, Search, Tested, rows_needed
from nonparam_breaks._search.views import Settings, prepare
from nonparam_breaks._types import Array

AUTO_MIN_LENGTH = 20
PASSES = 3  # `advance` hears of every row this many times.


class Detection(NamedTuple):
    """`tests` starts with that of the whole series, and is empty if it was too short."""

    breaks: list[Break]
    tests: list[Tested]
    profile: Array


def detect(x: Array, y: Array, settings: Settings, advance: Callable[[int], object]) -> Detection:
    n, min_length = len(y), settings.min_length
    if n < rows_needed(min_length):
        advance(PASSES * n)
        return Detection([], [], np.zeros(1))
    method = prepare(x, y, settings)
    advance(n)
    search = Search(method, n, settings.alpha, min_length, advance)
    return Detection(search.run(settings.max_breaks), search.tests, method.profile())
