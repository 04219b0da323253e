"""Copies a segment's qualifying items into memory, with sketches that lie close together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import BOUND_ROWS, DIRECTORY, Frame, SegmentArrays, pack_centroids
from diskmips.schemes.scheme import Coding
from diskmips.storage.segment import Segment

_BUCKET_ITEMS = 256


def packed_copy(
    coding: Coding, segment: Segment, arrays: SegmentArrays, threads: int
) -> SegmentArrays:
    assert arrays.centre is not None
    rows = np.arange(len(arrays.vectors)) if arrays.live is None else _set_places(arrays.live)
    ordinals, vectors = segment.ordinals_of(rows), arrays.vectors[rows]
    starts = np.append(np.arange(0, len(rows), _BUCKET_ITEMS), len(rows))
    frame = Frame(arrays.centre, arrays.scale, coding.transform)
    sketches = coding.kernel.encode(frame, vectors, np.arange(len(rows)), starts, threads)
    directory = np.empty(len(starts) - 1, DIRECTORY)
    directory["offset"] = sketches.first_blocks[:-1] * sketches.blocks.shape[1]
    directory["count"], directory["first_row"] = np.diff(starts), starts[:-1]
    return replace(
        arrays,
        vectors=vectors,
        ordinals=np.arange(len(rows), dtype=np.uint32),
        ids=arrays.first_label + ordinals if arrays.ids is None else arrays.ids[ordinals],
        live=None,
        guests=None,
        norm_bounds=arrays.norm_bounds[rows[::BOUND_ROWS] // BOUND_ROWS],
        values=sketches.blocks.reshape(-1),
        directory=directory,
        centroids=pack_centroids(sketches.centroids),
        statistics=np.ascontiguousarray(sketches.statistics.T),
    )


def _set_places(bitmap: Array) -> Array:
    used = np.flatnonzero(bitmap)
    which, bits = np.nonzero(np.unpackbits(bitmap[used, None], axis=1, bitorder="little"))
    return 8 * used[which] + bits
