"""What the detectors of one response and of several share: placing rows in their segments."""

from __future__ import annotations

import warnings
from typing import Any

from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nonparam_breaks._describe.labelling import AMBIGUOUS, Rows, label_rows
from nonparam_breaks._input.columns import as_table
from nonparam_breaks._input.time_index import has_index, lone_table, row_labels
from nonparam_breaks._results.warning import ReliabilityWarning
from nonparam_breaks._stored import StoredEstimator
from nonparam_breaks._types import Array


class Segmenter(TransformerMixin, StoredEstimator):
    """Once fitted, its `_findings` have a `sample` and `breaks`."""

    _findings: Any
    labels_: Array

    def fit_predict(self, X: Any, y: Any) -> Array:
        """Fit, and return the segment of each row."""
        return self.fit(X, y).labels_.copy()

    def predict(self, X: Any) -> Array:
        """Return the segment of each row. With no y, this detects nothing anew.

        Rows are labelled by their time, if they and the training rows have one. Otherwise
        training rows that their index or their values identify keep their labels, and all
        other rows are taken to be the future, and get the last label.
        After ``fit(None, y)``, `X` is None for the training rows, or else dates.
        """
        return self._label(self._rows(self._table(X)))

    def _table(self, X: Any) -> Any:
        check_is_fitted(self)
        if not self.n_features_in_:
            sample = self._findings.sample
            return lone_table(X, sample.index, sample.day_first)
        if X is None:
            raise ValueError("X is None, but this detector was fitted with an X. Pass its columns.")
        table = as_table(X)
        validate_data(self, table, skip_check_array=True, reset=False)
        return table

    def _rows(self, table: Any, y: Any = None) -> Rows:
        sample = self._findings.sample
        labelled = has_index(table) or has_index(y)
        timed = labelled or sample.time_column is not None
        index = row_labels(table, y, sample.time_column, sample.day_first) if timed else None
        return Rows(sample.read_alike(table, self.nan_policy), index)

    def _label(self, rows: Rows) -> Array:
        labels, sure = label_rows(self._findings.sample, self._findings.breaks["position"], rows)
        warn_if_ambiguous(sure)
        return labels


def warn_if_ambiguous(sure: bool) -> None:
    """For a private method that places rows. It points at the caller of the public one."""
    if not sure:
        warnings.warn(AMBIGUOUS, ReliabilityWarning, stacklevel=4)
