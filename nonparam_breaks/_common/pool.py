"""The Bayes factor for a step that some of many independent series take at one time.

Each series takes part with one probability, for which a few values are tried. The series may also
share their kind of noise, so that wander too faint to show in one is seen in all, and does not add
up to a step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._common.spectra import Spectra, spectra
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.changes import RULED_OUT, changes
from nonparam_breaks._weigh.channel import SIZE_PRICE, Channel
from nonparam_breaks._weigh.noise import cosines, log_sum
from nonparam_breaks._weigh.tails import heaviness, skewness

FEWEST_VALUES = 10
_BLOCKS = 128
_UNLIKE = 0.2  # The share of the series whose noise is not of the kind that the others share.
_SPARSITIES = np.array([0, 0.5, 1])  # Of k series, each takes part with chance 1 over k to these.
_KINDS = 8  # Of shared noise that are kept: the likeliest with no step, and as many with steps.
_RARE = 1e-3  # Wander that no series is this likely to have is left out: a step only lessens it.
_CHUNK = 24  # Series that are weighed at once.
_LARGE = 300.0  # A log Bayes factor, beyond which it is compressed so that it can be exponentiated.


class Pool:
    """Some series of a stretch, each in the same number of blocks of the rows that it has.

    To the odds of a break it is a channel with these `edges`. Each series counts for a `share`.
    """

    def __init__(self, values: Array, blocks: int, dependence: Dependence, share: float) -> None:
        n, self._share = values.shape[1], share
        self.edges = np.arange((places := min(n, _BLOCKS)) + 1) * n // places
        self.block, self.changes = round(n / places), changes(places, (1,))
        self._noise = spectra(blocks, max(round(n / blocks), 1), dependence)
        means, own_edges = np.empty((len(values), blocks)), np.empty((len(values), blocks + 1))
        for k, series in enumerate(values):
            rows = np.flatnonzero(np.isfinite(series))
            starts = np.arange(blocks + 1) * len(rows) // blocks
            means[k] = np.add.reduceat(series[rows], starts[:-1]) / np.diff(starts)
            own_edges[k] = np.append(rows, rows[-1] + 1)[starts]
        self._means, self._coefficients, self._own_edges = means, cosines(means), own_edges
        self._squares = self._noise.squares(self._coefficients)

    def one_change(self) -> Array:
        """The log Bayes factor at each edge, as the only row of an array."""
        noise, count = self._noise, len(self._coefficients)
        posterior, places = noise.posterior(self._squares), self._places(self.edges)
        # By kind and series: the likelihood of that kind, over that of the whole family.
        ratios = posterior / np.exp(noise.log_prior[:, None])
        kinds, chances = self._likely_kinds(ratios), np.unique(count**-_SPARSITIES * (1 - 1e-9))
        members = np.union1d(
            kinds, np.flatnonzero(noise.is_short | (posterior.max(axis=1) > _RARE))
        )
        alike = np.vstack([(1 - _UNLIKE) * ratios[kinds], np.zeros(count)])
        whole = alike + np.append(np.full(len(kinds), _UNLIKE), 1)[:, None]
        null = self._share * np.log(whole).sum(axis=1) + np.append(noise.log_prior[kinds], 0)
        totals = np.zeros((len(chances), len(null), len(self.edges)))
        for first in range(0, count, _CHUNK):
            own = slice(first, first + _CHUNK)
            factors = _factors(noise, self._coefficients[own], self._squares[:, own], members)
            usual = np.einsum("mk,mkp->kp", posterior[members, own], factors)
            factors = np.concatenate([factors[members.searchsorted(kinds)], usual[None]])
            weight = (alike / whole)[:, own, None]
            factors = weight * factors + (1 - weight) * usual
            factors *= _for_tails(self._means[own], usual, posterior[:, own].T @ noise.information)
            factors = np.take_along_axis(factors, places[None, own], 2)
            for k, chance in enumerate(chances):
                silent = (places[own] < 2) | (places[own] > noise.n - 2)
                terms = np.log1p(chance / (1 - chance) * np.where(silent, 0, factors))
                totals[k] += terms.sum(axis=1)
        heard = ((places >= 2) & (places <= noise.n - 2)).sum(axis=0)
        found = []
        for chance, total in zip(chances, totals, strict=True):
            # Given that at least one series takes part.
            none = self._share * heard * np.log1p(-chance)
            some = self._share * total + np.log(-np.expm1(-self._share * total - 1e-300))
            found.append(some + none - np.log(-np.expm1(none - 1e-12)))
        logs = log_sum(np.array(found) + (null - log_sum(null))[:, None], axis=1)
        return np.where(heard > 0, log_sum(logs, axis=0) - np.log(len(chances)), RULED_OUT)[None]

    def steps_at(self, row: int) -> Steps:
        """Of each series alone."""
        noise, places = self._noise, self._places(np.array([row]))[:, 0]
        steps = changes(noise.n, (1,)).coefficients(np.zeros_like(places), places)
        cross, own = noise.precision @ (steps * self._coefficients).T, noise.information[:, places]
        left = np.maximum(self._squares - cross * cross / own, 1e-12 * self._squares)
        posterior, sizes = noise.posterior(left * (own / left) ** (1 / (noise.n - 1))), cross / own
        size = (posterior * sizes).sum(axis=0)
        variance = (posterior * (left / own / (noise.n - 4) + (sizes - size) ** 2)).sum(axis=0)
        heard = (places >= 1) & (places < noise.n)
        return Steps(np.where(heard, size, np.nan), np.sqrt(variance))

    def _places(self, rows: Array) -> Array:
        """By series, the nearest of its own edges to each row."""
        middles = (self._own_edges[:, 1:] + self._own_edges[:, :-1]) / 2
        return np.array([each.searchsorted(rows) for each in middles])

    def _likely_kinds(self, ratios: Array) -> Array:
        """With steps, the noise is that of the series less their slowest cosines."""
        quick = self._coefficients * (np.arange(self._noise.n - 1) >= 3)
        stepped = self._noise.posterior(self._noise.squares(quick)) / np.exp(
            self._noise.log_prior[:, None]
        )
        logs = (np.log(_UNLIKE + (1 - _UNLIKE) * each).sum(axis=1) for each in (ratios, stepped))
        return np.unique([np.argsort(-each - self._noise.log_prior)[:_KINDS] for each in logs])


class Steps(NamedTuple):
    """Posterior means and standard deviations. NaN for a series with no rows on one side."""

    sizes: Array
    errors: Array


def pools(values: Array, dependence: Dependence, share: float = 1.0) -> list[tuple[Array, Pool]]:
    """Which series are in each pool. Those with far fewer rows than most have fewer blocks."""
    counts = np.isfinite(values).sum(axis=1)
    most = min(np.quantile(counts, 0.25, method="lower"), _BLOCKS)
    blocks = np.maximum(most // 2 ** np.ceil(np.log2(np.maximum(most / counts, 1))), FEWEST_VALUES)
    groups = ((np.flatnonzero(blocks == size), int(size)) for size in np.unique(blocks))
    return [(own, Pool(values[own], size, dependence, share)) for own, size in groups]


def _for_tails(means: Array, factors: Array, information: Array) -> Array:
    """By series and place, the share of a Bayes factor that noise which is not normal leaves."""
    logs, lopsided = np.log(factors + 1e-300), np.linspace(-1, 1, factors.shape[1]) ** 2
    information = information / np.maximum(lopsided, 1 / np.maximum(information, 1))
    shares = np.ones_like(logs)
    for k, (values, own) in enumerate(zip(means, logs, strict=True)):
        if own.max() > 0:
            skew = max(skewness(values), heaviness(values, own.argmax()[None], np.ones(1, int)))
            shares[k] = np.exp(Channel.robust(own, information[k], np.ones(1), skew) - own)
    return shares


def _factors(noise: Spectra, coefficients: Array, squares: Array, members: Array) -> Array:
    """By each of these members, series and place, a channel's Bayes factor for a step."""
    explained = np.square(noise.steps(coefficients, members)) / noise.information[members, None]
    explained /= squares[members, :, None]
    chi = (1 - noise.n) * np.log(np.maximum(1 - explained, 1e-12))
    half = np.minimum(chi / 2, _LARGE) + np.maximum(chi / 2 - _LARGE, 0) / 20
    return np.exp(half - SIZE_PRICE) / np.sqrt(1 + chi)
