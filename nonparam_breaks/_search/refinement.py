"""Place the scan's breaks between their neighbours, and drop those that x explains."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from nonparam_breaks._methods.evidence import Evidence
from nonparam_breaks._methods.scan.alternatives import Proposal
from nonparam_breaks._methods.scan.kinds import Kind
from nonparam_breaks._noise.spectra import spectra
from nonparam_breaks._noise.steps import cosines
from nonparam_breaks._scores.series import Series
from nonparam_breaks._search.location.locator import locate
from nonparam_breaks._search.records import Location
from nonparam_breaks._search.selection import weakest_nearby
from nonparam_breaks._types import Moment


@dataclass
class Candidate:
    """An accepted proposal, and the `series` in which to refine it.

    `whitened` is that less what its past predicts, if its noise seemed to have memory.
    `support` is by how much its two sides differ, at equal x, beyond what chance would give.
    """

    proposal: Proposal
    kind: Kind
    evidence: Evidence
    series: Series
    whitened: Series | None
    location: Location
    refined_in: tuple[int, int] = (0, 0)
    support: float = 0.0


def settled(
    candidates: list[Candidate], n: int, moment: Moment, min_length: int
) -> list[Candidate]:
    """Refine each in turn, and drop the least supported, until all that are left stand."""
    candidates = sorted(candidates, key=lambda each: each.location.position)
    while candidates:
        for _ in range(2):
            candidates = _sweep(candidates, n, moment, min_length)
        # Ranks allow for x already. A jump may be a run of rows at which the curve is poorly known.
        if len(candidates) == 1 and candidates[0].kind.ranked:
            break
        support = np.array([each.support for each in candidates])
        if not (weak := (support < 0) & weakest_nearby(-support)).any():
            break
        candidates = list(compress(candidates, ~weak))
    return candidates


def _sweep(candidates: list[Candidate], n: int, moment: Moment, gap: int) -> list[Candidate]:
    kept: list[Candidate] = []
    stops = [*(each.location.position for each in candidates[1:]), n]
    for each, stop in zip(candidates, stops, strict=False):
        start = kept[-1].location.position if kept else 0
        if stop - start >= 2 * gap and (not kept or each.location.high >= start + gap):
            _refine(each, start, stop, moment, gap)
            kept.append(each)
    return kept


def _refine(each: Candidate, start: int, stop: int, moment: Moment, gap: int) -> None:
    """Place it by every aspect of the change, as far as the noise lets the locator be trusted."""
    white, (low, at, high) = each.proposal.white, each.proposal.span()
    first, last = low, high
    # Ranks would blur the date of a large jump, and wander would mislead them about a level.
    keeps_date = each.kind.is_level and not (white and each.kind.ranked)
    if white and not keeps_date:  # The channel may have caught only a part of the change.
        first, _, last = each.proposal.span(1e-4)
        leeway = 500 + 5 * (high - low)
        first = max(min(first, (start + at) // 2), at - leeway)
        last = min(max(last, (at + stop) // 2), at + leeway)
    first, at, last = np.clip([first, at, last], start + gap, stop - gap).tolist()
    # Far enough to learn what changed; under wander, not so far that the regimes have moved.
    reach = max(30 * (high - low), 1000) if white else max(3 * (high - low), 100)
    start, stop = max(start, min(at - reach, first - gap)), min(stop, max(at + reach, last + gap))
    moved = abs(each.refined_in[0] - start) + abs(each.refined_in[1] - stop)
    if first <= each.location.position <= last and moved <= 0.1 * (stop - start):
        return
    series = each.series
    if each.whitened and not _is_white(series, start, at, stop):
        series = each.whitened
    found, surprise = locate(series, start, at, stop, moment, (first, last))
    if keeps_date:
        found = Location(at, low, high, "both" if found.moment == "both" else "mean")
    elif not white and found.high - found.low > 5:
        found = found._replace(low=low, high=high)
    each.location = found._replace(
        low=min(found.low, found.position), high=max(found.high, found.position)
    )
    each.refined_in, each.support = (start, stop), surprise - math.log(1.5 * (stop - start))


def _is_white(series: Series, start: int, split: int, stop: int) -> bool:
    """About each side's own curve. If x is persistent, the misfit of a common curve is too."""
    z = np.concatenate([series.scores(start, split).z, series.scores(split, stop).z])
    family = spectra(len(z), 1, "auto")
    return family.weigh(family.energies(cosines(z))).white > 0.5
