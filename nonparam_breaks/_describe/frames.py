"""Append columns to X, in the container that scikit-learn is set to return."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config

from nonparam_breaks._input.columns import column_labels, is_polars, pandas_frame
from nonparam_breaks._types import Array


def output_names(estimator: Any, input_features: Any, added: list[str]) -> Array:
    count, seen = estimator.n_features_in_, getattr(estimator, "feature_names_in_", None)
    names = [f"x{j}" for j in range(count)] if seen is None else list(seen)
    if input_features is not None:
        if seen is not None and list(input_features) != names:
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        if len(names := list(input_features)) != count:
            raise ValueError(
                f"input_features should have length equal to number of features ({count}), "
                f"got {len(names)}."
            )
    _refuse_clash(names, added)
    return np.array([*names, *added], dtype=object)


def with_columns(estimator: Any, table: Any, columns: dict[str, Array]) -> Any:
    """Return the table with more columns: as a frame with its dtypes if that is asked for.

    Otherwise a sparse matrix stays sparse, and anything else becomes an array.
    """
    _refuse_clash(column_labels(table), list(columns))
    as_floats = {name: column.astype(float) for name, column in columns.items()}
    if sparse.issparse(table):
        table = table if table.dtype.kind == "f" else table.astype(np.float64)
        added = np.column_stack([*columns.values()]).astype(table.dtype)
        return sparse.hstack([table, type(table)(added)], format="csr")
    # set_output has no public reader, so this looks for its record, and does without if it is gone.
    own = getattr(estimator, "_sklearn_output_config", {})
    wanted = own.get("transform", get_config()["transform_output"])
    if wanted == "pandas" and is_polars(table):
        table = pandas_frame(table)
    elif wanted == "polars" and isinstance(table, pd.DataFrame) and table.shape[1]:
        table = _polars_frame(table)
    # Among floats the segment is a float too: scikit-learn wants the array's dtypes.
    if wanted == "pandas" and isinstance(table, pd.DataFrame):
        floats = {dtype.kind for dtype in table.dtypes} == {"f"}
        return table.assign(**(as_floats if floats else columns))
    if wanted == "polars" and is_polars(table):
        floats = {dtype.is_float() for dtype in table.dtypes} == {True}
        return table.with_columns(**(as_floats if floats else columns))
    if is_polars(table) and any(dtype.is_temporal() for dtype in table.dtypes):
        table = np.array(table.rows(), dtype=object)  # to_numpy would turn dates into numbers.
    if table.shape[1] == 0:
        return np.column_stack([*columns.values()])
    values = table.to_numpy() if hasattr(table, "to_numpy") else table
    if values.dtype.kind != "f":
        values = values.astype(np.float64 if values.dtype.kind in "biu" else object)
    return np.column_stack([values, *(column.astype(values.dtype) for column in columns.values())])


def _polars_frame(frame: pd.DataFrame) -> Any:
    import polars as pl

    def values(column: pd.Series) -> Any:
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return column.to_numpy()
        return column.astype(object).where(column.notna(), None).tolist()

    return pl.DataFrame({str(name): values(column) for name, column in frame.items()}, strict=False)


def _refuse_clash(names: Any, added: list[str]) -> None:
    for name in (name for name in added if name in list(names)):
        raise ValueError(f"X already has a column named {name!r}. Rename it before fitting.")
