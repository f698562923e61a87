"""The report, in text and in HTML."""

import numpy as np
import pandas as pd
import pytest
from series import BREAK, after, dated_break, fit

from nonparam_breaks import ReliabilityWarning


def test_summary_text():
    X, y = dated_break()
    lines = [line.split() for line in str(fit(X, y).summary()).splitlines()]
    assert ["P-value,", "no", "break:", "<0.0001"] in lines
    assert ["2020-12-26", "360", "2020-12-26", "to", "2020-12-26", "mean"] in [
        row[:6] for row in lines
    ]
    assert ["1", "2020-12-26", "2021-08-22", "240", f"{y[BREAK:].mean():.4g}"] in [
        row[:5] for row in lines
    ]


def test_summary_html_keeps_names_and_labels_as_text():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    index = [f"<i>{k}" for k in range(200)]
    X = pd.DataFrame({"<script>": x + 9 * after(100, 200)}, index=index)
    with pytest.warns(ReliabilityWarning):
        html = fit(X, pd.Series(y, index=index, name="<b>&")).summary()._repr_html_()
    assert html.count("&lt;script&gt;") == 2  # As a covariate, and in the warning.
    assert not any(tag in html for tag in ("<script>", "<b>", "<i>"))


def test_every_fact_and_cell_is_that_of_the_fit():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    y = pd.Series(3 * x - 0.5 * after(400) + noise, name="kWh")
    y[:7] = np.nan
    settings = {"bandwidth": 0.5, "kernel": "biweight", "moment": "mean", "alpha": 0.02}
    found = fit(pd.DataFrame({"temp": x}), y, nan_policy="omit", **settings)
    (row,), lines = found.breaks_.itertuples(), str(found.summary()).splitlines()
    assert [" ".join(line.split()) for line in lines[2:10]] == [
        "Response: kWh",
        "Covariates: temp",
        "Rows: 993 (7 omitted)",
        "Method: scan, moment mean",
        "Bandwidth: 0.5 (biweight)",
        f"P-value, no break: {found.pvalue_:.2g}",
        "Breaks found: 1 at alpha 0.02",
        "Drift: none that is clear",
    ]
    assert row.ci_low < row.position < row.ci_high
    assert " ".join(lines[12].split()) == (
        f"{row.position} {row.position} {row.ci_low} to {row.ci_high} mean "
        f"{row.mean_change:.3f} {row.pvalue:.2g}"
    )
    first = [float(cell) for cell in lines[-3].split()]
    known = y[7 : row.position]
    assert first[:4] == [0, 0, row.position - 1, len(known)]
    assert first[4:] == pytest.approx([known.mean(), known.std(ddof=0), noise[7:400].std()], 0.02)


def test_the_drift_is_that_of_the_fit():
    found = fit(None, np.arange(600) / 50 + np.random.default_rng(0).normal(size=600))
    assert f"standard deviation of {found.drift_:.2f}" in " ".join(str(found.summary()).split())


def test_html_holds_what_the_text_does():
    report = fit(*dated_break()).summary()
    for part in ("&lt;0.0001", "2020-12-26 to 2020-12-26", "rose by", "2021-08-22"):
        assert part in report._repr_html_()


def test_warnings_are_repeated_in_the_text():
    with pytest.warns(ReliabilityWarning, match="too short"):
        assert "too short" in str(fit(None, np.arange(6.0)).summary())
