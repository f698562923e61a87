"""The Bayes factor for several changes at once, which one by one would pass for wander."""

from __future__ import annotations

from math import lgamma, log
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import gammaln

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.changes import RULED_OUT
from nonparam_breaks._weigh.channel import SIZE_PRICE, Channel
from nonparam_breaks._weigh.noise import log_sum
from nonparam_breaks._weigh.tails import discounted

TEMPER = 0.85  # The power of the posterior for a place, with which intervals cover 95%.
_MOST = 64
_PROPOSED = 10.0  # The least chi-square of a change in a set.
_URN = np.array([0.6, *[0.08] * 5])  # For a step, and for each width of ramp.
_SCATTER = np.array([[0.03], [0.2], [0.7], [2.0]])  # Of the logarithms of the sizes.


class ChangeSet(NamedTuple):
    """A log Bayes factor against no change, and what is known of each change given the others."""

    evidence: float
    places: Array
    widths: Array
    own: Array
    intervals: Array


def best_set(channel: Channel, gap: int) -> ChangeSet | None:
    """Of changes `gap` values apart. White noise proposes a set, and the likeliest member another.

    The mean of skewed noise is close to normal only over more values, so there the gap is longer.
    """
    if channel.white:
        return None
    gap = min(round(gap * (1 + 6 * channel.skew**2)), max(channel.n // 8, gap))
    found = (_weighed(channel, member, gap) for member in sorted({0, channel.likeliest}))
    return max(filter(None, found), key=lambda each: each.evidence, default=None)


def _weighed(channel: Channel, member: int, gap: int) -> ChangeSet | None:
    """Place the proposed changes, keep the likeliest subset, refit the noise, and sum over it."""
    if len(places := _proposals(channel, member, gap)) < 2:
        return None
    fit = _Fit(channel, member, np.zeros_like(places), places, gap)
    if len(kept := fit.needed()) < 2:
        return None
    for again in (True, True, True, True, False):
        kinds, places, used = fit.kinds[kept], fit.places[kept], member
        fit = _Fit(channel, member, kinds, places, gap)
        if again:
            kept, member = fit.likeliest_subset()
            if member == used and np.array_equal(
                [fit.kinds[kept], fit.places[kept]], [kinds, places]
            ):
                break
    n = channel.n
    joint = channel.family.log_joint(channel.weighted_squares(fit.residual), channel.prior.odds)
    gain = float(log_sum(joint + channel.log_odds_under_wander)) - channel.null_likelihood
    skew, inflation = channel.tails(kinds, places), channel.inflation[places]
    shares = 2 * max(gain, 0) * fit.chi / (fit.chi.sum() + 1e-100)
    gain -= (shares - discounted(shares / inflation, fit.information, skew)).sum() / 2
    evidence = gain + fit.prices.sum() + _log_prior(n, kinds, fit.sizes, fit.chi)
    chi = discounted(fit.chi / inflation, fit.information, skew)
    own = (chi - np.log1p(fit.chi)) / 2 + fit.prices - log(n / len(places))
    return ChangeSet(float(evidence), places, channel.changes.widths[kinds], own, fit.intervals)


def _log_prior(n: int, kinds: Array, sizes: Array, chi: Array) -> float:
    """Of changes in time order, with their sizes integrated out by Laplace's approximation.

    K changes have prior 1 / K², and their places are uniform. They may resemble one another: in
    width and in whether each undoes the last, by Pólya's urn, and in the logarithm of their size.
    """
    count, turns = len(sizes), np.count_nonzero(sizes[1:] * sizes[:-1] < 0)
    places = lgamma(count + 1) + lgamma(n - count) - lgamma(n) - 2 * log(count)
    signs = lgamma(turns + 1) + lgamma(count - turns) - lgamma(count + 1)
    drawn = gammaln(_URN + np.bincount(kinds, minlength=len(_URN))) - gammaln(_URN)
    widths = drawn.sum() - lgamma(count + 1) if kinds.any() else 0.0
    logs, weights = np.log(np.abs(sizes) + 1e-100), 1 / (_SCATTER**2 + 1 / (chi + 1))
    away = logs - (weights @ logs / weights.sum(axis=1))[:, None]
    alike = (np.log(weights / (chi + 1)) - weights * away**2).sum(axis=1) - np.log(
        weights.sum(axis=1)
    )
    return places + signs + widths + float(log_sum(alike / 2)) - log(len(alike)) - SIZE_PRICE


def _proposals(channel: Channel, member: int, gap: int) -> Array:
    """The places of local peaks in the evidence for a step, in time order.

    In white noise they are peaks of the contrast between adjacent windows, the narrowest first.
    """
    n, at, peaks = channel.n, np.arange(channel.n + 1), np.zeros(channel.n + 1)
    if member:
        cross, own = channel.profiles(np.array([member]))
        chi = (cross**2 / own)[0, :2].max(axis=0) * n / channel.squares[member]
        layers = [(2 * gap, 1.5 * chi)]  # The changes themselves have swollen that noise.
    else:
        sums, layers = np.append(0, channel.values.cumsum()), []
        variance = np.square(np.abs(np.diff(channel.values)).mean()) * np.pi / 4 + 1e-100
        for half in (gap * 2**k for k in range(int(np.log2(n / gap)))):
            first, last = np.maximum(at - half, 0), np.minimum(at + half, n)
            before, after = at - first, last - at
            contrast = (sums[last] - sums) * before - (sums - sums[first]) * after
            layers.append((half, contrast**2 / (before * after * (last - first) + 1e-9) / variance))
    for half, chi in layers:
        chi = (
            chi
            / channel.inflation
            * ((at >= gap) & (at <= n - gap) & (channel.log_prior[0] > RULED_OUT))
        )
        reach = max(half // 2, gap)
        chi *= 1 + 1e-9 * at  # Of equal peaks, the last.
        new = (chi > _PROPOSED) & (chi == maximum_filter1d(chi, 2 * reach + 1))
        if new.any():
            peaks += chi * new * (maximum_filter1d(peaks, 2 * reach + 1) == 0)
    places = np.flatnonzero(peaks)
    most = max(_MOST, n // 4) if channel.block > 1 else _MOST  # Only very many rows have more.
    return np.sort(places[np.argsort(-peaks[places])[:most]])


class _Fit:
    """Changes fitted together by generalised least squares, under one member.

    Given the others, each has a best place and kind, an interval, and in `prices` the log of the
    number of places that fit as well, times the prior of its size.
    """

    def __init__(
        self, channel: Channel, member: int, kinds: Array, places: Array, gap: int
    ) -> None:
        changes, n, count = channel.changes, channel.n, len(places)
        precision, self._channel = channel.family.spectrum(member), channel
        self._design = design = changes.coefficients(kinds, places)
        self._gram = (design * precision) @ design.T
        inverse = np.linalg.inv(self._gram)
        self._cross = design @ (precision * channel.coefficients)
        sizes, spread = inverse @ self._cross, inverse.diagonal()
        self.residual = channel.coefficients - sizes @ design
        variance = channel.weighted_squares(self.residual)[member] / max(n - 1 - count, 1)
        self.chi = sizes**2 / spread / variance
        products = changes.products(np.vstack([design, self.residual]) * precision)
        dual = np.tensordot(inverse, products[:-1], 1)
        norms = changes.norms(precision[None])[0]
        own = np.maximum(norms - np.einsum("kwt,kwt->wt", dual, products[:-1]), 0) + 1e-12 * norms
        # Each place belongs to one change, which alone may move there.
        at = np.arange(n + 1)
        owner = ((places[1:] + places[:-1]) / 2).searchsorted(at)
        dual = dual[owner, :, at].T
        chi = (
            (products[-1] + dual * (sizes / spread)[owner]) ** 2
            / (own + dual**2 / spread[owner])
            / variance
        )
        half = changes.widths[kinds] // 2
        first, last = (
            np.append(0, places + half + gap)[owner],
            np.append(places - half - gap, n)[owner + 1],
        )
        reach = changes.widths[:, None] // 2
        allowed = (at - reach >= first) & (at + reach <= last) & (channel.log_prior > RULED_OUT)
        allowed[kinds, places] = True
        mine = np.arange(len(changes.widths))[:, None] == kinds
        urn = np.log(_URN[: len(mine), None] + mine.sum(axis=1, keepdims=True) - mine)
        logs = np.where(
            allowed,
            (chi - self.chi[owner]) / 2 + (urn - urn[kinds, np.arange(count)])[:, owner],
            RULED_OUT,
        )
        starts = owner.searchsorted(np.arange(count))
        best = logs.max(axis=0)
        self.places = np.lexsort((-best, owner))[starts]
        self.kinds = logs[:, self.places].argmax(axis=0)
        mass = np.add.reduceat(np.exp(logs.clip(-60, 3)).sum(axis=0), starts)
        self.information = 1 / spread
        chance = np.exp(TEMPER * (best - best[self.places][owner]).clip(-40))
        total = (chance / np.add.reduceat(chance, starts)[owner]).cumsum()
        self.intervals = total.searchsorted(np.arange(count) + np.array([[0.025], [0.975]]))
        self.prices = np.log(mass) + channel.size_prior(sizes)
        self.sizes = sizes

    def needed(self) -> Array:
        """All but the weak changes that are also weaker than both their neighbours."""
        chi = np.concatenate([[np.inf], self.chi, [np.inf]])
        return np.flatnonzero((self.chi > _PROPOSED) | (self.chi > np.minimum(chi[:-2], chi[2:])))

    def likeliest_subset(self) -> tuple[Array, int]:
        """Of those made of the clearest changes; and the likeliest member, given it."""
        channel, order = self._channel, np.argsort(-self.chi - 2 * self.prices)
        root = np.linalg.cholesky(self._gram[order][:, order])
        inverse = np.linalg.inv(root)
        parts = (inverse @ self._cross[order])[:, None] * (inverse @ self._design[order])
        squares = channel.weighted_squares(channel.coefficients - parts.cumsum(axis=0))
        joint = channel.family.log_joint(squares, channel.prior.odds)
        subsets = (np.sort(order[:count]) for count in range(1, len(order) + 1))
        totals = log_sum(joint, axis=1) + self.prices[order].cumsum()
        totals += [
            _log_prior(channel.n, self.kinds[k], self.sizes[k], self.chi[k]) for k in subsets
        ]
        last = 1 + int(totals[1:].argmax())
        return np.sort(order[: last + 1]), int(joint[last].argmax())
