"""Everything that a monitor holds: its reader, its stream, its alarms and their labels."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._describe.stored_index import plain_index, restored_index
from nonparam_breaks._input.batches import Batch, Reader
from nonparam_breaks._monitor.alarm import Alarm
from nonparam_breaks._monitor.regime import DAY, POSITION, Model, X, Y
from nonparam_breaks._monitor.stream import KEPT_ROWS, Marks, Rules, Stream
from nonparam_breaks._types import Array


@dataclass
class Record:
    """Of `passed` rows, complete or not, of which the first `history` were given to `fit`.

    `labels` are those of the stream's rows, or None while they are just the positions. `times` has
    two for each alarm: of its row, and of its start.
    """

    reader: Reader
    stream: Stream
    passed: int
    history: int
    labels: pd.Index | None
    alarms: list[Alarm]
    times: pd.Index
    cautions: list[str]

    def add(self, batch: Batch, history: bool = False) -> None:
        """Watch these rows or, if they are `history`, only remember them."""
        rows, complete = table_of(batch, self.passed)
        known, labels = self.stream.rows[:, POSITION], self._joined(batch, rows, complete)
        self.reader, self.passed = batch.reader, self.passed + len(batch.y)
        if history:
            self.stream.remember(rows)
        elif alarms := self.stream.feed(rows):
            at = np.ravel([(alarm.position, alarm.start) for alarm in alarms])
            if labels is not None:
                at = labels[np.append(known, rows[:, POSITION]).searchsorted(at)]
            self.times = self.times.append(pd.Index(at)) if self.alarms else pd.Index(at)
            self.alarms = self.alarms + alarms
        self.labels = None if labels is None else labels[-KEPT_ROWS:]

    def _joined(self, batch: Batch, rows: Array, complete: Array) -> pd.Index | None:
        """The labels of the remembered rows and of these."""
        if batch.labels is None and self.labels is None:
            return None
        new = pd.Index(rows[:, POSITION].astype(np.int64))
        new = new if batch.labels is None else batch.labels.to_flat_index()[complete]
        return self.row_labels().append(new) if len(self.stream.rows) else new

    def row_labels(self) -> pd.Index:
        if self.labels is None:
            return pd.Index(self.stream.rows[:, POSITION].astype(np.int64))
        return self.labels

    def alarms_table(self) -> pd.DataFrame:
        def column(name: str, kind: Any) -> Array:
            return np.array([getattr(alarm, name) for alarm in self.alarms], kind)

        return pd.DataFrame(
            {
                "position": column("position", np.int64),
                "time": self.times[::2],
                "start": column("start", np.int64),
                "start_time": self.times[1::2],
                "moment": column("moment", "U8"),
                "mean_change": column("mean_change", float),
                "sd_change": column("sd_change", float),
            }
        )

    def to_plain(self) -> dict[str, Any]:
        """Builtins and numpy arrays. What was learned is left out: it follows from the rows."""
        stream, last = self.stream, self.reader.last
        return {
            **vars(self),
            "reader": {**vars(self.reader), "last": None if last is None else plain_index(last)},
            "stream": {
                "rules": {**stream.rules._asdict(), "model": stream.rules.model._asdict()},
                "rows": stream.rows,
                "marks": asdict(stream.marks),
                "evidence": stream.evidence,
            },
            "labels": None if self.labels is None else plain_index(self.labels),
            "alarms": [tuple(alarm) for alarm in self.alarms],
            "times": plain_index(self.times),
        }

    @classmethod
    def from_plain(cls, state: dict[str, Any]) -> Record:
        stream, last, labels = state["stream"], state["reader"]["last"], state["labels"]
        rules = Rules(**{**stream["rules"], "model": Model(**stream["rules"]["model"])})
        restored = {
            "reader": Reader(**{**state["reader"], "last": last and restored_index(last)}),
            "stream": Stream(rules, stream["rows"], Marks(**stream["marks"]), stream["evidence"]),
            "labels": labels and restored_index(labels),
            "alarms": [Alarm(*alarm) for alarm in state["alarms"]],
            "times": restored_index(state["times"]),
        }
        return cls(**{**state, **restored})


def table_of(batch: Batch, first: int) -> tuple[Array, Array]:
    """The complete rows as the stream takes them, and which those are."""
    rows = np.empty((len(batch.y), X + batch.x.shape[1]))
    rows[:, POSITION], rows[:, DAY] = np.arange(first, first + len(rows)), batch.days
    rows[:, Y], rows[:, X:] = batch.y, batch.x
    complete: Any = np.isfinite(rows[:, Y:]).all(axis=1)
    return rows[complete], complete
