"""What one channel says of breaks, in rows of its stretch."""

from __future__ import annotations

from functools import cache, cached_property
from itertools import compress, pairwise

import numpy as np

from nonparam_breaks._methods.evidence import quantiles
from nonparam_breaks._methods.scan.alternatives import NOTHING, Alternative, Proposal
from nonparam_breaks._methods.scan.channels import Channel
from nonparam_breaks._methods.scan.intervals import candidates
from nonparam_breaks._methods.scan.limits import SHORTEST, Limits
from nonparam_breaks._noise.placement import MAX_STEPS, Rules
from nonparam_breaks._noise.spectra import Noise, spectra
from nonparam_breaks._noise.step_search import StepSearch, StepSet
from nonparam_breaks._noise.steps import NO_STEPS, StepModel
from nonparam_breaks._types import Array, Dependence

_WANDERING_SHARE = 0.35  # The prior of a straight line.
_PIECE_STEPS = MAX_STEPS // 3


class ChannelSearch:
    """The search of one channel. `odds` multiplies the prior odds that it wanders."""

    def __init__(
        self, channel: Channel, dependence: Dependence, limits: Limits, odds: float
    ) -> None:
        self.channel, self._dependence, self._limits, self._odds = channel, dependence, limits, odds
        rows = max(min(limits.min_length, SHORTEST) * channel.kind.shortest, channel.shortest)
        least = np.broadcast_to(channel.least, len(channel.values))
        self._rules = Rules(NO_STEPS, max(-(-rows // channel.block), 2), least)
        self.candidates, self.clearest = candidates(channel.values, self._rules.spacing, least)
        self._is_faint = self.clearest < 2 * np.log(len(least) / channel.share) + 2
        if self._is_faint and not channel.kind.ranked:  # Such a channel is only for what is clear.
            self.candidates = NO_STEPS

    @cached_property
    def steps(self) -> StepSearch:
        channel = self.channel
        family = spectra(len(channel.values), channel.block, self._dependence)
        model = StepModel(channel.values, family, channel.kind.wander * self._odds)
        return StepSearch(model, self._rules)

    @cached_property
    def alternative(self) -> Alternative:
        if not len(self.candidates):
            return NOTHING
        if len(self.candidates) > MAX_STEPS:
            # Too many for one fit. Usually they are noise, and a first piece shows that.
            cuts = np.sort(self.candidates)[_PIECE_STEPS : -_PIECE_STEPS // 2 : _PIECE_STEPS]
            first = self._piece(0, cuts[0])
            if first.evidence > 0 and len(first.proposals()) > _PIECE_STEPS / 4:
                spans = pairwise([*cuts, len(self.channel.values)])
                return _together([first, *(self._piece(*span) for span in spans)])
        return self._faint() or self._whole()

    def places(self, rows: list[int]) -> Array:
        return self._rules.admit(self.channel.places(rows), NO_STEPS)

    def evidence_at(self, rows: list[int]) -> tuple[float, Noise]:
        """The log odds that this channel takes part in breaks at these rows, and its noise then."""
        evidence, noise = self.steps.given_places(self.places(rows))
        return evidence + self._log_share(noise) + np.log(0.5), noise

    def _log_share(self, noise: Noise) -> float:
        """A direction in which the curve wanders is a likely one for a step, however odd it is."""
        share = self.channel.share
        return float(np.log(share + noise.wander * max(_WANDERING_SHARE - share, 0)))

    def _faint(self) -> Alternative | None:
        """Most channels are white noise with no clear step, and need no search."""
        edges, length, share = self.channel.edges, self._limits.min_length, self.channel.share
        if not self._is_faint or self.steps.null.noise.white < 0.5:
            return None
        evidence, squares = self.steps.one_step()
        room = np.minimum(edges, edges[-1] - edges)[:-1]
        if not len(inner := np.flatnonzero((squares > 0) & (room >= length))):
            return NOTHING
        if (evidence := evidence + np.log(share)) > -0.5:
            return None
        evidence += np.log(self.channel.kind.prior)
        first, last = inner[[0, -1]]
        proposal = Proposal(
            evidence, edges[first - 1 : last + 2], squares[first : last + 1] / 2, True
        )
        return Alternative(evidence, lambda: [proposal], self.channel.kind)

    def _whole(self) -> Alternative:
        if not len(self.candidates):
            return NOTHING
        search, option = self.steps, self.steps.best(self.candidates[:MAX_STEPS])
        if option is not None and not (lasting := self._lasting(option)).all():
            # The others are real, so they stay in the model; but they are not breaks.
            search = StepSearch(search.model, self._rules._replace(fixed=option.free[~lasting]))
            option = search.best(option.free[lasting])
        if option is None or not (lasting := self._lasting(option)).any():
            return NOTHING
        edges, white = self.channel.edges, option.fit.noise.white > 0.5
        prior = np.log(self.channel.kind.prior) + self._log_share(option.fit.noise)

        @cache
        def proposals() -> list[Proposal]:
            steps = zip(search.own_evidence(option), option.profiles, strict=True)
            return [
                Proposal(own + prior, edges[first - 1 : first + len(gain) + 1], gain, white)
                for own, (first, gain) in compress(steps, lasting)
            ]

        evidence = option.evidence + prior
        if not lasting.all():
            evidence = min(evidence, max(proposal.evidence for proposal in proposals()))
        return Alternative(evidence, proposals, self.channel.kind)

    def _lasting(self, option: StepSet) -> Array:
        edges = self.channel.edges
        spans = np.array([edges[first + quantiles(gain)] for first, gain in option.profiles])
        sizes, bursts = option.fit.sizes[option.is_free], self._limits.bursts
        lasting = self._limits.lasting(spans, sizes, int(edges[-1]))
        if bursts.longest and self.channel.kind.is_level:
            steps = zip(option.free, sizes, strict=True)
            lasting &= [not bursts.fade(self.channel.values, edges, *step) for step in steps]
        return lasting

    def _piece(self, start: int, stop: int) -> Alternative:
        channel, origin = self.channel, int(self.channel.edges[start])
        piece = channel._replace(
            values=channel.values[start:stop],
            edges=channel.edges[start : stop + 1] - origin,
            least=self._rules.least[start:stop],
        )
        limits = self._limits.from_row(origin)
        found = ChannelSearch(piece, self._dependence, limits, self._odds)._whole()
        return found._replace(
            proposals=lambda: [each.shifted(origin) for each in found.proposals()]
        )


def _together(pieces: list[Alternative]) -> Alternative:
    pieces = [piece for piece in pieces if piece.evidence > 0]
    evidence = sum(piece.evidence for piece in pieces)
    return Alternative(
        evidence, lambda: [each for p in pieces for each in p.proposals()], pieces[0].kind
    )
