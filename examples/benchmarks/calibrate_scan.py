"""Simulate the null quantiles of the scan's log Bayes factor, and write the package's table.

Run it after any change to the scores, the noise model or the scan: about four minutes on two
cores. Half the series are white, and half have the mild memory that a short series cannot tell
from white. The table serves every value of `dependence`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

from nonparam_breaks import _weigh
from nonparam_breaks._segment.search import SHORTEST
from nonparam_breaks._weigh.aspects import aspects
from nonparam_breaks._weigh.curves import fit_curves
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.splines import basis
from nonparam_breaks._weigh.stretch import weigh

RUNS = {12: 3000, 23: 3000, 24: 3000, 60: 5000, 150: 5000, 500: 5000, 2000: 4000, 20_000: 2000}
LEVELS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01])
MOMENTS = ("mean", "variance", "both")
FLOOR = -10.0


def statistics(rng, n, shapes):
    """By moment. Each takes its own aspects from those for both."""
    hats = basis(rng.standard_normal((n, int(shapes))))
    y = lfilter([1], [1, -rng.choice([0, 0.35])], rng.standard_normal(n + 10))[10:]
    both = aspects(Series(y, hats, hats), fit_curves(hats, y), "both", "auto", SHORTEST)
    chosen = ([each for each in both if moment in (each.moment, "both")] for moment in MOMENTS)
    return [weigh(own, n, SHORTEST).statistic if own else FLOOR for own in chosen]


def null_quantiles(shapes, n, share):
    rng = np.random.default_rng([n, shapes])
    found = [statistics(rng, n, shapes) for _ in range(int(share * RUNS[n]))]
    quantiles = np.quantile(found, 1 - LEVELS, axis=0).T
    return np.maximum(quantiles, FLOOR + 1) + 0.01 * np.arange(len(LEVELS))  # Strictly rising.


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of runs")
    share = parser.parse_args().share
    cases = {"without x": False, "with x": True}
    cells = Parallel(n_jobs=-1)(
        delayed(null_quantiles)(shapes, n, share) for shapes in cases.values() for n in RUNS
    )
    table = np.reshape(cells, (len(cases), len(RUNS), len(MOMENTS), len(LEVELS))).round(2)
    content = {"rows": list(RUNS), "levels": LEVELS.tolist()}
    for case, by_rows in zip(cases, table, strict=True):
        for k, moment in enumerate(MOMENTS):
            content[f"{moment} {case}"] = by_rows[:, k].tolist()
    path = Path(_weigh.__file__).with_name("null_quantiles.json")
    path.write_text(json.dumps(content).replace('], "', '],\n"') + "\n")
