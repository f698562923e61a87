"""What the search asks of a method. Stretches are half-open: rows start to stop - 1."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from nonparam_breaks._types import Array, Moment

PROFILE_POINTS = 400


class Evidence(NamedTuple):
    """The outcome of a test. The logarithm keeps overwhelming results in order."""

    statistic: float
    log_pvalue: float

    @property
    def pvalue(self) -> float:
        return math.exp(self.log_pvalue)


NO_EVIDENCE = Evidence(0.0, 0.0)


class Location(NamedTuple):
    """A break's first row, its 95% interval, and the moment that changed."""

    position: int
    low: int
    high: int
    moment: Moment


class Method(Protocol):
    def test(self, start: int, stop: int) -> Evidence:
        """Test for a break anywhere in the stretch."""

    def propose(self, start: int, stop: int) -> list[int]:
        """One or more splits of a stretch just found significant, the surest first."""

    def retest(self, start: int, split: int, stop: int) -> Evidence:
        """Test a proposed break between its neighbours."""

    def locate(self, start: int, split: int, stop: int) -> Location:
        """Place the only break of the stretch, proposed at `split`, however near an end."""

    def profile(self) -> Array:
        """The evidence for a break in each of up to PROFILE_POINTS equal spans of the series."""
