"""NumPy twin of the learned planner and scan: the order of a query's buckets, and sketches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array, runs
from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import (
    OUTLINE_ERROR,
    OUTLINE_FACTOR,
    SKETCH_ERROR,
    SKETCH_STEP,
    KernelFault,
    Problem,
    SegmentArrays,
    block_bytes,
    blocks_for,
    unpack_centroids,
)
from diskmips.kernels.outlines import bucket_bytes, unpack_outlined
from diskmips.kernels.twin.transform import quantize, rotate, unpack_sketch_rows, unpack_sketches

# Rounding four levels can add 2 to their sum, which has to stay within 31.
_COARSE_LIMIT = 29
# The share of an outline's variance that its lean can explain. Rounding causes the rest.
_LEAN_SHARE = 0.96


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
    outlines: Outlines | None = None


class Outlines(NamedTuple):
    """The same for the outlines of those rows. The error of the centroid's score is apart."""

    estimates: Array
    errors: Array
    unusual_errors: Array
    base_errors: Array


class RoundedQuery(NamedTuple):
    levels: Array
    step: float
    norm: float


def is_live(segment: SegmentArrays, rows: Array) -> Array:
    if segment.live is None:
        return np.ones(len(rows), bool)
    return (segment.live[rows >> 3] >> (rows & 7) & 1).astype(bool)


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


def hopeful_spreads(segment: SegmentArrays) -> Array:
    """What the optimism is multiplied by in each bucket's ŝ."""
    assert segment.statistics is not None
    spreads = segment.statistics[1].astype(np.float64)
    spreads[: segment.leading_buckets] *= 2
    return spreads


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
        sizes = bucket_bytes(counts, segment.guests, self._signs.shape[1])
        check_extent(segment, place, segment.directory["offset"], sizes)
        if np.any(starts + counts > len(segment.vectors)):
            raise KernelFault(Problem.DIRECTORY, place)
        assert segment.statistics is not None and segment.centre is not None
        figures = (
            segment.statistics.ravel(),
            segment.centre,
            () if segment.axes is None else segment.axes,
        )
        if not np.all(np.abs(np.concatenate(figures)) < 1e6):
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
            steps, spreads = segment.statistics[0].astype(np.float64), hopeful_spreads(segment)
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
        if segment.guests is None:
            rows, owners, codes, factors = self._plain_entries(segment, buckets)
        else:
            rows, owners, signs, rough, leans, sketches = self._outlined_entries(place, buckets)
            codes, factors = unpack_sketch_rows(sketches)
        dots = codes.astype(np.float32) @ levels - 7.5 * levels.sum()
        factors = factors.astype(np.float64) / segment.scale
        _, spreads, lengths = segment.statistics[:, buckets[owners]].astype(float) / segment.scale
        live, base_errors = is_live(segment, rows), lengths * step / 12**0.5
        columns = (
            rows,
            owners,
            bases[owners] + factors * step * dots,
            base_errors + factors * SKETCH_ERROR * norm,
            (factors - SKETCH_STEP * spreads) * SKETCH_ERROR * norm,
        )
        sketched = Sketched._make([*(column[live] for column in columns), None])
        if segment.guests is None:
            return sketched
        coarse, coarse_step = _coarse(levels)
        assert segment.axes is not None
        rough, leans = (column.astype(np.float64) / segment.scale for column in (rough, leans))
        longest = segment.axes[buckets].astype(np.float64) / segment.scale * norm
        cosines = np.divide(bases, longest, np.zeros(len(bases)), where=longest > 0).clip(-1, 1)[
            owners
        ]
        error = OUTLINE_ERROR * norm * np.sqrt(1 - _LEAN_SHARE * cosines**2)
        products = rough * step * coarse_step * (2 * (signs @ coarse) - coarse.sum())
        outlines = (
            bases[owners] + products - cosines * norm * leans,
            rough * error,
            (rough - OUTLINE_FACTOR * SKETCH_STEP * spreads) * error,
            base_errors,
        )
        return sketched._replace(outlines=Outlines(*(column[live] for column in outlines)))

    def _plain_entries(self, segment: SegmentArrays, buckets: Array) -> tuple[Array, ...]:
        entries = segment.directory[buckets]
        counts = entries["count"].astype(np.int64)
        blocks = blocks_for(counts)
        spans = zip(entries["offset"].tolist(), (blocks * self._block_bytes).tolist(), strict=True)
        data = np.concatenate([segment.values[start : start + size] for start, size in spans])
        codes, factors = unpack_sketches(data.reshape(-1, self._block_bytes), self._signs.shape[1])
        slots = runs((np.cumsum(blocks) - blocks) * 16, counts)
        rows, owners = runs(entries["first_row"], counts), np.repeat(np.arange(len(counts)), counts)
        return rows, owners, codes[slots], factors[slots]

    def _outlined_entries(self, place: int, buckets: Array) -> tuple[Array, ...]:
        segment, parts = self._segments[place], []
        for owner, bucket in enumerate(buckets.tolist()):
            signs, factors, leans, guests, sketches = unpack_outlined(
                segment, bucket, self._signs.shape[1]
            )
            if np.any(guests >= len(segment.vectors)):
                raise KernelFault(Problem.BUCKET, place)
            _, count, first = segment.directory[bucket].tolist()
            rows = np.append(np.arange(first, first + count), guests)
            parts.append((rows, np.full(len(rows), owner), signs, factors, leans, sketches))
        return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _coarse(levels: Array) -> tuple[Array, float]:
    """The levels that outlines are scanned with, and their step in the given ones' steps."""
    whole = levels.astype(np.int64)
    largest = max(1, int(np.abs(whole).reshape(-1, 4).sum(axis=1).max()))
    coarse = (whole * ((_COARSE_LIMIT << 16) // largest) + (1 << 15)) >> 16
    return coarse.astype(np.float32), largest / _COARSE_LIMIT
