"""One stream of rows: when to learn, and when to raise an alarm.

The rows at which it learns do not depend on how they were batched, and what it learned follows
from the rows that it remembers. So its state is those rows and a few counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nonparam_breaks._monitor.alarm import Alarm, describe
from nonparam_breaks._monitor.regime import DAY, POSITION, Model, Regime
from nonparam_breaks._types import Array

HISTORY = 100  # The rows that it learns from before it first watches.
RELEARNING = 40  # The same after an alarm.
LEARNED_ROWS = 4096  # At most.
_GROWTH, _LONGEST_WAIT = 1.7, 8192  # From one lesson to the next: as a ratio, and in rows.
KEPT_ROWS = LEARNED_ROWS + _LONGEST_WAIT
_UNSEEN = 16  # It learns early once so many rows, and one in so many, were at a new x.


class Rules(NamedTuple):
    """The run length is in rows, or in days if it is `timed`."""

    model: Model
    run_length: float
    timed: bool
    min_change: float


@dataclass
class Marks:
    """Counts of complete rows: all; those before the regime; and those when it last learned.

    Since then, `unseen` were at a new x. A regime that `borrows` takes cycles from earlier rows.
    """

    rows: int = 0
    regime: int = 0
    learned: int = 0
    unseen: int = 0
    borrows: bool = False


class Stream:
    """It remembers its latest `rows`. `evidence` is the statistic as a share of its threshold."""

    def __init__(self, rules: Rules, rows: Array, marks: Marks, evidence: float = 0.0) -> None:
        self.rules, self.rows, self.marks, self.evidence = rules, rows, marks, evidence
        self._regime: Regime | None = None
        if marks.learned > marks.regime:
            self._recall()
        self._due = self._next_lesson()

    @property
    def rows_needed(self) -> int:
        """Before it watches."""
        return 0 if self._regime else self._due - self.marks.rows

    def remember(self, rows: Array) -> None:
        self.rows = np.concatenate([self.rows, rows[-KEPT_ROWS:]])[-KEPT_ROWS:]
        self.marks.rows += len(rows)

    def start(self, length: int) -> None:
        """With a regime of the last so many rows."""
        self.marks.regime, self.marks.borrows = self.marks.rows - length, True
        self._due = self._next_lesson()
        if length >= RELEARNING:
            self._learn()

    def feed(self, rows: Array) -> list[Alarm]:
        """Each pass takes the rows up to the next alarm or lesson."""
        alarms, marks = [], self.marks
        while len(rows):
            taken, alarm = rows[: self._due - marks.rows], None
            if regime := self._regime:
                taken, alarm = self._watch(regime, taken)
            else:
                self.evidence = 0.0
            self.remember(taken)
            rows = rows[len(taken) :]
            if regime and alarm:
                marks.regime, marks.unseen, marks.borrows = marks.rows, 0, regime.has_derived
                self._regime, self._due = None, self._next_lesson()
                alarms += self._as_asked(alarm)
            elif marks.rows == self._due or marks.unseen >= self._most_unseen():
                self._learn()
        return alarms

    def _watch(self, regime: Regime, rows: Array) -> tuple[Array, Alarm | None]:
        """The rows up to an alarm, or until too many have been at a new x."""
        (watched, seen), marks = regime.watched(rows), self.marks
        if len(watched) < len(rows):
            rows = rows[: (~seen).cumsum().searchsorted(self._most_unseen() - marks.unseen) + 1]
            watched = watched[: np.count_nonzero(seen[: len(rows)])]
            marks.unseen += len(rows) - len(watched)
        if not len(watched):
            return rows, None
        evidence = regime.advance(watched) / self._threshold
        for k in (evidence >= 1).nonzero()[0].tolist():
            alarm = describe(regime, len(watched) - 1 - k, self.rules.model.dependence)
            if not self.rules.min_change or alarm.least >= self.rules.min_change:
                self.evidence = float(evidence[k])
                return rows[: rows[:, POSITION].searchsorted(alarm.position) + 1], alarm
        self.evidence = float(evidence[-1])
        return rows, None

    def _as_asked(self, alarm: Alarm) -> list[Alarm]:
        """A change in a moment that is not watched starts a new regime in silence."""
        if (moment := self.rules.model.moment) == "both":
            return [alarm]
        return [alarm._replace(moment=moment)] if alarm.moment in (moment, "both") else []

    def _learn(self) -> None:
        self.marks.learned, self.marks.unseen = self.marks.rows, 0
        self._recall()
        self._due = self._next_lesson()

    def _recall(self) -> None:
        """Build the regime as it was learned, and carry it through any rows since."""
        marks, length = self.marks, self._length()
        stop = len(self.rows) - (marks.rows - marks.learned)
        memory = self.rows[max(stop - LEARNED_ROWS, 0) : stop]
        earlier = memory if marks.borrows and length < len(memory) else None
        self._regime = Regime(memory[-length:], self.rules.model, earlier)
        if stop < len(self.rows) and len(watched := self._regime.watched(self.rows[stop:])[0]):
            self._regime.advance(watched)
        spacing = np.ptp(memory[:, DAY]) / (len(memory) - 1) if self.rules.timed else 1
        self._threshold = self.rules.run_length / max(spacing, 1e-12)

    def _length(self) -> int:
        """Of what was last learned from."""
        return min(self.marks.learned - self.marks.regime, LEARNED_ROWS)

    def _most_unseen(self) -> int:
        return max(self._length() // _UNSEEN, _UNSEEN)

    def _next_lesson(self) -> int:
        """At lengths of the regime that grow in a fixed ratio, up to a fixed step."""
        marks, length = self.marks, RELEARNING
        learned = marks.learned - marks.regime
        while length <= min(learned, LEARNED_ROWS):
            length = int(_GROWTH * length)
        if learned >= length:
            length += ((learned - length) // _LONGEST_WAIT + 1) * _LONGEST_WAIT
        return max(marks.regime + length, HISTORY)
