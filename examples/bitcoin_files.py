"""Read a FRED download and a Google Trends export, as those sites write them."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd


def read_prices(path: Path) -> pd.Series:
    """FRED's CBBTCUSD by day. A missing price, written as a dot or left blank, is NaN."""
    prices = _read(path, {"date", "observation_date"}, {".": ""})
    if (prices <= 0).any():
        raise ValueError(f"{path}: a price is not positive. Download the series in dollars.")
    return prices


def read_interest(path: Path) -> pd.Series:
    """Search interest by day, interpolated between weekly or monthly rows. "<1" counts as 0.5."""
    interest = _read(path, {"day", "week", "month", "date", "time"}, {"<1": "0.5"})
    return interest.asfreq("D").interpolate(limit_area="inside")


def _read(path: Path, headers: set[str], spellings: dict[str, str]) -> pd.Series:
    """The first two columns, from the line after the header; title lines may come before it."""
    raw = Path(path).read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    lines = raw.decode(encoding, errors="replace").splitlines()
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines)]
    starts = [k for k, row in enumerate(rows) if len(row) > 1 and row[0].lower() in headers]
    if not starts:
        raise ValueError(
            f"{path}: no comma-separated header starts with one of {sorted(headers)}. "
            "Pass the file as it was downloaded."
        )
    values = {}
    for number, row in enumerate(rows[starts[0] + 1 :], start=starts[0] + 2):
        if not any(row):
            continue
        try:
            day = pd.to_datetime(row[0], format="ISO8601")
            if pd.isna(day) or day in values or any(row[len(rows[starts[0]]) :]):
                raise ValueError("a missing or repeated date, or an extra column")
            text = row[1] if len(row) > 1 else ""
            values[day] = float(spellings.get(text, text) or np.nan)
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: expected a new YYYY-MM-DD date and a number, got {row}. "
                "Pass the file as it was downloaded."
            ) from error
    if not values:
        raise ValueError(f"{path} has no rows below its header. Download it again.")
    return pd.Series(values).sort_index()
