"""The paper's Bitcoin study: the price against the search interest of the day before.

    python examples/bitcoin.py CBBTCUSD.csv multiTimeline.csv

Download the first from FRED, and export the second from Google Trends for "Bitcoin".
The paper covers 2020-01-01 to 2024-09-04; this uses the days that both files cover.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from bitcoin_files import read_interest, read_prices

from nonparam_breaks import ConditionalMomentBreakDetector, ReliabilityWarning


def study(prices: pd.Series, interest: pd.Series) -> None:
    log_price = np.log(prices.asfreq("D"))
    X = interest.shift(1, freq="D").reindex(log_price.index).to_frame("interest the day before")
    for name, y in [("log-price", log_price), ("log-return", log_price.diff())]:
        for method in ("cpfind", "scan"):
            detector = ConditionalMomentBreakDetector(
                method=method, min_segment_length=200, nan_policy="omit"
            )
            with warnings.catch_warnings():  # The summary prints them.
                warnings.simplefilter("ignore", ReliabilityWarning)
                print(detector.fit(X, y.rename(name)).summary(), end="\n\n")
    print("The paper reports 2021-03-07 and 2023-07-08 in the log-price, and none in returns.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="FRED's CBBTCUSD, as CSV")
    parser.add_argument("trends", type=Path, help="a Google Trends export, as CSV")
    paths = parser.parse_args()
    try:
        study(read_prices(paths.prices), read_interest(paths.trends))
    except (OSError, ValueError) as error:
        parser.error(str(error))
