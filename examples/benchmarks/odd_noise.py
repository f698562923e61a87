"""False alarms in series with no break, whose noise lies outside the scan's family."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from designs import N, autoregressive, normal, print_table, repeat
from scipy.signal import lfilter

from nonparam_breaks import BreakMonitor, ConditionalMomentBreakDetector, ReliabilityWarning

ROW = np.arange(N)


def storms(rows_apart, rng):
    """Rises of about 10 sd, which die away over about 20 rows."""
    rises = rng.exponential(10, N) * (rng.random(N) < 1 / rows_apart)
    return lfilter([1], [1, -0.95], rises) + normal(rng)


def smooth_with_gaps(rng):
    y = lfilter([1], [1, -1.96, 0.9604], rng.standard_normal(N + 500))[500:]
    for start in rng.integers(N, size=5):
        y[start : start + 3] = np.nan
    return y


def evolving_seasons(rng):
    """Each of twelve months has a level, which moves by 0.3 sd a year."""
    levels = 3 * rng.standard_normal(12) + 0.3 * rng.standard_normal((40, 12)).cumsum(axis=0)
    return levels.ravel() + rng.standard_normal(levels.size)


def growing_seasons(rng):
    month = np.arange(240)
    seasons = 0.2 * np.sin(2 * np.pi * month / 12)
    return np.exp(0.01 * month + seasons + 0.03 * rng.standard_normal(len(month)))


NOISES = {
    "A random walk with t(3) steps, as log prices have": lambda rng: rng.standard_t(3, N).cumsum(),
    "Storms: sudden rises that die away, every 50 rows": partial(storms, 50),
    "The same, every 300 rows": partial(storms, 300),
    "A warm-up of 20 sd that levels off over 30 rows": lambda rng: (
        normal(rng) - 20 * np.exp(-ROW / 30)
    ),
    "A trend of 2 sd in 150 rows": lambda rng: np.linspace(0, 2, 150) + rng.standard_normal(150),
    "Skewed wander: the exponential of AR(0.98)": lambda rng: np.exp(autoregressive(rng, 0.98)),
    "AR(0.98), clipped at half a standard deviation": lambda rng: np.minimum(
        autoregressive(rng, 0.98), 0.5
    ),
    "A very smooth series with five gaps of three rows": smooth_with_gaps,
    "Hourly rows whose level is drawn anew each day, with sd 3": lambda rng: (
        3 * normal(rng)[ROW // 24] + normal(rng)
    ),
    "A monthly pattern that evolves, over 40 years": evolving_seasons,
    "Exponential growth whose seasons grow with it, over 20 years": growing_seasons,
}


def alarms(make, rng):
    """Whether the detector finds a break; and the monitor, with the first half as its history."""
    y = make(rng)
    history, later = np.array_split(y, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        detector = ConditionalMomentBreakDetector(nan_policy="omit").fit(None, y)
        monitor = BreakMonitor(nan_policy="omit").fit(None, history).partial_fit(None, later)
    return len(detector.change_points_) > 0, len(monitor.alarms_) > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    rates = [np.mean(repeat(k, partial(alarms, make), runs), axis=0) for k, make in NOISES.items()]
    index = pd.Index(NOISES, name="Series with no break")
    print_table(pd.DataFrame(rates, index, ["Detector", "Monitor"]))
