"""Retrain a scikit-learn model when the monitor says that the relation has changed."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from nonparam_breaks import BreakMonitor

HISTORY, BATCH = 500, 25

rng, rows = np.random.default_rng(0), np.arange(3000)
price = rng.normal(size=len(rows)) + np.sin(rows / 100)  # It drifts, which is no change.
slope = np.select([rows < 1200, rows < 2200], [-2, -0.5], -3)
X, demand = price[:, None], 10 + slope * np.tanh(price) + 0.3 * rng.normal(size=len(rows))


def trained(start, stop):
    model = HistGradientBoostingRegressor(max_iter=50, min_samples_leaf=5)
    return model.fit(X[start:stop], demand[start:stop])


monitor = BreakMonitor().fit(X[:HISTORY], demand[:HISTORY])
frozen = model = trained(0, HISTORY)
errors, regime, trained_rows = [], 0, HISTORY
for start in range(HISTORY, len(rows), BATCH):
    batch, stop = slice(start, start + BATCH), start + BATCH
    errors.append([demand[batch] - each.predict(X[batch]) for each in (frozen, model)])
    known = len(monitor.alarms_)
    for alarm in monitor.partial_fit(X[batch], demand[batch]).alarms_[known:].itertuples():
        print(f"Alarm at row {alarm.position}: the change began at about row {alarm.start}.")
        regime, trained_rows = alarm.start, 0
    # At an alarm the new regime has few rows, so train again each time that they have doubled.
    if stop - regime >= 2 * trained_rows:
        model, trained_rows = trained(regime, stop), stop - regime

never, retrained = np.sqrt(np.square(errors).mean(axis=(0, 2)))
print(f"Forecast error: {never:.2f} if never retrained, {retrained:.2f} if retrained.")
