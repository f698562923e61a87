"""The level column beside other ways to follow a changing relation; and an effect's coverage."""

import warnings

import numpy as np
import pandas as pd
from designs import print_table, repeat
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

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
    return X, 2 * np.sin(X[0]) + X[1] + LEVELS[name](rng) + rng.normal(size=len(TIME))


def forecast_errors(name):
    def once(rng):
        X, y = series(name, rng)

        def error(table, rows=slice(PAST), weights=None):
            model = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.15, max_depth=4)
            model.fit(table[rows], y.iloc[rows], sample_weight=weights)
            return np.mean((model.predict(table[PAST:]) - y.iloc[PAST:]) ** 2)

        step = ConditionalMomentBreakDetector(append=["level", "segment"]).fit(X[:PAST], y[:PAST])
        table = step.transform(X)
        return {
            "none": error(X.to_numpy()),
            "level": error(table[:, :3]),
            "segment": error(table[:, [0, 1, 3]]),
            "row numbers": error(np.column_stack([X, TIME])),
            "recency weights": error(X.to_numpy(), weights=2.0 ** (8 * (TIME[:PAST] / PAST - 1))),
            "rolling window": error(X.to_numpy(), slice(3 * PAST // 4, PAST)),
        }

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
    for measure in (forecast_errors, effect_intervals):
        print_table(pd.DataFrame({name: measure(name) for name in LEVELS}).T.rename_axis("Level"))
