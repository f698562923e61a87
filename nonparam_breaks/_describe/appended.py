"""The columns "level" and "mean" that `transform` adds, in the caller's rows and units."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.forecasts import table_of
from nonparam_breaks._describe.labelling import Rows, place_rows, times_of
from nonparam_breaks._forecast.level import Level, level_of
from nonparam_breaks._forecast.mean_column import BLOCKS, MeanColumn, Predictors
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_numeric_times, in_days
from nonparam_breaks._prepare.cycles import Clock, Cycle
from nonparam_breaks._prepare.fitted_rows import FittedRows
from nonparam_breaks._prepare.sentinels import sentinels
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array

# How far ahead later rows are taken to be if they have no time, as a share of the training rows. A
# judgement: nearer trusts the last level more, and further falls back on the long-run one.
_DEFAULT_HORIZON = 0.03


class PlacedRows(NamedTuple):
    """Rows with their place in time.

    Attributes
    ----------
    x : ndarray of shape (n_rows, n_covariates)
        Their covariates, in the caller's units.
    positions : ndarray of shape (n_rows,)
        The training row at or before each, or the number of training rows for a later one.
    times : Index, optional
        Their times, if they and the training rows have some.
    labels : Index, optional
        Their index.
    """

    x: Array
    positions: Array
    times: pd.Index | None
    labels: pd.Index | None = None


def training_rows(sample: Sample) -> PlacedRows:
    """Return the rows of a fit, each in its own place."""
    return PlacedRows(sample.x, np.arange(len(sample.y)), sample.times)


def placed(findings: Findings, rows: Rows, name: str) -> tuple[PlacedRows, bool]:
    """Return the rows with their places, and whether a column's values are then unambiguous."""
    sample, level = findings.sample, findings.level
    is_flat = name == "level" and level and not (level.values.any() or level.forecast.any())
    positions, sure = place_rows(sample, rows, before=0 if is_flat else len(sample.y))
    return PlacedRows(rows.x, positions, times_of(sample, rows), rows.labels), sure


def with_models(findings: Findings, names: tuple[str, ...]) -> Findings:
    """Return the findings with whatever the columns of these names need and they lack."""
    lacks_mean = "mean" in names and findings.mean_column is None
    if not (lacks_mean or ("level" in names and findings.level is None)):
        return findings
    table = table_of(findings.sample)
    fitted = FittedRows(table, list(findings.sample.categories), "auto")
    level = findings.level or level_of(fitted, table, findings.breaks["position"])
    if not lacks_mean:
        return replace(findings, level=level)
    cycles = [Cycle(each.period, each.slots) for each in fitted.prepared.derived.cycles]
    return replace(findings, level=level, mean_column=_fit_mean_column(findings, level, cycles))


def column_values(findings: Findings, rows: PlacedRows, name: str) -> Array:
    """Return the column "level" or "mean" for these rows, from findings `with_models`."""
    sample, level, column = findings.sample, findings.level, findings.mean_column
    assert level is not None
    ahead = _rows_ahead(sample, rows.times, _DEFAULT_HORIZON * len(sample.y))
    values = np.where(rows.positions < len(sample.y), level.at(rows.positions), level.ahead(ahead))
    if name == "level":
        return values
    assert column is not None
    centre, scale = sample.y_units
    values += centre + scale * column.at(_predictors(sample, rows, column.cycles), rows.positions)
    is_binary = np.isin(sample.y[sample.complete_rows()], (0, 1)).all()
    return values.clip(0, 1) if is_binary else values


def _fit_mean_column(findings: Findings, level: Level, cycles: list[Cycle]) -> MeanColumn:
    """Cross-fit the curves of y less its level, on the complete rows that are no sentinels."""
    sample, n = findings.sample, len(findings.sample.y)
    positions, y = sample.complete_rows(), sample.standardised()[1]
    if (is_measured := ~sentinels(y)).mean() > 0.5:
        positions, y = positions[is_measured], y[is_measured]
    starts = positions[np.arange(BLOCKS) * len(positions) // BLOCKS]
    if sample.times is not None:  # Rows that share a time stay in one fold.
        times = np.maximum.accumulate(as_numeric_times(sample.times))
        starts = times.searchsorted(times[starts])
    column = MeanColumn(np.union1d(starts, [n]), _shape_changes(findings), cycles, [])
    predictors = _predictors(sample, training_rows(sample), cycles).at(positions)
    target = cap_gross_outliers(y - level.at(positions) / sample.y_units[1])
    return column.fitted(predictors, target, positions, findings.smoothing)


def _shape_changes(findings: Findings) -> Array:
    """Return the positions of the breaks at which the mean changed along some covariate."""
    parts, breaks = findings.attribution, findings.breaks
    if not len(parts["position"]):  # As in what the earliest releases stored.
        return breaks["position"][breaks["moment"] != "variance"]
    return np.unique(parts["position"][(parts["moment"] == "mean") & pd.notna(parts["covariate"])])


def _predictors(sample: Sample, rows: PlacedRows, cycles: list[Cycle]) -> Predictors:
    """Return the numbers and the codes of some rows. A missing number stands at its median."""
    coded = list(sample.categories)
    numbers = np.nan_to_num(np.delete(sample.standardise(rows.x), coded, axis=1))
    codes = [np.nan_to_num(rows.x[:, j], nan=-1) for j in coded]
    codes += [_phases(sample, rows, cycle) for cycle in cycles]
    return Predictors(numbers, np.reshape(codes, (len(codes), len(numbers))).T.astype(np.intp))


def _phases(sample: Sample, rows: PlacedRows, cycle: Cycle) -> Array:
    """Return each row's phase in a cycle, or -1 for a later row whose time is unknown."""
    last, is_later = len(sample.y) - 1, rows.positions == len(sample.y)
    positions, times, labels = rows.positions.clip(0, last), rows.times, rows.labels
    is_known: Array | bool = True
    if times is not None:
        ahead = _rows_ahead(sample, times, 0.0)
    elif sample.times is None and labels is not None and labels.dtype.kind == "i":
        ahead = labels.to_numpy() - (sample.index[-1] if sample.index.dtype.kind == "i" else np.inf)
        is_known = ~is_later | (ahead > 0)
    else:
        ahead, is_known = 0.0, ~is_later
        times = None if sample.times is None else sample.times[positions]
    counted = positions + np.rint(np.where(is_later & is_known, ahead, 0)).astype(np.intp)
    return np.where(is_known, cycle.phase(Clock(counted, in_days(times, local=True))), -1)


def _rows_ahead(sample: Sample, times: pd.Index | None, default: float) -> Array | float:
    """Return how many rows each time is after the last training row, or else the default."""
    if sample.times is None or times is None or not np.ptp(old := as_numeric_times(sample.times)):
        return default
    return (as_numeric_times(times) - old[-1]) * (len(old) - 1) / np.ptp(old)
