"""A fast stand-in for the exact scan of a small scope that is searched again and again.

A bucket is read whole however few of its items qualify, and an exact scan reads whole vectors. So
the qualifying items are copied into memory with sketches of their own, which lie close together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from diskmips.kernels.interface import (
    BOUND_ROWS,
    DIRECTORY,
    Array,
    Exclusions,
    Found,
    Frame,
    Plan,
    SegmentArrays,
    pack_centroids,
)
from diskmips.query.engine import Coding, Engine
from diskmips.query.request import Request
from diskmips.storage.segment import Segment

# In standard errors. A sketch is this far off once in a billion, so the answer is the exact scan's,
# and does not depend on how often the scope has been searched.
_SLACK = 6.0
_BUCKET_ITEMS = 256


class PackedScan:
    def __init__(self, coding: Coding, engine: Engine, threads: int) -> None:
        pairs = zip(engine.segments, engine.arrays, strict=True)
        copies = [_packed(coding, segment, arrays, threads) for segment, arrays in pairs]
        self.size = sum(copy.vectors.nbytes for copy in copies)
        self._engine = Engine(coding, engine.segments, copies)
        self._plan = Plan(np.array([sum(len(copy.vectors) for copy in copies)]), _SLACK)

    def search(
        self, queries: Array, k: int, request: Request, exclusions: Exclusions | None
    ) -> Found:
        return self._engine.search(
            queries, k, self._plan, request.threads, request.min_score, exclusions
        )


def _packed(coding: Coding, segment: Segment, arrays: SegmentArrays, threads: int) -> SegmentArrays:
    assert arrays.centre is not None and coding.signs is not None
    rows = np.arange(len(arrays.vectors)) if arrays.live is None else _set_places(arrays.live)
    ordinals, vectors = segment.ordinals_of(rows), arrays.vectors[rows]
    starts = np.append(np.arange(0, len(rows), _BUCKET_ITEMS), len(rows))
    frame = Frame(arrays.centre, arrays.scale, coding.signs)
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
