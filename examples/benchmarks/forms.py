"""Changes that are no simple shape, at three bandwidths; and breaks in faint wander."""

from itertools import product

import numpy as np
import pandas as pd
from designs import print_table, repeat
from scipy.signal import lfilter

from nonparam_breaks import ConditionalMomentBreakDetector
from nonparam_breaks.metrics import evidence_score

ROWS, AT, MARGIN = 2000, 900, 100
# Each is about ten standard errors to someone who knows its form and its date.
CHANGES = {
    "ripple": (lambda X: 0.6 * np.sin(14 * X.a), {"a"}),
    "bump": (lambda X: 2.0 * (abs(X.a - 0.5) < 0.09), {"a"}),
    "one shop of 30": (lambda X: 2.6 * (X.shop == "shop 7"), {"shop"}),
    "interaction": (lambda X: 0.45 * X.b * X.c, {"b", "c"}),
    "all slopes": (lambda X: 0.22 * (X.a - X.b + X.c - X.d), None),
    "level": (lambda X: 0.45, set()),
}


def found_and_named(name, bandwidth):
    change, involved = CHANGES[name]

    def once(rng):
        X = pd.DataFrame(rng.uniform(-1.73, 1.73, (ROWS, 4)), columns=list("abcd"))
        shop = rng.integers(30, size=ROWS)
        X["shop"] = [f"shop {k}" for k in shop]
        y = np.sin(X.a) + X.b + rng.normal(size=30)[shop] + rng.normal(size=ROWS)
        y += change(X) * (np.arange(ROWS) >= AT)
        parts = ConditionalMomentBreakDetector(bandwidth=bandwidth).fit(X, y).attribution_
        near = parts[abs(parts["position"] - AT) <= MARGIN]
        return len(near) > 0, set(near["covariate"].dropna()) == involved

    found, named = np.transpose(repeat(name, once, 50))
    return found.mean(), named[found].mean() if involved is not None and found.any() else np.nan


def alarms_after_a_search(rng):
    """Return whether a stable series gets a break: by default, and at its clearest bandwidth."""
    x, noise = rng.normal(size=(2, 1000))
    fits = [
        ConditionalMomentBreakDetector(bandwidth=width).fit(x[:, None], np.sin(2 * x) + noise)
        for width in ("auto", 0.1, 0.3, 1.0, 3.0)
    ]
    return [len(each.breaks_) > 0 for each in (fits[0], max(fits[1:], key=evidence_score))]


def in_wander(rows, size):
    def once(rng):
        wander = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=rows + 500))[500:]
        y = rng.normal(size=rows) + size * wander
        abrupt = ConditionalMomentBreakDetector().fit(None, y).breaks_["abrupt"]
        return len(abrupt) > 0, abrupt.any()

    return "{:.2f} / {:.2f}".format(*np.mean(repeat(f"{rows} {size}", once, 200), axis=0))


if __name__ == "__main__":
    table = pd.DataFrame(index=pd.Index(CHANGES, name="Change"), dtype=float)
    for name, bandwidth in product(CHANGES, ["auto", 0.1, 2.0]):
        found, named = found_and_named(name, bandwidth)
        table.loc[name, f"found, {bandwidth}"] = found
        if bandwidth == "auto":
            table.loc[name, "named, auto"] = named
    print_table(table)
    plain, searched = np.mean(repeat("search", alarms_after_a_search, 500), axis=0)
    print(f"False alarms with no search: {plain:.3f}; after a search by evidence: {searched:.3f}\n")
    lengths = pd.Index([150, 300, 1000, 3000], name="Rows")
    rates = {f"sd {size}": [in_wander(n, size) for n in lengths] for size in (0.2, 0.4, 0.8, 1.6)}
    print_table(pd.DataFrame(rates, lengths))
