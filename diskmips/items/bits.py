"""Counting bits, under NumPy 1.26 as well as 2."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BITS_IN_BYTE = np.array([value.bit_count() for value in range(256)], np.uint8)


def _counted_by_table(words: NDArray[Any]) -> NDArray[np.uint8]:
    counts = _BITS_IN_BYTE[np.ascontiguousarray(words).view(np.uint8)]
    return counts.reshape(*words.shape, words.itemsize).sum(axis=-1, dtype=np.uint8)


bit_counts = getattr(np, "bitwise_count", _counted_by_table)
"""The number of set bits in each element of an array of unsigned integers."""
