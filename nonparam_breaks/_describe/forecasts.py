"""Effects, in the caller's rows and units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nonparam_breaks._describe.cautions import poor_covariates
from nonparam_breaks._describe.wording import listed, printed_labels
from nonparam_breaks._forecast.counterfactual import counterfactual
from nonparam_breaks._input.periods import Periods
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._persistence.index import plain_index
from nonparam_breaks._prepare.fitted_rows import DAY, POSITION, FittedRows, X, Y
from nonparam_breaks._prepare.seen import Seen
from nonparam_breaks._prepare.sentinels import sentinels
from nonparam_breaks._segment.records import Settings, silent
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.stretches import SHORTEST, Stretches
from nonparam_breaks._types import Array, Dependence

# When to warn. All are judgements, which trade a missed warning against a needless one.
_MIN_BASELINE_ROWS = 24  # Two years of months. Fewer cannot show how the series usually moves.
_MAX_PERIOD_RATIO = 2  # To the baseline, which shows no movement much slower than its own length.
_BASELINE_BREAK_ALPHA = 0.01  # So about one stable baseline in a hundred is said to have a break.
_MAX_UNSEEN_SHARE = 0.2  # Of the later rows, with an x that the baseline does not cover.
_MIN_BLAME = 0.25  # A covariate is named if it is uncovered in more than this share of those.

# Judgements about what a baseline supports.
_MIN_ROWS_PER_COVARIATE, _ROWS_PER_COMPONENT = 3, 10
_MAX_GAP_RATIO = 20  # To the baseline. A longer gap counts as so long, which bounds the cost.

_MIN_SHOWN_ROWS = 60  # Of the baseline, in the picture. A judgement: enough to see its usual noise.


def effect_in(
    sample: Sample, periods: Periods, alpha: float, dependence: Dependence
) -> dict[str, Any]:
    """Return the state of an `Effect`."""
    (first, end), (start, stop), rows = periods.baseline, periods.event, table_of(sample)
    rows = rows[~sentinels(rows[:, Y])]
    baseline, later = (rows[slice(*rows[:, POSITION].searchsorted(span))] for span in periods[:2])
    ahead = _rows_between(baseline, later)
    past, future, coded = _with_supported_covariates(baseline, later, list(sample.categories))
    fitted = FittedRows(past, coded, dependence)
    found = counterfactual(fitted, past, future, ahead, dependence)
    total, at = found.totals[-1], later[:, POSITION].astype(np.intp) - start
    expected, margin, differences = np.full((3, stop - start), np.nan)
    differences[at], expected[at] = found.differences, later[:, Y] - found.differences
    margin[at] = stdtrit(total.freedom, 1 - alpha / 2) * found.errors
    cumulative = np.nancumsum(differences)
    band = np.transpose([each.interval(alpha) for each in found.totals])
    shown = max(end - max(stop - end, _MIN_SHOWN_ROWS), first)
    labels = printed_labels(sample.index[[first, end - 1]])
    prefix = "row " * bool(sample.index.equals(pd.RangeIndex(len(sample.y))))
    return {
        "total": (float(cumulative[-1]), *band[:, -1].tolist()),
        "pvalue": total.pvalue,
        "observed": float(later[:, Y].sum()),
        "count": len(later),
        "alpha": alpha,
        "rows": {
            "observed": sample.y[start:stop].copy(),
            "expected": expected,
            "low": expected - margin,
            "high": expected + margin,
            "cumulative": cumulative,
        },
        "index": plain_index(sample.index[start:stop]),
        "band": (ends := at[found.ends - 1], *(band - cumulative[ends])),
        "earlier": {
            "index": plain_index(sample.index[shown:start]),
            "y": sample.y[shown:start].copy(),
        },
        "first_shown": shown,
        "left_out": start - end,
        "name": sample.y_name,
        "prefix": prefix,
        "baseline": prefix + " to ".join(labels),
        "cautions": [
            *periods.doubts,
            *_cautions(sample, fitted, baseline, max(len(later), int(ahead[-1]) + 1), dependence),
            *_uncovered_rows(sample, baseline[:, X:], later[:, X:]),
        ],
    }


def table_of(sample: Sample) -> Array:
    """The complete rows, as `FittedRows` takes them.

    Categories are coded in order of appearance, so that the codes do not depend on later y.
    """
    at, days = sample.complete_rows(), in_days(sample.times, local=True)
    rows = np.empty((len(at), X + sample.x.shape[1]))
    rows[:, POSITION], rows[:, DAY] = at, np.nan if days is None else days[at]
    rows[:, Y], rows[:, X:] = sample.y[at], sample.x[at]
    for j in sample.categories:
        rows[:, X + j] = pd.factorize(rows[:, X + j])[0]
    return rows


def _rows_between(baseline: Array, later: Array) -> Array:
    """From the baseline to each later row. A gap in the dates counts as the rows it would hold."""
    ahead = later[:, POSITION] - baseline[-1, POSITION]
    if (span := np.ptp(baseline[:, DAY])) > 0:
        by_time = (later[:, DAY] - baseline[-1, DAY]) * (len(baseline) - 1) / span
        gaps = (by_time - ahead).clip(0, _MAX_GAP_RATIO * len(baseline))
        ahead += np.maximum.accumulate(gaps)
    return ahead.astype(np.intp) - 1


def _with_supported_covariates(
    baseline: Array, later: Array, coded: list[int]
) -> tuple[Array, Array, list[int]]:
    """Return both tables and their categorical columns, with as many covariates as can be fitted.

    Numbers too many for the baseline would fit its noise. They give way to their leading principal
    components, as in Stock and Watson's (2002) forecasts from many predictors.
    """
    numeric = [X + j for j in range(baseline.shape[1] - X) if j not in coded]
    if len(numeric) * _MIN_ROWS_PER_COVARIATE <= len(baseline):
        return baseline, later, coded
    count = max(len(baseline) // _ROWS_PER_COMPONENT, 1)
    components = make_pipeline(StandardScaler(), PCA(count, svd_solver="full"))
    with np.errstate(invalid="ignore"):  # Constant columns have no share of the variance.
        components.fit(baseline[:, numeric])
    baseline, later = (
        np.column_stack([np.delete(rows, numeric, axis=1), components.transform(rows[:, numeric])])
        for rows in (baseline, later)
    )
    return baseline, later, list(range(len(coded)))


def _cautions(
    sample: Sample, fitted: FittedRows, baseline: Array, horizon: int, dependence: Dependence
) -> list[str]:
    """Return the warnings about a baseline from which so many rows ahead are forecast."""
    n, prepared = len(baseline), fitted.prepared
    first, last = baseline[[0, -1], POSITION].astype(int)
    cautions = poor_covariates(*sample.standardised(first, last + 1), sample)
    if n < _MIN_BASELINE_ROWS or horizon > _MAX_PERIOD_RATIO * n:
        cautions.append(
            f"The baseline is too short, at {n} rows for {horizon} later ones, to show how "
            f"{sample.y_name} usually moves, so the interval may be too narrow. Use a longer "
            "baseline, or a shorter period."
        )
    settings = Settings("scan", "both", _BASELINE_BREAK_ALPHA, SHORTEST, dependence)
    for location, _ in (
        Search(Stretches(prepared.series, settings, prepared.curves)).run(silent).breaks[-1:]
    ):
        (when,) = printed_labels(sample.index[[row := int(baseline[location.position, POSITION])]])
        cautions.append(
            f"The baseline has a break at {when}, so it mixes two relations, and the effect may be "
            f"wrong or its interval too wide. Start it there, with baseline=({row}, {last + 1})."
        )
    return cautions


def _uncovered_rows(sample: Sample, baseline: Array, later: Array) -> list[str]:
    """Return a warning if the baseline's covariates cannot speak for some of the later rows.

    Rows just outside its values matter only if they are many. Any row matters whose category is
    new, or whose value is further from the baseline's range than that range is wide.
    """
    coded = list(sample.categories)
    unseen = ~Seen(baseline, coded).by_column(later)
    if unseen.any(axis=0).mean() <= _MAX_UNSEEN_SHARE:
        low, high = baseline.min(axis=0), baseline.max(axis=0)
        is_far = np.maximum(low - later, later - high) > high - low
        is_far[:, coded] = True
        unseen &= is_far.T
    if not (count := int(unseen.any(axis=0).sum())):
        return []
    blamed = np.flatnonzero(unseen.sum(axis=1) > _MIN_BLAME * count)
    names = np.take(sample.x_names, blamed).tolist()
    return [
        f"The baseline does not cover the values of {listed(names) or 'X'} in {count:,} of the "
        f"{len(later):,} later rows. The curve is carried on there in a straight line, which may "
        "be wrong. Use a baseline that covers them, or leave that covariate out."
    ]
