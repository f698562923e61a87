"""Which rows a monitor could judge, so that it never claims more than it watched."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._monitor.stream import KEPT_ROWS, LEARNING, UNJUDGED
from nonparam_breaks._types import Array

# Judgements, which trade a prompt warning against a needless one.
LATEST = 50  # It is blind while it could not judge most of so many rows.
_SPELL_GAP_ROWS = 500  # Blind rows that are no further apart get one warning.


class Coverage(NamedTuple):
    """What became of the latest rows that were passed, and counts of all that were not watched.

    Rows of history are not counted. The last `blind` rows were passed while it was blind, or else
    that was so many rows `ago`.
    """

    fates: Array = np.zeros(0, np.uint8)
    learning: int = 0
    unjudged: int = 0
    blind: int = 0
    ago: int = _SPELL_GAP_ROWS

    def extended(self, fates: Array) -> tuple[Coverage, bool]:
        """With these rows; and whether a spell of blindness began among them."""
        count = len(fates)
        joined = np.concatenate([self.fates, fates])
        running = np.append(0, (joined[-count - LATEST :] == UNJUDGED).cumsum())
        ends = np.arange(len(running) - count, len(running))
        is_blind = 2 * (running[ends] - running[np.maximum(ends - LATEST, 0)]) > LATEST
        blind_at = np.append(-1 - self.ago, np.flatnonzero(is_blind))
        clear_at = np.append(-1 - self.blind, np.flatnonzero(~is_blind))
        coverage = Coverage(
            fates=joined[-KEPT_ROWS:],
            learning=self.learning + int(np.count_nonzero(fates == LEARNING)),
            unjudged=self.unjudged + int(np.count_nonzero(fates == UNJUDGED)),
            blind=count - 1 - int(clear_at[-1]),
            ago=count - 1 - int(blind_at[-1]),
        )
        return coverage, bool((np.diff(blind_at) > _SPELL_GAP_ROWS).any())
