"""The mean column improves a forecast, and a search over the bandwidth serves two aims."""

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, ValidationCurveDisplay
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from nonparam_breaks import ConditionalMomentBreakDetector
from nonparam_breaks.metrics import evidence_score

# The level drifts, and a ripple in the curve turns over at row 500.
x, noise = np.random.default_rng(0).normal(size=(2, 1500))
rows, days = np.arange(1500), pd.date_range("2021", periods=1500)
ripple = 0.6 * np.sin(6 * x) * np.where(rows < 500, -1, 1)
X = pd.DataFrame({"x": x}, days)
y = pd.Series(x + ripple + 0.4 * np.sin(rows / 250) + 0.5 * noise, days)


def forecaster(step):
    """Return a pipeline whose pandas output carries the dates to the detector."""
    steps = [("scale", StandardScaler()), ("breaks", step), ("model", Ridge())]
    return Pipeline(steps).set_output(transform="pandas")


detector = ConditionalMomentBreakDetector(append="mean")
for name, step in [("without", "passthrough"), ("with", detector)]:
    forecast = forecaster(step).fit(X[:1400], y[:1400]).predict(X[1400:])
    print(f"Error {name} the detector: {root_mean_squared_error(y[1400:], forecast):.2f}")

# For the best forecast, search over the pipeline with a regression score.
widths, folds = [0.02, 0.06, 0.2, 0.6, 2.0], TimeSeriesSplit(2, test_size=100)
curve = ValidationCurveDisplay.from_estimator(
    forecaster(detector),
    X,
    y,
    param_name="breaks__bandwidth",
    param_range=widths,
    cv=folds,
    scoring="neg_root_mean_squared_error",
    negate_score=True,
    score_type="test",
)
curve.figure_.savefig("validation_curve.png")
print(f"Best bandwidth for a forecast: {widths[curve.test_scores.mean(axis=1).argmax()]}")

# For the clearest break, search over the detector with its evidence.
grid = {"bandwidth": widths}
search = GridSearchCV(ConditionalMomentBreakDetector(), grid, scoring=evidence_score, cv=folds)
best = search.fit(X, y).best_estimator_
print(f"Clearest at bandwidth {best.bandwidth}: breaks at {best.change_points_.tolist()}")
