"""Linear algebra that numpy has only in a slower, general form."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrtri

from nonparam_breaks._types import Array


def inverse_cholesky(matrices: Array) -> Array:
    """Return L⁻¹ for each positive definite matrix L L' in a stack of shape (count, p, p).

    If rounding has left one of them short of positive definite, all get a slightly larger diagonal.
    """
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(matrices)[:, :1, None]
        largest = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        shift = 2 * np.maximum(-lowest, 0) + 1e-13 * largest
        roots = np.linalg.cholesky(matrices + shift * np.eye(matrices.shape[1]))
    for root in roots:
        root[:] = dtrtri(root.T)[0].T
    return roots
