"""A curve with its intervals."""

from __future__ import annotations

from typing import NamedTuple

from nonparam_breaks._types import Array


class Band(NamedTuple):
    """A curve with its uncertainty, at the values of x that have enough rows nearby.

    Attributes
    ----------
    x, estimate : ndarray
        The curve.
    pointwise_low, pointwise_high : ndarray
        An interval for each point taken alone.
    low, high : ndarray
        A band for all the points at once.
    """

    x: Array
    estimate: Array
    pointwise_low: Array
    pointwise_high: Array
    low: Array
    high: Array
