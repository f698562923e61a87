"""Read a FRED download and a Google Trends export, as downloaded or as a spreadsheet saves them."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

AS_DOWNLOADED = "Pass the file as it was downloaded."
BITCOIN = re.compile(
    r"bitcoin(?!\s+(cash|gold|sv))|(?<![a-z])btc|cbbtcusd|биткоин|ビットコイン", re.I
)
STARTS_WITH_A_DATE = re.compile(
    r"\d{4}[-/.]\d|\d\d?[-/. ]+(\d\d?|\w{3,})[-/., ]+\d\d|\w{3,} \d\d?,? \d{4}"
)
YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
BLANKS = {"", ".", "na", "n/a", "#n/a", "nan", "null", "-"}


def read_prices(path: Path) -> pd.Series:
    """FRED's CBBTCUSD by day. A missing price, written as a dot or left blank, is NaN."""
    prices = _read(path)
    if (prices <= 0).any():
        raise ValueError(f"{path}: a price is not positive. Download the series in dollars.")
    return prices


def read_interest(path: Path) -> pd.Series:
    """Search interest by day, interpolated between weekly or monthly rows. "<1" counts as 0.5."""
    return _read(path).asfreq("D").interpolate(limit_area="inside")


def _read(path: Path) -> pd.Series:
    """Daily means of the Bitcoin column. The header is the row above the first date."""
    rows = {number: row for number, row in enumerate(_cells(path), start=1) if any(row)}
    dated = {number for number, row in rows.items() if _is_date(row[0])}
    if not dated or (first := min(dated)) == min(rows):
        raise ValueError(
            f"{path}: found no header with rows of dates below it. A spreadsheet's serial numbers, "
            f"such as 43840, are not read as dates. {AS_DOWNLOADED}"
        )
    header = rows[max(number for number in rows if number < first)]
    rows = {number: row for number, row in rows.items() if number >= first}
    column, width = (
        _bitcoin_column(path, header),
        max(k for k, name in enumerate(header) if name) + 1,
    )
    for number, row in rows.items():
        if number not in dated or any(row[width:]):
            raise ValueError(
                f"{path}, line {number}: expected a date and {width - 1} value(s), got {row}. "
                f"{AS_DOWNLOADED}"
            )
    times = _dates(path, {number: row[0] for number, row in rows.items()})
    values = _numbers(path, {number: (row + [""] * width)[column] for number, row in rows.items()})
    return pd.Series(values, times).groupby(times.normalize()).mean()


def _cells(path: Path) -> list[list[str]]:
    raw = Path(path).read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    if encoding != "utf-16" and b"\0" in raw:
        raise ValueError(f"{path} is not text in UTF-8, or UTF-16 with a mark. Save it as CSV.")
    lines = raw.decode(encoding, errors="replace").rstrip("\x1a").splitlines()
    delimiter = next((d for d in "\t;|" if 2 * sum(d in line for line in lines) > len(lines)), ",")
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    cells = [[cell.strip() for cell in row] for row in rows]
    # Put the dates first, wherever they are.
    places = Counter(k for row in cells for k, cell in enumerate(row) if _is_date(cell))
    first = max(places, key=places.get, default=0)
    return [row[first : first + 1] + row[:first] + row[first + 1 :] for row in cells]


def _is_date(text: str) -> bool:
    return bool(STARTS_WITH_A_DATE.match(text)) and not re.fullmatch(r"\d+\.\d+", text)


def _bitcoin_column(path: Path, header: list[str]) -> int:
    named = [k for k, name in enumerate(header) if k and name and name.lower() != "ispartial"]
    found = [k for k in named if BITCOIN.search(header[k])]
    plain = [k for k in found if re.match(r"bitcoin\s*(:|$)", header[k], re.I)]
    for choice in (found, plain, named if len(named) == 1 else []):
        if len(choice) == 1:
            return choice[0]
    raise ValueError(
        f"{path}: cannot tell which of the columns {header[1:]} is Bitcoin. Download it alone."
    )


def _dates(path: Path, texts: dict[int, str]) -> pd.DatetimeIndex:
    """Text such as 01/02/2020 is read whichever way round fits every row."""
    readings, problem = [], ""
    for form in (r"\3/\1/\4\5", r"\1/\3/\4\5"):
        times: dict[pd.Timestamp, None] = {}
        for number, text in texts.items():
            match = YEAR_LAST.fullmatch(text)
            month_first = match.expand(form) if match else re.sub(r"(T\d\d)$", r"\1:00", text)
            swapped = match and int(month_first.split("/")[0]) > 12  # pandas would allow it.
            if swapped or pd.isna(time := pd.to_datetime(month_first, errors="coerce")):
                problem = f"line {number}: {text!r} is not a date like the others"
                break
            if (time := time.tz_localize(None)) in times:
                problem = f"line {number}: the date {text!r} is repeated"
                break
            times[time] = None
        else:
            readings.append(pd.DatetimeIndex(list(times)))
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        problem = f"line {min(texts)}: the dates could have the day or the month first"
    elif readings:
        return readings[0]
    raise ValueError(f"{path}, {problem}. Write each date once, as YYYY-MM-DD.")


def _numbers(path: Path, texts: dict[int, str]) -> list[float]:
    """The decimal mark is the one that some cell shows it to be; 7,174 alone could be either."""
    bare = {number: re.sub(r"[\s$'’]|USD", "", text) for number, text in texts.items()}  # noqa: RUF001
    commas = any(re.search(r",(\d\d?|\d{4,})$|\..*,|^0,", text) for text in bare.values())
    points = any(re.search(r"\.(\d\d?|\d{4,})$|,.*\.|^0\.", text) for text in bare.values())
    values = []
    for number, text in bare.items():
        mark, group = (",", r"\.") if commas else (r"\.", "," if points else "$^")
        if text.lower() in BLANKS or text == "<1":
            values.append(0.5 if text == "<1" else np.nan)
        elif re.fullmatch(
            rf"[+-]?(\d+|\d{{1,3}}({group}\d{{3}})+)({mark}\d+)?([eE][+-]?\d+)?", text
        ):
            values.append(float(re.sub(group, "", text).replace(",", ".")))
        else:
            raise ValueError(
                f"{path}, line {number}: {texts[number]!r} is not a number, or its decimal mark "
                "is unclear. Write numbers plainly, as in 7174.33."
            )
    return values
