"""Common breaks behind sktime's interface. Pickles name this module and class: neither may move."""

from __future__ import annotations

from typing import Any, ClassVar

import pandas as pd

from nonparam_breaks._common.estimator import CommonBreakDetector
from nonparam_breaks._input.columns import select_columns
from nonparam_breaks._sktime_base import Adapter, as_covariates, points, scores


class SktimeCommonBreakDetector(Adapter):
    """An sktime change point detector, which ``CommonBreakDetector.to_sktime()`` makes.

    It detects anew on each ``predict``.

    Parameters
    ----------
    estimator : CommonBreakDetector, optional
        The settings. Every column of a series is a response, unless its `covariates` or its `time`
        names that column, or gives its position.

    Attributes
    ----------
    estimator_ : CommonBreakDetector
        Fitted to the rows of `fit`, for ``changes_``, ``summary()`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparam_breaks import CommonBreakDetector
    >>> noise = np.random.default_rng(0).normal(size=(300, 4))
    >>> steps = np.repeat([0, 5], 150)[:, None]
    >>> CommonBreakDetector().to_sktime().fit_predict(pd.DataFrame(noise + steps))
       ilocs
    0    150
    """

    _tags: ClassVar[dict[str, Any]] = {"capability:update": False}
    _default = CommonBreakDetector

    def __init__(self, estimator: CommonBreakDetector | None = None) -> None:
        self.estimator = estimator
        super().__init__()

    def fit_predict(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit, and return the change points, in a column ``ilocs``."""
        return points(self.fit(X, y).estimator_.change_points_)

    def predict_scores(self, X: Any) -> pd.DataFrame:
        """Return -log10 of each change point's p-value, in a column ``scores``."""
        self.check_is_fitted()
        return scores(self._fitted(self._check_X(X)).breaks_["pvalue"])

    def update(self, X: Any, y: Any = None) -> SktimeCommonBreakDetector:
        """Do nothing, since ``predict`` detects anew. To use more rows, pass them all to that."""
        self.check_is_fitted()
        return self

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return settings for sktime's own checks."""
        return [{}, {"estimator": CommonBreakDetector(moment="mean", min_segment_length=10)}]

    def _fit(self, X: pd.DataFrame) -> SktimeCommonBreakDetector:
        self.estimator_ = self._fitted(X)
        return self

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        return points(self._fitted(X).change_points_)

    def _fitted(self, frame: pd.DataFrame) -> CommonBreakDetector:
        detector = self._detector()
        shared = [] if detector.covariates is None else select_columns(frame, detector.covariates)
        if detector.time is not None:
            (time,) = select_columns(frame, [detector.time], "time")
            if time in shared:
                raise ValueError(f"covariates includes the time, {detector.time!r}. Leave it out.")
            shared.append(time)
        if not (responses := [j for j in range(frame.shape[1]) if j not in shared]):
            raise ValueError(
                "covariates and time name every column, so none is left as a response."
            )
        detector.covariates = None
        detector.time = None if detector.time is None else len(shared) - 1
        return detector.fit(as_covariates(frame.iloc[:, shared]), frame.iloc[:, responses])
