"""Split a long table into its series."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import (
    as_table,
    doubts_about_positions,
    is_polars,
    pandas_frame,
    select_columns,
)
from nonparam_breaks._input.time_index import time_labels


class Panel:
    """`keys` has a row for each series. `covariates` and `time` are positions in each one's X."""

    def __init__(
        self, data: Any, groups: list[Hashable], response: Hashable, time: Any, covariates: Any
    ) -> None:
        roles = [("group", name) for name in groups] + [("response", response)]
        data = _with_columns(data, roles + ([] if time is None else [("time", time)]))
        self._X, self._y = data.drop(columns=[*groups, response]), data[response]
        self.time = None if time is None else list(self._X.columns).index(time)
        others = [j for j in range(self._X.shape[1]) if j != self.time]
        self.covariates = [others[j] for j in select_columns(self._X.iloc[:, others], covariates)]
        self.doubts = doubts_about_positions(self._X.iloc[:, others], covariates=covariates)
        self.index = data.index
        if time is not None:  # Read once, so that all series read date text the same way round.
            self._X[time] = self.index = time_labels(data[time], f"time={time!r}")
        for j in {*others} - {*self.covariates}:  # Only a time is of use, to check the rows' order.
            if (column := self._X.iloc[:, j]).dtype == "O" and not _may_be_times(column):
                self._X.isetitem(j, np.zeros(len(data), bool))
        codes = np.zeros(len(data), dtype=np.int64)
        for name in groups:
            own, labels = pd.factorize(data[name], use_na_sentinel=False)
            codes = pd.factorize(codes * len(labels) + own)[0]
        self.sizes = np.bincount(codes)
        self._members = np.split(np.argsort(codes, kind="stable"), self.sizes.cumsum()[:-1])
        self.keys = data[groups].iloc[[rows[0] for rows in self._members]].reset_index(drop=True)

    def idle_text(self) -> list[Hashable]:
        """The covariates that are text, and the same throughout each series."""
        firsts = [rows[0] for rows in self._members]
        order = np.concatenate(self._members)

        def is_idle(column: pd.Series) -> bool:
            codes = pd.factorize(column)[0]
            return bool((codes[order] == codes[firsts].repeat(self.sizes)).all())

        columns = self._X.iloc[:, self.covariates].items()
        return [name for name, column in columns if column.dtype.kind == "O" and is_idle(column)]

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, pd.Series]]:
        return ((self._X.iloc[rows], self._y.iloc[rows]) for rows in self._members)


def _may_be_times(column: pd.Series) -> bool:
    """Other objects may not survive the journey to a worker."""
    return not pd.api.types.infer_dtype(column).startswith(("mixed", "unknown"))


def _with_columns(data: Any, roles: list[tuple[str, Hashable]]) -> pd.DataFrame:
    """A pandas frame in which each role is a column, though it may have been an index level."""
    if is_polars(data) and hasattr(data, "collect_schema"):
        data = pandas_frame(as_table(data))
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")
    if len(data) == 0:
        raise ValueError("data has no rows. Pass at least one series.")
    names = [name for _, name in roles]
    if len(set(names)) < len(names) or roles[0][0] != "group":
        raise ValueError(f"group, response and time must be different columns; got {roles}.")
    levels = [name for name in data.index.names if name is not None]
    if wanted := [name for name in levels if name in names and name not in data.columns]:
        data = data.reset_index(level=wanted)
    for role, name in roles:
        if list(data.columns).count(name) != 1:
            raise ValueError(
                f"{role}={name!r} must name one of the columns or index levels "
                f"{[*data.columns, *levels]}."
            )
    return data
