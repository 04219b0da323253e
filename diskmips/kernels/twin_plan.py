"""NumPy twin of the learned planner and scan: the order of a query's buckets, and sketches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import (
    SKETCH_ERROR,
    SKETCH_STEP,
    Array,
    KernelFault,
    Problem,
    SegmentArrays,
    block_bytes,
    blocks_for,
    unpack_centroids,
)
from diskmips.kernels.twin_transform import quantize, rotate, unpack_sketches


class Order(NamedTuple):
    """The buckets that share a budget and hold qualifying items, in descending order of ŝ."""

    places: Array
    buckets: Array
    estimates: Array
    bases: Array
    """The query's score for the centroid."""
    ends: Array
    """The qualifying items up to and in each bucket."""


class Sketched(NamedTuple):
    """The qualifying rows of some buckets, with an estimate ± error of each score."""

    rows: Array
    owners: Array
    """Which of those buckets holds each row."""
    estimates: Array
    errors: Array
    unusual_errors: Array
    """By how much each sketch's error exceeds the usual one of its bucket."""


class RoundedQuery(NamedTuple):
    levels: Array
    step: float
    norm: float


def is_live(segment: SegmentArrays, rows: Array) -> Array:
    if segment.live is None:
        return np.ones(len(rows), bool)
    return (segment.live[rows >> 3] >> (rows & 7) & 1).astype(bool)


def runs(starts: Array, counts: Array) -> Array:
    """The concatenation of arange(start, start + count)."""
    counts = counts.astype(np.int64)
    before = np.cumsum(counts) - counts
    return np.repeat(starts.astype(np.int64) - before, counts) + np.arange(counts.sum())


def live_counts(segment: SegmentArrays) -> Array:
    """The qualifying items in each learned bucket."""
    counts = segment.directory["count"].astype(np.int64)
    if segment.live is None:
        return counts
    starts = segment.directory["first_row"].astype(np.int64)
    bits = np.append(segment.live, np.uint8(0))
    before = np.concatenate([[0], np.cumsum(bit_counts(bits), dtype=np.int64)])

    def live_before(rows: Array) -> Array:
        lower_bits = bits[rows >> 3] & ((1 << (rows & 7)) - 1).astype(np.uint8)
        return before[rows >> 3] + bit_counts(lower_bits)

    return live_before(starts + counts) - live_before(starts)


def check_extent(segment: SegmentArrays, place: int, offsets: Array, sizes: Array) -> None:
    if np.any(offsets.astype(np.float64) + sizes > len(segment.values)):
        raise KernelFault(Problem.DIRECTORY, place)


class SketchPlanner:
    def __init__(self, segments: Sequence[SegmentArrays], signs: Array) -> None:
        self._segments, self._signs = segments, signs
        self._block_bytes = block_bytes(signs.shape[1])
        self._weights = [self._live_counts(place) for place in range(len(segments))]
        self._centroids = [
            unpack_centroids(segment.centroids)[: len(segment.directory)]
            for segment in segments
            if segment.centroids is not None
        ]

    def _live_counts(self, place: int) -> Array:
        segment = self._segments[place]
        counts = segment.directory["count"].astype(np.int64)
        starts = segment.directory["first_row"]
        sizes = blocks_for(counts) * self._block_bytes
        check_extent(segment, place, segment.directory["offset"], sizes)
        if np.any(starts + counts > len(segment.vectors)):
            raise KernelFault(Problem.DIRECTORY, place)
        assert segment.statistics is not None and segment.centre is not None
        if not np.all(np.abs(np.append(segment.statistics, segment.centre)) < 1e6):
            raise KernelFault(Problem.CENTROID, place)
        return live_counts(segment)

    def rounded(self, query: Array) -> RoundedQuery:
        norm = float(np.linalg.norm(query))
        (levels,), (step,) = quantize(rotate(query[None] / (norm or 1), self._signs), 127)
        return RoundedQuery(levels.astype(np.float32), float(step) * norm, norm)

    def order(self, query: Array, rounded: RoundedQuery, places: Iterable[int]) -> Order:
        parts = []
        for place in places:
            segment, buckets = self._segments[place], np.flatnonzero(self._weights[place])
            assert segment.statistics is not None
            steps, spreads, _ = segment.statistics.astype(np.float64)
            dots = self._centroids[place] @ rounded.levels
            bases = (dots * steps * rounded.step + query @ segment.centre) / segment.scale
            estimates = bases + segment.optimism * spreads * (rounded.norm or 1) / segment.scale
            own = (column[buckets] for column in (estimates, bases, self._weights[place]))
            parts.append((np.full(len(buckets), place), buckets, *own))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        ranked = np.argsort(-columns[2], kind="stable")
        owners, buckets, estimates, bases, weights = (column[ranked] for column in columns)
        return Order(owners, buckets, estimates, bases, np.cumsum(weights))

    def scan(self, place: int, buckets: Array, bases: Array, rounded: RoundedQuery) -> Sketched:
        levels, step, norm = rounded
        segment = self._segments[place]
        assert segment.statistics is not None
        entries = segment.directory[buckets]
        counts = entries["count"].astype(np.int64)
        blocks = blocks_for(counts)
        spans = zip(entries["offset"].tolist(), (blocks * self._block_bytes).tolist(), strict=True)
        data = np.concatenate([segment.values[start : start + size] for start, size in spans])
        codes, factors = unpack_sketches(data.reshape(-1, self._block_bytes), len(levels))
        slots = runs((np.cumsum(blocks) - blocks) * 16, counts)
        dots = (codes.astype(np.float32) @ levels)[slots] - 7.5 * levels.sum()
        factors = factors[slots].astype(np.float64) / segment.scale
        rows, owners = runs(entries["first_row"], counts), np.repeat(np.arange(len(counts)), counts)
        _, spreads, lengths = segment.statistics[:, buckets[owners]].astype(float) / segment.scale
        columns = (
            rows,
            owners,
            bases[owners] + factors * step * dots,
            lengths * step / 12**0.5 + factors * SKETCH_ERROR * norm,
            (factors - SKETCH_STEP * spreads) * SKETCH_ERROR * norm,
        )
        live = is_live(segment, rows)
        return Sketched(*(column[live] for column in columns))
