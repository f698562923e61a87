"""Simulate the null quantiles of the scan's log Bayes factor, and write the package's table.

Run it after any change to the scores, the noise model or the scan: about four minutes on two
cores. The noise is white. The table serves every value of `dependence`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from nonparam_breaks._methods import scan as scan_package
from nonparam_breaks._methods.scan.alternatives import total_evidence
from nonparam_breaks._methods.scan.limits import Limits
from nonparam_breaks._methods.scan.method import Question, Scan
from nonparam_breaks._scores.residuals import residuals
from nonparam_breaks._scores.series import Series
from nonparam_breaks._smoothing.bandwidth import rule_of_thumb
from nonparam_breaks._smoothing.kernels import Smoothing

RUNS = {12: 2000, 35: 2000, 36: 2000, 100: 3000, 400: 3000, 2000: 3000, 20_000: 1000}
LEVELS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01])
MOMENTS = ("mean", "variance", "both")
FLOOR = -10.0


def statistics(rng, n, shapes):
    """By moment. Each takes its own channels from one scan for both."""
    x, y = rng.standard_normal((n, int(shapes))), rng.standard_normal(n)
    left = residuals(Series(x, y, Smoothing(rule_of_thumb(n))), 0, n)
    if left is None:
        return [FLOOR] * len(MOMENTS)
    scan = Scan(left, Question("both", "auto", Limits()))
    return [np.logaddexp(FLOOR, total_evidence(scan.alternatives(m))) for m in MOMENTS]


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
    path = Path(scan_package.__file__).with_name("null_quantiles.json")
    path.write_text(json.dumps(content).replace('], "', '],\n"') + "\n")
