"""Breaks that twenty responses share, beside ruptures' PELT and skchange on the same panels."""

from functools import partial

import numpy as np
import pandas as pd
import ruptures
from designs import print_table, repeat
from scipy.signal import lfilter
from skchange.detectors import SeededBinarySegmentation

from nonparam_breaks import CommonBreakDetector
from nonparam_breaks.metrics import f1_score

ROWS, RESPONSES, AT, RUNS = 300, 20, 130, 50
LATE = (np.arange(ROWS) >= AT)[:, None]
FEW = np.arange(RESPONSES) < 3


def wander(rng, columns):
    shocks = rng.normal(size=(ROWS + 300, columns))
    return lfilter([np.sqrt(1 - 0.97**2)], [1, -0.97], shocks, axis=0)[300:]


NOISES = {
    "white": lambda rng: 0,
    "shared shocks": lambda rng: rng.normal(size=(ROWS, 1)),
    "shared wander": lambda rng: wander(rng, 1),
    "own faint wander": lambda rng: 0.4 * wander(rng, RESPONSES),
}
CHANGES = {
    "all by 0.25 sd": lambda rng, e: e + 0.25 * LATE * rng.choice([-1, 1], RESPONSES),
    "three by 0.8 sd": lambda rng, e: e + 0.8 * LATE * FEW,
    "all spreads by 30%": lambda rng, e: e * 1.3**LATE,
    "three by 1.5 sd, shared wander": lambda rng, e: e + 1.5 * LATE * FEW + wander(rng, 1),
}
EPISODE = LATE & (np.arange(ROWS) < AT + 40)[:, None]
SLUMP = np.interp(np.arange(ROWS), AT + np.array([-4, 4, 36, 44]), [0, 1, 1, 0])[:, None]
# Each lasts 40 rows, and hits responses that already move together.
SHOCKS = {
    "a fall of 8 sd in shared wander": lambda rng, e: e + wander(rng, 1) - 8 * EPISODE,
    "a gradual slump of 5 sd": lambda rng, e: e + rng.normal(size=(ROWS, 1)) - 5 * SLUMP,
    "spreads triple": lambda rng, e: (0.3 * e + rng.normal(size=(ROWS, 1))) * 3.0**EPISODE,
}


def in_noise_units(Y):
    return Y / (np.diff(Y, axis=0).std(axis=0) / np.sqrt(2))


def pelt(Y, penalty):
    return ruptures.KernelCPD("linear", min_size=5).fit(in_noise_units(Y)).predict(pen=penalty)[:-1]


def skchange(Y, penalty):
    return SeededBinarySegmentation(penalty=penalty).fit_predict(in_noise_units(Y))


def tuned(find):
    """With the least penalty at which 5% of panels of white noise get a break."""
    panels, low, high = np.random.default_rng(0).normal(size=(100, ROWS, RESPONSES)), 10.0, 200.0
    for _ in range(8):
        middle = np.sqrt(low * high)
        quiet = np.mean([len(find(Y, middle)) > 0 for Y in panels]) <= 0.05
        low, high = (low, middle) if quiet else (middle, high)
    return partial(find, penalty=high)


def ours(Y, dependence):
    return CommonBreakDetector(dependence=dependence).fit(None, Y).change_points_


def rates(detectors, name, make, measure):
    def once(rng):
        Y = make(rng, rng.normal(size=(ROWS, RESPONSES)))
        return {label: measure(list(find(Y))) for label, find in detectors.items()}

    return pd.DataFrame(repeat(name, once, RUNS)).mean()


if __name__ == "__main__":
    detectors = {
        "nonparam_breaks": partial(ours, dependence="auto"),
        'nonparam_breaks, dependence="none"': partial(ours, dependence="none"),
        "ruptures, PELT, tuned": tuned(pelt),
        "skchange, tuned": tuned(skchange),
    }
    alarms = {
        name: rates(detectors, name, lambda rng, e, noise=noise: e + noise(rng), bool)
        for name, noise in NOISES.items()
    }
    print_table(pd.DataFrame(alarms).rename_axis("False alarms"))
    scores = {
        name: rates(detectors, name, make, lambda found: f1_score([AT], found, margin=10))
        for name, make in CHANGES.items()
    }
    print_table(pd.DataFrame(scores).rename_axis("F1 within 10 rows"))
    scores = {
        name: rates(detectors, name, make, lambda found: f1_score([AT, AT + 40], found, margin=10))
        for name, make in SHOCKS.items()
    }
    print_table(pd.DataFrame(scores).rename_axis("F1, shocks to every response"))
