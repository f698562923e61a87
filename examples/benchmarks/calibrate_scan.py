"""Simulate the null quantiles of the scan's log Bayes factors, and write the package's table.

Run it after any change to the scores, the noise model or the scan: about twenty minutes on two
cores. Each quantile is the largest under several kinds of short memory, white noise among them.
Breaks are also tested under faint wander, which is the hardest to tell from a step.

The package's quantiles with a covariate are about 0.1 to 0.3 above what this gives. That margin is
kept for a lone series that is conditioned on its own lags, which is not simulated here, and which
raises more false alarms.
"""

import argparse
import json
from functools import partial
from itertools import cycle, product
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

from nonparam_breaks import _weigh
from nonparam_breaks._segment.stretches import SHORTEST
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._weigh.axes import axes
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.series import plain_series
from nonparam_breaks._weigh.stretch import Weighing

RUNS = {12: 2000, 23: 2000, 24: 2000, 60: 2000, 150: 2000, 500: 2000, 2000: 1500, 20_000: 700}
LEVELS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01])
MOMENTS = ("mean", "variance", "both")
FLOOR = -10.0


def short_memory(rho, rng, n):
    return lfilter([1], [1, -rho], rng.standard_normal(n + 10))[10:]


def faint_wander(rng, n):
    """A random walk that adds 1 to 100 times the variance of white noise to the slowest cosine."""
    step = np.sqrt(100 ** rng.random()) * np.pi / n
    return rng.standard_normal(n) + step * rng.standard_normal(n).cumsum()


NOISES = {
    ("break",): [partial(short_memory, rho) for rho in (0, 0.3)],
    ("known", "stability"): [partial(short_memory, rho) for rho in (0, 0.25, 0.5)],
    ("known amid wander", "break amid wander"): [faint_wander],
}


def no_covariate(rng, y):
    return plain_series(np.zeros((len(y), 0)), y)


def one_number(rng, y, bandwidth=0.0):
    x = rng.standard_normal((len(y), 1))
    return plain_series(x, y)._replace(axes=axes(x, (), Smoothing(bandwidth)))


def small_table(rng, y):
    """Two correlated numbers, a flag and a category with unequal levels, as rows allow."""
    n, levels = len(y), min(max(len(y) // 20, 3), 12)
    first, second = rng.standard_normal((2, n))
    flag, level = rng.permutation(n) < n / 4, np.floor(levels * (rng.permutation(n) / n) ** 2)
    return plain_series(
        np.column_stack([level, first, np.exp(first + second), flag][: n // 12 + 1]), y, [0]
    )


DESIGNS = [one_number, small_table, partial(one_number, bandwidth=2.0), small_table]


def statistics(series, rng, questions):
    """By moment and question. Each moment takes its own aspects from those for both."""
    n, both = len(series.y), StretchModel(series).aspects("both", "auto", SHORTEST)
    row, found = int(rng.integers(max(n // 5, SHORTEST), n // 2 + 1)), []
    for moment in MOMENTS:
        if own := [each for each in both if moment in (each.moment, "both")]:
            weighed = Weighing(own, n, SHORTEST)
            found.append([statistic(weighed, question, row) for question in questions])
        else:
            found.append([FLOOR] * len(questions))
    return found


def statistic(weighed, question, row):
    if question.startswith("known"):
        return weighed.odds.at(row, question != "known").evidence
    if question == "break amid wander":
        return weighed.one.evidence
    return weighed.statistic if question == "break" else weighed.instability


def null_quantiles(questions, shapes, n, share):
    share *= 3 if "break" in questions and 24 <= n <= 150 else 1  # Cheap, and the most used.
    rng, runs = np.random.default_rng([n, shapes]), range(int(share * RUNS[n]))
    designs = cycle(DESIGNS if shapes else [no_covariate])
    found = [
        [statistics(next(designs)(rng, noise(rng, n)), rng, questions) for _ in runs]
        for noise in NOISES[questions]
    ]
    quantiles = np.moveaxis(np.quantile(found, 1 - LEVELS, axis=1).max(axis=1), 0, -1)
    return np.maximum(quantiles, FLOOR + 1) + 0.01 * np.arange(len(LEVELS))  # Strictly rising.


def tables(questions, share):
    cases = {"without x": False, "with x": True}
    cells = Parallel(n_jobs=-1)(
        delayed(null_quantiles)(questions, shapes, n, share)
        for shapes in cases.values()
        for n in RUNS
    )
    table = np.reshape(cells, (len(cases), len(RUNS), len(MOMENTS), -1, len(LEVELS))).round(2)
    return {
        f"{question}, {moment} {case}": by_rows[:, j, k].tolist()
        for case, by_rows in zip(cases, table, strict=True)
        for (j, moment), (k, question) in product(enumerate(MOMENTS), enumerate(questions))
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of runs")
    share = parser.parse_args().share
    content = {"rows": list(RUNS), "levels": LEVELS.tolist()}
    for questions in NOISES:
        content |= tables(questions, share)
    path = Path(_weigh.__file__).with_name("null_quantiles.json")
    path.write_text(json.dumps(content).replace('], "', '],\n"') + "\n")
