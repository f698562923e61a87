"""Set a method up for a series, with a further view of it wherever the first would be blind."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nonparam_breaks._methods.base import Method
from nonparam_breaks._methods.combined import AnyOf, OnRows
from nonparam_breaks._methods.cpfind.method import CPFind
from nonparam_breaks._methods.scan.cycle import without_cycle
from nonparam_breaks._methods.scan.method import ScanMethod
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._search.pilot import scan_with_dependence
from nonparam_breaks._search.segmentation import Search
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.ranks import quantile
from nonparam_breaks._types import Array, Moment

_MEAN_BREAK_LEVEL = 0.01
_MIN_ACTIVE_ROWS = 10


class Settings(NamedTuple):
    """`dependent` allows for dependent noise; `lagged` says that x is the past of y."""

    method: str
    moment: Moment
    alpha: float
    smoothing: Smoothing
    min_length: int
    max_breaks: int | None
    dependent: bool
    lagged: bool


def prepare(x: Array, y: Array, settings: Settings) -> Method:
    views = [_view(x, y, settings)]
    # After a large jump in level, the lags before and after do not overlap. Without its
    # lags the noise is autocorrelated, which only the scan allows for.
    if settings.lagged:
        views.append(_view(x[:, :0], y, settings._replace(method="scan", dependent=True)))
    # When most rows hold one value, say zero, they drown out the size of the others.
    (active,) = (y != quantile(y, 0.5)).nonzero()
    shortest = max(settings.min_length * len(active) // len(y), _MIN_ACTIVE_ROWS)
    if 2 * shortest <= len(active) <= len(y) / 2 and np.ptp(y[active]) > 0:
        inner = _view(x[active], y[active], settings._replace(min_length=shortest))
        views.append(OnRows(inner, active, len(y), shortest))
    return AnyOf(views) if len(views) > 1 else views[0]


def _view(x: Array, y: Array, settings: Settings) -> Method:
    stretches = Stretches(x, y, settings.smoothing)
    if settings.method == "scan" and settings.dependent:
        stretches = without_cycle(stretches)
    if settings.moment == "variance":
        stretches = _without_mean_breaks(stretches, settings)
    return _method(stretches, settings.moment, settings)


def _method(stretches: Stretches, moment: Moment, settings: Settings) -> Method:
    if settings.method == "cpfind":
        return CPFind(stretches, moment, settings.min_length)
    if settings.dependent:
        return scan_with_dependence(stretches, moment, settings.min_length)
    return ScanMethod(stretches, moment, settings.min_length, None)


def _without_mean_breaks(stretches: Stretches, settings: Settings) -> Stretches:
    """Subtract each regime's own centre, or a change of mean would look like spread."""
    method = _method(stretches, "mean", settings)
    breaks = Search(method, stretches.n, _MEAN_BREAK_LEVEL, settings.min_length).run(None)
    if not breaks:
        return stretches
    edges = [0, *(found.location.position for found in breaks), stretches.n]
    centre = np.concatenate([stretches.fit(*part).centre for part in pairwise(edges)])
    return Stretches(stretches.x, stretches.untied - centre, stretches.smoothing)
