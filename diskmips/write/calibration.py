"""Measures how much of a segment a query has to probe for each recall and each k.

A search starts from that, and then judges its own progress. Only live items count.

A full scan gives the sample queries' true hits. Where those lie in the probing order then gives
the recall of every budget at once.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace

import numpy as np

from diskmips.items.arrays import Array
from diskmips.limits import SCANNED_WHOLE
from diskmips.progress import stage
from diskmips.query.curve import KS, TARGETS, Curve
from diskmips.schemes.scheme import Coding
from diskmips.settings import Settings
from diskmips.storage.manifest import SegmentRecord
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.write.true_hits import (
    ENOUGH_QUERIES,
    Sample,
    Truth,
    blended,
    draw_samples,
    find_truth,
)

MOST_QUERIES = 4096
# Recall varies less from query to query at a large k, and costs more to measure. So beyond this
# k, a part of each sample stands for the whole.
_SHALLOW_K = 50
_OPTIMISM_QUERIES = 256
# The mean of this many ranks is as good as the mean of all k.
_MOST_RANKS = 50

_SLACKS = np.arange(0.5, 4.01, 0.125)
# The share of the allowed misses that the shortlist may cause. The rest is the plan's.
_SHORTLIST_SHARE = 0.04
# Item directions only stand in for real queries, so they are allowed fewer misses.
_STAND_IN_SHARE = 0.85
_STANDARD_ERRORS = 1.5


def calibrate(
    segment: Segment, snapshot: Snapshot, coding: Coding, settings: Settings
) -> SegmentRecord:
    """The segment's record with its optimism and curve. `snapshot` holds the other segments."""
    record = segment.record
    if record.live <= SCANNED_WHOLE or not settings.calibrated:
        return record
    ks = [k for k in KS if k <= record.live // 20]
    live = ~segment.deletions.bitmap() if record.deleted else None
    samples = draw_samples(segment, snapshot, settings.memory)
    buckets = coding.buckets([segment], [replace(coding.scheme.arrays(segment), live=live)])
    total = sum(len(sample.queries) + len(_deep_part(sample).queries) for sample in samples)
    with stage(settings.progress, "Calibrating", total, "queries") as advance:

        def truth_of(sample: Sample, depth: int) -> Truth:
            return find_truth(buckets, segment, sample, depth, settings, advance)

        shallow = [truth_of(sample, _SHALLOW_K) for sample in samples]
        shallow += [truth_of(blended(t.sample), _SHALLOW_K) for t in shallow if t.finds_copies]
        deep = [truth_of(_deep_part(truth.sample), ks[-1]) for truth in shallow]

    held = _OPTIMISM_QUERIES
    parts = [truth.part(slice(held), 10) for truth in shallow]
    optimism = buckets.best_optimism([(part.sample.queries, part.rows) for part in parts], settings)
    if optimism is not None:
        record = replace(record, optimism=optimism)
        # The queries that chose the optimism don't measure it, unless there are few.
        shallow = [t.part(slice(held, None)) if len(t.rows) >= 5 * held else t for t in shallow]

    def measure(truth: Truth, own_ks: list[int]) -> list[Array]:
        positions = buckets.locate(truth.sample.queries, truth.rows, record.optimism, settings)
        errors = buckets.sketch_errors(truth.rows)
        return [_efforts(truth, positions, errors, k) for k in own_ks]

    split = ks.index(_SHALLOW_K) + 1
    # Each kind of query has to get its recall, so the most demanding one sets the effort.
    efforts = np.max(
        [
            measure(a, ks[:split]) + measure(b, ks[split:])
            for a, b in zip(shallow, deep, strict=True)
        ],
        axis=0,
    )
    probes = np.maximum.accumulate(efforts[:, 0], axis=1)
    curve = Curve(ks, list(TARGETS), probes.astype(int).tolist(), efforts[:, 1].tolist())
    return replace(record, curve=asdict(curve))


def _deep_part(sample: Sample) -> Sample:
    # Real queries are worth the time: they leave sampling as the only error.
    return sample.part(slice(-1000 if sample.real else -max(100, len(sample.queries) // 5), None))


def _shortlist_losses(leads: Array) -> Array:
    """The share of hits lost at each slack, given each hit's lead over the best item that is not
    one, in standard errors. A hit is lost if its sketch errs low by its lead plus the slack."""
    counts, edges = np.histogram(leads, 160, (0, 5))
    errors = _SLACKS[:, None] + edges[:-1]
    return np.vectorize(math.erfc)(errors / math.sqrt(2)) / 2 @ counts / leads.size


def _efforts(truth: Truth, positions: Array, errors: Array | None, k: int) -> Array:
    """(2, targets): the probe and the slack."""
    ranks = np.linspace(0, k - 1, min(k, _MOST_RANKS)).round().astype(int)
    positions = positions[:, ranks]
    misses = (1 - np.array(TARGETS)) * (1 if truth.sample.real else _STAND_IN_SHARE)
    slacks = np.zeros(len(TARGETS))
    if errors is not None:
        leads = truth.scores[:, ranks] - truth.scores[:, k, None]
        losses = _shortlist_losses(leads / np.maximum(errors[:, ranks], 1e-200))
        chosen = np.searchsorted(-losses[:-1], -_SHORTLIST_SHARE * misses)
        slacks, misses = _SLACKS[chosen], misses - losses[chosen]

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
