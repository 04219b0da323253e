"""Chooses a second bucket for an item, to be met there by the queries that miss its own.

Such a query likes the item for its residual, and not for its centroid. So the host is the bucket
nearest to a point far beyond the item, as seen from its centroid. This follows the aim of SOAR
(Sun et al., 2023), at the cost of one more assignment.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import BLOCK, Frame, SegmentArrays, blocks_for, pack_centroids
from diskmips.kernels.twin.transform import quantize
from diskmips.schemes.learned.routing import homes_of
from diskmips.settings import Settings

# How many residuals beyond the item that point lies.
_OVERSHOOT = 2
# Hosts are chosen among so many buckets near the item's cell, which bounds the work for an item.
_MOST_CANDIDATES = 4096
_PIECE_VALUES = 1 << 19


class HostFinder:
    def __init__(
        self,
        arrays: SegmentArrays,
        frame: Frame,
        centroids: tuple[Array, Array],
        cell_starts: Array,
        settings: Settings,
    ) -> None:
        """`centroids` is their levels and steps. `cell_starts` is the first bucket of each cell."""
        self._arrays, self._frame, self._settings = arrays, frame, settings
        self._levels, self._steps = centroids
        self._cell_starts = np.append(cell_starts, len(self._steps))
        self._first_rows = np.append(arrays.directory["first_row"], len(arrays.vectors))
        width = frame.signs.shape[1]
        self._piece = max(16, min(_PIECE_VALUES, settings.batch_bytes // 8) // width)
        self._most = min(_MOST_CANDIDATES, max(256, settings.memory // (16 * width)))
        assert arrays.statistics is not None
        self._halved_squares = arrays.statistics[2] ** 2 / 2

    def _centroids(self, buckets: Array | slice) -> Array:
        return self._levels[buckets] * self._steps[buckets, None]

    def _candidates(self, first: int, end: int) -> Array:
        if len(self._steps) <= self._most:
            return np.arange(len(self._steps))
        centre = self._centroids(slice(first, end, (end - first) // self._piece + 1)).mean(axis=0)
        starts = range(0, len(self._steps), self._piece)
        dots = [self._centroids(slice(start, start + self._piece)) @ centre for start in starts]
        return np.sort(np.argsort(self._halved_squares - np.concatenate(dots))[: self._most])

    def find(
        self, rows: Array | None, least_distance: float
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Those of the sorted rows, or of all, that have a host; the hosts; and how far each row
        lies from its own centroid. A row that lies nearer than `least_distance` gets none."""
        for first, end in itertools.pairwise(self._cell_starts.tolist()):
            bounds = self._first_rows[[first, end]].astype(np.int64)
            own = np.arange(*bounds) if rows is None else rows[slice(*rows.searchsorted(bounds))]
            if not len(own):
                continue
            buckets = self._candidates(first, end)
            steps, biases = np.zeros((2, blocks_for(len(buckets)) * BLOCK), np.float32)
            steps[: len(buckets)] = self._steps[buckets]
            biases[: len(buckets)], biases[len(buckets) :] = -self._halved_squares[buckets], -np.inf
            candidates = pack_centroids(self._levels[buckets]), steps, biases
            for piece in np.array_split(own, len(own) // self._piece + 1):
                yield self._hosts(piece, buckets, candidates, least_distance)

    def _hosts(
        self,
        rows: Array,
        buckets: Array,
        candidates: tuple[Array, Array, Array],
        least_distance: float,
    ) -> tuple[Array, Array, Array]:
        kernel, threads = self._settings.kernel, self._settings.threads
        levels, steps = kernel.project(self._frame, self._arrays.vectors, rows, threads)
        homes, points = homes_of(self._arrays, rows), levels * steps[:, None]
        residuals = points - self._centroids(homes)
        distances = np.sqrt(np.einsum("ij,ij->i", residuals, residuals))
        far = np.flatnonzero(distances >= least_distance)
        beyond = quantize(points[far] + _OVERSHOOT * residuals[far], 127)
        hosts = buckets[kernel.assign(beyond, *candidates, threads)]
        kept = far[hosts != homes[far]]
        return rows[kept], hosts[hosts != homes[far]], distances[kept]
