"""The detector behind sktime's interface. Importing this module imports sktime."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sktime.detection.base import BaseDetector

from nonparam_breaks._estimator import ConditionalMomentBreakDetector
from nonparam_breaks._fit import run_fit
from nonparam_breaks._input.columns import as_table, is_polars, select_columns
from nonparam_breaks._input.parameters import check_detector, is_integer
from nonparam_breaks._input.sample import read_sample
from nonparam_breaks._results.cautions import ReliabilityWarning
from nonparam_breaks._results.labelling import positional_labels

__all__ = ["SktimeBreakDetector"]


class SktimeBreakDetector(BaseDetector):
    """An sktime change point detector, usually made by ``to_sktime()``.

    It detects anew on each ``predict``. Each change point is the position of the
    first row of a new segment.

    Parameters
    ----------
    estimator : ConditionalMomentBreakDetector, optional
        The settings. Its `covariates` name columns, or give their positions, in the
        whole series; by default they are all but the response.
    response : str or int, optional
        The name or position of y. Needed where the series has several columns.
    lags : int or list of int, default=1
        For a single series, the past values to condition on; ``k`` means 1 to k.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparam_breaks.sktime_adapter import SktimeBreakDetector
    >>> noise = np.random.default_rng(0).normal(size=300)
    >>> SktimeBreakDetector().fit_predict(pd.Series(noise + np.repeat([0, 10], 150)))
       ilocs
    0    150
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "nonparam_breaks developers",
        "maintainers": "nonparam_breaks developers",
        "task": "change_point_detection",
        "learning_type": "unsupervised",
        "capability:multivariate": True,
        "capability:missing_values": True,
        "fit_is_empty": True,
    }

    def __init__(
        self,
        estimator: ConditionalMomentBreakDetector | None = None,
        response: str | int | None = None,
        lags: int | Sequence[int] = 1,
    ) -> None:
        self.estimator = estimator
        self.response = response
        self.lags = lags
        super().__init__()

    def fit(self, X: Any, y: Any = None) -> SktimeBreakDetector:
        """Check the parameters; nothing is learnt. As in all of sktime, `y` is not the response."""
        check_detector(self._detector().get_params())
        self._lag_list()
        self._response_position(self._check_X(X))
        return super().fit(X, y)

    def predict_points(self, X: Any) -> pd.DataFrame:
        """Return the change points, in a column ``ilocs``."""
        return self.predict(X)

    def predict_segments(self, X: Any) -> pd.DataFrame:
        """Return the segments as left-closed intervals; with no break there is one."""
        edges = [0, *self.predict(X)["ilocs"], len(X)]
        segments = pd.IntervalIndex.from_breaks(edges, closed="left")
        return pd.DataFrame({"ilocs": segments, "labels": np.arange(len(segments))})

    def transform(self, X: Any) -> pd.DataFrame:
        """Return the segment of each row, in a column ``labels``, with the index of `X`."""
        labels = positional_labels(self.predict(X)["ilocs"].to_numpy(), len(X))
        return pd.DataFrame({"labels": labels}, index=self._check_X(X).index)

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit, then transform."""
        return self.fit(X, y).transform(X)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return settings for sktime's own checks."""
        paper = ConditionalMomentBreakDetector(method="cpfind", min_segment_length=10)
        return [{"response": 0}, {"estimator": paper, "response": -1, "lags": 2}]

    def _check_X(self, X: Any) -> pd.DataFrame:
        """sktime's check refuses lists and text columns, and its errors give no remedy."""
        if is_polars(X):
            columns = X.get_columns() if hasattr(X, "columns") else [X]
            return pd.DataFrame({column.name: column.to_numpy() for column in columns})
        if isinstance(X, pd.Series) or np.ndim(X) == 1:
            X = pd.DataFrame(X)
        frame = pd.DataFrame(as_table(X))
        if isinstance(frame.index, pd.MultiIndex):
            raise ValueError("X has a MultiIndex, as for a panel. For many series use detect_many.")
        return frame

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        detector, position = self._detector(), self._response_position(X)
        y = X.iloc[:, position]
        lags, covariates = tuple(self._lag_list()) if X.shape[1] == 1 else (), detector.covariates
        if X.shape[1] == 1 and covariates is not None:
            raise ValueError("A single series has no covariates to choose. Use lags= instead.")
        if covariates is None:
            covariates = [j for j in range(X.shape[1]) if j != position]
        elif position in select_columns(X, covariates):
            raise ValueError(f"covariates includes the response, {y.name!r}. Leave it out.")
        sample = read_sample(X, y, covariates, detector.nan_policy)
        findings = run_fit(sample, detector.get_params(), lags)
        for caution in findings.cautions:
            warnings.warn(caution, ReliabilityWarning, stacklevel=3)
        return pd.DataFrame({"ilocs": findings.breaks["position"]})

    def _detector(self) -> ConditionalMomentBreakDetector:
        return ConditionalMomentBreakDetector() if self.estimator is None else clone(self.estimator)

    def _response_position(self, X: pd.DataFrame) -> int:
        if self.response is not None:
            return select_columns(X, [self.response], "response")[0]
        if X.shape[1] > 1:
            raise ValueError(
                f"X has several columns, {list(X.columns)[:20]}. Say which is y with "
                "to_sktime(response=...)."
            )
        return 0

    def _lag_list(self) -> list[int]:
        lags: Any = self.lags
        if is_integer(lags) and lags >= 0:
            return list(range(1, lags + 1))
        if isinstance(lags, Iterable) and all(is_integer(lag) and lag > 0 for lag in lags):
            return sorted(set(lags))
        raise ValueError(f"lags must be a count, or a list of positive integers; got {lags!r}.")
