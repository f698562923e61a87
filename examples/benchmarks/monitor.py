"""Delay against false alarms: the monitor, river's detectors, Focus, and a CUSUM that knows more.

Needs the benchmarks extra. Every stream has 500 rows of history. The peers get the standardised
residuals from a spline fitted to those. The CUSUM gets the true curve and the true change.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from changepoint_online import Focus, Gaussian
from designs import print_table
from joblib import Parallel, delayed
from river.drift import ADWIN, PageHinkley
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from nonparam_breaks import BreakMonitor

HISTORY, CHANGE, LONGEST = 500, 600, 400
STABLE = {
    "white": {},
    "x shifts": {"shift": 1.5},
    "AR(0.5)": {"rho": 0.5},
    "wander": {"wander": 0.5},
}
CHANGED = {
    "0.5 sd": {"step": 0.5},
    "1 sd": {"step": 1},
    "3 sd": {"step": 3},
    "slope": {"slope": 1},
    "spread": {"scale": 2},
}


def stream(rng, n, step=0, slope=0, scale=1, shift=0, rho=0, wander=0):
    """x, y, and each row's log likelihood ratio for the change: a step of 1 if there is none."""

    def autoregressive(rho):
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(n + 300))[300:]

    late = np.arange(n) >= CHANGE
    x = rng.standard_normal(n) + shift * late
    rest = late * (step + slope * x) + scale**late * autoregressive(rho)
    rest += wander * autoregressive(0.98)
    mean = step + slope * x if (step, slope, scale) != (0, 0, 1) else 1
    return x[:, None], 2 * np.sin(x) + rest, norm.logpdf(rest, mean, scale) - norm.logpdf(rest)


def ours(run_length, X, y, *_):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        monitor = BreakMonitor(run_length=run_length).fit(X[:HISTORY], y[:HISTORY])
    return min(monitor.partial_fit(X[HISTORY:], y[HISTORY:]).alarms_["position"], default=len(y))


def first_alarm(values, update):
    """A detector also sees the history, where its alarms do not count."""
    alarms = (row for row, value in enumerate(values) if update(value) and row >= HISTORY)
    return next(alarms, len(values))


def river(detector, residuals):
    return first_alarm(residuals, lambda z: detector.update(z) or detector.drift_detected)


def focus(threshold, X, y, residuals, ratios):
    detector = Focus(Gaussian())
    return first_alarm(residuals, lambda z: detector.update(z) or detector.statistic() > threshold)


def cusum(threshold, X, y, residuals, ratios):
    totals = np.append(0, ratios[HISTORY:].cumsum())
    crossed = np.flatnonzero(totals - np.minimum.accumulate(totals) > threshold)
    return HISTORY + crossed[0] - 1 if len(crossed) else len(y)


DETECTORS = {
    "nonparam_breaks, run_length={:,}": (ours, (1_000, 10_000, 100_000)),
    "ADWIN, delta={}": (lambda k, X, y, z, _: river(ADWIN(delta=k), z), (0.002, 1e-5, 1e-9)),
    "PageHinkley, threshold={}": (
        lambda k, X, y, z, _: river(PageHinkley(threshold=k), z),
        (50, 100),
    ),
    "Focus, threshold={}": (focus, (8, 11, 20)),
    "CUSUM that knows, threshold={}": (cusum, (5, 7.4, 10)),
}


def first_alarms(seed, n, design):
    X, y, ratios = stream(np.random.default_rng(seed), n, **design)
    spline = make_pipeline(SplineTransformer(8), RidgeCV()).fit(X[:HISTORY], y[:HISTORY])
    residuals = y - spline.predict(X)
    residuals /= residuals[:HISTORY].std()
    return {
        name.format(knob): find(knob, X, y, residuals, ratios)
        for name, (find, knobs) in DETECTORS.items()
        for knob in knobs
    }


def simulate(n, design, runs):
    return pd.DataFrame(Parallel(-1)(delayed(first_alarms)(s, n, design) for s in range(runs)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs, n, table = parser.parse_args().runs, HISTORY + 1000, {}
    for name, design in STABLE.items():
        table[name] = (simulate(n, design, runs) < n).mean()
    for name, design in CHANGED.items():
        delays = simulate(CHANGE + LONGEST, design, runs) - CHANGE
        medians = delays.where(delays >= 0).median()
        table[name] = medians.map(
            lambda rows: f"{rows:.0f}" if rows < LONGEST else f"over {LONGEST}"
        )
    print_table(pd.DataFrame(table).rename_axis("detector"))
