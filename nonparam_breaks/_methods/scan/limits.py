"""Which steps can be breaks: not the edges of a burst, or of too short a regime."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._noise.bursts import Bursts
from nonparam_breaks._noise.innovations import WILD_ROWS
from nonparam_breaks._types import Array

SHORTEST = WILD_ROWS + 2  # Rows in the shortest segment that the scan finds unless asked.


class Limits(NamedTuple):
    """Steps are sought where they are, and only then held to these, so none lands in flat data."""

    min_length: int = SHORTEST
    bursts: Bursts = Bursts()

    def from_row(self, origin: int) -> Limits:
        exceptions = tuple(row - origin for row in self.bursts.exceptions)
        return self._replace(bursts=self.bursts._replace(exceptions=exceptions))

    def lasting(self, spans: Array, sizes: Array, n: int) -> Array:
        """For steps in `n` rows, each with its earliest, likeliest and latest row in `spans`."""
        (low, at, high), lasting = spans.T, np.ones(len(sizes), dtype=bool)
        if self.min_length <= SHORTEST and not self.bursts.longest:
            return lasting
        reach = at.searchsorted(at + max(self.bursts.longest, self.min_length), side="right")
        for first in range(len(at)):  # Short excursions, which later steps undo.
            levels = np.abs(sizes[first : reach[first]].cumsum())
            back = levels < np.maximum.accumulate(levels) / 2
            if lasting[first] and back.any():
                last = first + int(back.argmax())
                too_short = high[last] - low[first] < self.min_length
                if too_short or self.bursts.explain(at[first], at[last]):
                    lasting[first : last + 1] = False
        kept: list[int] = []
        for k in np.argsort(-np.abs(sizes)):  # Of others that are too close, the largest.
            room = [max(high[k] - low[other], high[other] - low[k]) for other in kept]
            lasting[k] &= min(high[k], n - low[k], *room) >= self.min_length
            kept += [k] if lasting[k] else []
        return lasting
