"""Findings to and from builtins and numpy arrays, the only things that a pickle holds.

Neither this package's private classes nor pandas objects are stored, so both are free to
change. To change the layout, raise FORMAT_VERSION and convert older states in `from_plain`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._results.findings import Findings
from nonparam_breaks._smoothing.curves import Curves, Term
from nonparam_breaks._smoothing.kernels import Smoothing

FORMAT_VERSION = 2


def to_plain(findings: Findings) -> dict[str, Any]:
    return {
        **vars(findings),
        "sample": {**vars(findings.sample), "index": _plain_index(findings.sample.index)},
        "smoothing": dict(vars(findings.smoothing)),
        "curves": [
            (level, [tuple(term) for term in terms], scale, [tuple(term) for term in factors])
            for level, terms, scale, factors in findings.curves
        ],
    }


def from_plain(state: dict[str, Any]) -> Findings:
    sample = Sample(**{**state["sample"], "index": _restored_index(state["sample"]["index"])})
    curves = [
        Curves(level, [Term(*term) for term in terms], scale, [Term(*term) for term in factors])
        for level, terms, scale, factors in state["curves"]
    ]
    smoothing = Smoothing(**state["smoothing"])
    added_since_format_1 = {"scanned": False, "drift": float("nan")}
    return Findings(
        **{
            **added_since_format_1,
            **state,
            "sample": sample,
            "smoothing": smoothing,
            "curves": curves,
        }
    )


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This detector was stored in format {version}, but the installed nonparam_breaks "
            f"reads formats up to {FORMAT_VERSION}. Upgrade nonparam_breaks."
        )


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [_plain_index(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"kind": "multi", "levels": levels}
    plain: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        plain = {"kind": "range", "range": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.PeriodIndex):
        plain = {"kind": "period", "values": index.asi8, "dtype": str(index.dtype)}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or index.tz
        plain = {"kind": "zoned", "values": index.tz_convert(None).to_numpy(), "zone": zone}
    else:
        plain = {"kind": "other", "values": np.asarray(index), "dtype": str(index.dtype)}
    return {**plain, "name": index.name}


def _restored_index(plain: dict[str, Any]) -> pd.Index:
    kind, name = plain["kind"], plain.get("name")
    if kind == "multi":
        return pd.MultiIndex.from_arrays([_restored_index(level) for level in plain["levels"]])
    if kind == "range":
        return pd.RangeIndex(*plain["range"], name=name)
    if kind == "period":
        return pd.PeriodIndex(pd.arrays.PeriodArray(plain["values"], plain["dtype"]), name=name)
    if kind == "zoned":
        return pd.DatetimeIndex(plain["values"], name=name, tz="UTC").tz_convert(plain["zone"])
    index = pd.Index(plain["values"], name=name, tupleize_cols=False)
    try:
        return index.astype(plain["dtype"])
    except (ImportError, TypeError):  # A dtype that this installation lacks: the values stand.
        return index
