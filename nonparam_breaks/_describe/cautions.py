"""Reasons not to trust an answer."""

from __future__ import annotations

import warnings
from functools import partial
from itertools import pairwise

import numpy as np

from nonparam_breaks._describe.walks import walk_correlation
from nonparam_breaks._describe.wording import printed_labels
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._results.warning import ReliabilityWarning
from nonparam_breaks._segment.records import Settings
from nonparam_breaks._segment.regimes import Regimes
from nonparam_breaks._smoothing.ranks import quantile_cells
from nonparam_breaks._types import Array

# The thresholds are judgements, which trade a missed warning against a needless one.
_MIN_OVERLAP = 0.15  # At this share of the information, standard errors are 2.6 times as large.
_MIN_ROWS_PER_TERM = 4  # With fewer, a linear fit alone takes up over a quarter of the noise.
_COPY_TOLERANCE = 1e-5  # Of standardised values; wide enough for a copy in float32.
_COPY_FIRST_ROWS = 100  # Compared first, to dismiss most columns cheaply.

# The grid on which overlap is measured. Judgements: a finer one costs more, and has emptier cells.
_MAX_ROWS = 50_000
_MAX_TIME_BLOCKS, _MAX_CELLS, _ROWS_PER_CELL = 200, 32, 8
_END_TRIM = 10  # One block in this many is no split at each end, where a side has few rows.


def warn(cautions: list[str], stacklevel: int = 2) -> None:
    """`stacklevel` is as for the caller's own `warnings.warn`."""
    for caution in cautions:
        warnings.warn(caution, ReliabilityWarning, stacklevel=stacklevel + 1)


def about(
    sample: Sample, regimes: Regimes, edges: list[int], settings: Settings, tested: bool
) -> list[str]:
    x, y = regimes.x[:, : len(sample.columns)], regimes.y
    if not tested:
        return [too_short(len(y), settings)]
    notes = poor_covariates(x, y, sample) + poor_overlap(
        x, sample.x_names, settings.method == "scan"
    )
    if regimes.sentinels.any():
        value = sample.y[sample.complete_rows()[regimes.sentinels.argmax()]]
        notes.append(
            f"{sample.y_name} is exactly {value:g} in {regimes.sentinels.sum()} scattered rows, "
            "far from its other values, so those are left out of the fit. If it "
            'marks missing data, replace it with NaN and set nan_policy="omit".'
        )
    if settings.method == "cpfind" or settings.dependence != "auto":
        centres = [regimes.curves(a, b).centre(regimes.x[a:b]) for a, b in pairwise(edges)]
        residual = y - np.concatenate(centres)
        if rho := walk_correlation(regimes.x, y, residual, edges, regimes.smoothing):
            notes.append(_walk_warning(rho))
    return notes


def step_nearby(sample: Sample, known: int, step: int) -> str:
    named, found = printed_labels(sample.index[[known, step]])
    rows = f"{abs(step - known)} row{'s' * int(abs(step - known) > 1)}"
    return (
        f"The known break at {named} is {rows} {'before' if known < step else 'after'} a large "
        f"step at {found}, so its jump and p-value may be that step's, or miss it. Check the date; "
        f"to test the step's own, pass {step} in known_breaks."
    )


def poor_covariates(x: Array, y: Array, sample: Sample) -> list[str]:
    for column, name in zip(x.T, sample.x_names, strict=True):
        if _is_copy(column, y):
            return [
                f"The covariate {name!r} is y itself, perhaps in other units, so it explains every "
                "change and no break can show. Leave it out of X; for a single series, call "
                "fit(None, y)."
            ]
    terms = np.count_nonzero(np.ptp(x, axis=0))
    terms += sum(max(len(labels) - 2, 0) for labels in sample.categories.values())
    if terms * _MIN_ROWS_PER_TERM <= len(y):
        return []
    return [
        f"There are too many columns for the rows: {terms}, counting each category, for {len(y)} "
        "rows. They can explain away a break. Choose the few that matter with covariates=, or "
        "reduce them first, say by PCA."
    ]


def _is_copy(column: Array, y: Array) -> bool:
    """Whether a standardised column is y, or minus y."""
    close = partial(np.allclose, rtol=_COPY_TOLERANCE, atol=_COPY_TOLERANCE)
    first = slice(_COPY_FIRST_ROWS)
    starts_alike = any(close(sign * column[first], y[first]) for sign in (1, -1))
    return bool(starts_alike and np.ptp(y) and close(abs(column), abs(y)))


def too_short(rows: int, settings: Settings) -> str:
    lower = ", or lower min_segment_length" if rows >= settings.fewest_rows else ""
    return (
        f"The series is too short to test: it has {rows} usable rows and needs at least "
        f"{settings.rows_needed}. No break is reported. Pass more rows{lower}."
    )


def _walk_warning(rho: float) -> str:
    return (
        f"The residuals are close to a random walk (lag-1 autocorrelation {rho:.2f}), which these "
        "settings take for a run of breaks, so the breaks and p-values are unreliable. "
        "Difference the series (y.diff(), or returns for prices), or use the default method "
        "and dependence, which allow for it."
    )


def poor_overlap(x: Array, names: list[str], with_mixed_model: bool = False) -> list[str]:
    """Name a covariate whose values before and after some time have little in common.

    A method `with_mixed_model` still finds a jump there, so its warning says what it cannot see.
    """
    x = x[:: -(-len(x) // _MAX_ROWS)]
    for column, name in zip(x.T, names, strict=True):
        if (share := _least_overlap(column)) >= _MIN_OVERLAP:
            continue
        lead = f"There is too little overlap in {name!r} between earlier and later rows to "
        if with_mixed_model:
            return [
                f"{lead}tell every break from a bend in the curve. A jump in the level or a clear "
                "change of slope is still found, and the p-values and intervals allow for this. "
                "But a kink with no jump, or a change of shape, can pass for a bend. To see those "
                "too, difference or detrend that covariate."
            ]
        return [
            f"{lead}compare the periods ({share:.0%} of the usual information), so a break there "
            "can be missed or misplaced. Difference or detrend that covariate, or leave it "
            "out with covariates=."
        ]
    return []


def _least_overlap(column: Array) -> float:
    """The least, over splits in time, of the information for comparing the sides at equal x.

    That is the sum over cells of x of n1 * n2 / (n1 + n2), as a share of its value for one cell.
    """
    n = len(column)
    cells, blocks = min(max(n // _ROWS_PER_CELL, 2), _MAX_CELLS), min(n, _MAX_TIME_BLOCKS)
    index = np.arange(n) * blocks // n * cells + quantile_cells(column, cells)
    running = np.bincount(index, minlength=blocks * cells).reshape(blocks, cells).cumsum(axis=0)
    before, total = running[blocks // _END_TRIM : -blocks // _END_TRIM], running[-1]
    within = (before * (total - before) / np.maximum(total, 1)).sum(axis=1)
    rows = before.sum(axis=1)
    return float((within * n / (rows * (n - rows))).min())
