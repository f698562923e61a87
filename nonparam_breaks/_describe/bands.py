"""Put a band back into the caller's units."""

from __future__ import annotations

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._results.band import Band


def band_in_units(band: Band, sample: Sample, column: int, moment: str) -> Band:
    centre, scale = sample.x_units[:, column]
    factor = sample.y_units[1] ** (1 if moment == "mean" else 2)
    return Band(centre + scale * band.x, *(factor * values for values in band[1:]))
