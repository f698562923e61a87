"""Start a record from the caller's first rows and parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._describe.cautions import poor_covariates
from nonparam_breaks._input.batches import Reader
from nonparam_breaks._input.parameters import as_days, as_share
from nonparam_breaks._input.sample import Sample, read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._monitor.model import Model
from nonparam_breaks._monitor.record import Record
from nonparam_breaks._monitor.rules import Rules
from nonparam_breaks._monitor.stream import HISTORY, LEARNED_ROWS, Marks, Stream
from nonparam_breaks._prepare.fitted_rows import X

_ROWS_PER_COVARIATE = 10  # The usual rule of thumb for a regression.


def empty_record(table: Any, y: Any, parameters: dict[str, Any]) -> tuple[Record, Sample]:
    """One that is ready for these rows, and the rows as a detector would read them."""
    policy = parameters["nan_policy"]
    days = as_days(parameters["run_length"])
    sample = read_sample(table, y, parameters["covariates"], policy, parameters["time"], True)
    if days and in_days(sample.times) is None:
        raise ValueError(
            f"run_length={parameters['run_length']!r} is a duration, but the rows have no dates. "
            "Give X a date index or a time= column of dates, or pass a number of rows."
        )
    share = as_share(parameters["min_change"])
    rules = Rules(
        model=Model(parameters["moment"], parameters["dependence"], list(sample.categories)),
        run_length=days or float(parameters["run_length"]),
        timed=bool(days),
        min_change=float(parameters["min_change"]) if share is None else share,
        relative=share is not None,
        adapt=bool(parameters["adapt"]),
        direction=parameters["direction"],
    )
    stream = Stream(rules, np.zeros((0, X + len(sample.columns))), Marks())
    times = sample.index[:0].to_flat_index()
    times = pd.Index(np.zeros(0, np.int64)) if isinstance(times, pd.RangeIndex) else times
    reader = Reader.like(sample, table, policy)
    return Record(reader, stream, 0, 0, None, [], times, sample.doubts), sample


def about_covariates(sample: Sample) -> list[str]:
    """Cautions about a history, which go on holding."""
    x, y = (each[-LEARNED_ROWS:] for each in sample.standardised())
    if len(y) < HISTORY:
        return []
    cautions = poor_covariates(x, y, sample)
    needed = _ROWS_PER_COVARIATE * x.shape[1]
    if cautions or len(y) >= needed:
        return cautions
    return [
        f"The history is too short for {x.shape[1]} covariates: it has {len(y)} usable rows and "
        f"needs about {needed}. Pass more, or choose some with covariates=."
    ]


def about_waiting(record: Record) -> list[str]:
    """A caution about a history, which holds only until the monitor watches."""
    marks = record.stream.marks
    needed = record.stream.rows_needed
    since = marks.rows - marks.regime
    until = f"raises no alarm until {needed} more have come."
    if not needed:
        return []
    if not marks.history:
        return [
            f"The history is too short to learn from: it has {since} usable rows and needs "
            f"{HISTORY}. The monitor {until}"
        ]
    return [
        f"The history has a break at {record.row_labels()[-since]}, and the {since} rows since "
        f"are too few to learn from: it needs {since + needed}. The monitor {until}"
    ]
