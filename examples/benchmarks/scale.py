"""Time and peak memory up to ten million rows, beside the peers at the sizes they can reach.

Needs the benchmarks extra, and Linux for the memory figure. Each case runs in a new process,
whose peak includes the interpreter, every peer's imports and the data.
"""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from designs import alternating, print_table
from peers import PEERS

from nonparam_breaks.metrics import f1_score

SIZES = (2_000, 20_000, 100_000, 1_000_000, 10_000_000)
LARGEST = {
    "nonparam_breaks": 10_000_000,
    "nonparam_breaks, cpfind": 1_000_000,
    "skchange, cubic": 20_000,
    "skchange, y alone": 1_000_000,
    "ruptures, RBF kernel": 2_000,
    "changeforest": 20_000,
}


def measure(name, n, count):
    warnings.simplefilter("ignore")
    find, rng = PEERS[name].find, np.random.default_rng(0)
    find(*alternating(500, 1, rng)[:2])  # Some peers compile on first use.
    (x, y, truth), times = alternating(n, count, rng), []
    while len(times) < 5 and sum(times) < 3:
        start = time.perf_counter()
        found = find(x, y)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {"seconds": f"{min(times):.3g}", "peak MB": peak, "F1": f1_score(truth, found)}


if __name__ == "__main__":
    cases = [(name, n, 4) for n in SIZES for name, most in LARGEST.items() if n <= most]
    cases += [("nonparam_breaks", 200_000, count) for count in (4, 200)]
    results = []
    for case in cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results.append(process.submit(measure, *case).result())
    index = pd.MultiIndex.from_tuples(cases, names=["detector", "rows", "breaks"])
    print_table(pd.DataFrame(results, index=index))
