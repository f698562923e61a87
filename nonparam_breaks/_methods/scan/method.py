"""The scan as the search sees it."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._methods.base import NO_EVIDENCE, PROFILE_POINTS, Evidence, Location
from nonparam_breaks._methods.location.likelihood import Noise
from nonparam_breaks._methods.location.locator import locate, place_by_scores
from nonparam_breaks._methods.scan.calibration import log_pvalue
from nonparam_breaks._methods.scan.dependence import Dependence
from nonparam_breaks._methods.scan.statistic import Scan, scan
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._types import Array, Moment

_CERTAIN = math.log(1e4)  # Strength at which further intervals are split in the same pass.
_LEAST_REACH = 2000
_MARGIN = math.log(1.1)  # Estimating the dependence adds about this to the simulated rate.
_FURTHER_SHARE = 0.4  # Of alpha, for extra breaks in a series that has one.


class ScanMethod:
    """Tests under one fixed `dependence`; None treats the rows as independent."""

    def __init__(
        self, stretches: Stretches, moment: Moment, min_length: int, dependence: Dependence | None
    ) -> None:
        self.stretches, self.moment, self.min_length = stretches, moment, min_length
        self.dependence = dependence
        level, size = dependence or Dependence()
        self._noise = Noise(bool(level), 1 / max(1 - sum(size), 0.25))
        self._evidence: dict[tuple[int, int], Evidence] = {}
        self._seeds: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
        self._proposals: dict[tuple[int, int], list[int]] = {}
        self._profile = np.zeros(1)

    def test(self, start: int, stop: int) -> Evidence:
        if (start, stop) not in self._evidence:
            exact = self.stretches.is_exact(start, stop)
            self._evidence[start, stop] = NO_EVIDENCE if exact else self._scan(start, stop)
        return self._evidence[start, stop]

    def propose(self, start: int, stop: int) -> list[int]:
        if (start, stop) not in self._proposals:
            scores = self.stretches.scores(start, stop)
            self._proposals[start, stop] = [
                start
                + low
                + place_by_scores(scores.part(low, high), at - low, self._noise).position
                for low, at, high in self._seeds[start, stop]
            ]
        return self._proposals[start, stop]

    def retest(self, start: int, split: int, stop: int) -> Evidence:
        """The split was chosen from the data, so the honest test scans all of them again."""
        return self.test(start, stop)

    def locate(self, start: int, split: int, stop: int) -> Location:
        return locate(self.stretches, start, split, stop, self.moment, self._noise)

    def profile(self) -> Array:
        return self._profile

    def _scan(self, start: int, stop: int) -> Evidence:
        scores, length = self.stretches.scores(start, stop), stop - start
        if self.dependence is not None:
            scores = scores._replace(z=self.dependence.whiten(scores.z))
        found = scan(scores, self.moment, self.min_length)
        if not len(found.strength):
            return NO_EVIDENCE
        self._seeds[start, stop] = _seeds(found)
        log_p = log_pvalue(found.statistic, length, len(scores.cells), self.moment) + _MARGIN
        if length == self.stretches.n:
            self._profile = _profile(found, length)
        else:  # The parts of a series share their alpha by length.
            log_p -= math.log(_FURTHER_SHARE * length / self.stretches.n)
        return Evidence(max(found.statistic, 0.0), min(log_p, 0.0))


def _seeds(found: Scan) -> list[tuple[int, int, int]]:
    """The strongest interval, then each certain one that keeps clear of those before it.

    Taking many in one pass keeps the cost of a series with many breaks near linear.
    """
    kept = found.strength >= min(found.strength.max(), _CERTAIN)
    edges = found.edges[:, kept][:, np.argsort(-found.strength[kept], kind="stable")]
    seeds = []
    while edges.size:
        start, split, stop = edges[:, 0].tolist()
        seeds.append((start, split, stop))
        reach = max((stop - start) // 8, _LEAST_REACH)
        low, high = max(start, split - reach), min(stop, split + reach)
        edges = edges[:, (edges[2] <= low) | (edges[0] >= high)]
    return seeds


def _profile(found: Scan, n: int) -> Array:
    """log10(1 + weight / p) of the best comparison at each time, interpolated in each layer."""
    middles, best = (np.arange(PROFILE_POINTS) + 0.5) * n / PROFILE_POINTS, np.zeros(PROFILE_POINTS)
    layers = np.rint(np.log2(n / (found.edges[2] - found.edges[0])))
    spans = found.edges[1] * PROFILE_POINTS // n
    for layer in np.unique(layers):
        peaks = np.full(PROFILE_POINTS, -np.inf)
        np.maximum.at(peaks, spans[layers == layer], found.strength[layers == layer])
        tried = np.isfinite(peaks)
        evidence = np.logaddexp(0, peaks[tried])
        best = np.maximum(best, np.interp(middles, middles[tried], evidence, left=0, right=0))
    return best / math.log(10)
