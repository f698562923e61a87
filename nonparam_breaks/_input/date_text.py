"""Read dates that are written as text."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

_CLOCK = r"([T ,]+\d{1,2}(?::.*)?)?"
_YEAR_LAST = rf"^(\d{{1,2}})[./-](\d{{1,2}})[./-](\d{{4}}|\d\d){_CLOCK}$"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_UNAMBIGUOUS = (
    rf"\d{{4}}[/-]\d\d?|\d\d?/\d{{4}}|\d{{4}}[./-]\d\d?[./-]\d\d?{_CLOCK}|\d{{4}}-?Q[1-4]"
    rf"|(?=.*\d{{4}}|\d\d?[ -][a-z]+[ -]\d\d)([a-z]+, )?"
    rf"[\d ./-]*({_MONTH})[a-z]*[\d ,.:/-]*([ap]m)?"
)
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(Z|UTC|[+-]\d\d(:?\d\d)?)$"


def parse_dates(text: pd.Index) -> pd.DatetimeIndex | None:
    """None unless every label that is present is a date.

    Text such as 03/04/2020 is read both ways round. The reading in which the rows run forwards
    wins, and then the one with the more even spacing.
    """
    first = next((label.strip() for label in text if isinstance(label, str)), "")
    year_last = re.match(_YEAR_LAST, first)
    if not year_last and not re.fullmatch(_UNAMBIGUOUS, first, re.IGNORECASE):
        return None
    codes, labels = pd.factorize(text)
    labels = labels.astype(str).str.strip()
    spellings = [labels]
    if year_last:
        order = (r"\2/\1/\3\4", r"\1/\2/\3\4")
        spellings = [labels.str.replace(_YEAR_LAST, each, regex=True) for each in order]
        # pandas would silently swap a month above 12 with its day.
        spellings = [s for s in spellings if not s.str.match(r"1[3-9]/|[23]\d/").any()]
    readings = [
        dates.take(codes, fill_value=pd.NaT)
        for each in spellings
        if (dates := _parsed(each, bool(re.search(_OFFSET, first)))) is not None
    ]
    return min(readings, key=_untidiness, default=None)


def is_day_first(text: pd.Index, dates: pd.Index | None) -> bool:
    """Whether labels such as 03/04/2020 were read with the day first, to give these dates."""
    if not isinstance(dates, pd.DatetimeIndex) or text.inferred_type != "string":
        return False
    if not re.match(_YEAR_LAST, text[0].strip()):
        return False
    return bool((text.str.extract(r"(\d+)", expand=False).astype(float) != dates.month).any())


def month_first(day_first: str) -> str:
    return re.sub(_YEAR_LAST, r"\2/\1/\3\4", day_first.strip())


def without_offsets(text: pd.Index) -> pd.Index:
    """Less any offsets from UTC, which leaves the time by the clock on the wall."""
    return text.str.strip().str.replace(_OFFSET, r"\1", regex=True)


def _parsed(labels: pd.Index, zoned: bool) -> pd.DatetimeIndex | None:
    if labels.str.fullmatch(r"\d{4}-?Q[1-4]", case=False).all():
        return pd.PeriodIndex(labels, freq="Q").to_timestamp()
    for form in ("ISO8601", None, "mixed"):
        try:
            with warnings.catch_warnings():  # Of falling back from None to "mixed".
                warnings.simplefilter("ignore", UserWarning)
                dates = pd.DatetimeIndex(pd.to_datetime(labels, format=form, utc=zoned))
                return dates.tz_convert(pd.Timestamp(labels[0]).tz) if zoned else dates
        except (ValueError, TypeError, OverflowError):
            continue
    return None


def _untidiness(dates: pd.DatetimeIndex) -> tuple[bool, float]:
    gaps = np.diff(np.unique(dates.dropna().asi8))
    in_order = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    return not in_order, float(gaps.max() / np.median(gaps)) if len(gaps) else 1.0
