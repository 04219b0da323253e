"""Python twin of csrc/judge.c, whose header explains the rule."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import Plan

_FEWEST_POOLED, FEWEST_BUCKETS, _NEAR_MISSES, _SIGNATURE_BITS = 32, 8, 8, 12
_TELLING_BUCKETS, _ITEMS_WORTH_A_ROUND, _FLAT_SLOPE = 24, 20_000, 1.5
_POOL_MISSES, _PLANNED_SHARE = 2, 0.92
_SLOPE_SHARE, _SLOPE_POWER, _LEAST_SLOPE = 0.92, 0.7, 0.7
_UNUSUAL_GROWTH, _UNUSUAL_SLOPE = 3, 1.2
_LEAST_GROWTH, _POOL_GROWTH, _LONE_GROWTH = 1.4, 3, 2
_CLUMP_SHARE, _BLIND = 0.5, 1e9


class Tally(NamedTuple):
    """What the queries that are judged together have found under one budget."""

    hits: float
    late: float
    beyond_quarter: float
    late_squares: float
    buckets: float
    probed: float
    lacking: float = 0
    """Queries that have not read a bucket whose very mean would be a hit."""


class Estimate(NamedTuple):
    """The hits that a budget still misses, as a share of all, and what a doubling leaves of it."""

    misses: float
    decay: float
    probed: float


class Marks(NamedTuple):
    """The scores of a query's last witness and last hit, and the buckets that hold its hits."""

    last_witness: float
    last_hit: float
    holders: int


def different_queries(queries: Array) -> float:
    bits, dim = np.arange(32), queries.shape[1]
    left = bits * dim // 32
    signatures = (queries[:, left] > queries[:, (left + 1 + bits * 7) % dim]) @ (1 << bits[::-1])
    mixed = signatures.astype(np.uint32) * np.uint32(2654435761) >> np.uint32(32 - _SIGNATURE_BITS)
    return len(queries) ** 2 / float(np.square(np.bincount(mixed)).sum())


def can_pool(recall: float, different: float) -> bool:
    return different >= _FEWEST_POOLED and different * (1 - recall) >= _POOL_MISSES


def scouts(recall: float, k: int, count: int) -> Array:
    """The places of the queries that go through a pool's rounds."""
    share = max(128, 48 / (1 - recall) / math.sqrt(k)) / count
    return np.flatnonzero(np.arange(count) * 2654435769 % (1 << 32) < share * 2.0**32)


def filtered_start(bucket_items: int) -> int:
    return FEWEST_BUCKETS * bucket_items


def lone_start(budget: int, bucket_items: int, slope: float) -> int:
    if slope > _FLAT_SLOPE:
        return budget
    return min(
        budget, max(pool_start(budget), _ITEMS_WORTH_A_ROUND, _TELLING_BUCKETS * bucket_items)
    )


def pool_start(budget: int) -> int:
    return budget // 3 + 1


def _quantile(share: float) -> float:
    return float(4.91 * (share**0.14 - (1 - share) ** 0.14))


def _odds(share: float) -> float:
    return share / (1 - share)


def _extrapolate(
    recall: float,
    k: int,
    tally: Tally,
    queries: int,
    hits: float,
    late: float,
    read: float,
    slope: float,
) -> Estimate:
    slope = _SLOPE_SHARE * max(slope, _LEAST_SLOPE) ** _SLOPE_POWER
    fall = slope * (_quantile(read) - _quantile(read / 2))
    decay = min(_odds(math.erfc((fall - _quantile(recall)) / 2**0.5) / 2) / _odds(recall), 0.95)
    missed = min(_odds(min(late / max(hits, 1e-300), 0.99)) * _odds(decay), 1 - read)
    sure = tally.lacking / queries * min(1, tally.probed / tally.buckets / 2 / k)
    return Estimate(hits * _odds(missed) + sure, decay, tally.probed / queries)


def estimate_blind(probed: float) -> Estimate:
    return Estimate(_BLIND, 0.5, probed)


def estimate_pool(
    recall: float, slope: float, tally: Tally, queries: int, k: int, different: float, read: float
) -> Estimate:
    probed = tally.probed / queries
    if read >= 1:
        return Estimate(0, 0.5, probed)
    if tally.buckets < FEWEST_BUCKETS * queries:
        return Estimate(_BLIND, tally.buckets / queries / FEWEST_BUCKETS, probed)
    if tally.beyond_quarter:
        half, quarter = (_quantile((1 + recall) / 2 * (1 - x / tally.hits)) for x in tally[1:3])
        slope = min(slope, (half - quarter) / (_quantile(read / 2) - _quantile(read / 4)))
    scatter = max(tally.late_squares - tally.late**2 / queries, 0) * queries / different
    late = tally.late + math.sqrt(scatter) + 0.3 * tally.hits / different
    hits, late = tally.hits / (queries * k), late / (queries * k)
    return _extrapolate(recall, k, tally, queries, hits, late, read, slope)


def _expected_to_reach(peaks: Array, last: float) -> float:
    best = np.sort(peaks[peaks > -np.inf])[-_NEAR_MISSES:]
    if len(best) < 2:
        return 1
    excess, above = float((best - best[0]).sum()), len(best) - 1
    return above * (1 + max(last - best[0], 0) / excess) ** -above if excess > 0 else 0


def estimate_alone(
    plan: Plan,
    group: int,
    tally: Tally,
    k: int,
    peaks: Array,
    marks: Marks,
    read: float,
) -> Estimate:
    assert plan.budgets is not None and plan.slopes is not None
    recall, witnesses = plan.recall, plan.witnesses
    start, slope = int(plan.budgets[group]), float(plan.slopes[group])
    if read >= 1:
        return Estimate(0, 0.5, tally.probed)
    if len(peaks) < FEWEST_BUCKETS:
        return estimate_blind(tally.probed)
    as_witnesses, as_hits = (_expected_to_reach(peaks[len(peaks) // 2 :], x) for x in marks[:2])
    clumps = _CLUMP_SHARE * min(as_hits, 1) / max(marks.holders, 1)
    late = max(max(tally.late, as_witnesses) / witnesses, clumps)
    if tally.probed > _UNUSUAL_GROWTH * start + tally.probed / tally.buckets:
        slope = min(slope, _UNUSUAL_SLOPE)
    return _extrapolate(recall, k, tally, 1, 1, late, read, slope)


def allowed_misses(recall: float) -> float:
    return _odds(_PLANNED_SHARE * (1 - recall))


def lowered_budgets(
    recall: float, before: list[int], misses_before: float, budgets: list[int], misses: float
) -> list[int]:
    """Where, between the last two rounds, the budgets would just have met the target."""
    if not misses or not 0 < misses_before < _BLIND:
        return budgets
    share = math.log(misses_before / allowed_misses(recall)) / math.log(misses_before / misses)
    pairs = zip(before, budgets, strict=True)
    return [math.ceil(low * (high / low) ** share) if high > low else high for low, high in pairs]


def raise_budgets(
    recall: float, estimates: Sequence[Estimate], budgets: list[int], *, pooled: bool
) -> bool:
    """Raises the budgets that miss more than their part. False if the target is met as it is."""
    allowed = allowed_misses(recall)
    if sum(own.misses for own in estimates) <= allowed:
        return False
    probed = sum(own.probed for own in estimates if own.misses)
    for group, own in enumerate(estimates):
        part, blind = allowed * own.probed / probed, own.misses >= _BLIND
        if own.misses <= part:
            continue
        doublings = math.log(part / own.misses) / math.log(own.decay)
        growth = 1 / own.decay if blind else 2 ** min(doublings, 2)
        growth = min(max(growth, _LEAST_GROWTH), _POOL_GROWTH if pooled else _LONE_GROWTH)
        reached = max(budgets[group], own.probed if blind or not pooled else 0)
        budgets[group] = min(math.ceil(growth * reached), 1 << 60)
    return True
