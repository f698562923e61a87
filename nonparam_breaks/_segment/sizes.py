"""The sizes of the breaks, as each method defines them."""

from __future__ import annotations

from typing import NamedTuple

from nonparam_breaks._segment.reading import measured
from nonparam_breaks._segment.records import Break
from nonparam_breaks._segment.regimes import Regimes
from nonparam_breaks._segment.scan import Scan


class Sizes(NamedTuple):
    """The scan takes sizes from its regression, and cpfind from its segments' kernel curves."""

    method: str
    scan: Scan
    regimes: Regimes

    def of(self, breaks: list[Break], number: int) -> tuple[float, float, float]:
        """Return the magnitude of one break, its change of the mean, and its change of the sd."""
        if self.method == "cpfind":
            return self.regimes.size(breaks, number)
        size = measured(self.scan, breaks, number).size
        return size.magnitude(breaks[number].location.moment), size.jump, size.sd_change
