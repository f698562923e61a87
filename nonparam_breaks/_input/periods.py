"""The rows of an event and of its baseline, as the caller names them."""

from __future__ import annotations

from typing import Any, NamedTuple

from nonparam_breaks._input.known import doubts_about_integers, row_of, time_of
from nonparam_breaks._input.parameters import is_integer
from nonparam_breaks._input.sample import Sample

_MIN_BASELINE_ROWS = 8  # Fewer cannot show both a level and its noise. A judgement.


class Periods(NamedTuple):
    """Each is a first row, and one past the last."""

    baseline: tuple[int, int]
    event: tuple[int, int]
    doubts: list[str]


def read_periods(sample: Sample, start: Any, stop: Any, baseline: Any) -> Periods:
    n = len(sample.y)
    doubts: list[str] = []

    def row(key: Any, parameter: str, default: int | None) -> int:
        if key is None and default is not None:
            return default
        if parameter != "start" and _is_the_end(sample, key, parameter):
            return n
        found = row_of(sample, key, parameter)
        doubts.extend(doubts_about_integers(sample, key, found, parameter))
        return found

    event = row(start, "start", None), row(stop, "stop", n)
    if event[0] >= event[1]:
        raise ValueError(f"start={start!r} is not before stop={stop!r}. Pass them in time order.")
    if baseline is not None and not _is_pair(baseline):
        raise ValueError(f"baseline must be a pair (first, stop), or None; got {baseline!r}.")
    first, end = (None, None) if baseline is None else baseline
    rows = row(first, "baseline", 0), row(end, "baseline", event[0])
    if baseline is not None and not rows[0] < rows[1] <= event[0]:
        raise ValueError(
            f"baseline={baseline!r} is in the wrong order, or does not end by start={start!r}. "
            "Pass (first, stop), both before the event."
        )
    if (count := len(sample.complete_rows(*rows))) < _MIN_BASELINE_ROWS:
        raise ValueError(
            f"The baseline is too short: it has {count} usable rows, and needs at least "
            f"{_MIN_BASELINE_ROWS}. Pass a later start, or more rows before it."
        )
    if not len(sample.complete_rows(*event)):
        raise ValueError(
            f"Every row from start={start!r} to stop={stop!r} has a missing value. Pass a longer "
            "period."
        )
    return Periods(rows, event, doubts)


def _is_the_end(sample: Sample, key: Any, parameter: str) -> bool:
    """Return whether the key is the position past the last row, or the time of a next row."""
    if is_integer(key) or (times := sample.times) is None:
        return is_integer(key) and key == len(sample.y)
    if (time := time_of(sample, key, parameter)) is None or time <= times[-1]:
        return False
    return bool(time - times[-1] <= (times[1:] - times[:-1]).max())


def _is_pair(value: Any) -> bool:
    return not isinstance(value, str) and hasattr(value, "__len__") and len(value) == 2
