"""The parts of each break as columns, with the caller's names, labels and units."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from nonparam_breaks._describe.columns import Columns, attribution_columns
from nonparam_breaks._describe.wording import listed, number
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._measure.parts import Part
from nonparam_breaks._segment import reading
from nonparam_breaks._segment.records import Break
from nonparam_breaks._segment.scan import Scan
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.axes import Axis

# Matters of taste.
_MOST_LABELS = 4  # That are listed.
_DIGITS = 4  # Of a robust standard deviation, that tell two values of x apart.
_PLAIN_DECIMALS = range(-5, 9)  # Outside them, a number is written with an exponent.


def attribution(sample: Sample, scan: Scan, breaks: list[Break], number: int) -> Columns:
    """Of the break with this `number`, the largest part first."""
    rows = []
    for k, part in enumerate(reading.measured(scan, breaks, number).parts):
        places = _places(sample, scan, part)
        change = part.change * sample.y_units[1]
        rows += [
            (part.moment, name, part.share / len(places), where, change, k)
            for name, where in places
        ]
    return attribution_columns(sorted(rows, key=lambda row: -row[2]))


def by_position(each: list[Columns], positions: Array) -> Columns:
    """The parts of all the breaks, in one table."""
    position = np.repeat(positions, [len(parts["share"]) for parts in each]).astype(int)
    none = attribution_columns([])
    return {"position": position} | {k: np.concatenate([t[k] for t in (none, *each)]) for k in none}


def leading_covariate(parts: Columns) -> str | None:
    """The one with the largest share in all."""
    shares: dict[str, float] = defaultdict(float)
    for name, share in zip(parts["covariate"], parts["share"], strict=True):
        if name is not None:
            shares[name] += share
    return max(shares, key=shares.__getitem__, default=None)


def axis_names(sample: Sample, scan: Scan) -> list[str]:
    return [sample.x_names[j] if isinstance(j, int) else j for j in scan.prepared.names]


def _places(sample: Sample, scan: Scan, part: Part) -> list[tuple[str | None, str]]:
    """Each covariate of a part, and where along it the part is largest."""
    if part.term is None:
        return [(None, "everywhere")]
    columns, names = part.term.columns, axis_names(sample, scan)
    each = [scan.prepared.series.axes.each[j] for j in columns]
    cells = [part.cells]
    if len(columns) == 2:
        coarse = np.divmod(part.cells, each[1].coarse_kind[0])
        cells = [np.flatnonzero(np.isin(a.coarse, c)) for a, c in zip(each, coarse, strict=True)]
    return [
        (names[j], _where(sample, scan.prepared.names[j], axis, own))
        for j, axis, own in zip(columns, each, cells, strict=True)
    ]


def _where(sample: Sample, column: int | str, axis: Axis, cells: Array) -> str:
    first, last, top = cells[0], cells[-1], len(axis.share) - 1
    if isinstance(column, str):  # A derived covariate has no units of the caller's.
        return "at high values" if last == top else "at middle values" if first else "at low values"
    centre, scale = sample.x_units[:, column]
    lowest, highest = centre + scale * axis.lowest, centre + scale * axis.highest
    if labels := sample.categories.get(column):
        codes = (range(round(lowest[k]), round(highest[k]) + 1) for k in cells)
        return _levels(sample.x_names[column], [labels[code] for own in codes for code in own])
    # Enough digits to tell the ends apart, and to hide the rounding of standardised values.
    decimals = _DIGITS - 1 - int(np.floor(np.log10(scale)))
    low, high = (_plain(value, decimals) for value in (lowest[first], highest[last]))
    if low == high:
        return f"at {low}"
    if last == top and first:
        return f"above {_plain(highest[first - 1], decimals)}"
    if last < top and not first:
        return f"below {_plain(lowest[last + 1], decimals)}"
    return f"from {low} to {high}"


def _levels(name: str, labels: list[str | float]) -> str:
    words = sorted(f"{label:g}" if isinstance(label, float) else label for label in labels)
    if len(words) > _MOST_LABELS:
        words = [*words[: _MOST_LABELS - 1], f"{len(words) - _MOST_LABELS + 1} others"]
    text = listed(words, "or")
    return text if text.lower().startswith(name.lower() + " ") else f"{name} {text}"


def _plain(value: float, decimals: int) -> str:
    if decimals not in _PLAIN_DECIMALS:
        return number(value, _DIGITS)
    text = f"{round(value, decimals - 1) + 0.0:,.{max(decimals - 1, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text
