"""Read dates that are written as text."""

from __future__ import annotations

import re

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
# pandas reads these quickly. The last takes any text, one label at a time.
_FORMATS = ("ISO8601", "%m/%d/%Y", "%m/%d/%Y %H:%M", "%m/%d/%Y %H:%M:%S", "mixed")


def parse_dates(text: pd.Index, day_first: bool | None = None) -> pd.DatetimeIndex | None:
    """Return the dates that the labels spell, or None unless every label that is present is one.

    Text such as 03/04/2020 is read as `day_first` says. If that is None, the reading in which the
    rows run forwards wins, and then the one with the more even spacing.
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
        allowed = order if day_first is None else [order[not day_first]]
        spellings = [labels.str.replace(_YEAR_LAST, each, regex=True) for each in allowed]
        # pandas would silently swap a month above 12 with its day.
        spellings = [s for s in spellings if not s.str.match(r"1[3-9]/|[23]\d/").any()]
        if not spellings and day_first is not None:
            raise ValueError(
                f"The dates in fit had the {'day' if day_first else 'month'} first, but those from "
                f"{first!r} on cannot be read that way. Convert both with pd.to_datetime."
            )
    readings = [
        dates.take(codes, fill_value=pd.NaT)
        for each in spellings
        if (dates := _parsed(each, bool(re.search(_OFFSET, first)))) is not None
    ]
    return min(readings, key=_untidiness, default=None)


def is_day_first(text: pd.Index, dates: pd.Index | None) -> bool | None:
    """Return whether labels such as 03/04/2020 were read day first, or None for other labels."""
    if not isinstance(dates, pd.DatetimeIndex) or text.inferred_type != "string":
        return None
    if not re.match(_YEAR_LAST, text[0].strip()):
        return None
    return bool((text.str.extract(r"(\d+)", expand=False).astype(float) != dates.month).any())


def month_first(day_first: str) -> str:
    return re.sub(_YEAR_LAST, r"\2/\1/\3\4", day_first.strip())


def without_offsets(text: pd.Index) -> pd.Index:
    """Less any offsets from UTC, which leaves the time by the clock on the wall."""
    return text.str.strip().str.replace(_OFFSET, r"\1", regex=True)


def _parsed(labels: pd.Index, zoned: bool) -> pd.DatetimeIndex | None:
    if labels.str.fullmatch(r"\d{4}-?Q[1-4]", case=False).all():
        return pd.PeriodIndex(labels, freq="Q").to_timestamp()
    for form in _FORMATS:
        try:
            dates = pd.DatetimeIndex(pd.to_datetime(labels, format=form, utc=zoned))
            return dates.tz_convert(pd.Timestamp(labels[0]).tz) if zoned else dates
        except (ValueError, TypeError, OverflowError):
            continue
    return None


def _untidiness(dates: pd.DatetimeIndex) -> tuple[bool, float]:
    gaps = np.diff(np.unique(dates.dropna().asi8))
    in_order = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    return not in_order, float(gaps.max() / np.median(gaps)) if len(gaps) else 1.0
