"""Read a stream batch by batch, as its first rows were read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._input.categories import Label, with_new_labels
from nonparam_breaks._input.columns import column_at, read_response
from nonparam_breaks._input.order import require_order
from nonparam_breaks._input.sample import Sample, read_x, require_finite
from nonparam_breaks._input.time_index import as_times, in_days, row_labels, time_labels
from nonparam_breaks._types import Array

_TEXTS = 40  # Earlier dates in text, which settle whether the day or the month comes first.


class NotLaterError(ValueError):
    """A batch starts at or before the last row so far."""


class Batch(NamedTuple):
    """`labels` is None if the rows have none of their own. `reader` is for the next batch."""

    x: Array
    y: Array
    days: Array | float
    labels: pd.Index | None
    reader: Reader


@dataclass(frozen=True)
class Reader:
    """The first fields are those of a `Sample`. `last` has the label of the last row, if any.

    Rows may `share` a time only if those of the first batch did. `texts` are the latest times, if
    they came as text.
    """

    columns: list[int]
    x_names: list[str]
    y_name: str
    categories: dict[int, list[Label]]
    time_column: int | None
    dated: bool
    share: bool
    nan_policy: str
    last: pd.Index | None = None
    texts: tuple[str, ...] = ()

    @classmethod
    def like(cls, sample: Sample, nan_policy: str) -> Reader:
        """Categories are coded in the order in which they come, whatever the batches."""
        dated, names = sample.times is not None, (sample.x_names, sample.y_name)
        share = not (sample.index if sample.times is None else sample.times).is_unique
        categories: dict[int, list[Label]] = {k: [] for k in sample.categories}
        return cls(sample.columns, *names, categories, sample.time_column, dated, share, nan_policy)

    def read(self, table: Any, y: Any) -> Batch:
        """It changes nothing, so a bad batch leaves no trace."""
        values = read_response(y, table.shape[0])[0]
        changes: dict[str, Any] = {}
        labels, days = None, np.nan
        if self.dated or isinstance(table, pd.DataFrame) or isinstance(y, pd.Series | pd.DataFrame):
            labels, days, changes = self._labels(table, y)
        if self.categories:
            changes["categories"] = {
                k: with_new_labels(column_at(table, self.columns[k]), known)
                for k, known in self.categories.items()
            }
        reader = replace(self, **changes) if changes else self
        x = read_x(table, self.columns, reader.categories, self.nan_policy, labels)
        if self.nan_policy == "raise":
            require_finite(values, "y", labels)
        return Batch(x, values, days, labels, reader)

    def _labels(self, table: Any, y: Any) -> tuple[pd.Index | None, Any, dict[str, Any]]:
        """The labels, the local days, and the changes to the reader."""
        texts: tuple[str, ...] = ()
        labels = row_labels(table, y, None)
        if self.time_column is not None:
            labels = pd.Index(column_at(table, self.time_column))
        stamps = labels
        if self.dated and labels.inferred_type == "string":
            texts = (*self.texts, *labels)
            stamps = time_labels(list(texts), "The time of the rows")[len(self.texts) :]
        if self.time_column is not None:
            stamps = labels = time_labels(stamps, "The time column").rename(labels.name)
        times = as_times(stamps, numbers=self.time_column is not None)
        if self.dated != (times is not None):
            has, had = ("no ", "") if self.dated else ("", "no ")
            raise ValueError(
                f"These rows have {has}dates, but the earlier ones had {had}dates. Pass each batch "
                "in the same form, or call fit to start again."
            )
        if times is None and labels.equals(pd.RangeIndex(len(labels))):  # A new frame's own.
            return None, np.nan, {"last": labels[-1:]}
        if times is not None:
            require_order(times, labels, None if self.time_column is None else labels.name)
        order = labels if times is None else times
        if times is not None or labels.dtype.kind in "iuf":
            self._require_later(order, labels)
        days = in_days(times, local=True)
        changes = {"last": order[-1:], "texts": texts[-_TEXTS:]}
        return labels, np.nan if days is None else days, changes

    def _require_later(self, order: pd.Index, labels: pd.Index) -> None:
        if self.last is None:
            return
        try:
            stale = order[0] < self.last[0] or (order[0] == self.last[0] and not self.share)
        except TypeError as error:
            raise ValueError(
                f"These rows start at {labels[0]!r}, which cannot be compared with the last row so "
                f"far, {self.last[0]!r}. Give every batch the same kind of time, and time zone."
            ) from error
        remedy = (
            "" if self.dated else " If the index is not their order, call reset_index(drop=True)."
        )
        if stale:
            raise NotLaterError(
                f"These rows start at {labels[0]}, which is not after the last row so far, "
                f"{self.last[0]}: they are repeated, or out of order. Pass only later rows.{remedy}"
            )
        if not (self.share or order.is_unique) or not (self.dated or order.is_monotonic_increasing):
            raise ValueError(
                "Some of these rows are repeated, or out of order, by their labels. Drop the "
                f"copies and sort the rest.{remedy}"
            )
