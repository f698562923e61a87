"""What the sktime adapters of the detector and of the monitor share."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sktime.detection.base import BaseDetector
from sktime.utils.deep_equals import deep_equals

from nonparam_breaks._describe.labelling import positional_labels
from nonparam_breaks._input.response_column import as_frame
from nonparam_breaks._results.warning import ReliabilityWarning
from nonparam_breaks._types import Array

_Self = TypeVar("_Self", bound="Adapter")


class Adapter(BaseDetector):
    """Its settings are those of an `estimator`, or else of the `_default` one."""

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "nonparam_breaks developers",
        "maintainers": "nonparam_breaks developers",
        "task": "change_point_detection",
        "learning_type": "unsupervised",
        "capability:multivariate": True,
        "capability:update": True,
        "fit_is_empty": False,
    }

    _default: ClassVar[Any]
    estimator: Any

    def __init__(self) -> None:
        super().__init__()
        omits = getattr(self.estimator, "nan_policy", None) == "omit"
        self.set_tags(**{"capability:missing_values": omits})

    def fit(self: _Self, X: Any, y: Any = None) -> _Self:
        """Fit `estimator_`. As in all of sktime, `y` is known events and not the response."""
        warn_of_a_response(X, y)
        super().fit(X)
        del self._X, self._y  # `estimator_` holds the rows, in a form that stores well.
        return self

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters. Those of the default detector are nested like any other's."""
        nested = self._detector().get_params() if deep and self.estimator is None else {}
        return super().get_params(deep) | {f"estimator__{k}": v for k, v in nested.items()}

    def set_params(self: _Self, **params: Any) -> _Self:
        """Set the parameters, as in ``set_params(estimator__bandwidth=0.5)``."""
        if params.get("estimator", self.estimator) is None:
            defaults = {f"estimator__{k}": v for k, v in self._detector().get_params().items()}
            params = {k: v for k, v in params.items() if k not in defaults or v is not defaults[k]}
            if any(name.startswith("estimator__") for name in params):
                params["estimator"] = self._default()
        return super().set_params(**params).reset()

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
        return self._labels(self.predict(X), X)

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit, then transform."""
        return self._labels(self.fit_predict(X, y), X)

    def __eq__(self, other: object) -> bool:
        """By their settings. scikit-learn's estimators are equal only to themselves."""
        if not isinstance(other, type(self)):
            return False
        mine, theirs = ({**each.get_params(), "estimator": None} for each in (self, other))
        return bool(deep_equals(mine, theirs))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Versions of sktime differ in where they record that a detector is fitted."""
        self.__dict__.update(state)
        self._is_fitted = bool(state.get("_is_fitted")) or state.get("_state") == "fitted"
        if not self._is_fitted:  # Setting that flag may have put "new" in place of "pretrained".
            self._state = state.get("_state", "new")

    def _check_X(self, X: Any) -> pd.DataFrame:
        """sktime's check refuses lists and text columns, and its errors give no remedy."""
        return as_frame(X)

    def _labels(self, found: pd.DataFrame, X: Any) -> pd.DataFrame:
        labels = positional_labels(found["ilocs"].to_numpy(), len(X))
        return pd.DataFrame({"labels": labels}, index=self._check_X(X).index)

    def _detector(self) -> Any:
        return self._default() if self.estimator is None else clone(self.estimator)


def as_covariates(X: pd.DataFrame) -> pd.DataFrame | None:
    """As an estimator takes them: None if there are none, and without mixed kinds of name."""
    if len({type(name) for name in X.columns}) > 1:  # scikit-learn refuses those.
        X = X.rename(columns=str)
    return X if X.shape[1] else None


def points(positions: Array) -> pd.DataFrame:
    return pd.DataFrame({"ilocs": np.array(positions, dtype=np.int64)})


def scores(pvalues: Any) -> pd.DataFrame:
    """-log10 of each p-value, which stays finite where that has underflowed."""
    return pd.DataFrame({"scores": -np.log10(np.maximum(pvalues, 1e-300))})


def warn_of_a_response(X: Any, y: Any) -> None:
    if y is not None and "ilocs" not in getattr(y, "columns", ()) and len(y) == len(X):
        warnings.warn(
            "In sktime y means known events, and it is ignored. To condition a response on X, "
            "make it a column of X and name it: to_sktime(response='name').",
            ReliabilityWarning,
            stacklevel=3,
        )
