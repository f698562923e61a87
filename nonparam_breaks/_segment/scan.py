"""The default method, from standardised rows to their breaks."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

from nonparam_breaks._measure.sizes import Measured
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._prepare.prepare import Prepared, prepare
from nonparam_breaks._segment.evidence import NO_EVIDENCE
from nonparam_breaks._segment.known import search_between
from nonparam_breaks._segment.profile import evidence_profile
from nonparam_breaks._segment.records import (
    Advance,
    Break,
    Detection,
    Location,
    Settings,
    silent,
)
from nonparam_breaks._segment.rows import at_new_times, on_all_rows
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.stretches import Span, Stretches, length, trimmed
from nonparam_breaks._types import Array

# When only the variance is watched, breaks in the mean are first found at this level. It is a
# judgement: stricter than the usual alpha, since each one found costs the residuals a curve.
MEAN_BREAK_LEVEL = 0.01


class Scan:
    """The model of one series. It keeps what it has weighed, for the questions that come later."""

    def __init__(self, x: Array, y: Array, clock: Clock, settings: Settings) -> None:
        self.x, self.y, self._clock = x, y, clock
        self.time_edges = clock.time_edges()
        self.settings = settings._replace(method="scan")
        # Whether the p-values of the breaks that it is asked about allow for wander.
        self.allows_wander = settings.method == "scan" and settings.dependence == "auto"
        self.measured: dict[Hashable, Measured] = {}  # By break and segments, as `reading` asks.

    @cached_property
    def prepared(self) -> Prepared:
        asked = self.settings
        options = asked.dependence, asked.lags, asked.categories, asked.detail
        return prepare(self.x, self.y, self._clock, *options)

    @cached_property
    def whole(self) -> Stretches:
        """Of the prepared series."""
        return Stretches(self.prepared.series, self.settings, self.prepared.curves)

    @cached_property
    def searched(self) -> Stretches:
        """For the variance alone, less the breaks in the centre, which would look like its own."""
        if not self._mean_places:
            return self.whole
        residual = self.whole.residual(self._mean_places)
        return Stretches(self.whole.series._replace(y=residual), self.settings)

    @cached_property
    def _mean_places(self) -> list[int]:
        """Among the prepared rows, the breaks in the centre if only the variance is watched."""
        if self.settings.moment != "variance":
            return []
        means = self.whole.asking(self.settings._replace(moment="mean", alpha=MEAN_BREAK_LEVEL))
        return [each.location.position for each in Search(means).run(silent).breaks]

    def mean_steps(self, found: list[Break]) -> list[int]:
        """The rows at which the centre steps, whether or not they will be reported."""
        own = [location.position for location, _ in found if location.moment != "variance"]
        return [*own, *self.prepared.rows[self._mean_places].tolist()]

    def detect(self, advance: Advance = silent, known: Sequence[int] = ()) -> Detection:
        """All the breaks but the `known` ones. `advance` is called with the rows finished."""
        rows, n = self.prepared.rows, len(self.y)
        advance(n - len(rows))
        if known:
            found = search_between(self.searched, rows.searchsorted(known).tolist(), advance)
        else:
            found = Search(self.searched).run(advance)
        profile = evidence_profile(len(rows), found.breaks, found.misses)
        detection = Detection(found.breaks, found.tests, profile)
        if len(rows) < n:
            detection = on_all_rows(detection, rows, n, self.searched.gap, midway=False)
        breaks = sorted(at_new_times(detection.breaks, self.time_edges))
        return detection._replace(breaks=[b for b in breaks if b.location.position not in known])

    def spans(self, breaks: list[Break]) -> list[Span]:
        """The segments among the prepared rows, less the rows of any ramp."""
        edges = [0, *(location.position for location, _ in breaks), len(self.y)]
        halves = [0, *(location.duration // 2 for location, _ in breaks), 0]
        spans = trimmed(edges, halves)
        return [(a, b) for a, b in self.prepared.rows.searchsorted(spans).tolist()]

    def cores(self, breaks: list[Break]) -> list[Span]:
        """The same, but where the search has fitted a segment already, the rows that it took."""
        starts, stops = map(list, zip(*(spans := self.spans(breaks)), strict=True))
        for k, (location, _) in enumerate(breaks):
            stops[k], starts[k + 1] = location.unsure or (stops[k], starts[k + 1])
        cores = zip(starts, stops, spans, strict=True)
        return [(a, b) if 2 * (b - a) > length(span) else span for a, b, span in cores]


def untested(position: int) -> Break:
    """A known break."""
    return Break(Location(position, position, position, "mean", known=True), NO_EVIDENCE)
