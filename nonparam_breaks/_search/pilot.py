"""Set the scan up for a series. What it must allow for is learnt from pilot searches.

The pilots run at fixed levels, so the overall p-value does not depend on alpha.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from nonparam_breaks._methods.base import Method
from nonparam_breaks._methods.combined import AnyOf, OnRows
from nonparam_breaks._methods.scan.autoregression import fit_autoregression, steps_beyond_dependence
from nonparam_breaks._methods.scan.cycle import without_cycle
from nonparam_breaks._methods.scan.dependence import (
    Dependence,
    hints_at_clustering,
    shock_sizes,
)
from nonparam_breaks._methods.scan.method import ScanMethod
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._search.segmentation import Search
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.ranks import quantile
from nonparam_breaks._types import Array, Moment

_CANDIDATE_LEVEL = 0.05
_FIRM_LEVEL = 1e-4
_MEAN_BREAK_LEVEL = 0.01
_MIN_ACTIVE_ROWS = 10


def prepare_scan(
    x: Array,
    y: Array,
    smoothing: Smoothing,
    moment: Moment,
    min_length: int,
    dependent: bool,
    lagged: bool,
) -> Method:
    """The scan, with a further view wherever the first would be blind."""

    def view(x: Array, y: Array, min_length: int) -> ScanMethod:
        stretches = Stretches(x, y, smoothing)
        if dependent:
            stretches = without_cycle(stretches)
        if moment == "variance":
            stretches = _without_mean_breaks(stretches, min_length, dependent)
        return _settled(stretches, moment, min_length, dependent)

    views: list[Method] = [view(x, y, min_length)]
    if lagged:  # After a large jump in level, the lags before and after do not overlap.
        views.append(view(x[:, :0], y, min_length))
    # When most rows hold one value, say zero, ranks hardly see the size of the others.
    (active,) = (y != quantile(y, 0.5)).nonzero()
    shortest = max(min_length * len(active) // len(y), _MIN_ACTIVE_ROWS)
    if 2 * shortest <= len(active) <= len(y) / 2 and np.ptp(y[active]) > 0:
        views.append(OnRows(view(x[active], y[active], shortest), active, len(y), shortest))
    return AnyOf(views) if len(views) > 1 else views[0]


def _settled(stretches: Stretches, moment: Moment, min_length: int, dependent: bool) -> ScanMethod:
    """Estimate the dependence between the breaks that it cannot itself account for."""
    method = ScanMethod(stretches, moment, min_length, Dependence() if dependent else None)
    if not dependent:
        return method
    candidates = Search(method, stretches.n, _CANDIDATE_LEVEL, min_length).split()
    parts = _segment_scores(stretches, candidates)
    level = fit_autoregression(np.concatenate(parts), signed=True).coefficients
    clustered = hints_at_clustering(shock_sizes(parts, level))

    def allowing_for(splits: list[int]) -> ScanMethod:
        dependence = _dependence(_segment_scores(stretches, splits), clustered)
        if dependence == method.dependence:
            return method
        return ScanMethod(stretches, moment, min_length, dependence)

    if sum(level) <= 0 and not clustered:
        return allowing_for(candidates)
    kept = steps_beyond_dependence(stretches.scores(0, stretches.n).z, candidates, signed=True)
    parts = _segment_scores(stretches, kept)
    sizes = shock_sizes(parts, _dependence(parts, clustered=False).level)
    others = sorted(set(candidates) - set(kept))
    kept = sorted(kept + steps_beyond_dependence(sizes, others, signed=False))
    method = allowing_for(kept)
    # A change of shape is no step in level or size, yet it too must not count as noise.
    firm = Search(method, stretches.n, _FIRM_LEVEL, min_length).split()
    missed = [split for split in firm if all(abs(split - k) >= min_length for k in kept)]
    return allowing_for(sorted(kept + missed)) if missed else method


def _dependence(parts: list[Array], clustered: bool) -> Dependence:
    level = fit_autoregression(np.concatenate(parts), signed=True).coefficients
    if not clustered:
        return Dependence(level)
    return Dependence(level, fit_autoregression(shock_sizes(parts, level), signed=False)[0])


def _segment_scores(stretches: Stretches, splits: list[int]) -> list[Array]:
    """Each segment is ranked alone, so the breaks between them leave no trace."""
    return [stretches.scores(*part).z for part in pairwise([0, *splits, stretches.n])]


def _without_mean_breaks(stretches: Stretches, min_length: int, dependent: bool) -> Stretches:
    """Subtract each regime's own centre, or a change of mean would look like spread."""
    method = _settled(stretches, "mean", min_length, dependent)
    breaks = Search(method, stretches.n, _MEAN_BREAK_LEVEL, min_length).run(None)
    if not breaks:
        return stretches
    edges = [0, *(found.location.position for found in breaks), stretches.n]
    centre = np.concatenate([stretches.fit(*part).centre for part in pairwise(edges)])
    return Stretches(stretches.x, stretches.untied - centre, stretches.smoothing)
