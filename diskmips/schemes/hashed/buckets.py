"""The paper's order of buckets: down the sorted table of (U_j, l), over all segments at once."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array, runs
from diskmips.items.bits import bit_counts
from diskmips.kernels.interface import (
    PROBED,
    UNSETTLED,
    Exclusions,
    HashOrder,
    KernelFault,
    Plan,
    Problem,
    SegmentArrays,
)
from diskmips.kernels.twin.plan import is_live
from diskmips.schemes.buckets import STEP, Buckets, Trace, step_of_bucket
from diskmips.schemes.hashed.hasher import ORDER, Hasher
from diskmips.schemes.scheme import Coding
from diskmips.settings import Settings
from diskmips.storage.arrays import damaged
from diskmips.storage.segment import Segment

# Costs, in items of an exact scan. A hashed item is read out of order, and for one query.
_ITEM_COST, _RANKING_COST = 1.5, 0.02


class HashedBuckets(Buckets):
    def __init__(
        self,
        coding: Coding,
        hasher: Hasher,
        segments: Sequence[Segment],
        arrays: Sequence[SegmentArrays],
    ) -> None:
        self._hasher, order = hasher, _merged_order(hasher, segments)
        super().__init__(
            segments,
            arrays,
            lambda: coding.kernel.bind(coding.dim, arrays, None, order, coding.warmth),
        )

    def _codes_of(self, queries: Array) -> Array:
        if not (finite := np.isfinite(queries).all(axis=1)).all():
            raise KernelFault(Problem.QUERY, int(finite.argmin()))
        return self._hasher.query_codes(queries)

    def adapted(self, plan: Plan, start: int) -> Plan:
        """ŝ compares across segments, so they share one budget. A walk is never given up, because
        by then the rest of it costs no more than a scan."""
        assert plan.slopes is not None
        return plan._replace(
            budgets=np.array([start]), slopes=plan.slopes.min(keepdims=True), limit=math.inf
        )

    def break_even(self, k: int, qualifying: int) -> float:
        return (qualifying - _RANKING_COST * self.count) / _ITEM_COST

    def locate(self, queries: Array, rows: Array, optimism: float, settings: Settings) -> Array:
        order, positions = np.argsort(rows, axis=1), np.empty(rows.shape, np.int64)
        ascending = np.take_along_axis(rows, order, axis=1)
        found = self._view.locate(self._codes_of(queries), ascending, settings.threads)
        np.put_along_axis(positions, order, found, axis=1)
        return positions

    def keys(self, place: int, buckets: Array) -> list[tuple[int, int | str]]:
        """A code is given in hexadecimal."""
        arrays, hasher = self.arrays[place], self._hasher
        assert arrays.group_starts is not None and arrays.codes is not None
        groups = arrays.group_starts.astype(np.int64).searchsorted(buckets, "right") - 1
        codes = (code.tobytes()[: hasher.code_bytes].hex() for code in arrays.codes[buckets])
        return list(zip((groups % hasher.scheme.range_count).tolist(), codes, strict=True))

    def trace(self, query: Array, k: int, plan: Plan, excluded: Exclusions | None) -> Trace:
        """The query's codes fix the order, so the items probed say how far the search went."""
        codes, parts, keys, first_buckets = self._codes_of(query[None])[0], [], [], []
        for place, (segment, arrays) in enumerate(zip(self.segments, self.arrays, strict=True)):
            estimates, is_own, ranks = _estimates(self._hasher, segment, arrays, codes)
            buckets = np.lexsort((ranks, ~is_own))
            counts = arrays.directory["count"][buckets].astype(np.int64)
            rows = arrays.values[runs(arrays.directory["offset"][buckets], 4 * counts)].view("<u4")
            # With several tables, an item counts in the first of its buckets.
            first = np.full(len(arrays.vectors), -1)
            first[rows[::-1]] = np.repeat(buckets, counts)[::-1]
            live = is_live(arrays, np.arange(len(first)))
            items = np.bincount(first[live], minlength=len(buckets))[buckets]
            buckets, part = buckets[items > 0], np.zeros(np.count_nonzero(items), STEP)
            part["place"], part["bucket"], part["items"] = place, buckets, items[items > 0]
            part["estimate"] = estimates[buckets]
            parts.append(part)
            keys.append(np.where(is_own, np.inf, estimates)[buckets])
            first_buckets.append(first)
        steps = np.concatenate(parts)[np.argsort(-np.concatenate(keys), kind="stable")]
        steps["estimate"] *= np.linalg.norm(query.astype(np.float64))
        gave_up = False
        if plan.budgets is not None:
            (stats,) = self.search(query[None], k, plan, 1, exclusions=excluded).stats
            steps["read"], gave_up = (
                np.cumsum(steps["items"]) <= stats[PROBED],
                bool(stats[UNSETTLED]),
            )
        step_of_row = [
            step_of_bucket(steps, place, arrays)[first]
            for place, (arrays, first) in enumerate(zip(self.arrays, first_buckets, strict=True))
        ]
        return Trace(steps, step_of_row, [], gave_up)


def _estimates(
    hasher: Hasher, segment: Segment, arrays: SegmentArrays, codes: Array
) -> tuple[Array, Array, Array]:
    """For each bucket: ŝ for a unit query, whether it is probed first, and its cell's place."""
    scheme = hasher.scheme
    assert arrays.group_starts is not None
    sizes = np.diff(arrays.group_starts).astype(np.int64)
    tables, ranges = np.divmod(np.repeat(np.arange(len(sizes)), sizes), scheme.range_count)
    differing = arrays.codes ^ codes[tables]
    if scheme.hash_bits == 4:
        differing |= differing >> 2
        differing = (differing | differing >> 1) & 0x1111111111111111
    matches = scheme.hashes - bit_counts(differing).sum(axis=1, dtype=int)
    order = segment.file("order.npy").array(ORDER, (-1,))
    places = np.zeros((scheme.range_count, scheme.hashes + 1), np.int64)
    places[order["range"], order["matches"]] = np.arange(len(order))
    ranks = places[ranges, matches]
    return order["estimate"][ranks], (matches == scheme.hashes) & (scheme.probing == "once"), ranks


def _merged_order(hasher: Hasher, segments: Sequence[Segment]) -> HashOrder:
    """The (U_j, l) tables of all segments and hash tables as one order."""
    scheme = hasher.scheme
    estimates, cells = [], []
    for place, segment in enumerate(segments):
        file = segment.file("order.npy")
        order = np.repeat(file.array(ORDER, (-1,)), scheme.tables)
        if np.any(order["range"] >= scheme.range_count) or np.any(order["matches"] > scheme.hashes):
            raise damaged(file.path, "holds a value that is out of range")
        groups = np.arange(len(order)) % scheme.tables * scheme.range_count + order["range"]
        distances = scheme.hashes - order["matches"]
        cells.append(np.column_stack([np.full(len(order), place), groups, distances]))
        own_bucket = (distances == 0) & (scheme.probing == "once")
        estimates.append(np.where(own_bucket, np.inf, order["estimate"]))
    merged = np.concatenate(estimates)
    ranked = np.concatenate(cells)[np.argsort(-merged, kind="stable")].astype(np.uint32)
    required = int(np.isposinf(merged).sum())
    return HashOrder(ranked, required, scheme.tables, hasher.words, scheme.hash_bits)
