"""Everything that a monitor holds: its reader, its stream, its alarms and their labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._describe.wording import printed_labels
from nonparam_breaks._input.batches import Batch, Reader
from nonparam_breaks._monitor.alarm import Alarm
from nonparam_breaks._monitor.coverage import Coverage
from nonparam_breaks._monitor.stream import HISTORY, KEPT_ROWS, UNJUDGED, Stream
from nonparam_breaks._prepare.fitted_rows import DAY, POSITION, X, Y
from nonparam_breaks._types import Array

_QUIET_KEPT = 5  # The latest quiet changes, which are as many as a summary has room for.


@dataclass(frozen=True)
class Record:
    """Of `passed` rows, complete or not, of which the first `history` were given to `fit`.

    `labels` are those of the stream's rows, or None while they are just the positions. `times` has
    two for each alarm: of its row, and of its start. `quiet` has the latest of `quiet_count`
    changes that raised no alarm, each with the label of its start.
    """

    reader: Reader
    stream: Stream
    passed: int
    history: int
    labels: pd.Index | None
    alarms: list[Alarm]
    times: pd.Index
    cautions: list[str]
    coverage: Coverage = field(default_factory=Coverage)
    quiet: list[tuple[Alarm, str]] = field(default_factory=list)
    quiet_count: int = 0

    @property
    def status(self) -> str:
        if self.coverage.blind:
            return "blind"
        return "learning" if self.stream.rows_needed else "watching"

    def with_history(self, batch: Batch) -> Record:
        """A new record that remembers these rows and, if they are enough, has learned from them."""
        record, rows, _ = self._with_batch(batch)
        record.stream.remember(rows)
        if len(rows) >= HISTORY:
            record.stream.learn_history()
        return replace(record, history=record.passed)._trimmed()

    def with_watched(self, batch: Batch) -> tuple[Record, bool]:
        """A new record that has watched these rows; and whether it went blind among them."""
        record, rows, complete = self._with_batch(batch)
        fates = np.full(len(complete), UNJUDGED, np.uint8)
        found, fates[complete] = record.stream.feed(rows)
        coverage, went_blind = self.coverage.extended(fates)
        record = replace(record, coverage=coverage)
        if found:
            known = np.append(self.stream.rows[:, POSITION], rows[:, POSITION])
            at = pd.Index(np.ravel([(alarm.position, alarm.start) for alarm in found]))
            times = at if record.labels is None else record.labels[known.searchsorted(at)]
            record = record._with_changes(found, times)
        return record._trimmed(), went_blind

    def _with_batch(self, batch: Batch) -> tuple[Record, Array, Array]:
        """A copy with the batch's labels; the complete rows as a table; and which those are."""
        rows = np.empty((len(batch.y), X + batch.x.shape[1]))
        passed = self.passed + len(rows)
        rows[:, POSITION] = np.arange(self.passed, passed)
        rows[:, DAY], rows[:, Y], rows[:, X:] = batch.days, batch.y, batch.x
        complete: Any = np.isfinite(rows[:, Y:]).all(axis=1)
        rows = rows[complete]
        labels = self._joined(batch, rows, complete)
        stream = self.stream.copy()
        record = replace(self, reader=batch.reader, stream=stream, passed=passed, labels=labels)
        return record, rows, complete

    def _trimmed(self) -> Record:
        return self if self.labels is None else replace(self, labels=self.labels[-KEPT_ROWS:])

    def _with_changes(self, found: list[Alarm], times: pd.Index) -> Record:
        """An alarm that comes late takes the place of the quiet change that it was."""
        quiet, count = list(self.quiet), self.quiet_count
        for k, change in enumerate(found):
            if change.quiet:
                quiet.append((change, printed_labels(times[[2 * k + 1]])[0]))
                count += 1
            elif quiet and quiet[-1][0].start == change.start:
                quiet.pop()
                count -= 1
        record = replace(self, quiet=quiet[-_QUIET_KEPT:], quiet_count=count)
        if not (alarms := [change for change in found if not change.quiet]):
            return record
        times = times[np.repeat([not change.quiet for change in found], 2)]
        times = self.times.append(times) if self.alarms else times
        return replace(record, alarms=self.alarms + alarms, times=times)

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

    def along(self, alarm: Alarm) -> str | None:
        return self.reader.x_names[alarm.along] if isinstance(alarm.along, int) else alarm.along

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
                "along": pd.Series([*map(self.along, self.alarms)], dtype=object),
            }
        )
