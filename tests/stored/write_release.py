"""Pickle every kind of public object with one release, beside what each gave then.

    git archive <commit> | tar -x -C <folder>
    PYTHONPATH=<folder> python tests/stored/write_release.py

It writes release_<version>.pkl.gz, and never over an earlier one. Run it with the oldest versions
that pyproject.toml declares: newer numpy and pandas read their pickles, but not the other way.
matplotlib's figures open only in the version that drew them, so the displays are drawn, and then
stored without their axes and figure.
"""

import gzip
import pickle
import warnings
from datetime import timedelta, timezone
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

import nonparam_breaks as package
from nonparam_breaks import ConditionalMomentBreakDetector as Detector
from nonparam_breaks import datasets, plots

ROWS, BREAK = 240, 140
RELEASE = tuple(int(part) for part in package.__version__.split(".")[:2])
SPLIT_FUNCTIONS = (
    "mean_break_test",
    "variance_break_test",
    "joint_break_test",
    "mean_difference",
    "variance_difference",
)
PLOT_OPTIONS = {
    "curves": {"covariate": "b"},
    "difference": {"moment": "mean", "covariate": "a"},
    "variance": {"segment": 0, "covariate": "b"},
}


def hourly_rows():
    """Hourly rows of a, b and y. The mean of y steps up at BREAK."""
    a, b, noise = np.random.default_rng(0).normal(size=(3, ROWS))
    y = a + 2 * b + 0.3 * noise + 6 * (np.arange(ROWS) >= BREAK)
    zone = timezone(timedelta(hours=1))  # pandas 2 takes a named zone from pytz, which 3 lacks.
    hours = pd.date_range("2021-01-01", periods=ROWS, freq="h", tz=zone)
    return pd.DataFrame({"a": a, "b": b, "y": y}, hours)


def tangled():
    """With a cycle, interactions and a trend, so that a fit holds each of its records."""
    rng, t = np.random.default_rng(0), np.arange(600)
    X = pd.DataFrame(rng.normal(size=(600, 3)), pd.date_range("2021", periods=600, freq="h"))
    y = 5 * X[0] * X[1] + 40 * (X > 0).all(axis=1) + 6 * np.sin(t * np.pi / 12) + t / 40
    return X, y + 12 * (t >= 500) + rng.normal(size=600)


def objects():
    data = hourly_rows()
    X, y = data[["a", "b"]], data["y"]
    detector = Detector().fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", package.ReliabilityWarning)
        short = Detector().fit(X[:6], y[:6])
    long = pd.concat([data.assign(site=site) for site in "pq"]).reset_index(names="hour")
    found = {
        "detector": detector,
        "detector, cpfind": Detector(method="cpfind").fit(X, y),
        "detector, unfitted": Detector(alpha=0.01, covariates=["a"]),
        "adapter": Detector().to_sktime("y").fit(data[:100]),
        "adapter, unfitted": Detector(alpha=0.01).to_sktime("y"),
        "summary": detector.summary(),
        "summary, warned": short.summary(),
        "warning": next(w.message for w in caught if w.category is package.ReliabilityWarning),
        "many": package.detect_many(long, group="site", response="y", time="hour"),
        "dataset, single": datasets.make_single_break(60, random_state=0),
        "dataset, multiple": datasets.make_multiple_breaks(500, random_state=0),
    }
    for name in SPLIT_FUNCTIONS:
        found[name] = getattr(package, name)(X[["a"]], y, split=BREAK)
    for kind in plots._KINDS:
        found[f"display, {kind}"] = detector.plot(kind, **PLOT_OPTIONS.get(kind, {}))
    reopened = pickle.loads(pickle.dumps(detector))
    found["display, of a reopened detector"] = reopened.plot("series")
    if RELEASE >= (0, 2):
        found["display, of a lone series"] = Detector().fit(None, y).plot("curves")
        found["display, tangled"] = Detector().fit(*tangled()).plot("residuals")
    if RELEASE >= (0, 3):
        monitor = package.BreakMonitor().fit(X[:120], y[:120]).partial_fit(X[120:], y[120:])
        found["monitor"], found["monitor, unfitted"] = monitor, package.BreakMonitor(run_length=500)
        found["summary, of a monitor"] = monitor.summary()
        found["display, of a monitor"] = monitor.plot()
        found["adapter, of a monitor"] = package.BreakMonitor().to_sktime("y").fit(data[:120])
    if RELEASE >= (0, 4):
        found["effect"] = detector.effect(BREAK, baseline=(0, 130))
        found["summary, of an effect"] = found["effect"].summary()
        found["display, of an effect"] = found["effect"].plot()
        found["detector, with a level"] = Detector(append="level").fit(X, y)
        common = package.CommonBreakDetector(covariates=["a"])
        found["common"] = clone(common).fit(X, data[["b", "y"]])
        found["summary, common"], found["display, common"] = (
            found["common"].summary(),
            found["common"].plot(),
        )
        found["adapter, common"] = common.to_sktime().fit(data)
        quiet = package.BreakMonitor(adapt=False, direction="down").fit(X[:120], y[:120])
        found["monitor, kept quiet"] = quiet.partial_fit(X[120:], y[120:])
    if RELEASE >= (0, 5):
        found["detector, with a mean"] = Detector(append="mean").fit(X, y)
        found["display, with cycles in its mean"] = Detector(append="mean").fit(*tangled()).plot()
    return found


def answers(thing):
    """What an object gives, in builtins."""
    if isinstance(thing, pd.DataFrame):
        return {
            name: answers(column.to_numpy()) if column.dtype.kind in "biuf" else texts(column)
            for name, column in thing.items()
        }
    if isinstance(thing, tuple):
        names = getattr(thing, "_fields", map(str, range(len(thing))))
        return dict(zip(names, map(answers, thing), strict=True))
    if hasattr(thing, "total_low"):
        return {"rows": answers(thing.rows), "interval": [thing.total_low, thing.total_high]}
    if hasattr(thing, "ax_"):
        return {"legend": sorted({*thing.ax_.get_legend_handles_labels()[1]})}
    if hasattr(thing, "_repr_html_") and not hasattr(thing, "get_params"):
        return {"words": " ".join(str(thing).split())}
    if hasattr(thing, "get_params"):
        return estimator_answers(thing)
    return str(thing) if isinstance(thing, Warning) else np.asarray(thing).tolist()


def texts(column):
    return [None if pd.isna(value) else str(value) for value in column]


def estimator_answers(estimator):
    found = {name: repr(value) for name, value in estimator.get_params().items()}
    found.pop("estimator", None)
    for name in (
        "breaks_",
        "tests_",
        "labels_",
        "pvalue_",
        "alarms_",
        "evidence_",
        "estimator_",
        "attribution_",
        "changes_",
        "status_",
        "slopes_",
    ):
        if hasattr(estimator, name):
            found[name] = answers(getattr(estimator, name))
    if hasattr(estimator, "conditional_mean") and hasattr(estimator, "breaks_"):
        X = hourly_rows()[["a", "b"]][:20]
        found["mean"] = answers(estimator.conditional_mean(X))
        if getattr(estimator, "append", None) in ("level", "mean"):
            found["level"] = answers(estimator.transform(hourly_rows()[["a", "b"]].shift(100, "h")))
        found["variance"] = answers(estimator.conditional_variance(X))
    return found


def write(path):
    found = objects()
    then = {name: (type(thing).__name__, answers(thing)) for name, thing in found.items()}
    for name, thing in found.items():
        if name.startswith("display"):
            for drawn in ("ax_", "axes_", "figure_"):
                vars(thing).pop(drawn, None)
    with gzip.open(path, "xb") as file:
        pickle.dump({"objects": found, "then": then}, file)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    write(Path(__file__).parent / f"release_{package.__version__}.pkl.gz")
