"""Breaks that the caller names: the search between them, and their overall test."""

from __future__ import annotations

import math
from itertools import pairwise

from nonparam_breaks._segment.evidence import NO_EVIDENCE, Evidence
from nonparam_breaks._segment.profile import Miss
from nonparam_breaks._segment.records import Advance, Break, Tested
from nonparam_breaks._segment.search import Found, Search
from nonparam_breaks._segment.stretches import Stretches


def search_between(stretches: Stretches, known: list[int], advance: Advance) -> Found:
    """Each part has a share of alpha by its length."""
    found, strongest = Found([], [], []), NO_EVIDENCE
    for start, stop in pairwise(sorted({0, *known, stretches.n})):
        share, asked = (stop - start) / stretches.n, stretches.settings
        part = Stretches(
            stretches.series.at(start, stop), asked._replace(alpha=asked.alpha * share)
        )
        breaks, tests, misses = Search(part).run(advance)
        strongest = min(
            strongest, _shared(tests[0].evidence, share), key=lambda each: each.log_pvalue
        )
        found.breaks.extend(Break(at.shifted(start), _shared(e, share)) for at, e in breaks)
        found.tests.extend(
            Tested(start + a, start + b, stage, _shared(e, share)) for a, b, stage, e in tests
        )
        found.misses.extend(Miss(start + at, logs, _shared(e, share)) for at, logs, e in misses)
    return found._replace(tests=[Tested(0, stretches.n, "search", strongest), *found.tests])


def overall(tests: list[Tested]) -> Evidence:
    """That none of these tests has a break."""
    strongest = min((test.evidence for test in tests), key=lambda each: each.log_pvalue)
    return _shared(strongest, 1 / len(tests))


def _shared(evidence: Evidence, share: float) -> Evidence:
    """Bonferroni's correction."""
    return evidence._replace(log_pvalue=min(evidence.log_pvalue - math.log(share), 0.0))
