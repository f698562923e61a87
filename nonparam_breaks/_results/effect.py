"""The total effect of an event."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from nonparam_breaks._describe.wording import number, p_equals, printed_labels
from nonparam_breaks._persistence import schema
from nonparam_breaks._persistence.index import restored_index
from nonparam_breaks._results.report import Summary


class Effect:
    """Some rows against what a baseline predicts for them. ``detector.effect`` returns it.

    Attributes
    ----------
    total, total_low, total_high : float
        The sum of observed less expected, in units of y, with its interval at the detector's
        ``alpha``. Rows with a missing value are not counted.
    mean, mean_low, mean_high : float
        The same for one row.
    relative, relative_low, relative_high : float
        The same as a share of the expected total. They are NaN if that total could be zero.
    pvalue : float
        For a total of zero. It is below ``alpha`` just when the interval excludes zero.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state
        self.total, self.total_low, self.total_high = totals = state["total"]
        self.pvalue: float = state["pvalue"]
        self.mean, self.mean_low, self.mean_high = (each / state["count"] for each in totals)
        expected = [state["observed"] - each for each in totals]
        shares = [math.nan] * 3
        if min(expected) > 0 or max(expected) < 0:
            shares = [each / abs(whole) for each, whole in zip(totals, expected, strict=True)]
        self.relative, (self.relative_low, self.relative_high) = shares[0], sorted(shares[1:])

    @property
    def rows(self) -> pd.DataFrame:
        """By time: y as ``observed`` and as ``expected``, and the ``cumulative`` difference.

        ``low`` and ``high`` are the interval in which each row would have been without the event.
        """
        state = self._state
        return pd.DataFrame(state["rows"], restored_index(state["index"]), copy=True)

    def summary(self) -> Summary:
        """Return the effect in a few sentences, which print as text and show in a notebook."""
        state, level = self._state, f"{100 * (1 - self._state['alpha']):g}% interval"
        first, last = printed_labels(self.rows.index[[0, -1]])
        share = "" if math.isnan(self.relative) else f" ({number(100 * abs(self.relative), 2)}%)"
        text = (
            f"From {state['prefix']}{first} to {last}, {state['name']} was "
            f"{number(abs(self.total))}{share} {'higher' if self.total > 0 else 'lower'} in total "
            f"than expected ({level} {number(self.total_low, sign='+')} to "
            f"{number(self.total_high, sign='+')}). That is {number(self.mean, sign='+')} a row "
            f"over {state['count']:,} row{'s' * (state['count'] > 1)}, which "
            f"{'is unlikely to' if self.pvalue <= state['alpha'] else 'may'} be chance "
            f"({p_equals(self.pvalue)}). The expected values come from {state['baseline']}, and "
            "assume that nothing else changed."
        )
        return Summary(text, {}, [], state["cautions"])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw y against what was expected, above the cumulative effect, and return the display.

        That has ``figure_``, and the two panels in ``axes_``.
        """
        from nonparam_breaks.plots._effect import EffectDisplay

        return EffectDisplay(self).plot(ax)

    def __repr__(self) -> str:
        names = "total", "total_low", "total_high", "pvalue"
        return f"Effect({', '.join(f'{name}={getattr(self, name):.4g}' for name in names)})"

    def __getstate__(self) -> dict[str, Any]:
        return schema.versioned(schema.EFFECT.dump(self._state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        Effect.__init__(self, schema.unversioned(state))
