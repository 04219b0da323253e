"""Spherical k-means on rows projected to bytes, so that the routing kernel does the assignments.

Angles are taken about the rows' own mean: seen from the origin, distant data has one direction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    BLOCK,
    CENTROID_ZERO,
    Frame,
    Kernel,
    blocks_for,
    pack_centroids,
)
from diskmips.kernels.stored import as_floats, dim_of
from diskmips.kernels.twin.transform import quantize

ITERATIONS = 10
POINTS_A_CENTROID = 128
# Assigning this many values at a time keeps the projected rows small.
_PIECE_VALUES = 1 << 21


@dataclass(frozen=True)
class Clustering:
    kernel: Kernel
    frame: Frame
    threads: int
    centroids: Array

    def label_points(self, points: tuple[Array, Array]) -> Array:
        count = len(self.centroids)
        levels, _ = quantize(self.centroids, CENTROID_ZERO - 1)
        # Dividing by the centroid's length makes the best inner product the best angle.
        scales, biases = np.zeros((2, blocks_for(count) * BLOCK), np.float32)
        scales[:count] = 1 / np.maximum(np.linalg.norm(levels.astype(np.float32), axis=1), 1)
        biases[count:] = -np.inf
        return self.kernel.assign(points, pack_centroids(levels), scales, biases, self.threads)

    def label(self, vectors: Array, rows: Array) -> Array:
        """The nearest centroid of each of those rows."""
        pieces = np.array_split(rows, len(rows) * dim_of(vectors) // _PIECE_VALUES + 1)
        return np.concatenate(
            [
                self.label_points(self.kernel.project(self.frame, vectors, piece, self.threads))
                for piece in pieces
            ]
        )


def cluster(
    kernel: Kernel,
    frame: Frame,
    vectors: Array,
    rows: Array,
    count: int,
    *,
    rng: np.random.Generator,
    threads: int,
    memory: int,
) -> Clustering:
    """Train at most `count` centroids on a sample of those rows."""
    size = min(
        len(rows), max(count * POINTS_A_CENTROID, 4096), max(count, memory // frame.signs.shape[1])
    )
    sample = rows[np.sort(rng.choice(len(rows), size, replace=False))]
    mean = as_floats(vectors[sample[:: size // 512 + 1]]).mean(axis=0, dtype=np.float64)
    frame = replace(frame, centre=(mean * frame.scale).astype(np.float32))
    levels, steps = points = kernel.project(frame, vectors, sample, threads)
    count = min(count, size)

    def some_points(wanted: int) -> Array:
        chosen = rng.choice(size, wanted, replace=False)
        return levels[chosen] * steps[chosen, None]

    clustering = Clustering(kernel, frame, threads, some_points(count))
    for _ in range(ITERATIONS):
        labels = clustering.label_points(points)
        sizes = np.bincount(labels, minlength=count)
        sums = np.zeros_like(clustering.centroids)
        kernel.accumulate(levels, steps, labels, sums)
        # A centroid with next to no points starts again from a random one.
        starved = sizes <= size // (8 * count)
        sums[starved] = some_points(int(starved.sum()))
        clustering = replace(clustering, centroids=sums)
    return clustering
