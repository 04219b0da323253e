"""Measures how much of a segment a query has to probe for each recall and each k.

One exact search gives every sample query's true hits. Where those lie in the probing order then
gives the recall of every budget at once.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from diskmips.kernels.interface import (
    SKETCH_ERROR,
    SKETCH_STEP,
    Array,
    Exclusions,
    Plan,
    unpack_centroids,
)
from diskmips.kernels.twin_transform import rotate
from diskmips.progress import stage
from diskmips.query.curve import KS, TARGETS, Curve
from diskmips.query.engine import Coding, Engine
from diskmips.schemes.ranges import directions_of
from diskmips.storage.manifest import SegmentRecord
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.write.settings import Settings

# A segment this small is one bucket, and has no curve.
SCANNED_WHOLE = 2048
# With fewer real queries than this, item directions are measured too.
ENOUGH_QUERIES = 250
MOST_QUERIES = 4096
_ITEM_QUERIES = 1500
_OPTIMISM_QUERIES = 256
_OPTIMISMS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0)
_SLACKS = np.arange(0.5, 4.01, 0.125)
# The share of the allowed misses that the shortlist may cause. The rest is the plan's.
_SHORTLIST_SHARE = float(os.environ.get("X_SHARE", 0.1))
# Item directions only stand in for real queries, so they are allowed fewer misses.
_STAND_IN_SHARE = float(os.environ.get("X_STAND", 0.85))
_STANDARD_ERRORS = 1.5
# The mean of this many ranks is as good as the mean of all k.
_MOST_RANKS = 50

_Z = np.linspace(0, 8, 257)
_NORMAL_TAIL = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in _Z])


@dataclass(frozen=True)
class Sample:
    """Unit queries. A query made from an item of the segment leaves that item's ordinal out."""

    queries: Array
    own: Array | None = None
    real: bool = False


class _Truth(NamedTuple):
    sample: Sample
    rows: Array
    scores: Array
    """One column more than `rows`: the best item that is not a hit."""


def calibrate(
    segment: Segment,
    snapshot: Snapshot,
    coding: Coding,
    settings: Settings,
    real_queries: Array | None,
) -> SegmentRecord:
    """The segment's record with its optimism and curve. `snapshot` holds the other segments."""
    record = segment.record
    if record.count <= SCANNED_WHOLE:
        return record
    rng = np.random.default_rng([snapshot.manifest.seed, record.count])
    samples = _samples(segment, snapshot, real_queries, settings, rng)
    engine = Engine(coding, [segment], [segment.arrays])
    truths = _true_hits(engine, segment, samples, settings)
    if coding.signs is None:
        positions = [engine.locate(t.sample.queries, t.rows, settings.threads) for t in truths]
        errors: list[Array | None] = [None] * len(truths)
    else:
        router = _Router(segment, coding.signs, settings)
        record = replace(record, optimism=router.best_optimism(truths))
        # The queries that chose the optimism don't measure it, unless there are few.
        truths = [_without_first(truth, _OPTIMISM_QUERIES) for truth in truths]
        positions = [router.positions(truth, [record.optimism])[0] for truth in truths]
        errors = [router.sketch_errors(truth.rows) for truth in truths]
    ks = [k for k in KS if k <= truths[0].rows.shape[1]]
    # Each kind of query has to get its recall, so the most demanding one sets the effort.
    efforts = np.max(
        [
            [_efforts(*measured, k) for k in ks]
            for measured in zip(truths, positions, errors, strict=True)
        ],
        axis=0,
    )
    probes = np.maximum.accumulate(np.maximum.accumulate(efforts[:, 0], axis=0), axis=1)
    curve = Curve(ks, list(TARGETS), probes.astype(np.int64).tolist(), efforts[:, 1].tolist())
    return replace(record, curve=asdict(curve))


def _samples(
    segment: Segment,
    snapshot: Snapshot,
    real_queries: Array | None,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Sample]:
    samples = [] if real_queries is None else [Sample(real_queries, real=True)]
    if real_queries is not None and len(real_queries) >= ENOUGH_QUERIES:
        return samples
    most = max(2 * ENOUGH_QUERIES, settings.memory // (64 * snapshot.manifest.dim))
    count = min(_ITEM_QUERIES, most, segment.record.count // 4)
    rows = rng.choice(segment.record.count, count, replace=False)
    samples.append(Sample(directions_of(segment.vectors_at(rows)), segment.ordinals_of(rows)))
    # Queries that resemble the rest of the index can still have their hits here.
    others = [other for other in snapshot.segments if other.record.name != segment.record.name]
    if others:
        sizes = np.array([other.record.count for other in others])
        drawn = rng.multinomial(count // 2, sizes / sizes.sum())
        vectors = [
            other.vectors_at(rng.integers(other.record.count, size=size))
            for other, size in zip(others, drawn, strict=True)
        ]
        samples.append(Sample(rng.permutation(directions_of(np.concatenate(vectors)))))
    return samples


def _true_hits(
    engine: Engine, segment: Segment, samples: Sequence[Sample], settings: Settings
) -> list[_Truth]:
    depth = max(k for k in KS if k <= segment.record.count // 20)
    total = sum(len(sample.queries) for sample in samples)
    truths = []
    with stage(settings.progress, "Calibrating", total, "queries") as advance:
        for sample in samples:
            rows, scores = [], []
            # Each piece is a pass over the vectors, so there are few.
            pieces = -(-len(sample.queries) // (400 * settings.threads))
            for places in np.array_split(np.arange(len(sample.queries)), pieces):
                spans = places[:, None] + np.array([0, 1])
                own = None if sample.own is None else Exclusions(spans, sample.own)
                found = engine.search(
                    sample.queries[places], depth + 1, Plan(), settings.threads, exclusions=own
                )
                ordinals = found.labels[:, :depth]
                rows.append(segment.rows_of(ordinals.ravel()).reshape(ordinals.shape).astype("i4"))
                scores.append(found.scores)
                advance(len(places))
            truths.append(_Truth(sample, np.concatenate(rows), np.concatenate(scores)))
    return truths


def _part(truth: _Truth, queries: slice, depth: int | None = None) -> _Truth:
    sample = Sample(truth.sample.queries[queries], real=truth.sample.real)
    return _Truth(sample, truth.rows[queries, :depth], truth.scores[queries])


def _without_first(truth: _Truth, count: int) -> _Truth:
    return _part(truth, slice(count, None)) if len(truth.rows) >= 5 * count else truth


class _Router:
    """The learned planner's whole order, which the kernels never need to work out."""

    def __init__(self, segment: Segment, signs: Array, settings: Settings) -> None:
        arrays = self._arrays = segment.arrays
        assert arrays.centroids is not None and arrays.statistics is not None
        self._signs = signs
        self._steps, self._spreads, self._lengths = arrays.statistics
        self._counts = arrays.directory["count"].astype(np.int64)
        self._piece = max(4, settings.batch_bytes // (16 * len(self._counts)))
        self._blocks = max(1, settings.batch_bytes // (4 * arrays.centroids[0].size))

    def _buckets_of(self, rows: Array) -> Array:
        return np.searchsorted(np.cumsum(self._counts), rows, side="right")

    def _bases(self, queries: Array) -> Array:
        centroids, rotated = self._arrays.centroids, rotate(queries, self._signs)
        assert centroids is not None
        pieces = np.array_split(centroids, -(-len(centroids) // self._blocks))
        dots = np.hstack([rotated @ unpack_centroids(piece).T for piece in pieces])
        return dots[:, : len(self._steps)] * self._steps

    def positions(self, truth: _Truth, optimisms: Sequence[float]) -> Array:
        """(optimisms, queries, hits): the items probed before each hit's bucket."""
        positions = np.empty((len(optimisms), *truth.rows.shape), np.int32)
        for start in range(0, len(truth.rows), self._piece):
            piece = slice(start, start + self._piece)
            bases, buckets = (
                self._bases(truth.sample.queries[piece]),
                self._buckets_of(truth.rows[piece]),
            )
            for place, optimism in enumerate(optimisms):
                order = np.argsort(-(bases + optimism * self._spreads), axis=1)
                sizes, before = self._counts[order], np.empty(order.shape, np.int32)
                np.put_along_axis(before, order, np.cumsum(sizes, axis=1) - sizes, axis=1)
                positions[place, piece] = np.take_along_axis(before, buckets, axis=1)
        return positions

    def best_optimism(self, truths: Sequence[_Truth]) -> float:
        """The λ that needs the least probe for the top 10, over recalls from 0.85 to 0.98."""
        costs = []
        for truth in truths:
            positions = self.positions(_part(truth, slice(_OPTIMISM_QUERIES), 10), _OPTIMISMS)
            needed = np.quantile(positions, np.linspace(0.85, 0.98, 14), axis=(1, 2))
            costs.append(np.log(needed + np.median(self._counts)).mean(axis=0))
        return _OPTIMISMS[int(np.max(costs, axis=0).argmin())]

    def sketch_errors(self, rows: Array) -> Array:
        """The standard error of each row's sketch for a unit query, judged by its bucket."""
        # A query's step is about 3 / (127 √width), and rounding to it errs by 0.29 steps.
        rounding = 0.007 / np.sqrt(self._signs.shape[1]) * self._lengths
        errors = (SKETCH_ERROR * SKETCH_STEP * self._spreads + rounding).astype(np.float64)
        return errors[self._buckets_of(rows)] / self._arrays.scale


def _efforts(truth: _Truth, positions: Array, errors: Array | None, k: int) -> Array:
    """(2, targets): the probe and the slack."""
    ranks = np.linspace(0, k - 1, min(k, _MOST_RANKS)).round().astype(int)
    positions = positions[:, ranks]
    misses = (1 - np.array(TARGETS)) * (1 if truth.sample.real else _STAND_IN_SHARE)
    slacks = np.zeros(len(TARGETS))
    if errors is not None:
        # A hit is lost if its sketch errs low by its lead over the best other item, plus the slack.
        leads = (truth.scores[:, ranks] - truth.scores[:, k, None]) / (errors[:, ranks] + 1e-300)
        leads = leads[leads < _Z[-1]]
        losses = [np.interp(z + leads, _Z, _NORMAL_TAIL).sum() / positions.size for z in _SLACKS]
        chosen = np.searchsorted(-np.array(losses[:-1]), -_SHORTLIST_SHARE * misses)
        slacks, misses = _SLACKS[chosen], misses - np.array(losses)[chosen]

    ordered = np.sort(positions, axis=None)

    def budget(missed: float) -> int:
        return int(ordered[len(ordered) - 1 - int(max(missed, 0) * len(ordered))]) + 1

    probes = []
    for missed in misses:
        # The sample is finite, so aim above the target by its likely error. Near recall 1 that
        # error is tiny and the probe steep, so the margin is limited.
        error = (positions < budget(missed)).mean(axis=1).std() / math.sqrt(len(positions))
        limit = 0.3 if len(positions) >= ENOUGH_QUERIES else 1
        probes.append(budget(missed - min(_STANDARD_ERRORS * error, limit * missed)))
    return np.array([probes, slacks])
