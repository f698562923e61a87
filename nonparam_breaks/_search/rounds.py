"""The scan's search: accept the breaks that stand out, then scan each new segment afresh."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from nonparam_breaks._methods.evidence import NO_EVIDENCE, Evidence
from nonparam_breaks._methods.scan.alternatives import (
    CLEAR,
    Alternative,
    Proposal,
    first_to_try,
    total_evidence,
)
from nonparam_breaks._methods.scan.calibration import log_pvalue
from nonparam_breaks._methods.scan.kinds import LEVEL, Kind
from nonparam_breaks._methods.scan.method import Question, Scan
from nonparam_breaks._scores.residuals import residuals
from nonparam_breaks._scores.series import Series
from nonparam_breaks._search.profile import evidence_profile
from nonparam_breaks._search.ramps import merge_ramps
from nonparam_breaks._search.records import Break, Detection, Location, Tested
from nonparam_breaks._search.refinement import Candidate, settled

_FURTHER_SHARE = 0.5  # Of alpha, for breaks after the first, shared out by length.
_MAX_ROUNDS = 40
_NEARLY = 0.05  # A segment is not scanned again if its edges moved by less than this share of it.
_APART = 30  # Rows between two intervals, beyond which they are not of one event.

_Judged = tuple[Proposal, Evidence]


@dataclass
class _Segment:
    """Scanned rows, with the alternatives not tried yet or, once quiet, their `nearest` miss."""

    start: int
    stop: int
    scan: Scan | None
    alternatives: list[Alternative]
    wanders: dict[Kind, bool] = field(default_factory=dict)
    evidence: Evidence = NO_EVIDENCE
    nearest: Proposal | None = None

    @property
    def rows(self) -> int:
        return self.stop - self.start


class Rounds:
    """One search of a series. `advance` hears of each row once, when its segment is settled."""

    def __init__(
        self, series: Series, question: Question, alpha: float, advance: Callable[[int], object]
    ) -> None:
        self._series, self._question, self._alpha, self._advance = series, question, alpha, advance
        self._shapes = bool(question.lags) or bool(np.ptp(series.x, axis=0).any())
        self._segments: dict[tuple[int, int], _Segment] = {}

    def run(self) -> Detection:
        n, (moment, dependence, limits, _) = self._series.n, self._question
        accepted: list[Candidate] = []
        told = 0
        for _ in range(_MAX_ROUNDS):
            edges = [0, *(each.location.position for each in accepted), n]
            segments = self._scanned(edges)
            new = [each for segment in segments for each in self._accept(segment)]
            new = new or [each for s in self._rescanned(segments) for each in self._accept(s)]
            if not new:
                break
            quiet = max(told, sum(each.rows for each in segments if each.scan is None))
            self._advance(min(quiet, n) - told)
            told = min(quiet, n)
            accepted = settled(accepted + new, n, moment, limits.min_length)
        self._advance(n - told)
        whole = self._segments[0, n].evidence
        breaks = [Break(each.location, each.evidence) for each in accepted]
        if dependence == "auto" and len(breaks) > 1:
            in_level = [each.kind.is_level or each.kind.is_joint for each in accepted]
            breaks = merge_ramps(
                breaks, in_level, self._series.untied - self._series.whole_fit.centre
            )
        if len(breaks) == 1:  # A lone break stands or falls with the overall test.
            breaks = [Break(breaks[0].location, whole)]
        tests = [Tested(s.start, s.stop, "search", s.evidence) for s in self._segments.values()]
        misses = [(each.nearest, each.evidence) for each in segments if each.nearest is not None]
        return Detection(breaks, tests, evidence_profile(n, breaks, misses))

    def _scanned(self, edges: list[int]) -> list[_Segment]:
        """The segments between these edges, each with the evidence that it has left."""
        quiet = [span for span, each in self._segments.items() if each.scan is None]
        spans, found = np.array(quiet, dtype=int).reshape(-1, 2), []
        for start, stop in pairwise(edges):
            moved = np.abs(spans - (start, stop)).sum(axis=1)
            if (start, stop) in self._segments:
                found.append(self._segments[start, stop])
            elif (moved <= _NEARLY * (stop - start)).any():
                found.append(self._segments[quiet[moved.argmin()]])
            elif stop - start >= 2 * self._question.limits.min_length:
                found.append(self._scan(start, stop, set()))
        return found

    def _rescanned(self, segments: list[_Segment]) -> list[_Segment]:
        """Those that seem to wander, though the rest does not: there a step is likelier."""
        calm: Counter[Kind] = Counter()
        for segment in segments:
            for kind, wanders in segment.wanders.items():
                calm[kind] += -segment.rows if wanders else segment.rows
        again = []
        for segment in segments:
            own = {kind for kind, wanders in segment.wanders.items() if wanders}
            kinds = {kind for kind in own if calm[kind] >= -segment.rows / 2}
            if kinds and calm[LEVEL] + segment.rows * (LEVEL in own) >= 0:
                again.append(self._scan(segment.start, segment.stop, kinds))
        return again

    def _scan(self, start: int, stop: int, calm: set[Kind]) -> _Segment:
        segment = self._segments[start, stop] = _Segment(start, stop, None, [])
        if (left := residuals(self._series, start, stop)) is not None:
            question = self._question._replace(limits=self._question.limits.from_row(start))
            segment.scan = Scan(left, question, calm)
            segment.alternatives = segment.scan.alternatives()
            if question.dependence == "auto" and not calm and stop - start < self._series.n:
                segment.wanders = segment.scan.wandering()
        return segment

    def _accept(self, segment: _Segment) -> list[Candidate]:
        """If the segment is significant, the breaks of its best untried alternative."""
        if segment.scan is None:
            return []
        total = total_evidence(segment.alternatives)
        chosen = first_to_try(segment.alternatives)
        proposals = chosen.proposals()
        if not proposals:
            segment.evidence, segment.scan = NO_EVIDENCE, None
            return []
        best = int(np.argmax([proposal.evidence for proposal in proposals]))
        rows = segment.rows
        share = _FURTHER_SHARE * rows / self._series.n
        segment.evidence = self._evidence(total, rows, share if rows < self._series.n else 1)
        if segment.evidence.pvalue > self._alpha:
            segment.nearest = proposals[best].shifted(segment.start)
            segment.scan, segment.alternatives = None, []
            return []
        segment.alternatives = [each for each in segment.alternatives if each is not chosen]
        # A step's own evidence takes the others for granted, so it is no surer than they all are.
        own = [
            self._evidence(min(each.evidence, total), rows, share)._replace(statistic=each.evidence)
            for each in proposals
        ]
        if len(own) == 1 or own[best].pvalue > self._alpha:
            own[best] = segment.evidence
        kept = [pair for pair in zip(proposals, own, strict=True) if pair[1].pvalue <= self._alpha]
        series = self._conditioned(chosen.kind)
        whitened = self._whitened(segment, chosen.kind, [each.span()[1] for each, _ in kept])
        found = []
        for proposal, evidence in kept + self._rivals(segment, chosen, share, kept):
            low, at, high = (proposal := proposal.shifted(segment.start)).span()
            location = Location(at, low, high, "both")
            found.append(Candidate(proposal, chosen.kind, evidence, series, whitened, location))
        return found

    def _rivals(
        self,
        segment: _Segment,
        first: Alternative,
        share: float,
        kept: list[_Judged],
    ) -> list[_Judged]:
        """The best break of an alternative that was nearly first, lest it be lost by a hair."""
        rival = first_to_try(segment.alternatives)
        if self._evidence(rival.evidence, segment.rows, share).pvalue > self._alpha:
            return []
        if rival.evidence < first.evidence - CLEAR:
            return []
        best = max(rival.proposals(), key=lambda proposal: proposal.evidence)
        spans = np.array([proposal.span() for proposal, _ in kept])
        low, _, high = best.span()
        if (np.maximum(spans[:, 0] - high, low - spans[:, 2]) < _APART).any():
            return []
        return [(best, self._evidence(rival.evidence, segment.rows, share))]

    def _evidence(self, statistic: float, rows: int, share: float) -> Evidence:
        """For a test that has this `share` of alpha."""
        log_p = log_pvalue(statistic, rows, self._shapes, self._question.moment) - math.log(share)
        return Evidence(float(max(statistic, -10)), min(log_p, 0.0))

    def _conditioned(self, kind: Kind) -> Series:
        """A lone series gets its lags for covariates, if the change is along them."""
        series, lags = self._series, self._question.lags
        if not lags or not kind.along_x:
            return series
        past = [np.roll(series.untied, lag) for lag in lags]
        return series.with_x(np.column_stack([series.x, *past]))

    def _whitened(self, segment: _Segment, kind: Kind, breaks: list[int]) -> Series | None:
        """The series less what the past of its noise predicts, unless that may be what changed."""
        if kind.is_level or kind.is_joint or (self._question.lags and kind.along_x):
            return None
        if segment.scan is None or not (predicted := segment.scan.predictable(breaks)).any():
            return None
        return self._series.less(np.pad(predicted, (segment.start, self._series.n - segment.stop)))
