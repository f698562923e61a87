import io
import pickle
import pickletools
import re
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from series import dated_break, fit
from test_input import DAYS, INDEXES

from nonparam_breaks import ConditionalMomentBreakDetector

STORED = Path(__file__).parent / "stored"
OTHER_INDEXES = {
    "range": pd.RangeIndex(5, 1205, 2, name="step"),
    "text": pd.Index([f"r{k}" for k in range(600)]),
    "multi": pd.MultiIndex.from_product([["a"], DAYS], names=["site", "day"]),
    "coded": pd.CategoricalIndex(DAYS.to_period("D")),
    "intervals": pd.interval_range(DAYS[0], periods=600),
    "fiscal": pd.period_range("1800Q1", periods=600, freq="Q-MAR"),
    "weeks": pd.period_range("2000", periods=600, freq="2W-WED"),
    "offset": DAYS.tz_localize("+05:30"),
}


@pytest.mark.parametrize("index", (INDEXES | OTHER_INDEXES).values(), ids=INDEXES | OTHER_INDEXES)
def test_round_trip(index):
    X, y = dated_break(index)
    found, file = fit(X, y).set_output(transform="pandas"), io.BytesIO()
    assert not re.search(rb"pandas\.|period\[", pickle.dumps(found))
    joblib.dump(found, file)
    for copy in (pickle.loads(pickle.dumps(found)), joblib.load(io.BytesIO(file.getvalue()))):
        pd.testing.assert_frame_equal(copy.breaks_, found.breaks_)
        pd.testing.assert_frame_equal(copy.transform(X[200:]), found.transform(X[200:]))
        assert copy.drift_ == found.drift_
        assert copy.score(X, y) == found.score(X, y)
        assert str(copy.summary()) == str(found.summary())


def test_a_pickle_names_nothing_but_the_class_and_numpy():
    found = fit(*dated_break(INDEXES["zoned"]), covariates=pd.Index(["x"]))
    stream = pickletools.genops(pickle.dumps(found, protocol=2))
    modules = {name.split()[0] for code, name, _ in stream if code.name == "GLOBAL"}
    assert {m for m in modules if not m.startswith(("numpy", "_codecs", "__builtin__"))} == {
        "nonparam_breaks._estimator"
    }


def test_a_later_format_is_refused():
    state = {**fit(*dated_break()).__getstate__(), "_format_version": 99}
    with pytest.raises(ValueError, match="Upgrade"):
        ConditionalMomentBreakDetector().__setstate__(state)


def test_format_1_opens_whole():
    """The file holds a detector fitted by 0.1.0 and what it gave then. Never rewrite it."""
    stored = pickle.loads((STORED / "format_1.pkl").read_bytes())
    found, then = stored["detector"], stored["results"]
    days = pd.date_range("2021-01-01", periods=200, tz="Europe/London")
    X = pd.DataFrame(stored["X"], index=days, columns=["a", "b"])
    assert found.get_params().items() >= then["params"].items()
    assert (found.pvalue_, found.bandwidth_) == (then["pvalue"], then["bandwidth"])
    assert list(found.breaks_["time"]) == [days[120]]
    for name in ("breaks", "tests"):
        assert getattr(found, f"{name}_")[list(then[name])].to_dict("list") == then[name]
    assert list(found.labels_) == list(found.predict(X)) == [0] * 120 + [1] * 80
    np.testing.assert_allclose(found.conditional_mean(X, 0), then["mean"])
    np.testing.assert_allclose(found.conditional_variance(X), then["variance"])
    assert np.isnan(found.drift_)
    assert found.breaks_["duration"].isna().all()
    assert "2021-05-01" in str(found.summary())
    assert found.plot("evidence").ax_.lines


def test_format_1_from_pandas_2_1():
    """Detectors with periods, and an adapter, from 0.1.0 and pandas 2.1. Never rewrite it."""
    stored = pickle.loads((STORED / "format_1_pandas_2_1.pkl").read_bytes())
    assert len(stored["detectors"]) == 8
    for found, printed in stored["detectors"]:
        assert [str(time) for time in found.breaks_["time"]] == [printed]
    jump = np.random.default_rng(0).normal(size=200) + np.repeat([0, 10], 100)
    assert list(stored["adapter"].predict(jump)["ilocs"]) == [100]
    assert list(stored["adapter"].update_predict(jump)["ilocs"]) == [100]


def test_format_2_opens_whole():
    """The file holds a detector fitted by 0.2.0 and what it gave then. Never rewrite it."""
    stored = pickle.loads((STORED / "format_2.pkl").read_bytes())
    found, then, X = stored["detector"], stored["results"], pd.DataFrame(stored["X"])
    X["month"] = pd.period_range("1970-01", periods=len(X), freq="M")
    assert found.get_params().items() >= then["params"].items()
    assert (found.pvalue_, found.drift_) == (then["pvalue"], then["drift"])
    assert found.breaks_[list(then["breaks"])].to_dict("list") == then["breaks"]
    assert list(found.breaks_["time"]) == [pd.Period("2000-01")]
    assert list(found.predict(X[300:400])) == [0] * 60 + [1] * 40
    np.testing.assert_allclose(found.conditional_mean(X, 0), then["mean"])
    np.testing.assert_allclose(found.conditional_variance(X), then["variance"])
    assert found.plot("residuals").ax_.lines
    assert found.breaks_[["duration", "jump", "jump_se"]].isna().all(axis=None)
    assert not found.breaks_["known"].any()
    assert np.isnan(found.stability_pvalue_)
    assert (len(found.gradual_changes_), len(found.candidates_)) == (0, 0)
    assert list(found.candidates_) == list(found.breaks_)
    assert "changed at 2000-01" in str(pickle.loads(pickle.dumps(found)).summary())


def test_format_3_opens_whole():
    """The file holds a detector fitted by 0.3.0 and what it gave then. Never rewrite it."""
    stored = pickle.loads((STORED / "format_3.pkl").read_bytes())
    found, then, X = stored["detector"], stored["results"], np.array(stored["X"])
    assert found.get_params().items() >= then["params"].items()
    assert (found.pvalue_, found.drift_) == (then["pvalue"], then["drift"])
    assert found.breaks_[list(then["breaks"])].to_dict("list") == then["breaks"]
    assert (then["breaks"]["duration"], then["breaks"]["known"]) == ([1, 9], [True, False])
    assert found.stability_pvalue_ == then["stability"]
    for table, name in ((found.gradual_changes_, "gradual"), (found.candidates_, "candidates")):
        assert len(table)
        assert table[list(then[name])].to_dict("list") == then[name]
    np.testing.assert_allclose(found.conditional_mean(X, 0), then["mean"])
    np.testing.assert_allclose(found.conditional_variance(X), then["variance"])
