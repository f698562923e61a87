"""One table that holds y among its columns, as sktime passes it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import (
    NAMES_SHOWN,
    as_table,
    is_polars,
    pandas_frame,
    select_columns,
)


class Parted(NamedTuple):
    """The table less y; y; and the positions in `X` of the chosen covariates and of the time."""

    X: pd.DataFrame
    y: pd.Series
    covariates: list[int] | None
    time: int | None

    @property
    def is_lone(self) -> bool:
        return self.X.shape[1] == (self.time is not None)


def as_frame(data: Any) -> pd.DataFrame:
    if is_polars(data):
        return pandas_frame(as_table(data.to_frame() if hasattr(data, "to_frame") else data))
    if isinstance(data, pd.Series) or np.ndim(data) == 1:
        data = pd.DataFrame(data)
    frame = pd.DataFrame(as_table(data))
    if isinstance(frame.index, pd.MultiIndex):
        raise ValueError("X has a MultiIndex, as for a panel. For many series use detect_many.")
    return frame


def parted(frame: pd.DataFrame, response: Any, covariates: Any, time: Any) -> Parted:
    """The last three name columns of the whole frame, or give their positions in it."""
    time = None if time is None else select_columns(frame, [time], "time")[0]
    position = _response_position(frame, response, time)
    others = [j for j in range(frame.shape[1]) if j != position]
    time = None if time is None else others.index(time)
    parts = Parted(frame.iloc[:, others], frame.iloc[:, position], None, time)
    if covariates is None:
        return parts
    if parts.is_lone:
        raise ValueError("A single series has no covariates to choose. Use lags= instead.")
    if position in (chosen := select_columns(frame, covariates)):
        raise ValueError(f"covariates includes the response, {parts.y.name!r}. Leave it out.")
    return parts._replace(covariates=[others.index(j) for j in chosen])


def _response_position(frame: pd.DataFrame, response: Any, time: int | None) -> int:
    if response is not None:
        if (position := select_columns(frame, [response], "response")[0]) == time:
            raise ValueError("response and time must be different columns.")
        return position
    if len(others := [j for j in range(frame.shape[1]) if j != time]) != 1:
        raise ValueError(
            f"X has several columns, {list(frame.columns)[:NAMES_SHOWN]}. Say which is y with "
            "to_sktime(response=...) or, if they are all responses, use CommonBreakDetector."
        )
    return others[0]
