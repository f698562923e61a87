"""From the scan statistic to a p-value.

A weighted sum T of reciprocal p-values has P(T > t) close to c / t far in the tail,
however they depend on each other (Wilson 2019). The table gives simulated quantiles
of log T, and that law carries on beyond them.
"""

from __future__ import annotations

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from nonparam_breaks._types import Array


def log_pvalue(statistic: float, n: int, axes: int, moment: str) -> float:
    """`axes` is the number of directions along which x was cut into cells."""
    table = _table()
    quantiles = _interpolate(table["quantiles"][moment], np.log(table["rows"]), np.log(n))
    quantiles = _interpolate(quantiles, np.log1p(table["axes"]), np.log1p(axes))
    log_levels = np.log(table["levels"])
    if statistic > quantiles[-1]:
        return float(log_levels[-1] + quantiles[-1] - statistic)
    if statistic < quantiles[0]:  # Linear in T, up to a p-value of 1 at T = 0.
        return float(np.log(1 - (1 - table["levels"][0]) * np.exp(statistic - quantiles[0])))
    return float(np.interp(statistic, quantiles, log_levels))


@cache
def _table() -> dict[str, Any]:
    """Written by examples/benchmarks/calibrate_scan.py."""
    table = json.loads(files(__package__).joinpath("null_quantiles.json").read_text())
    table["quantiles"] = {moment: np.array(q) for moment, q in table["quantiles"].items()}
    return table


def _interpolate(values: Array, grid: Array, point: float) -> Array:
    """Linear along the first axis, and level beyond the grid."""
    position = float(np.interp(point, grid, np.arange(len(grid))))
    lower = min(int(position), len(grid) - 2)
    return values[lower] + (position - lower) * (values[lower + 1] - values[lower])
