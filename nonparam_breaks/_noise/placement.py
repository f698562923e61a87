"""Move, add and drop steps while the spectrum of the noise is held fixed."""

from __future__ import annotations

from bisect import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from nonparam_breaks._noise.steps import Products, StepModel, cosines
from nonparam_breaks._types import Array

MAX_STEPS = 300  # In one fit, whose cost is cubic in them.


class Rules(NamedTuple):
    """New steps keep `spacing` from each other, the ends and the `fixed` steps.

    `least` has the smallest size that a step may have at each place.
    """

    fixed: Array
    spacing: int
    least: Array

    def join(self, free: Array) -> tuple[Array, Array]:
        """All the steps in order, and whether each is one of `free`."""
        if not len(self.fixed):
            return free, np.ones(len(free), dtype=bool)
        steps = np.concatenate([self.fixed, free])
        order = steps.argsort()
        return steps[order], order >= len(self.fixed)

    def admit(self, ranked: Array, taken: Array) -> Array:
        """Those of `ranked` that keep their distance from `taken` and from those before them."""
        places, kept = [0, *taken.tolist(), len(self.least)], []
        for place in ranked.tolist():
            i = bisect(places, place)
            if min(place - places[i - 1], places[i] - place) >= self.spacing:
                places.insert(i, place)
                kept.append(place)
        return np.array(sorted(kept), dtype=np.intp)

    def price(self, count: int) -> float:
        """The chi-square that one of `count` steps needs: about its prior on place and size."""
        return float(2 * np.log(len(self.least) / count) + 3)


class Placer:
    """Each method takes the free steps, in order."""

    def __init__(self, model: StepModel, rules: Rules, variance: Array) -> None:
        self._model, self._rules = model, rules
        self._products = Products(model.spectra, variance)
        self._series = self._products.with_series(model.coefficients)

    def moved(self, free: Array) -> Array:
        """Each step at its best place between its neighbours."""
        places = [first + int(gain.argmax()) for first, gain in self.profiles(free)]
        return self._rules.admit(np.array(places, dtype=np.intp), self._rules.fixed)

    def pruned(self, free: Array) -> Array:
        """Drop the weakest step while it does not pay its price, or is too small.

        The last need not pay: the noise may have grown to explain it.
        """
        steps, kept = self._rules.join(free)
        covariance = np.linalg.inv(self._products.gram(steps))
        sizes = covariance @ self._series[steps]
        for count in range(len(free), 0, -1):
            squares = np.where(kept, sizes**2 / np.maximum(covariance.diagonal(), 1e-200), np.inf)
            if count == 1 or squares.min() > self._rules.price(count):
                squares[np.abs(sizes) >= self._rules.least[steps]] = np.inf
            if squares[weakest := squares.argmin()] == np.inf:
                break
            column = covariance[weakest] / covariance[weakest, weakest]
            sizes = sizes - column * sizes[weakest]
            covariance = covariance - np.outer(column, covariance[weakest])
            kept[weakest] = False
        return steps[kept]

    def squares(self, free: Array) -> Array:
        """The chi-square for one more step at each place; zero where the rules forbid one."""
        n, rules, steps = self._model.n, self._rules, self._rules.join(free)[0]
        if not len(steps):
            return self._first_squares
        edges, places = np.concatenate([[0], steps, [n]]), np.arange(n)
        low, high, counts = edges[:-1], edges[1:], edges[1:] - edges[:-1]
        scores = self._fit(steps)[1][:-1]
        information = self._information(places, low, high, counts)[0]
        room = np.minimum(places - low.repeat(counts), high.repeat(counts) - places)
        allowed = room >= rules.spacing
        return scores**2 / information * (allowed & (abs(scores) >= rules.least * information))

    @cached_property
    def _first_squares(self) -> Array:
        """The same where there is no step yet, which is asked most often."""
        rules, scores, information = self._rules, self._series[:-1], self._products.own
        squares = scores**2 / information * (abs(scores) >= rules.least * information)
        squares[: rules.spacing] = squares[len(squares) - rules.spacing + 1 :] = 0
        return squares

    def additions(self, free: Array) -> Array:
        """Peaks in the gain from one more step; if there is no step yet, at least the highest."""
        rules, squares = self._rules, self.squares(free)
        bar = min(rules.price(len(free) + 1), np.inf if len(free) else squares.max())
        peaks = squares == maximum_filter1d(squares, 2 * rules.spacing - 1)
        (found,) = (peaks & (squares >= bar) & (squares > 0)).nonzero()
        most = min(MAX_STEPS - len(free), 2 * len(free) + 16)
        return rules.admit(found[np.argsort(-squares[found])[:most]], rules.join(free)[0])

    def profiles(self, free: Array) -> list[tuple[int, Array]]:
        """For each step, the first place that it may take, and the log-likelihood at each."""
        if not len(free):
            return []
        steps, is_free = self._rules.join(free)
        (sizes, left), between = self._fit(steps), self._products.between
        edges, spacing = np.concatenate([[0], steps, [self._model.n]]), self._rules.spacing
        low, own, high = (edges[k : len(steps) + k][is_free] for k in range(3))
        counts = high - low - 2 * spacing + 1
        ends = counts.cumsum()
        places = np.arange(ends[-1]) + (low + spacing - ends + counts).repeat(counts)
        information, on_low, on_high = self._information(places, low, high, counts)
        put_back = between(places, own.repeat(counts))
        put_back -= on_low * between(low, own).repeat(counts)
        put_back -= on_high * between(high, own).repeat(counts)
        gain = np.square(left[places] + sizes[is_free].repeat(counts) * put_back) / (
            2 * information
        )
        spans = zip((low + spacing).tolist(), (ends - counts).tolist(), ends.tolist(), strict=True)
        return [(first, gain[start:stop]) for first, start, stop in spans]

    def _fit(self, steps: Array) -> tuple[Array, Array]:
        """The sizes, and the product of what they leave with a step at each place."""
        if not len(steps):
            return np.zeros(0), self._series
        sizes = np.linalg.solve(self._products.gram(steps), self._series[steps])
        return sizes, self._products.with_series(cosines(self._model.less(steps, sizes)))

    def _information(
        self, places: Array, low: Array, high: Array, counts: Array
    ) -> tuple[Array, Array, Array]:
        """The precision of a step at each place given its two neighbours, and its slope on each.

        Each pair of `low` and `high` stands for the next `counts` places.
        """
        between = self._products.between
        a, b, c = between(low, low), between(low, high), between(high, high)
        a, c = a + (a <= 0), c + (c <= 0)  # A step at an end of the series is no step.
        a, b, c = (np.array([a, b, c]) / (a * c - b * b + 1e-300)).repeat(counts, axis=1)
        with_low, with_high = (
            between(places, low.repeat(counts)),
            between(places, high.repeat(counts)),
        )
        on_low, on_high = c * with_low - b * with_high, a * with_high - b * with_low
        information = self._products.own[places] - on_low * with_low - on_high * with_high
        return np.maximum(information, 1e-100), on_low, on_high
