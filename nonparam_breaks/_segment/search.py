"""Binary segmentation: weigh a stretch, cut it at its likeliest breaks, and weigh the parts."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nonparam_breaks._segment.evidence import NO_EVIDENCE, Evidence
from nonparam_breaks._segment.locator import locate
from nonparam_breaks._segment.profile import Miss, evidence_profile
from nonparam_breaks._segment.records import Advance, Break, Detection, Location, Settings, Tested
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.aspects import aspects
from nonparam_breaks._weigh.calibration import log_pvalue
from nonparam_breaks._weigh.curves import Curves, fit_curves
from nonparam_breaks._weigh.robust import memory
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.stretch import Change, Weighed, weigh

SHORTEST = 5
_FURTHER_SHARE = 0.4  # Of alpha, for breaks after the first, shared out by length.
_PERSISTENT = 0.3  # The correlation of a covariate with its last value.
_LOWEST = -10.0


class _Cut(NamedTuple):
    """A change, and the rows between its neighbours when it was found."""

    change: Change
    evidence: Evidence
    between: tuple[int, int]
    in_set: bool = False


class Search:
    """One search of a series, whose `curves` are fitted already."""

    def __init__(self, series: Series, curves: Curves, settings: Settings) -> None:
        self._series, self._settings = series, settings
        self._n, self._gap = len(series.y), min(settings.min_length, SHORTEST)
        self._curves = {(0, self._n): curves}
        self._weighed: dict[tuple[int, int], Weighed | None] = {}
        self._tests: list[Tested] = []
        self._misses: list[Miss] = []

    def run(self, advance: Advance) -> Detection:
        """`advance` hears of each row once."""
        cuts, whole = self._cut(advance), self._tests[0].evidence
        confirmed = self._confirmed(cuts)
        if cuts and not confirmed and (weighed := self._weigh(0, self._n)):
            confirmed = [_Cut(weighed.one, whole, (0, self._n))]
        if len(confirmed) == 1:  # A lone break stands or falls with the overall test.
            confirmed = [confirmed[0]._replace(evidence=whole)]
        breaks = self._located(confirmed)
        return Detection(breaks, self._tests, evidence_profile(self._n, breaks, self._misses))

    def residual(self, breaks: list[Break]) -> Array:
        """y less the centre of each row's own segment."""
        spans = pairwise([0, *(each.location.position for each in breaks), self._n])
        centres = [
            self._fit(start, stop).at(self._series.basis.at(slice(start, stop)))[0]
            for start, stop in spans
        ]
        return self._series.y - np.concatenate(centres)

    def _cut(self, advance: Advance) -> list[_Cut]:
        """Cut until no part is significant."""
        cuts, pending, told = [], [(0, self._n, -math.inf)], 0
        while pending:
            start, stop, surest = pending.pop()
            weighed = self._weigh(start, stop)
            evidence = (
                self._evidence(weighed.statistic, stop - start, surest) if weighed else NO_EVIDENCE
            )
            self._tests.append(Tested(start, stop, "search", evidence))
            if weighed is None or evidence.pvalue > self._settings.alpha:
                if weighed is not None:
                    self._misses.append(Miss(start + weighed.places, weighed.profile, evidence))
                advance(stop - told)
                told = stop
                continue
            # A set must add as much evidence again as its best change has alone.
            several = weighed.many > weighed.one.evidence + max(weighed.one.evidence, 0)
            new = [each.shifted(start) for each in (weighed.several if several else [weighed.one])]
            parts = _parts(start, new, stop)
            for change, (before, after) in zip(new, pairwise(parts), strict=True):
                own = (
                    self._evidence(change.evidence, stop - start, evidence.log_pvalue)
                    if several
                    else evidence
                )
                cuts.append(_Cut(change, own, (before[0], after[1]), several))
            pending += [(*part, evidence.log_pvalue) for part in reversed(parts)]
        return sorted(cuts)

    def _confirmed(self, cuts: list[_Cut]) -> list[_Cut]:
        """Weigh a cut again between its neighbours, if those are new or if x is persistent.

        With such an x, the misfit of one curve to several regimes can pass for a set of steps.
        """
        columns = self._series.basis.at(slice(10_000)).places().T
        doubted = len(cuts) > 1 and any(memory(column, 0) > _PERSISTENT for column in columns)
        kept, start, alpha = [], 0, self._settings.alpha
        surest = self._tests[0].evidence.log_pvalue
        parts = _parts(0, [cut.change for cut in cuts], self._n)
        for (change, evidence, between, in_set), (_, stop) in zip(cuts, parts[1:], strict=True):
            if doubted or between != (start, stop) or evidence.pvalue > alpha:
                if (weighed := self._weigh(start, stop, sets=False)) is None:
                    continue
                # A cut that was significant already has paid for most of its search.
                rows = max(stop - start, self._n // 3 * (evidence.pvalue <= alpha))
                again = self._evidence(weighed.one.evidence, rows, surest)
                if again.pvalue <= alpha:
                    change = weighed.one.shifted(start)
                    if not again.log_pvalue < evidence.log_pvalue <= math.log(alpha):
                        evidence = again  # The less sure of the two.
                elif in_set or again.pvalue == 1:
                    continue
            kept.append(_Cut(change, evidence, (start, stop)))
            start = _parts(start, [change], stop)[1][0]
        return kept

    def _located(self, confirmed: list[_Cut]) -> list[Break]:
        breaks, start = [], 0
        changes = [cut.change for cut in confirmed]
        stops = [*(change.row for change in changes[1:]), self._n]
        for (change, evidence, *_), parts, stop in zip(
            confirmed, pairwise(_parts(0, changes, self._n)), stops, strict=False
        ):
            if stop - start >= 2 * self._gap:
                sides = self._fit(*parts[0]), self._fit(*parts[1])
                row, low, high, moment, duration = locate(
                    self._series.at(start, stop), change.shifted(-start), sides, self._gap
                )
                moment = moment if self._settings.moment == "both" else self._settings.moment
                breaks.append(
                    Break(
                        Location(start + row, start + low, start + high, moment, duration), evidence
                    )
                )
                start += row
        return breaks

    def _fit(self, start: int, stop: int) -> Curves:
        """The curves of nearly the same rows will do."""
        for (first, last), curves in reversed(self._curves.items()):
            if start <= first and last <= stop and last - first >= 0.95 * (stop - start):
                return curves
        part = self._series.at(start, stop)
        self._curves[start, stop] = fit_curves(part.basis, part.y)
        return self._curves[start, stop]

    def _weigh(self, start: int, stop: int, sets: bool = True) -> Weighed | None:
        """None if there are too few rows, or nothing in them that could change."""
        if (start, stop) not in self._weighed:
            found, asked = [], self._settings
            if stop - start >= asked.fewest_rows:
                found = aspects(
                    self._series.at(start, stop),
                    self._fit(start, stop),
                    asked.moment,
                    asked.dependence,
                    self._gap,
                )
            self._weighed[start, stop] = (
                weigh(found, stop - start, self._gap, sets) if found else None
            )
        return self._weighed[start, stop]

    def _evidence(self, statistic: float, rows: int, surest: float) -> Evidence:
        """For a test with a share of alpha, which is no surer than the one that led to it."""
        shapes = bool(len(self._series.axes.bends))
        share = _FURTHER_SHARE * rows / self._n if rows < self._n else 1
        log_p = log_pvalue(statistic, rows, shapes, self._settings.moment) - math.log(share)
        return Evidence(max(statistic, _LOWEST), min(max(log_p, surest), 0.0))


def _parts(start: int, changes: list[Change], stop: int) -> list[tuple[int, int]]:
    """The stretches between changes, less the rows that may belong to either side.

    Those are the rows of a ramp, or the block on each side of a change that was seen in blocks.
    """
    reach = [0, *(max(each.width // 2, each.block * (each.block > 1)) for each in changes), 0]
    ends = pairwise(zip([start, *(each.row for each in changes), stop], reach, strict=True))
    return [
        (a + min(after, (b - a) // 3), b - min(before, (b - a) // 3))
        for (a, after), (b, before) in ends
    ]
