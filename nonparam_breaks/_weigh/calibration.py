"""From a log Bayes factor to a p-value.

The table gives its simulated quantiles in series with no break. Beyond them the tail falls as
one over the Bayes factor, as Markov's inequality bounds it.
"""

from __future__ import annotations

import json
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, Literal, TypeAlias

import numpy as np

from nonparam_breaks._types import Array, Moment

# Is there a break anywhere? Any change, abrupt or not? A break at a known row? A break is asked
# about under short memory, or under wander so faint that it passes for a step most easily?
Question: TypeAlias = Literal[
    "break", "break amid wander", "stability", "known", "known amid wander"
]


def log_pvalue(
    question: Question, statistic: float, rows: int, shapes: bool, moment: Moment
) -> float:
    """`shapes` says whether there is a covariate, along which the curves could change."""
    quantiles, log_levels = _quantiles(question, rows, shapes, moment), np.log(_table()["levels"])
    if statistic > quantiles[-1]:
        return float(log_levels[-1] + quantiles[-1] - statistic)
    if statistic < quantiles[0]:  # Linear in the Bayes factor, up to a p-value of 1 at zero.
        return float(np.log1p(np.expm1(log_levels[0]) * np.exp(statistic - quantiles[0])))
    return float(np.interp(statistic, quantiles, log_levels))


@lru_cache(maxsize=64)
def _quantiles(question: Question, rows: int, shapes: bool, moment: Moment) -> Array:
    """Linear in the logarithm of the rows, and level beyond the table."""
    table = _table()
    by_rows = np.array(table[f"{question}, {moment} {'with' if shapes else 'without'} x"])
    place = float(np.interp(np.log(rows), np.log(table["rows"]), np.arange(len(by_rows))))
    below = min(int(place), len(by_rows) - 2)
    return by_rows[below] + (place - below) * (by_rows[below + 1] - by_rows[below])


@cache
def _table() -> dict[str, Any]:
    """Written by examples/benchmarks/calibrate_scan.py."""
    return json.loads(files(__package__).joinpath("null_quantiles.json").read_text())
