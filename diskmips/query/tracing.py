"""One query's way through the buckets, step by step.

The native search keeps no record of its steps. Under the learned scheme they are retraced by the
NumPy twin, which follows the same rule. A hashed order is fixed by the query's codes, so the
number of items that were probed says how far the search went.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import (
    PROBED,
    UNSETTLED,
    Array,
    Exclusions,
    Plan,
    SegmentArrays,
)
from diskmips.kernels.twin_plan import SketchPlanner, is_live, runs
from diskmips.kernels.twin_rounds import Stream
from diskmips.kernels.twin_top import Top
from diskmips.query.engine import Coding, Engine
from diskmips.schemes.hashes import ORDER, Hasher
from diskmips.storage.segment import Segment

_STEP = np.dtype(
    [("place", "i8"), ("bucket", "i8"), ("estimate", "f8"), ("items", "i8"), ("read", "?")]
)


class Trace(NamedTuple):
    steps: Array
    """Each bucket with a qualifying item, in order. `place` is its segment's in the engine."""
    step_of_row: list[Array]
    """For each of those segments, the step at which each qualifying row is reached."""
    rounds: list[tuple[int, float | None]]
    """At each judgement, the items probed so far and the recall that was estimated, if any."""
    gave_up: bool


def trace(
    coding: Coding, engine: Engine, query: Array, k: int, plan: Plan, excluded: Exclusions | None
) -> Trace:
    if coding.hasher:
        return _hashed(coding.hasher, engine, query, k, plan, excluded)
    assert coding.signs is not None
    labels = excluded.labels if excluded else np.empty(0, np.int64)
    top = Top(engine.arrays, query, k, -np.inf, labels)
    # An exact scan reads no bucket, but its hits still have their places in the order.
    own = plan._replace(budgets=np.array([k])) if plan.budgets is None else plan
    stream = Stream(SketchPlanner(engine.arrays, coding.signs), top, own, max(k, plan.witnesses))
    if plan.budgets is not None:
        stream.search_alone()
    parts = []
    for order, taken in zip(stream.orders, stream.taken, strict=True):
        part = np.empty(len(order.ends), _STEP)
        part["place"], part["bucket"], part["estimate"] = order[:3]
        part["items"], part["read"] = np.diff(order.ends, prepend=0), np.arange(len(part)) < taken
        parts.append(part)
    steps = np.concatenate(parts)
    steps = steps[np.lexsort((-steps["estimate"], ~steps["read"]))]
    step_of_row = [
        np.repeat(_step_of_bucket(steps, place, arrays), arrays.directory["count"])
        for place, arrays in enumerate(engine.arrays)
    ]
    rounds = []
    for buckets, estimates in stream.rounds:
        probed = sum(int(o.ends[n - 1]) for o, n in zip(stream.orders, buckets, strict=True) if n)
        odds = sum(estimate.misses for estimate in estimates)
        rounds.append((probed, 1 / (1 + odds) if odds < 1e6 else None))
    return Trace(steps, step_of_row, rounds, top.unsettled)


def _step_of_bucket(steps: Array, place: int, arrays: SegmentArrays) -> Array:
    own, result = np.flatnonzero(steps["place"] == place), np.full(len(arrays.directory), -1, "i4")
    result[steps["bucket"][own]] = own
    return result


def _hashed(
    hasher: Hasher, engine: Engine, query: Array, k: int, plan: Plan, excluded: Exclusions | None
) -> Trace:
    codes, parts, keys, first_buckets = hasher.query_codes(query[None])[0], [], [], []
    for place, (segment, arrays) in enumerate(zip(engine.segments, engine.arrays, strict=True)):
        estimates, is_own, ranks = _hashed_estimates(hasher, segment, codes)
        buckets = np.lexsort((ranks, ~is_own))
        counts = arrays.directory["count"][buckets].astype(np.int64)
        rows = arrays.values[runs(arrays.directory["offset"][buckets], 4 * counts)].view("<u4")
        # With several tables, an item counts in the first of its buckets.
        first = np.full(len(arrays.vectors), -1)
        first[rows[::-1]] = np.repeat(buckets, counts)[::-1]
        live = is_live(arrays, np.arange(len(first)))
        items = np.bincount(first[live], minlength=len(buckets))[buckets]
        buckets, part = buckets[items > 0], np.zeros(np.count_nonzero(items), _STEP)
        part["place"], part["bucket"], part["items"] = place, buckets, items[items > 0]
        part["estimate"] = estimates[buckets]
        parts.append(part)
        keys.append(np.where(is_own, np.inf, estimates)[buckets])
        first_buckets.append(first)
    steps = np.concatenate(parts)[np.argsort(-np.concatenate(keys), kind="stable")]
    steps["estimate"] *= np.linalg.norm(query.astype(np.float64))
    gave_up = False
    if plan.budgets is not None:
        (stats,) = engine.search(query[None], k, plan, 1, exclusions=excluded).stats
        steps["read"], gave_up = np.cumsum(steps["items"]) <= stats[PROBED], bool(stats[UNSETTLED])
    step_of_row = [
        _step_of_bucket(steps, place, arrays)[first]
        for place, (arrays, first) in enumerate(zip(engine.arrays, first_buckets, strict=True))
    ]
    return Trace(steps, step_of_row, [], gave_up)


def _hashed_estimates(hasher: Hasher, segment: Segment, codes: Array) -> tuple[Array, Array, Array]:
    """For each bucket: ŝ for a unit query, whether it is probed first, and its cell's place."""
    scheme, arrays = hasher.scheme, segment.arrays
    assert arrays.group_starts is not None
    sizes = np.diff(arrays.group_starts).astype(np.int64)
    tables, ranges = np.divmod(np.repeat(np.arange(len(sizes)), sizes), scheme.range_count)
    differing = arrays.codes ^ codes[tables]
    if hasher.hash_bits == 4:
        differing |= differing >> 2
        differing = (differing | differing >> 1) & 0x1111111111111111
    matches = scheme.hashes - bit_counts(differing).sum(axis=1, dtype=int)
    order = segment.file("order.npy").array(ORDER, (-1,))
    places = np.zeros((scheme.range_count, scheme.hashes + 1), np.int64)
    places[order["range"], order["matches"]] = np.arange(len(order))
    ranks = places[ranges, matches]
    return order["estimate"][ranks], (matches == scheme.hashes) & (scheme.probing == "once"), ranks


def bucket_keys(coding: Coding, segment: Segment, buckets: Array) -> list[tuple[int, int | str]]:
    """The range and the code of those buckets. A hash code is given in hexadecimal."""
    arrays, hasher = segment.arrays, coding.hasher
    if hasher is None:
        starts = np.cumsum([0, *(norm_range.buckets for norm_range in segment.record.ranges)])
        ranges = starts.searchsorted(buckets, "right") - 1
        return list(zip(ranges.tolist(), (buckets - starts[ranges]).tolist(), strict=True))
    assert arrays.group_starts is not None and arrays.codes is not None
    groups = arrays.group_starts.astype(np.int64).searchsorted(buckets, "right") - 1
    codes = (code.tobytes()[: hasher.code_bytes].hex() for code in arrays.codes[buckets])
    return list(zip((groups % hasher.scheme.range_count).tolist(), codes, strict=True))
