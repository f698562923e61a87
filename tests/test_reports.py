"""Pictures and the summary."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from series import BREAK, after, dated_break, fit, one_break
from sklearn.exceptions import NotFittedError
from test_input import INDEXES

from nonparam_breaks import ConditionalMomentBreakDetector, ReliabilityWarning, mean_difference
from nonparam_breaks.plots import CurvesDisplay, DifferenceDisplay, SeriesDisplay

KINDS = ["series", "curves", "difference", "variance", "evidence"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def awkward(name):
    x, y = one_break()
    if name == "many":
        return np.tile(x, 4), np.tile(x, 4) + 5 * (np.arange(2400) // 120 % 2) + np.tile(
            y[::-1], 4
        ) / 9
    return {
        "no break": (x[:300], y[:300]),
        "several": (np.c_[x, x[::-1] > 0], y),
        "gaps": (np.where(x > 2, np.nan, x), np.where(x < -2, np.inf, y)),
        "constant x": (np.ones(600), y),
        "constant y": (x, np.ones(600)),
        "dollars": (pd.DataFrame({"$a^$": x}), pd.Series(y, name="$_$")),
        "zoned": dated_break(INDEXES["zoned"]),
        "period": dated_break(INDEXES["period"]),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "no break",
        "many",
        "several",
        "gaps",
        "constant x",
        "constant y",
        "dollars",
        "zoned",
        "period",
    ],
)
def test_every_picture_draws_on_the_axes_given(name):
    found = fit(*awkward(name), nan_policy="omit")
    figure, axes = plt.subplots(len(KINDS))
    for kind, ax in zip(KINDS, axes, strict=True):
        display = found.plot(kind, ax=ax)
        assert (display.ax_, display.figure_) == (ax, figure)
        assert ax.lines or ax.texts or ax.child_axes[0].lines
    figure.canvas.draw()


def test_the_series_marks_each_break_at_its_date():
    X, y = dated_break()
    _, marker = SeriesDisplay.from_estimator(fit(X, y)).ax_.lines
    assert marker.get_xdata()[0] == X.index[BREAK]


def test_a_long_series_is_thinned_but_keeps_its_extremes():
    x, y = np.random.default_rng(0).normal(size=(2, 50_000))
    drawn = fit(x, y).plot().ax_.lines[0].get_ydata()
    assert len(drawn) <= 4000
    assert (drawn.min(), drawn.max()) == (y.min(), y.max())


def test_the_axis_leaves_out_a_stray_value_but_not_a_brief_regime():
    x, y = np.random.default_rng(0).normal(size=(2, 4000))
    y[1000:1040] += 500
    y[3000] = 1e12
    assert 500 < fit(x, y).plot().ax_.get_ylim()[1] < 600


def test_curves_are_the_fitted_means():
    found = fit(*one_break())
    for segment, line in enumerate(CurvesDisplay.from_estimator(found).ax_.lines):
        expected = found.conditional_mean(line.get_xdata()[:, None], segment)
        np.testing.assert_allclose(line.get_ydata(), expected)
    assert segment == 1


def test_the_difference_is_that_of_the_public_function():
    x, y = one_break()
    line = DifferenceDisplay.from_estimator(fit(x, y), moment="mean").ax_.lines[0]
    np.testing.assert_allclose(line.get_ydata(), mean_difference(x, y, split=BREAK).estimate)


def test_evidence_peaks_at_the_break(method):
    line = fit(*one_break(), method=method).plot("evidence").ax_.lines[0]
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(BREAK, abs=15)


def test_plot_errors():
    found = fit(*dated_break())
    for options, name in [
        ({"kind": "pie"}, "kind"),
        ({"kind": "curves", "covariate": "z"}, "covariate"),
        ({"kind": "difference", "break_number": 1}, "break_number"),
    ]:
        with pytest.raises(ValueError, match=name):
            found.plot(**options)
    with pytest.raises(NotFittedError):
        ConditionalMomentBreakDetector().plot()


def test_summary_text():
    X, y = dated_break()
    lines = [line.split() for line in str(fit(X, y).summary()).splitlines()]
    assert ["P-value,", "no", "break:", "<1e-16"] in lines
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
