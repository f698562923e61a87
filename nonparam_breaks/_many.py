"""Many series in one long table, with false-discovery control across them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from scipy.stats import false_discovery_control
from sklearn.base import clone
from tqdm.auto import tqdm

from nonparam_breaks._estimator import ConditionalMomentBreakDetector
from nonparam_breaks._fit import run_fit
from nonparam_breaks._input.columns import select_columns
from nonparam_breaks._input.parameters import check_detector
from nonparam_breaks._input.sample import read_sample
from nonparam_breaks._results.findings import no_breaks
from nonparam_breaks._results.tables import breaks_table


class ManySeriesResult(NamedTuple):
    """What `detect_many` found.

    Attributes
    ----------
    breaks : DataFrame
        The group column, then the columns of ``breaks_``, for the significant series.
        Positions count rows within a series.
    series : DataFrame
        A row a series: the group column, ``rows``, ``pvalue``, ``adjusted_pvalue``,
        ``significant``, ``n_breaks``, and the text of any ``warning`` or ``error``.
        A series that failed or was too short has no p-value.
    """

    breaks: pd.DataFrame
    series: pd.DataFrame


class _Outcome(NamedTuple):
    pvalue: float
    breaks: pd.DataFrame | None = None
    warning: str | None = None
    error: str | None = None


def detect_many(
    data: pd.DataFrame,
    *,
    group: str,
    response: str,
    time: str | None = None,
    detector: ConditionalMomentBreakDetector | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ManySeriesResult:
    """Find the breaks in each series of a long table.

    The detector's `alpha` is the false-discovery rate: the expected share, among the
    series reported, of those with no break (Benjamini and Hochberg's procedure).

    Parameters
    ----------
    data : pandas DataFrame
        The series may be interleaved, but each must be in time order.
    group : str
        The column that says which series a row belongs to.
    response : str
        The column that is y.
    time : str, optional
        The column that dates the rows; by default the index.
    detector : ConditionalMomentBreakDetector, optional
        The settings. Its `covariates` choose among the remaining columns.
    n_jobs : int, optional
        The number of joblib workers.
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from nonparam_breaks import detect_many
    >>> x, noise = np.random.default_rng(2).normal(size=(2, 600))
    >>> data = pd.DataFrame({"shop": np.repeat(["a", "b"], 300), "x": x, "y": x + noise})
    >>> data.loc[500:, "y"] += 8
    >>> detect_many(data, group="shop", response="y").breaks[["shop", "position"]]
      shop  position
    0    b       200
    """
    detector = ConditionalMomentBreakDetector() if detector is None else clone(detector)
    check_detector(detector.get_params())
    roles = {"group": group, "response": response, **({} if time is None else {"time": time})}
    _check_roles(data, roles)
    others = data.drop(columns=list(roles.values()))
    X = others.iloc[:, select_columns(others, detector.covariates)]
    if X.shape[1] == 0:  # A constant covariate: plain changes in level or spread.
        X = X.assign(constant=0.0)
    index = data.index if time is None else pd.Index(data[time])
    X, y = X.set_axis(index), data[response].set_axis(index)
    parameters = {**detector.get_params(), "verbose": False}

    codes, keys = pd.factorize(data[group], use_na_sentinel=False)
    sizes = np.bincount(codes)
    members = np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1])
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    jobs = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(
        delayed(_detect_one)(parameters, X.iloc[rows], y.iloc[rows]) for rows in members
    )
    outcomes = list(tqdm(jobs, desc="Series", total=len(members), disable=not verbose))

    series = _series_table(outcomes, sizes, detector.alpha)
    found = [outcomes[k].breaks for k in np.flatnonzero(series["significant"])]
    breaks = pd.concat(found, ignore_index=True) if found else breaks_table(no_breaks(), index)
    if group in {*series, *breaks}:
        raise ValueError(f"group={group!r} is also a column of the result. Rename it in data.")
    breaks.insert(0, group, keys.repeat(series["n_breaks"].to_numpy()))
    series.insert(0, group, keys)
    return ManySeriesResult(breaks, series)


def _check_roles(data: Any, roles: dict[str, str]) -> None:
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not {type(data)}. Try data.to_pandas().")
    if len(data) == 0:
        raise ValueError("data has no rows. Pass at least one series.")
    for role, name in roles.items():
        if list(data.columns).count(name) != 1:
            raise ValueError(f"{role}={name!r} must name one of the columns {list(data.columns)}.")
    if len(set(roles.values())) < len(roles):
        raise ValueError(f"group, response and time must be different columns; got {roles}.")


def _detect_one(parameters: dict[str, Any], X: pd.DataFrame, y: pd.Series) -> _Outcome:
    try:
        findings = run_fit(read_sample(X, y, None, parameters["nan_policy"]), parameters)
    except Exception as error:  # Whatever is wrong with one series, the others still count.
        return _Outcome(np.nan, error=f"{type(error).__name__}: {error}")
    pvalue = findings.pvalue if len(findings.tests["pvalue"]) else np.nan
    return _Outcome(
        pvalue, breaks_table(findings.breaks, X.index), " ".join(findings.cautions) or None
    )


def _series_table(outcomes: list[_Outcome], sizes: Any, alpha: float) -> pd.DataFrame:
    pvalue = np.array([outcome.pvalue for outcome in outcomes])
    adjusted, tested = pvalue.copy(), ~np.isnan(pvalue)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalue[tested])
    counts = [0 if outcome.breaks is None else len(outcome.breaks) for outcome in outcomes]
    return pd.DataFrame(
        {
            "rows": sizes,
            "pvalue": pvalue,
            "adjusted_pvalue": adjusted,
            "significant": adjusted <= alpha,
            "n_breaks": np.where(adjusted <= alpha, counts, 0),
            "warning": pd.array([outcome.warning for outcome in outcomes], dtype="string"),
            "error": pd.array([outcome.error for outcome in outcomes], dtype="string"),
        }
    )
