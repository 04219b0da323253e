"""Learned buckets, which a query reads in descending order of ŝ = q·μ + λ r/√d."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import (
    SKETCH_ERROR,
    SKETCH_STEP,
    Exclusions,
    Plan,
    SegmentArrays,
    Shortcut,
)
from diskmips.kernels.twin.plan import SketchPlanner
from diskmips.kernels.twin.rounds import Stream
from diskmips.kernels.twin.top import Top
from diskmips.schemes.buckets import STEP, Buckets, Trace, step_of_bucket
from diskmips.schemes.learned.packing import packed_copy
from diskmips.schemes.learned.routing import OPTIMISMS, Router, all_guests, homes_of, hosts_of
from diskmips.schemes.scheme import Coding
from diskmips.settings import Settings
from diskmips.storage.segment import Segment

# Costs, in items of an exact scan.
_SKETCH_COST, _HIT_COST = 0.25, 20
_SURE_SLACK = 4.5
_USUAL_OPTIMISM, _ALIKE = 3.0, 1.03
# A batch's queries each sweep √k times so many bytes by themselves, which sets a high bar for the
# scan that they share.
_HEAD_BYTES = 16_000
# In fewer dimensions, so many outlines pass that a shared scan is faster on the sketches. Sweeping
# outlines is dear beside that, so it is kept to √k times so many items.
_SHARED_OUTLINES_WIDTH, _HEAD_ITEMS = 320, 20


class LearnedBuckets(Buckets):
    can_pack = True

    def __init__(
        self, coding: Coding, segments: Sequence[Segment], arrays: Sequence[SegmentArrays]
    ) -> None:
        self._coding, self._signs = coding, coding.transform
        super().__init__(
            segments,
            arrays,
            lambda: coding.kernel.bind(coding.dim, arrays, self._signs, None, coding.warmth),
        )

    def shortcut(self, k: int, plan: Plan, threads: int) -> Shortcut:
        return self._view.shortcut(k, plan, threads)

    def _with_head(self, plan: Plan, k: int) -> Plan:
        width, outlined = self._signs.shape[1], self.arrays[0].guests is not None
        shares_outlines = outlined and width >= _SHARED_OUTLINES_WIDTH
        items = _HEAD_BYTES / (width // 8 if outlined else width // 2)
        items = items if shares_outlines == outlined else _HEAD_ITEMS
        head = max(k, math.ceil(items * math.sqrt(k)))
        return plan._replace(head=head, shares_outlines=shares_outlines)

    def packed(self, threads: int) -> Buckets:
        pairs = zip(self.segments, self.arrays, strict=True)
        copies = [packed_copy(self._coding, segment, arrays, threads) for segment, arrays in pairs]
        return LearnedBuckets(self._coding, self.segments, copies)

    def sure_plan(self) -> Plan:
        """Scanning every bucket is as good as exact with so wide a slack. It takes a quarter of the
        time and reads a seventh of the bytes, except in NumPy."""
        if self._coding.kernel.name == "numpy":
            return Plan()
        everything = sum(len(arrays.vectors) for arrays in self.arrays) + 1
        return Plan(np.array([everything]), _SURE_SLACK, outline_slack=_SURE_SLACK)

    def break_even(self, k: int, qualifying: int) -> float:
        # A bucket is scanned whole, however few of its items qualify.
        share = qualifying / sum(len(arrays.vectors) for arrays in self.arrays)
        return ((qualifying - _HIT_COST * k) / _SKETCH_COST - self.count) * share

    def best_optimism(self, samples: Sequence[tuple[Array, Array]], settings: Settings) -> float:
        """The one that needs the least work for the worst sample."""
        (arrays,) = self.arrays
        router = Router(arrays, self._signs, settings.batch_bytes)
        entries = router.counts + (0 if arrays.guests is None else arrays.guests)
        costs = [router.costs(queries, self._holders(rows), entries) for queries, rows in samples]
        worst = np.max(costs, axis=0)
        # Where the samples can't tell, as when every hit is in the first bucket, other queries can.
        alike = np.array(OPTIMISMS)[worst <= _ALIKE * worst.min()]
        return float(alike[np.abs(alike - _USUAL_OPTIMISM).argmin()])

    def locate(self, queries: Array, rows: Array, optimism: float, settings: Settings) -> Array:
        router = Router(self.arrays[0], self._signs, settings.batch_bytes)
        return router.positions(queries, self._holders(rows), [optimism], router.counts)[0]

    def _holders(self, rows: Array) -> list[Array]:
        (arrays,) = self.arrays
        homes = homes_of(arrays, rows)
        if arrays.guests is None or not arrays.guests.any():
            return [homes]
        return [homes, hosts_of(arrays, rows, homes, self._signs.shape[1])]

    def sketch_errors(self, rows: Array) -> Array:
        """For a unit query, judged by each row's bucket."""
        (arrays,) = self.arrays
        assert arrays.statistics is not None
        _, spreads, lengths = arrays.statistics
        # A query's step is about 3 / (127 √width), and rounding to it errs by 0.29 steps.
        rounding = 0.007 / np.sqrt(self._signs.shape[1]) * lengths
        errors = (SKETCH_ERROR * SKETCH_STEP * spreads + rounding).astype(np.float64)
        return errors[homes_of(arrays, rows)] / arrays.scale

    def keys(self, place: int, buckets: Array) -> list[tuple[int, int | str]]:
        starts = np.cumsum([0, *(own.buckets for own in self.segments[place].record.ranges)])
        ranges = starts.searchsorted(buckets, "right") - 1
        return list(zip(ranges.tolist(), (buckets - starts[ranges]).tolist(), strict=True))

    def trace(self, query: Array, k: int, plan: Plan, excluded: Exclusions | None) -> Trace:
        """The native search keeps no record of its steps, so the NumPy twin retraces them."""
        labels = excluded.labels if excluded else np.empty(0, np.int64)
        top = Top(self.arrays, query, k, -np.inf, labels)
        # An exact scan reads no bucket, but its hits still have their places in the order.
        own = plan._replace(budgets=np.array([k])) if plan.budgets is None else plan
        stream = Stream(SketchPlanner(self.arrays, self._signs), top, own, max(k, plan.witnesses))
        if plan.budgets is not None:
            stream.search_alone()
        parts = []
        for order, taken in zip(stream.orders, stream.taken, strict=True):
            part = np.empty(len(order.ends), STEP)
            part["place"], part["bucket"], part["estimate"] = order[:3]
            part["items"], part["read"] = (
                np.diff(order.ends, prepend=0),
                np.arange(len(part)) < taken,
            )
            parts.append(part)
        steps = np.concatenate(parts)
        steps = steps[np.lexsort((-steps["estimate"], ~steps["read"]))]
        rounds = []
        for buckets, estimates in stream.rounds:
            probed = sum(
                int(o.ends[n - 1]) for o, n in zip(stream.orders, buckets, strict=True) if n
            )
            odds = sum(estimate.misses for estimate in estimates)
            rounds.append((probed, 1 / (1 + odds) if odds < 1e6 else None))
        step_of_row = [self._step_of_row(steps, place) for place in range(len(self.arrays))]
        return Trace(steps, step_of_row, rounds, top.unsettled)

    def _step_of_row(self, steps: Array, place: int) -> Array:
        arrays = self.arrays[place]
        # As unsigned numbers, the buckets that are never read come last.
        of_bucket = step_of_bucket(steps, place, arrays).view(np.uint32)
        of_row = np.repeat(of_bucket, arrays.directory["count"])
        for rows, hosts in all_guests(arrays, self._signs.shape[1]):
            of_row[rows] = np.minimum(of_row[rows], of_bucket[hosts])
        return of_row.view(np.int32)
