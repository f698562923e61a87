"""What goes into the report of a monitor."""

from __future__ import annotations

import pandas as pd

from nonparam_breaks._describe.sentences import subject
from nonparam_breaks._describe.wording import number, printed_labels
from nonparam_breaks._monitor.record import Record
from nonparam_breaks._results.report import Section, Summary

_SHOWN = 20


def summary_of(record: Record) -> Summary:
    reader, stream, rules = record.reader, record.stream, record.stream.rules
    omitted = record.passed - stream.marks.rows
    facts = {
        "Response": reader.y_name,
        "Covariates": ", ".join(reader.x_names) or "none",
        "Rows": f"{stream.marks.rows:,}" + (f" ({omitted:,} omitted)" if omitted else ""),
        "Watching": f"moment {rules.model.moment}, dependence {rules.model.dependence}",
        "Run length": f"{rules.run_length:,.10g} {'days' if rules.timed else 'rows'}",
        "Alarms": f"{len(record.alarms):,}",
        "Now": state(record),
    }
    title = "Alarms" if len(record.alarms) <= _SHOWN else f"The last {_SHOWN} alarms"
    sections = [Section(title, _alarms(record), [])] if record.alarms else []
    return Summary(_verdict(record), facts, sections, record.cautions)


def state(record: Record) -> str:
    if needed := record.stream.rows_needed:
        return f"learning, and watches after {needed} more row{'s' * (needed > 1)}"
    return f"watching, with evidence at {record.stream.evidence:.1%} of the threshold"


def _verdict(record: Record) -> str:
    what = subject(record.reader.y_name, record.reader.x_names, record.stream.rules.model.moment)
    if not record.alarms:
        if record.stream.rows_needed:
            return f"There are too few rows so far to watch {what}."
        return f"There has been no alarm: {what} shows no change."
    prefix = "row " if record.labels is None else ""
    raised, start = (prefix + label for label in printed_labels(record.times[-2:]))
    count = f"{len(record.alarms):,} times, last " if len(record.alarms) > 1 else ""
    return (
        f"{what[0].upper()}{what[1:]} changed {count}at about {start}, with an alarm at {raised}."
    )


def _alarms(record: Record) -> pd.DataFrame:
    alarms, times = record.alarms[-_SHOWN:], printed_labels(record.times[-2 * _SHOWN :])
    return pd.DataFrame(
        {
            "time": times[::2],
            "row": [alarm.position for alarm in alarms],
            "began": times[1::2],
            "moment": [alarm.moment for alarm in alarms],
            "mean change": [number(alarm.mean_change, 2, "+") for alarm in alarms],
            "sd change": [number(alarm.sd_change, 2, "+") for alarm in alarms],
        }
    )
