"""Small operations on arrays that every layer needs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def norms_of(vectors: Array) -> Array:
    """In float64, where no float32 row overflows or vanishes."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))


def directions_of(vectors: Array) -> Array:
    """Unit float32 rows. A zero row stays zero."""
    norms = norms_of(vectors)
    return (vectors / np.where(norms > 0, norms, 1)[:, None]).astype(np.float32)


def runs(starts: Array, counts: Array) -> Array:
    """The concatenation of arange(start, start + count)."""
    counts = counts.astype(np.int64)
    before = np.cumsum(counts) - counts
    return np.repeat(starts.astype(np.int64) - before, counts) + np.arange(counts.sum())


def stable_order(labels: Array) -> Array:
    # NumPy sorts 16-bit keys by radix, in linear time.
    return np.argsort(labels.astype(np.uint16) if labels.max() < 1 << 16 else labels, kind="stable")


def groups_of(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label that occurs, in ascending order, with its places."""
    order = stable_order(labels)
    counts = np.bincount(labels)
    ends = np.cumsum(counts)
    for label in np.flatnonzero(counts).tolist():
        yield label, order[ends[label] - counts[label] : ends[label]]
