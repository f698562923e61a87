"""Breaks and tests as columns, in the caller's row positions and units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._segment.records import Break, Tested
from nonparam_breaks._types import Array

Columns = dict[str, Array]


def caller_rows(sample: Sample) -> Array:
    """The caller's position of each edge between the complete rows, from 0 to the end."""
    rows = np.append(sample.complete_rows(), len(sample.y))
    rows[0] = 0
    return rows


def break_columns(
    breaks: list[Break], rows: Array, sizes: Array, along: list[str | None], abrupt: list[bool]
) -> Columns:
    """`sizes` has five rows, in the order of their columns."""
    locations = [found.location for found in breaks]
    position, low, high = np.array([place[:3] for place in locations], int).reshape(-1, 3).T
    half = np.minimum(np.array([place.duration for place in locations], int) // 2, position)
    return {
        "position": rows[position],
        "moment": np.array([place.moment for place in locations], dtype="U8"),
        "pvalue": np.array([found.evidence.pvalue for found in breaks], float),
        "ci_low": np.where(low > 1, rows[low - 1] + 1, 1),  # It may lie among omitted rows.
        "ci_high": rows[high],
        "magnitude": sizes[0],
        "mean_change": sizes[1],
        "sd_change": sizes[2],
        "duration": rows[np.minimum(position + half, len(rows) - 1)] - rows[position - half] + 1,
        "jump": sizes[3],
        "jump_se": sizes[4],
        "known": np.array([place.known for place in locations], bool),
        "along": np.array(along, object),
        "abrupt": np.array(abrupt, bool),
    }


def no_breaks() -> Columns:
    return break_columns([], np.zeros(0, int), np.zeros((5, 0)), [], [])


def gradual_columns(records: list[tuple[int, int, str, str | None, float]]) -> Columns:
    kinds = {"start": "int", "stop": "int", "moment": "U8", "along": "O", "change": "float"}
    return _columns(records, kinds)


def slope_columns(records: list[tuple[int, str, float, float]]) -> Columns:
    """Return the table of slopes, from its rows."""
    kinds = {"segment": "int", "covariate": "O", "slope": "float", "slope_se": "float"}
    return _columns(records, kinds)


def attribution_columns(records: Sequence[tuple[Any, ...]]) -> Columns:
    """The rows of one `part`, which is numbered within its break, are those of an interaction."""
    kinds = {"moment": "U8", "covariate": "O", "share": "float", "where": "O"}
    return _columns(records, kinds | {"change": "float", "part": "int"})


def _columns(records: Sequence[tuple[Any, ...]], kinds: dict[str, str]) -> Columns:
    return {
        name: np.array([record[k] for record in records], kind)
        for k, (name, kind) in enumerate(kinds.items())
    }


def tested_columns(tests: list[Tested], rows: Array, alpha: float) -> Columns:
    pvalue = np.array([test.evidence.pvalue for test in tests], float)
    return {
        "start": rows[np.array([test.start for test in tests], int)],
        "stop": rows[np.array([test.stop for test in tests], int)],
        "stage": np.array([test.stage for test in tests], dtype="U10"),
        "statistic": np.array([test.evidence.statistic for test in tests], float),
        "pvalue": pvalue,
        "significant": pvalue <= alpha,
    }
