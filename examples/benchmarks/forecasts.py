"""The added columns beside other ways to follow a changing relation; and an effect's coverage."""

import warnings

import numpy as np
import pandas as pd
from designs import print_table, repeat
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.preprocessing import SplineTransformer

from nonparam_breaks import ConditionalMomentBreakDetector, ReliabilityWarning

PAST, FUTURE = 1000, 50
TIME = np.arange(PAST + FUTURE)


def wander(rng, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=len(TIME) + 1000))[1000:]


LEVELS = {
    "no change": lambda rng: 0 * TIME,
    "one step": lambda rng: 2.0 * (rng.integers(300, 900) <= TIME),
    "memory": lambda rng: wander(rng, 0.7),
    "wander": lambda rng: 1.5 * wander(rng, 0.995),
    "random walk": lambda rng: 0.1 * rng.normal(size=len(TIME)).cumsum(),
    "trend": lambda rng: TIME / 300,
}


def series(name, rng):
    X = pd.DataFrame(rng.normal(size=(len(TIME), 2)), pd.date_range("2020", periods=len(TIME)))
    y = 2 * np.sin(X[0]) + X[1] + rng.normal(size=len(TIME))
    if name == "a slope reverses":
        return X, y - 2 * X[1] * (rng.integers(300, 900) <= TIME)
    return X, y + LEVELS[name](rng)


def forecast_errors(name):
    def once(rng):
        X, y = series(name, rng)

        def error(table, rows=slice(PAST), weights=None):
            model = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.15, max_depth=4)
            model.fit(table[rows], y.iloc[rows], sample_weight=weights)
            return np.mean((model.predict(table[PAST:]) - y.iloc[PAST:]) ** 2)

        step = ConditionalMomentBreakDetector(append=["level", "segment", "mean"])
        table = step.fit(X[:PAST], y[:PAST]).transform(X)
        return {
            "none": error(X.to_numpy()),
            "mean": error(table[:, [0, 1, 4]]),
            "level": error(table[:, :3]),
            "segment": error(table[:, [0, 1, 3]]),
            "row numbers": error(np.column_stack([X, TIME])),
            "recency weights": error(X.to_numpy(), weights=2.0 ** (8 * (TIME[:PAST] / PAST - 1))),
            "rolling window": error(X.to_numpy(), slice(3 * PAST // 4, PAST)),
        }

    errors = pd.DataFrame(repeat(name, once, 40)).mean() ** 0.5
    return errors.drop("none") / errors["none"]


def ridge_errors(name):
    """Return a ridge regression's error with each aid, over that with none."""

    def once(rng):
        X, y = series(name, rng)
        step = ConditionalMomentBreakDetector(append=["level", "mean"]).fit(X[:PAST], y[:PAST])
        level, mean = step.transform(X)[:, 2:].T
        splines = SplineTransformer(extrapolation="constant").fit(X[:PAST]).transform(X)
        aids = {
            "none": [X],
            "mean": [X, mean],
            "level": [X, level],
            "splines": [splines],
            "splines and level": [splines, level],
        }
        errors = {}
        for aid, columns in aids.items():
            table = np.column_stack(columns)
            forecast = Ridge().fit(table[:PAST], y.iloc[:PAST]).predict(table[PAST:])
            errors[aid] = np.mean((forecast - y.iloc[PAST:]) ** 2)
        return errors

    errors = pd.DataFrame(repeat(name, once, 40)).mean() ** 0.5
    return errors.drop("none") / errors["none"]


def effect_intervals(name):
    def once(rng):
        X, y = series(name, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            effect = ConditionalMomentBreakDetector().fit(X, y).effect(PAST)
        return effect.total_low <= 0 <= effect.total_high, effect.mean_high - effect.mean_low

    covered, width = np.transpose(repeat(name, once, 100))
    return {"coverage": covered.mean(), "median width, a row": np.median(width)}


if __name__ == "__main__":
    for measure in (forecast_errors, ridge_errors, effect_intervals):
        table = {name: measure(name) for name in [*LEVELS, "a slope reverses"]}
        print_table(pd.DataFrame(table).T.rename_axis("Change"))
