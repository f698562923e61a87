"""Arithmetic on log probabilities."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

MIN_LOG_PROBABILITY = -60.0  # Against the largest term of a sum. Less is lost, and slow to compute.


def probabilities(logs: Array) -> Array:
    """Return the exponential of log probabilities, of which the largest is near 0."""
    return np.exp(np.maximum(logs, MIN_LOG_PROBABILITY))


def log_sum(logs: Array, axis: int | None = None) -> Array:
    """Return log(sum(exp(logs))). The checks in scipy's version cost more than so small a sum."""
    if axis is None:
        top = logs.max()
        return top + np.log(probabilities(logs - top).sum())
    top = logs.max(axis=axis, keepdims=True)
    return np.log(probabilities(logs - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(logs: Array) -> Array:
    """Return probabilities that sum to 1, from their logarithms up to a constant."""
    weights = probabilities(logs - logs.max())
    return weights / weights.sum()
