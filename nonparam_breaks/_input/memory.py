"""Find out beforehand whether a large fit would run out of memory."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def fits_in_memory(size: int) -> bool:
    """Return whether the machine, its container and this process may each hold so many bytes."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    if any(0 < limit < size for limit in limits):
        return False
    try:
        np.empty(size, np.uint8)  # It is never written to, so this takes no time.
    except MemoryError:
        return False
    return True
