"""Norm ranges. Range 0 holds the largest norms."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from diskmips.items.arrays import Array


def geometric_ranges(norms: Array, largest: float, ratio: float, count: int) -> Array:
    """A new range each time the norm falls by `ratio`; the last takes all the rest."""
    if largest == 0 or ratio <= 1:
        return np.zeros(len(norms), np.int64)
    with np.errstate(divide="ignore"):
        falls = np.log(largest / norms) / np.log(ratio)
    return np.minimum(falls, count - 1).astype(np.int64)


def uniform_ranges(norms: Array, smallest: float, largest: float, count: int) -> Array:
    """Ranges of equal width."""
    share = (largest - norms) / (largest - smallest or 1)
    return np.minimum(share * count, count - 1).astype(np.int64)


def rank_keys(norms: Array, ordinals: Array, largest: float) -> Array:
    """Distinct keys that ascend as norms descend. Equal norms rank in order of arrival."""
    bits = (norms / (largest or 1)).astype(np.float32).view(np.uint32)
    return (~bits).astype(np.uint64) << 32 | ordinals.astype(np.uint64)


def percentile_boundaries(sorted_keys: Iterable[Array], items: int, count: int) -> Array:
    """The first rank key of each range after the first, so that range sizes differ by one at most.

    The range of a key is `searchsorted(boundaries, key, side="right")`.
    """
    ranks = -(-np.arange(1, count) * items // count)
    boundaries = np.full(count - 1, np.iinfo(np.uint64).max, np.uint64)
    seen = 0
    for keys in sorted_keys:
        inside = (ranks >= seen) & (ranks < seen + len(keys))
        boundaries[inside] = keys[ranks[inside] - seen]
        seen += len(keys)
    return boundaries
