"""The learned planner's whole order, which the kernels never need to work out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from diskmips.kernels.interface import (
    SKETCH_ERROR,
    SKETCH_STEP,
    Array,
    SegmentArrays,
    unpack_centroids,
)
from diskmips.kernels.twin_plan import live_counts
from diskmips.kernels.twin_transform import rotate
from diskmips.write.true_hits import Truth

_OPTIMISMS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0)


class Router:
    def __init__(self, arrays: SegmentArrays, signs: Array, piece_bytes: int) -> None:
        assert arrays.centroids is not None and arrays.statistics is not None
        self._signs, self._scale = signs, arrays.scale
        self._centroids = np.array_split(
            arrays.centroids, 4 * arrays.centroids.size // piece_bytes + 1
        )
        self._steps, self._spreads, self._lengths = arrays.statistics
        self._first_rows, self._counts = arrays.directory["first_row"], live_counts(arrays)
        self._piece = max(4, piece_bytes // (16 * len(self._counts)))

    def _buckets_of(self, rows: Array) -> Array:
        return np.searchsorted(self._first_rows, rows, side="right") - 1

    def _bases(self, queries: Array) -> Array:
        rotated = rotate(queries, self._signs)
        dots = [rotated @ unpack_centroids(piece).T for piece in self._centroids if len(piece)]
        return np.hstack(dots)[:, : len(self._steps)] * self._steps

    def positions(self, queries: Array, rows: Array, optimisms: Sequence[float]) -> Array:
        """(optimisms, queries, hits): the items probed before each hit's bucket."""
        positions = np.empty((len(optimisms), *rows.shape), np.int32)
        for start in range(0, len(rows), self._piece):
            piece = slice(start, start + self._piece)
            bases = self._bases(queries[piece])
            buckets = self._buckets_of(rows[piece])
            for place, optimism in enumerate(optimisms):
                order = np.argsort(-(bases + optimism * self._spreads), axis=1)
                sizes, before = self._counts[order], np.empty(order.shape, np.int32)
                np.put_along_axis(before, order, np.cumsum(sizes, axis=1) - sizes, axis=1)
                positions[place, piece] = np.take_along_axis(before, buckets, axis=1)
        return positions

    def best_optimism(self, truths: Sequence[Truth]) -> float:
        """The λ that needs the least probe over recalls from 0.85 to 0.98, for the worst sample."""
        costs = []
        for truth in truths:
            positions = self.positions(truth.sample.queries, truth.rows, _OPTIMISMS)
            needed = np.quantile(positions, np.linspace(0.85, 0.98, 14), axis=(1, 2))
            costs.append(np.log(needed + np.median(self._counts[self._counts > 0])).mean(axis=0))
        return _OPTIMISMS[int(np.max(costs, axis=0).argmin())]

    def sketch_errors(self, rows: Array) -> Array:
        """The standard error of each row's sketch for a unit query, judged by its bucket."""
        # A query's step is about 3 / (127 √width), and rounding to it errs by 0.29 steps.
        rounding = 0.007 / np.sqrt(self._signs.shape[1]) * self._lengths
        errors = (SKETCH_ERROR * SKETCH_STEP * self._spreads + rounding).astype(np.float64)
        return errors[self._buckets_of(rows)] / self._scale
