"""Columns of labels. Each category becomes a whole number, in order of its typical y.

Only that order is used, never the labels, and neighbours in it are pooled where rows are few.
"""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.date_text import parse_dates
from nonparam_breaks._types import Array

Label = str | float
_MAX_LABELS = 10_000  # That a stream remembers, to bound its memory.
ABOUT_DATES = (
    "Make a date column the index, with set_index, which also suits a pipeline. For a detector on "
    "its own, naming it in time= is enough."
)


def ordered_categories(column: Any, y: Array, subject: str, few: int) -> list[Label] | None:
    """None for a column that is to be read as numbers."""
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    if not coded and column.dtype.kind not in "OUST":
        return None
    codes, found = _factorised(column)
    is_text = any(isinstance(label, str | bytes) for label in found)
    if not (coded or is_text) or not len(found):
        return None
    holds_dates = pd.Index(found).inferred_type in ("datetime64", "datetime", "date", "period")
    if holds_dates or (is_text and parse_dates(pd.Index(found, dtype=object)) is not None):
        raise ValueError(
            f"{subject} holds dates. {ABOUT_DATES} Or leave it out by listing the columns to use "
            "in covariates=."
        )
    if len(found) > max((codes >= 0).sum() / 2, few):
        if all(isinstance(label, Real) for label in found):
            return None
        raise ValueError(
            f"{subject} has {len(found)} different labels in {len(codes)} rows: they are unique, "
            "or nearly, like identifiers, so they cannot be categories. Leave it out by listing "
            "the columns to use in covariates= or, if it holds numbers, apply pd.to_numeric."
        )
    typical = pd.Series(y).where(np.isfinite(y)).groupby(codes).median().drop(-1, errors="ignore")
    order = np.argsort(typical.to_numpy(), kind="stable")
    return list(dict.fromkeys(_label(found[k]) for k in order))


def with_new_labels(column: Any, categories: list[Label]) -> list[Label]:
    """Those that have not come before are added, up to a limit. Later ones count as a known one."""
    found = dict.fromkeys([*categories, *map(_label, _factorised(column)[1])])
    return list(found)[:_MAX_LABELS]


def category_codes(column: Any, categories: list[Label]) -> Array:
    """A label that is not among `categories` is taken for the middle one, and a blank is NaN."""
    codes, found = _factorised(column)
    known = {label: code for code, label in enumerate(categories)}
    middle = (len(categories) - 1) // 2
    return np.array([*(known.get(_label(label), middle) for label in found), np.nan])[codes]


def _factorised(column: Any) -> tuple[Array, list[Any]]:
    try:
        codes, found = pd.factorize(column)
    except TypeError:  # Values such as lists, which reading as numbers will name.
        return np.full(len(column), -1), []
    return codes, list(found)


def _label(value: Any) -> Label:
    return float(value) if isinstance(value, Real | np.bool_) else str(value)
