"""The level of any rows, for the column that `transform` adds."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._describe.labelling import Rows, label_rows
from nonparam_breaks._forecast.level import Level
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_times, in_days
from nonparam_breaks._types import Array

# How far ahead later rows are taken to be if they have no time, as a share of the training rows. A
# judgement: nearer trusts the last level more, and further falls back on the long-run one.
_DEFAULT_HORIZON = 0.03


def level_at(sample: Sample, level: Level, rows: Rows) -> tuple[Array, bool]:
    """Rows are placed as they are for their segments. Also returns whether that was unambiguous."""
    n = len(sample.y)
    if not (level.values.any() or level.forecast.any()):
        return np.zeros(len(rows.x)), True
    starts = np.union1d(level.starts[1:], [n - 1])
    pieces, sure = label_rows(sample, starts, rows)
    positions, is_later = np.append(0, starts)[pieces], pieces == len(starts)
    if (ahead := _rows_ahead(sample, rows)) is None:
        ahead = np.full(len(pieces), _DEFAULT_HORIZON * n)
        ahead[1:][is_later[1:] & ~is_later[:-1]] = 0  # The last training row.
    return np.where(is_later & (ahead > 0), level.ahead(ahead), level.at(positions)), sure


def _rows_ahead(sample: Sample, rows: Rows) -> Array | None:
    """How many rows each is after the last training row, if their times tell."""
    trained, asked = sample.times, as_times(rows.labels, sample.time_column is not None)
    if trained is None or asked is None or (in_days(trained) is None) != (in_days(asked) is None):
        return None
    old, new = (t.to_numpy(float) if (d := in_days(t)) is None else d for t in (trained, asked))
    return (new - old[-1]) * (len(old) - 1) / np.ptp(old) if np.ptp(old) else None
