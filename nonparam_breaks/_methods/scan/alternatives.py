"""The scan's answer for a stretch: alternatives to "no break", and the breaks of each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._methods.evidence import quantiles
from nonparam_breaks._methods.scan.kinds import JOINT, JUMP, Kind
from nonparam_breaks._types import Array

CLEAR = 4.0  # A log Bayes factor, of about 50 to 1.


class Proposal(NamedTuple):
    """A break: its log Bayes factor, and the log posterior of all but the first and last `rows`.

    `white` describes the noise around it.
    """

    evidence: float
    rows: Array
    log_posterior: Array
    white: bool

    def span(self, tail: float = 0.025) -> tuple[int, int, int]:
        """The median row, between bounds that leave `tail` at each end."""
        low, middle, high = 1 + quantiles(self.log_posterior, tail)
        return int(self.rows[low - 1]) + 1, int(self.rows[middle]), int(self.rows[high + 1]) - 1

    def shifted(self, origin: int) -> Proposal:
        return self._replace(rows=self.rows + origin)


class Alternative(NamedTuple):
    """Breaks of one kind: their term of the Bayes factor, as a log, and a way to list them."""

    evidence: float
    proposals: Callable[[], list[Proposal]]
    kind: Kind


NOTHING = Alternative(-np.inf, list, JOINT)


def total_evidence(alternatives: list[Alternative]) -> float:
    """The log Bayes factor for a break of any kind."""
    return float(np.logaddexp.reduce([-np.inf, *(each.evidence for each in alternatives)]))


def first_to_try(alternatives: list[Alternative]) -> Alternative:
    """The strongest; but while the curve is broken, its misfit at rare x passes for jumps."""
    if any(not each.kind.is_level and each.evidence > CLEAR for each in alternatives):
        alternatives = [each for each in alternatives if each.kind is not JUMP]
    return max(alternatives, key=lambda each: each.evidence, default=NOTHING)
