"""Run either method on a standardised series."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._methods.base import Method
from nonparam_breaks._methods.cpfind.method import CPFind
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._search.pilot import prepare_scan
from nonparam_breaks._search.segmentation import Break, Search, Tested, rows_needed
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array, Moment

AUTO_MIN_LENGTH = 20
PASSES = 3  # `advance` hears of every row this many times.


class Settings(NamedTuple):
    """`lagged` says that x is the past of y."""

    method: str
    moment: Moment
    alpha: float
    smoothing: Smoothing
    min_length: int
    max_breaks: int | None
    dependent: bool
    lagged: bool


class Detection(NamedTuple):
    """`tests` starts with that of the whole series, and is empty if it was too short."""

    breaks: list[Break]
    tests: list[Tested]
    profile: Array


def detect(x: Array, y: Array, settings: Settings, advance: Callable[[int], object]) -> Detection:
    n, moment, min_length = len(y), settings.moment, settings.min_length
    if n < rows_needed(min_length):
        advance(PASSES * n)
        return Detection([], [], np.zeros(1))
    method: Method
    if settings.method == "scan":
        method = prepare_scan(
            x, y, settings.smoothing, moment, min_length, settings.dependent, settings.lagged
        )
    else:
        method = CPFind(Stretches(x, y, settings.smoothing), moment, min_length)
    advance(n)
    search = Search(method, n, settings.alpha, min_length, advance)
    return Detection(search.run(settings.max_breaks), search.tests, method.profile())
