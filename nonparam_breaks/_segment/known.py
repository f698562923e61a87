"""Breaks that the caller names: the search between them, and the test of each."""

from __future__ import annotations

import math
from itertools import pairwise

from nonparam_breaks._segment.evidence import NO_EVIDENCE, Evidence
from nonparam_breaks._segment.profile import Miss
from nonparam_breaks._segment.records import Advance, Break, Location, Tested
from nonparam_breaks._segment.search import Found, Search
from nonparam_breaks._segment.stretches import Span, Stretches
from nonparam_breaks._types import Moment
from nonparam_breaks._weigh.calibration import Question


def search_between(stretches: Stretches, known: list[int], advance: Advance) -> Found:
    """Each part has a share of alpha by its length."""
    found, surest = Found([], [], []), NO_EVIDENCE
    for start, stop in pairwise(sorted({0, *known, stretches.n})):
        share, asked = (stop - start) / stretches.n, stretches.settings
        part = Stretches(
            stretches.series.at(start, stop), asked._replace(alpha=asked.alpha * share)
        )
        breaks, tests, misses = Search(part).run(advance)
        surest = min(surest, _shared(tests[0].evidence, share), key=lambda each: each.log_pvalue)
        found.breaks.extend(Break(at.shifted(start), _shared(e, share)) for at, e in breaks)
        found.tests.extend(
            Tested(start + a, start + b, stage, _shared(e, share)) for a, b, stage, e in tests
        )
        found.misses.extend(Miss(start + at, logs, _shared(e, share)) for at, logs, e in misses)
    return found._replace(tests=[Tested(0, stretches.n, "search", surest), *found.tests])


def tested_at(stretches: Stretches, row: int, span: Span) -> Break:
    """A known break between its neighbours. Unless it is significant, it is a step in the mean."""
    (start, stop), asked = span, stretches.settings
    moment: Moment = "mean" if asked.moment == "both" else asked.moment
    evidence, width = NO_EVIDENCE, 1
    if min(row - start, stop - row) >= stretches.gap and (weighed := stretches.weighed(*span)):
        change = weighed.odds.at(row - start, asked.dependence == "auto").shifted(start)
        question: Question = "known amid wander" if asked.dependence == "auto" else "known"
        evidence = stretches.evidence(question, change.evidence, stop - start, 1)
        if evidence.pvalue <= asked.alpha:
            moment = stretches.located(change, span, ((start, row), (row, stop))).moment
            width = change.width
    return Break(Location(row, row, row, moment, width, known=True), evidence)


def overall(tests: list[Tested]) -> Evidence:
    """That none of these tests has a break."""
    surest = min((test.evidence for test in tests), key=lambda each: each.log_pvalue)
    return _shared(surest, 1 / len(tests))


def _shared(evidence: Evidence, share: float) -> Evidence:
    """Bonferroni's correction."""
    return evidence._replace(log_pvalue=min(evidence.log_pvalue - math.log(share), 0.0))
