"""Where given items lie in a query's whole order of buckets, which a search never works out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import SegmentArrays, unpack_centroids
from diskmips.kernels.outlines import guests_of
from diskmips.kernels.twin.plan import hopeful_spreads, live_counts
from diskmips.kernels.twin.transform import rotate

OPTIMISMS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0)
_GUESTS_AT_ONCE = 1 << 15


def homes_of(arrays: SegmentArrays, rows: Array) -> Array:
    return np.searchsorted(arrays.directory["first_row"], rows, side="right") - 1


def all_guests(arrays: SegmentArrays, width: int) -> Iterator[tuple[Array, Array]]:
    """Rows that are guests, and the bucket that hosts each, a piece at a time."""
    if arrays.guests is not None and len(hosts := np.flatnonzero(arrays.guests)):
        pieces = min(len(hosts), int(arrays.guests.sum()) // _GUESTS_AT_ONCE + 1)
        for some in np.array_split(hosts, pieces):
            rows, own = guests_of(arrays, some, width)
            # A search refuses a damaged row where it meets one.
            yield rows[rows < len(arrays.vectors)], own[rows < len(arrays.vectors)]


def hosts_of(arrays: SegmentArrays, rows: Array, homes: Array, width: int) -> Array:
    """The bucket of which each row is a guest, or else its home."""
    wanted, places = np.unique(rows, return_inverse=True)
    hosts = np.full(len(wanted), -1)
    for guests, own in all_guests(arrays, width):
        at = np.searchsorted(wanted, guests).clip(max=len(wanted) - 1)
        hosts[at[wanted[at] == guests]] = own[wanted[at] == guests]
    found = hosts[places].reshape(rows.shape)
    return np.where(found < 0, homes, found)


class Router:
    def __init__(self, arrays: SegmentArrays, signs: Array, piece_bytes: int) -> None:
        assert arrays.centroids is not None and arrays.statistics is not None
        self._signs = signs
        self._centroids = np.array_split(
            arrays.centroids, 4 * arrays.centroids.size // piece_bytes + 1
        )
        self._steps, self._spreads = (
            arrays.statistics[0],
            hopeful_spreads(arrays).astype(np.float32),
        )
        self.counts = live_counts(arrays)
        self._piece = max(4, piece_bytes // (16 * len(self.counts)))

    def _bases(self, queries: Array) -> Array:
        rotated = rotate(queries, self._signs)
        dots = [rotated @ unpack_centroids(piece).T for piece in self._centroids if len(piece)]
        bases = np.hstack(dots)[:, : len(self._steps)] * self._steps
        # A bucket with no live item of its own is never read.
        bases[:, self.counts == 0] = -np.inf
        return bases

    def positions(
        self, queries: Array, holders: Sequence[Array], optimisms: Sequence[float], sizes: Array
    ) -> Array:
        """(optimisms, queries, hits): the total size of the buckets read before a hit is met.

        Each of `holders` is (queries, hits), and gives a bucket that holds the hit.
        """
        positions = np.empty((len(optimisms), *holders[0].shape), np.uint32)
        for start in range(0, len(queries), self._piece):
            piece = slice(start, start + self._piece)
            bases = self._bases(queries[piece])
            for place, optimism in enumerate(optimisms):
                order = np.argsort(-(bases + optimism * self._spreads), axis=1)
                ranked, before = sizes[order], np.empty(order.shape, np.uint32)
                np.put_along_axis(before, order, np.cumsum(ranked, axis=1) - ranked, axis=1)
                met = [np.take_along_axis(before, buckets[piece], axis=1) for buckets in holders]
                positions[place, piece] = np.min(met, axis=0)
        return positions

    def costs(
        self,
        queries: Array,
        holders: Sequence[Array],
        sizes: Array,
        optimisms: Sequence[float] = OPTIMISMS,
    ) -> Array:
        """For each λ, the entries to scan, as a geometric mean over recalls from 0.85 to 0.98."""
        positions = self.positions(queries, holders, optimisms, sizes)
        needed = np.quantile(positions, np.linspace(0.85, 0.98, 14), axis=(1, 2))
        return np.exp(np.log(needed + np.median(sizes[self.counts > 0])).mean(axis=0))
