"""Read y: one column of numbers, or of two classes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import NAMES_SHOWN, as_numbers, frame_or_array
from nonparam_breaks._types import Array


def read_response(y: Any, rows: int | None, classes: tuple[str, ...] = ()) -> tuple[Array, str]:
    """Return a fresh array of the values of y, and their name.

    `rows` are those of X, if there is one. Text is read as 0 or 1, by its place in the `classes`.
    """
    y = response_column(y, rows)
    name = getattr(y, "name", None)
    name = "y" if name in (None, "") else str(name)
    if not (classes and (labels := _text_labels(y))):
        remedy = "Convert it to numbers first, or pass two classes."
        return as_numbers(y, "y", remedy), name
    if unknown := sorted(set(labels) - set(classes)):
        raise ValueError(
            f"y has the class {unknown[0]!r}, but the classes in fit were {list(classes)}. Pass "
            "only those."
        )
    codes = pd.Index(classes).get_indexer(np.asarray(y, dtype=object))
    return np.where(codes < 0, np.nan, codes), name


def two_classes(y: Any) -> tuple[str, ...]:
    """Return the two classes of a y that holds text, in sorted order; and none for numbers."""
    y = response_column(y, None)
    labels = _text_labels(y)
    if len(labels) == 1 and isinstance(y.dtype, pd.CategoricalDtype):
        labels = _text_labels(y.dtype.categories)
    if len(labels) > 2:
        raise ValueError(
            f"y holds text with {len(labels)} different labels, such as {labels[:NAMES_SHOWN]}. "
            "Three or more classes are not a quantity. Fit one class against the rest, as with "
            f"y == {labels[0]!r}, or pass pd.get_dummies(y) to CommonBreakDetector. If the text "
            "stands for numbers, convert it to numbers first."
        )
    return tuple(labels) if len(labels) == 2 else ()


def response_column(y: Any, rows: int | None) -> Any:
    """Return y as a series or a one-dimensional array, which has so many `rows` if that is set."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call fit(X, y); "
            "for a single series with no covariate, fit(None, y)."
        )
    y = y if isinstance(y, pd.Categorical) else frame_or_array(y)
    if len(y.shape) == 2 and y.shape[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y[:, 0]
    if len(y.shape) != 1:
        raise ValueError(
            f"y must be one column, but has shape {y.shape}. For the breaks that several responses "
            "share, use CommonBreakDetector; or else fit each one in turn."
        )
    if len(y) == 0 or rows not in (None, len(y)):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {rows} and {len(y)} rows. Pass one "
            "value of y for each row of X."
            if rows
            else "y is empty. Pass at least one value."
        )
    return y


def _text_labels(column: Any) -> list[str]:
    """Return the distinct values of a column in sorted order, if all that are present are text."""
    values = column.to_numpy() if hasattr(column, "to_numpy") else column
    if values.dtype.kind not in "OUT":
        return []
    present = values[pd.notna(values)].astype(object)
    is_text = pd.api.types.infer_dtype(present) == "string"
    return sorted(map(str, pd.unique(present))) if is_text else []
