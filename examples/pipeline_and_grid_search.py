"""The level column improves a forecast; and the bandwidth decides which changes are found."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from nonparam_breaks import ConditionalMomentBreakDetector

x, noise = np.random.default_rng(0).normal(size=(2, 1500))
level = 0.4 * np.sin(np.arange(1500) / 250) + 1.5 * (np.arange(1500) >= 800)  # Drift, and a break.
X, y = x.reshape(-1, 1), np.sin(2 * x) + level + 0.3 * noise
past, future = slice(1200), slice(1200, None)

detector = ConditionalMomentBreakDetector(append="level")
for name, step in [("without", "passthrough"), ("with", detector)]:
    model = make_pipeline(StandardScaler(), step, HistGradientBoostingRegressor())
    forecast = model.fit(X[past], y[past]).predict(X[future])
    print(f"Error {name} the detector: {root_mean_squared_error(y[future], forecast):.2f}")

grid = np.geomspace(0.03, 10, 12)
search = GridSearchCV(ConditionalMomentBreakDetector(), {"bandwidth": grid}, cv=TimeSeriesSplit())
figure, ax = plt.subplots(layout="constrained")
for name, curve in [("wiggly", np.sin(5 * x)), ("gentle", 0.5 * np.sin(x))]:
    search.fit(X, curve + 0.4 * noise)
    print(f"Best bandwidth for a {name} curve: {search.best_params_['bandwidth']:.2f}")
    ax.semilogx(grid, -search.cv_results_["mean_test_score"], "o-", label=name)
ax.set(xlabel="bandwidth", ylabel="mean squared error on later rows")
ax.legend()
figure.savefig("grid_search.png")

# A ripple turns over at row 500. A wide bandwidth averages it away, so the regressor is never told.
y = x + 0.4 * np.sin(12 * x) * np.where(np.arange(1500) < 500, -1, 1) + 0.5 * noise
steps = [("breaks", ConditionalMomentBreakDetector()), ("model", HistGradientBoostingRegressor())]
folds, widths = TimeSeriesSplit(2, test_size=250), [0.1, 3.0]
search = GridSearchCV(
    Pipeline(steps), {"breaks__bandwidth": widths}, cv=folds, scoring="neg_root_mean_squared_error"
).fit(X, y)
for width, score in zip(widths, search.cv_results_["mean_test_score"], strict=True):
    found = ConditionalMomentBreakDetector(bandwidth=width).fit(X, y).change_points_
    print(f"Bandwidth {width}: breaks at {found.tolist()}, forecast error {-score:.2f}")
