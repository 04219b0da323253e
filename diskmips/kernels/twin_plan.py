"""NumPy twin of the learned planner and scan: which buckets a query visits, and their sketches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diskmips.kernels.interface import (
    SKETCH_ERROR,
    Array,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
    block_bytes,
    blocks_for,
    unpack_centroids,
)
from diskmips.kernels.twin_transform import quantize, rotate, unpack_sketches


class Probed(NamedTuple):
    """Rows that a plan reached, live or not. Sketches add an estimate ± error of each score."""

    segment: int
    rows: Array
    late: Array
    estimates: Array | None = None
    errors: Array | None = None


def is_live(segment: SegmentArrays, rows: Array) -> Array:
    if segment.live is None:
        return np.ones(len(rows), bool)
    return (segment.live[rows >> 3] >> (rows & 7) & 1).astype(bool)


def runs(starts: Array, counts: Array) -> Array:
    """The concatenation of arange(start, start + count)."""
    counts = counts.astype(np.int64)
    before = np.cumsum(counts) - counts
    return np.repeat(starts.astype(np.int64) - before, counts) + np.arange(counts.sum())


def budget_groups(plan: Plan, segments: int) -> Iterator[tuple[list[int], int]]:
    """Each budget, after the places of the segments that share it."""
    assert plan.budgets is not None
    places = list(range(segments))
    groups = [places] if len(plan.budgets) == 1 else [[place] for place in places]
    return zip(groups, plan.budgets.tolist(), strict=True)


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
        if segment.live is None:
            return counts
        before = np.concatenate([[0], np.cumsum(np.unpackbits(segment.live, bitorder="little"))])
        return (before[starts + counts] - before[starts]).astype(np.int64)

    def probe(self, query: Array, plan: Plan) -> Iterator[Probed]:
        norm = float(np.linalg.norm(query))
        (levels,), (step,) = quantize(rotate(query[None] / (norm or 1), self._signs), 127)
        levels, step = levels.astype(np.float32), float(step) * norm
        bases, estimates = [], []
        for segment, centroids in zip(self._segments, self._centroids, strict=True):
            assert segment.statistics is not None
            steps, spreads, _ = segment.statistics.astype(np.float64)
            dots = centroids @ levels
            bases.append((dots * steps * step + query @ segment.centre) / segment.scale)
            estimates.append(bases[-1] + segment.optimism * spreads * (norm or 1) / segment.scale)

        for group, budget in budget_groups(plan, len(self._segments)):
            weights = np.concatenate([self._weights[place] for place in group])
            order = np.argsort(-np.concatenate([estimates[p] for p in group]), kind="stable")
            ends = np.empty_like(weights)
            ends[order] = np.cumsum(weights[order])
            taken = (weights > 0) & (ends - weights < budget)
            late = (2 * ends >= budget) & (plan.mark_late and weights.sum() >= budget)
            first = 0
            for place in group:
                buckets = np.flatnonzero(taken[first : first + len(bases[place])])
                if len(buckets):
                    query_parts = levels, step, norm
                    yield self._scan(
                        place, buckets, bases[place][buckets], late[first + buckets], *query_parts
                    )
                first += len(bases[place])

    def _scan(
        self,
        place: int,
        buckets: Array,
        bases: Array,
        late: Array,
        levels: Array,
        step: float,
        norm: float,
    ) -> Probed:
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
        lengths = segment.statistics[2, buckets].astype(np.float64) / segment.scale
        return Probed(
            place,
            runs(entries["first_row"], counts),
            np.repeat(late, counts),
            np.repeat(bases, counts) + factors * step * dots,
            np.repeat(lengths * step / 12**0.5, counts) + factors * SKETCH_ERROR * norm,
        )
