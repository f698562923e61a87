"""Simulate the null quantiles of the scan statistic, and write the table that the package ships.

Run it after any change to the scores or the scan: about fifteen minutes on two cores.
The scores are ranks, so normal noise stands for any independent noise.
"""

import json
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from nonparam_breaks._methods import scan as scan_package
from nonparam_breaks._methods.scan.statistic import scan
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._smoothing.bandwidth import rule_of_thumb
from nonparam_breaks._smoothing.kernels import Smoothing

RUNS = {50: 12000, 100: 12000, 250: 12000, 1000: 12000, 4000: 6000, 20_000: 3000, 100_000: 2000}
COLUMNS = {0: 0, 1: 1, 5: 4}  # Axes, and the columns that give them: the fitted mean is one.
LEVELS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.004])
MOMENTS = ("mean", "variance", "both")
MIN_LENGTH = 20


def null_quantiles(n: int, columns: int) -> np.ndarray:
    rng, statistics = np.random.default_rng([n, columns]), []
    for _ in range(RUNS[n] // 2 if columns > 1 else RUNS[n]):
        x, y = rng.standard_normal((columns, n)).T, rng.standard_normal(n)
        scores = Stretches(x, y, Smoothing(rule_of_thumb(n))).scores(0, n)
        statistics.append([scan(scores, moment, MIN_LENGTH).statistic for moment in MOMENTS])
    quantiles = np.quantile(np.maximum(statistics, -3.0), 1 - LEVELS, axis=0).T
    # The last three are noisy, and c = t P(T > t) is nearly constant there: pool them.
    log_c = quantiles + np.log(LEVELS)
    pooled = log_c[:, -3:] @ [0.5, 0.3, 0.2]
    log_c[:, -3:] = (log_c[:, -3:] * [0.5, 0.25, 0]) + pooled[:, None] * [0.5, 0.75, 1]
    return np.maximum.accumulate(log_c - np.log(LEVELS), axis=1)


if __name__ == "__main__":
    cells = Parallel(n_jobs=-1, verbose=5)(
        delayed(null_quantiles)(n, columns) for n in RUNS for columns in COLUMNS.values()
    )
    table = np.reshape(cells, (len(RUNS), len(COLUMNS), len(MOMENTS), len(LEVELS))).round(2)
    content = {
        "rows": list(RUNS),
        "axes": list(COLUMNS),
        "levels": LEVELS.tolist(),
        "quantiles": {moment: table[:, :, k].tolist() for k, moment in enumerate(MOMENTS)},
    }
    path = Path(scan_package.__file__).with_name("null_quantiles.json")
    path.write_text(json.dumps(content).replace("]], ", "]],\n") + "\n")
