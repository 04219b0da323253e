"""The twin behind the kernel interface, and its loops of a build."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    CENTROID_ZERO,
    Frame,
    HashOrder,
    SegmentArrays,
    Sketches,
    blank_sketches,
    unpack_centroids,
    width_of,
)
from diskmips.kernels.stored import dim_of
from diskmips.kernels.twin.transform import in_frame, pack_sketches, quantize
from diskmips.kernels.twin.view import NumpyView

_PIECE_VALUES = 1 << 20


class NumpyKernel:
    name = "numpy"

    def bind(
        self,
        dim: int,
        segments: Sequence[SegmentArrays],
        signs: Array | None = None,
        order: HashOrder | None = None,
        warmth: Array | None = None,
    ) -> NumpyView:
        return NumpyView(segments, signs, order)

    def project(
        self, frame: Frame, vectors: Array, rows: Array, threads: int
    ) -> tuple[Array, Array]:
        pieces = np.array_split(rows, len(rows) * dim_of(vectors) // _PIECE_VALUES + 1)
        levels, steps = zip(
            *(quantize(in_frame(vectors[piece], frame), 127) for piece in pieces), strict=True
        )
        return np.concatenate(levels), np.concatenate(steps)

    def assign(
        self,
        points: tuple[Array, Array],
        centroids: Array,
        steps: Array,
        biases: Array,
        threads: int,
    ) -> Array:
        columns = unpack_centroids(centroids).T
        labels = np.empty(len(points[1]), np.int32)
        size = _PIECE_VALUES // max(columns.shape) + 1
        for start in range(0, len(labels), size):
            piece = slice(start, start + size)
            dots = points[0][piece].astype(np.float32) @ columns
            labels[piece] = (dots * points[1][piece, None] * steps + biases).argmax(axis=1)
        return labels

    def accumulate(self, levels: Array, weights: Array, labels: Array, sums: Array) -> None:
        for column, values in enumerate(levels.T):
            sums[:, column] += np.bincount(labels, weights * values, len(sums))

    def encode(
        self,
        frame: Frame,
        vectors: Array,
        rows: Array,
        starts: Array,
        threads: int,
        centroids: tuple[Array, Array] | None = None,
    ) -> Sketches:
        dim = dim_of(vectors)
        sketches = blank_sketches(starts, width_of(dim), centroids)
        for bucket, (start, end) in enumerate(itertools.pairwise(starts)):
            items = in_frame(vectors[rows[start:end]], frame)
            if centroids:
                levels, step = (part[bucket : bucket + 1] for part in centroids)
            else:
                levels, step = quantize(items.mean(axis=0, keepdims=True), CENTROID_ZERO - 1)
            centroid = levels * step
            first, last = sketches.first_blocks[bucket : bucket + 2]
            sketches.blocks[first:last] = pack_sketches(items - centroid)
            sketches.centroids[bucket] = levels
            spread = np.linalg.norm(items - centroid) / np.sqrt(len(items) * dim)
            sketches.statistics[bucket] = step[0], spread, np.linalg.norm(centroid)
        return sketches
