"""The monitor as a scikit-learn estimator. Pickles name this module and class: neither may move."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from nonparam_breaks._describe.cautions import warn
from nonparam_breaks._describe.storage import FORMAT_VERSION, check_version
from nonparam_breaks._describe.stored_index import plain_value
from nonparam_breaks._input.columns import as_table, doubts_about_positions, read_response
from nonparam_breaks._input.parameters import check_detector
from nonparam_breaks._monitor.record import Record
from nonparam_breaks._monitor.start import empty_record, learn_history
from nonparam_breaks._monitor.summary import summary_of
from nonparam_breaks._results.report import Summary
from nonparam_breaks._types import Dependence, Moment

if TYPE_CHECKING:
    from nonparam_breaks._monitor.sktime import SktimeBreakMonitor


class BreakMonitor(BaseEstimator):
    """Raise an alarm when the relation between y and X has just changed.

    It learns the mean and the spread of y given X, and how the series usually wanders. Each new
    row is judged by earlier rows alone. After an alarm it learns the new regime, which takes 40
    rows, and then watches again.

    Parameters
    ----------
    run_length : int or duration, default=10_000
        The least mean number of rows between false alarms or, for dated rows, the least mean time,
        such as "3650D". A longer one makes each true alarm a little later.
    moment : {"both", "mean", "variance"}, default="both"
        The curve to watch. A change in the other starts a new regime with no alarm.
    min_change : float, default=0.0
        The smallest change worth an alarm: the root mean square change of the curves, in units of
        y. The monitor waits until it is fairly sure that a change is so large.
    dependence : {"auto", "short", "none"}, default="auto"
        What it takes for noise, as for `ConditionalMomentBreakDetector`. With "short", slow
        drift raises alarms too.
    covariates : list of str or int, optional
        Names or positions of the columns to condition on; by default all.
    time : str or int, optional
        The column of X that dates the rows. By default the index of X or y dates them, if it can.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with rows that have a missing or infinite value. Positions count them too.

    Attributes
    ----------
    alarms_ : DataFrame
        A row an alarm: the ``position`` and ``time`` of the row that raised it; ``start`` and
        ``start_time``, where the change probably began; its ``moment``; and ``mean_change`` and
        ``sd_change``, rough sizes in units of y. Positions count from the first row of history.
    evidence_ : float
        The present statistic as a share of its threshold. An alarm comes at 1. It is 0 while the
        monitor learns a new regime.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if they are all strings.

    Warns
    -----
    ReliabilityWarning
        If the history, or its last segment, is too short to learn from.

    Examples
    --------
    >>> import numpy as np
    >>> from nonparam_breaks import BreakMonitor
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 800))
    >>> X, y = x.reshape(-1, 1), np.sin(x) + 0.2 * noise + (np.arange(800) >= 700)
    >>> monitor = BreakMonitor().fit(X[:500], y[:500])
    >>> monitor.partial_fit(X[500:], y[500:]).alarms_[["start", "moment"]]
       start moment
    0    700   mean
    """

    def __init__(
        self,
        *,
        run_length: float | str | datetime.timedelta = 10_000,
        moment: Moment = "both",
        min_change: float = 0.0,
        dependence: Dependence = "auto",
        covariates: Sequence[str | int] | None = None,
        time: str | int | None = None,
        nan_policy: Literal["raise", "omit"] = "raise",
    ) -> None:
        self.run_length = run_length
        self.moment = moment
        self.min_change = min_change
        self.dependence = dependence
        self.covariates = covariates
        self.time = time
        self.nan_policy = nan_policy

    def fit(self, X: Any, y: Any) -> BreakMonitor:
        """Start again, and learn from this history or, if it has breaks, from its last segment.

        `X` is an array, a frame or None. The history raises no alarm.
        """
        return self._start(X, y, history=True)

    def partial_fit(self, X: Any, y: Any) -> BreakMonitor:
        """Watch one more row or many, and add any alarms to `alarms_`.

        Before any `fit`, the first 100 rows are the history, however they are batched. A bad batch
        is an error, and leaves the monitor as it was. Parameters take effect at the next `fit`.
        """
        y = np.reshape(y, 1) if np.isscalar(y) else y
        if not hasattr(self, "_record"):
            return self._start(X, y, history=False)
        record = self._record
        alarms = len(record.alarms)
        record.add(record.reader.read(self._table(X, y), y))
        self.evidence_ = record.stream.evidence
        if len(record.alarms) > alarms:
            self.alarms_ = record.alarms_table()
        return self

    def summary(self) -> Summary:
        """Return a report of the alarms and of the present state."""
        check_is_fitted(self)
        return summary_of(self._record)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the latest rows with their alarms, and return the display, which has ``ax_``."""
        from nonparam_breaks.plots._monitor import MonitorDisplay

        check_is_fitted(self)
        return MonitorDisplay(self._record).plot(ax)

    def to_sktime(self, response: str | int | None = None) -> SktimeBreakMonitor:
        """Return an unfitted copy as an sktime detector, whose ``update_predict`` gives new alarms.

        `response` is the name or position of y, where the series has several columns.
        """
        from nonparam_breaks._monitor.sktime import SktimeBreakMonitor

        return SktimeBreakMonitor(clone(self), response=response)

    def _start(self, X: Any, y: Any, history: bool) -> BreakMonitor:
        check_detector(parameters := self.get_params())
        record, sample = empty_record(table := None if X is None else as_table(X), y, parameters)
        table = np.empty((len(sample.y), 0)) if X is None else table
        record.add(record.reader.read(table, y), history)
        record.cautions = sample.doubts + (learn_history(record, sample) if history else [])
        validate_data(self, table, skip_check_array=True)
        self._publish(record)
        doubts = doubts_about_positions(X, covariates=self.covariates, time=self.time)
        warn(record.cautions + doubts, stacklevel=3)
        return self

    def _publish(self, record: Record) -> None:
        self._record = record
        self.alarms_, self.evidence_ = record.alarms_table(), record.stream.evidence

    def _table(self, X: Any, y: Any) -> Any:
        if (X is None) != (self.n_features_in_ == 0):
            raise ValueError(
                "X is None, but this monitor was fitted with an X. Pass its columns."
                if X is None
                else "This monitor was fitted with X=None, so X must be None. y may have dates."
            )
        if X is None:
            return np.empty((len(read_response(y, None)[0]), 0))
        table, names = as_table(X), getattr(self, "feature_names_in_", ())
        # scikit-learn's check takes longer than a row does, so it is left to word the error.
        if table.shape[1] != self.n_features_in_ or [*getattr(table, "columns", ())] != [*names]:
            validate_data(self, table, skip_check_array=True, reset=False)
        return table

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        derived = ("alarms_", "evidence_")
        state = {name: plain_value(v) for name, v in vars(self).items() if name not in derived}
        if "_record" in state:
            state["_record"] = self._record.to_plain()
        return {**state, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_version(state.pop("_format_version"))
        self.__dict__.update(vars(BreakMonitor()), **state)
        if "_record" in state:
            self._publish(Record.from_plain(state["_record"]))
