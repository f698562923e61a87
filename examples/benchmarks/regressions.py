"""Short regressions on drifting covariates, beside the sup-F test of Andrews (1993)."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from designs import print_table, repeat
from scipy.signal import lfilter

from nonparam_breaks import ConditionalMomentBreakDetector, ReliabilityWarning

ROWS, RUNS, TRIMMED = 120, 100, 0.15
STANDARD_ERRORS = 8  # The size of a change, to someone who knows its date and its form.
COVARIATES = {
    "independent": lambda rng: rng.normal(size=(ROWS, 2)),
    "random walks": lambda rng: rng.normal(size=(ROWS, 2)).cumsum(axis=0),
    "growing": lambda rng: rng.normal(1, 1, size=(ROWS, 2)).cumsum(axis=0),
}
MODELS = {"a line, white noise": (0, 0), "a line, AR(0.5)": (0, 0.5), "a bend, white noise": (1, 0)}


def residuals(design, y):
    return y - design @ np.linalg.lstsq(design, y, rcond=None)[0]


def sup_f(X, y):
    """Return the largest likelihood ratio for a change in all the coefficients, and its row."""
    design, edge = np.column_stack([np.ones(ROWS), X]), int(TRIMMED * ROWS)

    def squares(rows):
        return np.square(residuals(design[rows], y[rows])).sum()

    split = [squares(slice(at)) + squares(slice(at, None)) for at in range(edge, ROWS - edge + 1)]
    return np.log(squares(slice(None)) / min(split)), edge + int(np.argmin(split))


@cache
def critical_value():
    """Return the 5% point of sup-F, simulated in white noise."""
    draws = np.random.default_rng(0).normal(size=(2000, ROWS, 3))
    return np.quantile([sup_f(each[:, 1:], each[:, 0])[0] for each in draws], 0.95)


def regression(rng, covariates, model, change):
    X, (bend, rho) = COVARIATES[covariates](rng), MODELS[model]
    X, at = (X - X.mean(axis=0)) / X.std(axis=0), int(rng.integers(0.3 * ROWS, 0.7 * ROWS))
    curve = X @ [3, -2] + bend * np.hypot(1, 2 * X[:, 0])
    y = curve + lfilter([1], [1, -rho], rng.normal(size=ROWS))
    if change == "none":
        return X, y, at
    moved = (np.arange(ROWS) >= at) * (1 if change == "level" else X[:, 0])
    whitened = lfilter([1, -rho], [1], np.column_stack([np.ones(ROWS), X, curve, moved]), axis=0)
    size = STANDARD_ERRORS / np.linalg.norm(residuals(whitened[:, :-1], whitened[:, -1]))
    return X, y + size * moved, at


def rates(covariates, model, change):
    """Return the share of series with a break: anywhere, or within six rows of the change."""
    threshold = critical_value()

    def once(rng):
        X, y, at = regression(rng, covariates, model, change)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            ours = ConditionalMomentBreakDetector().fit(X, y).change_points_
        statistic, row = sup_f(X, y)
        reach = ROWS if change == "none" else 6
        return any(abs(ours - at) <= reach), statistic > threshold and abs(row - at) <= reach

    ours, theirs = np.mean(repeat(f"{covariates}, {model}, {change}", once, RUNS), axis=0)
    return f"{ours:.2f} / {theirs:.2f}"


if __name__ == "__main__":
    columns = {"false alarms": "none", "level found": "level", "slope found": "slope"}
    table = {
        f"{model}; {covariates}": {name: rates(covariates, model, c) for name, c in columns.items()}
        for model, covariates in product(MODELS, COVARIATES)
    }
    print_table(pd.DataFrame(table).T.rename_axis("Ours / sup-F"))
