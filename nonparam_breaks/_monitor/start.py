"""Start a record from the caller's first rows and parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._describe.cautions import poor_covariates
from nonparam_breaks._input.batches import Reader
from nonparam_breaks._input.parameters import as_days
from nonparam_breaks._input.sample import Sample, read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._monitor.record import Record
from nonparam_breaks._monitor.regime import Model, X
from nonparam_breaks._monitor.stream import HISTORY, LEARNED_ROWS, Marks, Rules, Stream
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._segment.records import Settings
from nonparam_breaks._segment.scan import Scan
from nonparam_breaks._segment.stretches import SHORTEST

_BREAK_LEVEL = 0.01
_ROWS_A_COVARIATE = 10
_LABELS = 31  # So many labels are categories, even in a first batch of few rows.


def empty_record(table: Any, y: Any, parameters: dict[str, Any]) -> tuple[Record, Sample]:
    """One that is ready for these rows, and the rows as a detector would read them."""
    policy, days = parameters["nan_policy"], as_days(parameters["run_length"])
    sample = read_sample(table, y, parameters["covariates"], policy, parameters["time"], _LABELS)
    if days and in_days(sample.times) is None:
        raise ValueError(
            f"run_length={parameters['run_length']!r} is a duration, but the rows have no dates. "
            "Give X a date index or a time= column of dates, or pass a number of rows."
        )
    model = Model(parameters["moment"], parameters["dependence"], list(sample.categories))
    length = days or float(parameters["run_length"])
    rules = Rules(model, length, bool(days), float(parameters["min_change"]))
    stream = Stream(rules, np.zeros((0, X + len(sample.columns))), Marks())
    times = sample.index[:0].to_flat_index()
    times = pd.Index(np.zeros(0, np.int64)) if isinstance(times, pd.RangeIndex) else times
    return Record(Reader.like(sample, policy), stream, 0, 0, None, [], times, []), sample


def learn_history(record: Record, sample: Sample) -> list[str]:
    """From the last segment of the rows that the record remembers. Returns any cautions."""
    stream, (x, y) = record.stream, (each[-LEARNED_ROWS:] for each in sample.standardised())
    record.history = record.passed
    if len(y) < HISTORY:
        return [
            f"The history is too short to learn from: it has {len(y)} usable rows and needs "
            f"{HISTORY}. The monitor raises no alarm until {stream.rows_needed} more have come."
        ]
    rows, days = sample.complete_rows()[-len(y) :], in_days(sample.times, local=True)
    settings = Settings("scan", "both", _BREAK_LEVEL, SHORTEST, stream.rules.model.dependence)
    scan = Scan(x, y, Clock(rows, None if days is None else days[rows]), settings)
    breaks = scan.detect().breaks
    since = stream.marks.rows
    for last, _ in breaks[-1:]:
        since = max(len(y) - last.position - last.duration // 2, 1)
    stream.start(since)
    cautions = poor_covariates(x, y, sample)
    if not cautions and len(y) < (enough := _ROWS_A_COVARIATE * x.shape[1]):
        cautions.append(
            f"The history is too short for {x.shape[1]} covariates: it has {len(y)} usable rows "
            f"and needs about {enough}. Expect false alarms, or choose fewer with covariates=."
        )
    if needed := stream.rows_needed:
        cautions.append(
            f"The history has a break at {sample.index[rows[-since]]}, and the {since} rows since "
            f"are too few to learn from: it needs {since + needed}. The monitor raises no alarm "
            f"until {needed} more have come."
        )
    return cautions
