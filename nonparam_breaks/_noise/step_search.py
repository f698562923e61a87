"""The steps that stand out from a series' own noise, and their Bayes factor.

The comparison is always "these steps, and any noise" against "no steps, and any noise".
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._noise.innovations import Predictor, tail_gain
from nonparam_breaks._noise.placement import Placer, Rules
from nonparam_breaks._noise.spectra import Noise
from nonparam_breaks._noise.steps import NO_STEPS, StepFit, StepModel
from nonparam_breaks._noise.transients import transient_gain
from nonparam_breaks._types import Array

_COUNT_POWER = 2.0  # The prior of k steps falls as k to this power.
_SCALE_PRICE = 0.9  # For not knowing the scale of the sizes, to within a factor of about 150.
_AMID_WANDER = 0.5  # On the prior of steps. It brings the level there close to that in white noise.
_PLAIN_SQUARE, _PLAIN_EACH = 60.0, 6.0  # A chi-square, and a log Bayes factor.
_MAX_REFITS = 12
_NO_ALARM = -1.5  # A log Bayes factor below which a channel raises none.


class StepSet(NamedTuple):
    """A fit, which of its steps are free, and their log Bayes factor against none."""

    fit: StepFit
    is_free: Array
    evidence: float
    profiles: list[tuple[int, Array]]

    @property
    def free(self) -> Array:
        return self.fit.steps[self.is_free]

    @property
    def is_plain(self) -> bool:
        """Whether every step is beyond doubt, in white noise, so that no refit could matter."""
        sure = self.squares.min() > _PLAIN_SQUARE and self.evidence > _PLAIN_EACH * len(self.free)
        return bool(sure and self.fit.noise.white > 0.5)

    @property
    def squares(self) -> Array:
        return (self.fit.sizes**2 / self.fit.variances)[self.is_free]


class StepSearch:
    """The search of one series. `null` is its fit with the fixed steps alone."""

    def __init__(self, model: StepModel, rules: Rules) -> None:
        self.model, self.rules, self.null = model, rules, model.fit(rules.fixed)

    @cached_property
    def null_placer(self) -> Placer:
        return Placer(self.model, self.rules, self.null.noise.variance)

    def one_step(self) -> tuple[float, Array]:
        """The log Bayes factor for one step if that leaves the noise as it is, and its chi-squares.

        This is close for a faint step, and costs no refit.
        """
        squares = self.null_placer.squares(NO_STEPS)
        top = squares.max()
        places = np.exp(np.maximum(squares - top, -80) / 2).sum() / self.model.n
        return float((top - np.log1p(top) - 1) / 2 + np.log(places) - _SCALE_PRICE), squares

    def best(self, candidates: Array) -> StepSet | None:
        """Steps and noise can each explain the other, so climb from both extremes.

        One start is white noise between the `candidates`; the other, the noise with no step.
        """
        options = []
        if len(candidates := self.rules.admit(candidates, self.rules.fixed)):
            white = self.model.white_variance(self.rules.join(candidates)[0])
            options.append(self._climb(candidates, white))
            if options[0] and options[0].is_plain:
                return options[0]
        if self.null.noise.white < 0.5 or not options:
            options.append(self._climb(NO_STEPS, self.null.noise.variance))
        best = None
        for option in sorted(filter(None, options), key=lambda option: len(option.free)):
            best = self._best_part(option, best)
        return best

    def own_evidence(self, option: StepSet) -> Array:
        """The log Bayes factor for each step, against the others alone.

        With few steps the noise is refitted without each; with many, one hardly changes it.
        """
        free = option.free
        evidence = (option.squares - self.rules.price(len(free))) / 2
        if len(free) == 1:
            evidence[0] = option.evidence
        elif len(free) <= _MAX_REFITS and not option.is_plain:
            placer = Placer(self.model, self.rules, option.fit.noise.variance)
            for k, own in enumerate(free):
                moved = placer.moved(others := np.delete(free, k))
                # The others may shift, but one that took this step's place would stand in for it.
                if len(moved) == len(others) and (abs(moved - others) <= abs(moved - own)).all():
                    others = moved
                evidence[k] = option.evidence - self._keeping(option, others).evidence
        return evidence

    def given_places(self, free: Array) -> tuple[float, Noise]:
        """The log Bayes factor for steps at known places, any of which may be nil; the noise."""
        if not len(free):
            return -np.inf, self.null.noise
        steps, is_free = self.rules.join(free)
        fit = self.model.fit(steps)
        sizes, variances = fit.sizes[is_free], fit.variances[is_free]
        nil = -(np.log(2 * np.pi * variances) + sizes**2 / variances) / 2
        real = -np.log(2 * np.pi * np.e * (sizes**2 + variances)) / 2
        real[np.abs(sizes) < self.rules.least[free]] = -np.inf
        prior = np.logaddexp(nil + np.log(0.4), real + np.log(0.6)).sum()
        return self._vetoed(fit.log_likelihood - self.null.log_likelihood + prior, fit), fit.noise

    def _climb(self, free: Array, variance: Array) -> StepSet | None:
        """Alternate between choosing the steps and refitting the spectrum."""
        fit = None
        for _ in range(4):
            placer = Placer(self.model, self.rules, variance)
            chosen = placer.pruned(placer.moved(free)) if len(free) else free
            if len(more := placer.additions(chosen)):
                chosen = placer.pruned(np.union1d(chosen, more))
            if not len(chosen):
                return None
            if fit is not None and np.array_equal(chosen, free):
                return self._weigh(fit, free, placer)
            free, fit = chosen, self.model.fit(self.rules.join(chosen)[0], variance)
            variance = fit.noise.variance
        assert fit is not None
        return self._weigh(fit, free, Placer(self.model, self.rules, variance))

    def _best_part(self, option: StepSet, best: StepSet | None) -> StepSet | None:
        """Drop steps, the weakest first, and give the noise back what they had taken from it."""
        while True:
            sizes, count = np.abs(option.fit.sizes[option.is_free]), len(option.free)
            large = np.median(sizes - self.rules.least[option.free]) >= 0
            if large and (best is None or option.evidence > best.evidence):
                best = option
            # Evidence that is mostly lost already does not come back with fewer steps.
            if count == 1 or (best and best.evidence > max(2 * option.evidence, 20)):
                return best
            fewer = count // 2 if option.evidence < 0 else count - max(count // 4, 1)
            strongest = option.free[np.argsort(-option.squares)[:fewer]]
            placer = Placer(self.model, self.rules, option.fit.noise.variance)
            option = self._keeping(option, placer.moved(np.sort(strongest)))

    def _keeping(self, option: StepSet, free: Array) -> StepSet:
        fit = self.model.fit(self.rules.join(free)[0], option.fit.noise.variance)
        return self._weigh(fit, free, Placer(self.model, self.rules, fit.noise.variance))

    def _weigh(self, fit: StepFit, free: Array, placer: Placer) -> StepSet:
        """Add the priors on the number, places and sizes of the steps."""
        count, n, is_free = len(free), self.model.n, self.rules.join(free)[1]
        evidence = fit.log_likelihood - self.null.log_likelihood - _COUNT_POWER * np.log(count)
        evidence += _log_size_prior(fit.sizes[is_free], fit.variances[is_free])
        evidence -= gammaln(n) - gammaln(count + 1) - gammaln(n - count)
        evidence += log_prior_amid(fit.noise)
        profiles = placer.profiles(free)
        for _, gain in profiles:  # The number of places that are about as good.
            evidence += np.log(np.exp(np.maximum(gain - gain.max(), -40)).sum())
        return StepSet(fit, is_free, self._vetoed(evidence, fit), profiles)

    def _vetoed(self, evidence: float, fit: StepFit) -> float:
        """Allow for heavy tails, bursts of volatility and transients, which steps can mimic."""
        if evidence > 1:
            evidence += min(self._tail_gain(fit) - self._null_tail_gain, 0)
        if evidence > _NO_ALARM:
            evidence += transient_gain(self.model, fit) - self._null_transient_gain
        return float(evidence)

    @cached_property
    def _null_tail_gain(self) -> float:
        return self._tail_gain(self.null)

    @cached_property
    def _null_transient_gain(self) -> float:
        return transient_gain(self.model, self.null)

    def _tail_gain(self, fit: StepFit) -> float:
        residual = fit.residual - fit.residual.mean()
        return tail_gain(residual - Predictor(self.model.spectra, fit.noise).forecast(residual))


def log_prior_amid(noise: Noise) -> float:
    return float(np.log1p((_AMID_WANDER - 1) * min(noise.wander, 1 - noise.white)))


def _log_size_prior(sizes: Array, variances: Array) -> float:
    """Each size has a scale of its own or, as in a switch between two states, all are alike."""
    apart = -np.log(2 * np.pi * np.e * (sizes**2 + variances)).sum() / 2
    if len(sizes) < 3:
        return float(apart - _SCALE_PRICE)
    common = np.average(np.abs(sizes), weights=1 / variances)
    scatter = variances + (0.1 * common) ** 2
    alike = -(np.log(8 * np.pi * scatter) + (np.abs(sizes) - common) ** 2 / scatter).sum() / 2
    alike -= np.log(1 + common**2 * (1 / scatter).sum()) / 2 + np.log(20)
    return float(np.logaddexp(apart, alike) - _SCALE_PRICE)
