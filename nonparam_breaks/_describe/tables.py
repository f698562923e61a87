"""The findings as pandas tables, with the same columns and dtypes when empty."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._types import Array


def breaks_table(columns: dict[str, Array], index: pd.Index) -> pd.DataFrame:
    time = index.take(columns["position"]).to_flat_index()
    along = pd.Series(columns["along"], dtype=object, copy=True)
    return pd.DataFrame({"position": columns["position"], "time": time, **columns, "along": along})


def attribution_table(columns: dict[str, Array]) -> pd.DataFrame:
    words = {k: pd.Series(columns[k], dtype=object, copy=True) for k in ("covariate", "where")}
    return pd.DataFrame({k: v for k, v in (columns | words).items() if k != "part"})


def slopes_table(columns: dict[str, Array]) -> pd.DataFrame:
    """Return the slopes as a frame, in which the covariates' names are plain objects."""
    covariates = pd.Series(columns["covariate"], dtype=object, copy=True)
    return pd.DataFrame({**columns, "covariate": covariates})


def gradual_table(columns: dict[str, Array], index: pd.Index) -> pd.DataFrame:
    """`stop` is one past the last row, and `stop_time` is the time of that last row."""
    start, stop = columns["start"], columns["stop"]
    return pd.DataFrame(
        {
            "start": start,
            "stop": stop,
            "start_time": index.take(start).to_flat_index(),
            "stop_time": index.take(stop - 1).to_flat_index(),
            "moment": columns["moment"],
            "along": pd.Series(columns["along"], dtype=object, copy=True),
            "change": columns["change"],
        }
    )


def segments_table(findings: Findings) -> pd.DataFrame:
    """Where each segment lies, and statistics of its complete rows."""
    sample, records = findings.sample, []
    for segment, (start, stop) in enumerate(findings.segments()):
        y = sample.y[start:stop]
        residual = y - findings.mean(sample.x[start:stop], segment)
        known = np.isfinite(residual)
        records.append(
            {
                "first": sample.index[start],
                "last": sample.index[stop - 1],
                "rows": int(known.sum()),
                "mean": y[known].mean(),
                "sd": y[known].std(),
                "residual sd": residual[known].std(),
            }
        )
    return pd.DataFrame(records)
