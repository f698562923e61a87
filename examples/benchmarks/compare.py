"""Compare with ruptures, changeforest, skchange and sktime on false alarms and F1.

Needs the benchmarks extra. Each peer runs at its default, and tuned to 5% false alarms on
the "plain" design. Every detector sees the same series.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from designs import BROKEN, STABLE, TEXTBOOK, print_table, repeat
from peers import LONE, PEERS

from nonparam_breaks.metrics import f1_score


def outcomes(name, design, find, knob, runs):
    """F1 for each run. With no true break, F1 is 0 for an alarm and 1 otherwise."""

    def once(rng):
        x, y, truth = design(rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = find(x, y, knob)
        return f1_score(truth, found, margin=25 if len(truth) < 10 else 5)

    return np.array(repeat(name, once, runs))


def tuned(peer, runs):
    """The most lenient knob with at most 5% false alarms, by bisection on its own series."""
    low, high = peer.span
    for _ in range(7):
        middle = np.sqrt(low * high)
        quiet = outcomes("tuning", STABLE["plain"], peer.find, middle, runs).mean()
        low, high = (low, middle) if quiet >= 0.95 else (middle, high)
    return float(high)


def textbook(name, find, runs):
    def once(rng):
        y, truth = TEXTBOOK[name](rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return f1_score(truth, find(y), margin=3)

    return np.mean(repeat(name, once, runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    alarms, accuracy = {}, {}
    for name, peer in PEERS.items():
        for knob in [None, tuned(peer, runs)] if peer.span else [None]:
            label = f"{name}, tuned" if knob else name
            stable = {k: outcomes(k, d, peer.find, knob, runs) for k, d in STABLE.items()}
            alarms[label] = {k: 1 - result.mean() for k, result in stable.items()}
            accuracy[label] = {
                k: outcomes(k, d, peer.find, knob, runs).mean() for k, d in BROKEN.items()
            }
    print_table(pd.DataFrame.from_dict(alarms, orient="index").rename_axis("False alarms"))
    print_table(pd.DataFrame.from_dict(accuracy, orient="index").rename_axis("F1"))
    lone = {label: {k: textbook(k, find, runs) for k in TEXTBOOK} for label, find in LONE.items()}
    print_table(pd.DataFrame.from_dict(lone, orient="index").rename_axis("F1 within 3 rows"))
