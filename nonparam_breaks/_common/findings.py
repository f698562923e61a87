"""Everything that a fit of several responses found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._common.members import TOOK_PART
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._stats.robust import median, typical
from nonparam_breaks._types import Array

_MAX_HEAT_COLUMNS = 500  # About as many as a figure has pixels across.


@dataclass(frozen=True)
class PanelFindings:
    """The `sample` has X and the labels of the rows, but only a stand-in for y.

    `breaks`, `candidates` and `changes` map column names to arrays. `heat` has, by response and
    block of rows, the mean residual in robust standard deviations.
    It was `tested` unless it was too short.
    """

    sample: Sample
    names: list[Any]
    moment: str
    alpha: float
    tested: bool
    pvalue: float
    breaks: dict[str, Array]
    candidates: dict[str, Array]
    changes: dict[str, Array]
    heat: Array
    cautions: list[str]
    log_pvalue: float

    def changes_table(self) -> pd.DataFrame:
        """Return the public table with a row for each break and response."""
        names = pd.Series(self.names, dtype=object).to_numpy()[self.changes["response"]]
        moments = self.changes["moment"].astype(object)
        moments[self.changes["probability"] <= TOOK_PART] = None
        words = {"response": names, "moment": moments}
        columns = self.changes | {k: pd.Series(v, dtype=object) for k, v in words.items()}
        return pd.DataFrame(columns).drop(columns="sd_ratio")  # It serves the summary alone.

    def dated(self, breaks: dict[str, Array]) -> pd.DataFrame:
        """Return the `breaks` or the `candidates` as a frame, with the index label of each."""
        time = self.sample.index.take(breaks["position"]).to_flat_index()
        return pd.DataFrame({"position": breaks["position"], "time": time, **breaks})


def heat_map(residuals: Array, rows: Array, n: int, sources: Array, signs: Array) -> Array:
    """Residuals are at these of n `rows`. Each response shows its source's, or else nothing."""
    count = min(n, _MAX_HEAT_COLUMNS)
    blocks = rows * count // n
    heat = np.full((len(residuals) + 1, count), np.nan, np.float32)
    for k, residual in enumerate(residuals):
        if (known := np.isfinite(residual)).any():
            values = cap_gross_outliers(residual[known])
            values = (values - median(values)) / (np.ptp(values) or 1.0)
            sums, sizes = (np.bincount(blocks[known], each, count) for each in (values, None))
            scale = typical(values) if np.median(np.abs(values)) else values.std() + 1e-100
            heat[k, sizes > 0] = sums[sizes > 0] / sizes[sizes > 0] / scale
    return heat[sources] * signs[:, None].astype(np.float32)
