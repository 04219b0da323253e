"""Tries sample queries on a new segment, to see whether outlines and guests would pay."""

from __future__ import annotations

import shutil
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diskmips.items.arrays import Array, directions_of
from diskmips.kernels.interface import WIDEST_OUTLINES, Exclusions, Plan, SegmentArrays
from diskmips.kernels.outlines import bucket_bytes
from diskmips.kernels.stored import as_floats
from diskmips.schemes.learned.guests import HostFinder
from diskmips.schemes.learned.routing import Router, homes_of
from diskmips.schemes.scheme import NewSegment

_QUERIES, _FEWEST_REAL, _K = 256, 100, 10
_OPTIMISMS = (1.0, 2.5, 4.0, 8.0)
# The hits need not be the very best, so a large segment is searched only in part.
_LEAST_PROBE, _PROBED_SHARE = 200_000, 1 / 8
# A few hundred outlines pass however few are scanned, and each then costs as much as twenty
# sketches in a block. In fewer dimensions, they pay only once the sketches outgrow every cache.
_ENTRIES_FOR_OUTLINES, _WIDE, _NARROWEST, _CACHED_BYTES = 2000, 192, 64, 48 << 20
# Guests have to cut the entries scanned to this share, and keep the index within this size.
_WORTH_GUESTS, _MOST_OVER_VECTORS = 0.75, 1.48
# The guests' vectors are read in no order, which is hopeless unless the page cache holds them.
_CACHED_OVER_MEMORY = 3
_SAMPLED_ROWS, _SAMPLED_A_BUCKET = 8192, 4
# What a bucket takes beside its contents and its centroid: half a page, and its statistics.
_BUCKET_OVERHEAD, _ROW_ORDER_BYTES = 2100, 8


class Verdict(NamedTuple):
    outlined: bool = False
    least_distance: float | None = None
    """Items that lie at least this far from their centroid become guests. None if none do."""


def try_out(
    new: NewSegment, arrays: SegmentArrays, rows: Array, signs: Array, finder: HostFinder
) -> Verdict:
    """`arrays` has plain buckets, and `rows` is the row of each ordinal."""
    narrowest = _NARROWEST if len(arrays.values) > _CACHED_BYTES else _WIDE
    if not narrowest <= signs.shape[1] <= WIDEST_OUTLINES:
        return Verdict()
    queries, hits = _sample_hits(new, arrays, rows, signs)
    router, homes = Router(arrays, signs, new.settings.batch_bytes), homes_of(arrays, hits)
    plain = router.costs(queries, [homes], router.counts, _OPTIMISMS).min()
    if plain < _ENTRIES_FOR_OUTLINES:
        return Verdict()
    if arrays.vectors.nbytes > _CACHED_OVER_MEMORY * new.settings.memory:
        return Verdict(outlined=True)

    count, buckets = len(arrays.vectors), len(arrays.directory)
    size = min(count, max(_SAMPLED_ROWS, _SAMPLED_A_BUCKET * buckets))
    sample = np.unique(new.rng.integers(count, size=size))
    _, hosts, distances = _all_of(finder, sample)
    hit_rows, hit_hosts, hit_distances = _all_of(finder, np.unique(hits))
    if not len(hosts) or not len(hit_rows):
        return Verdict(outlined=True)
    at = hit_rows.searchsorted(hits).clip(max=len(hit_rows) - 1)
    best, verdict = _WORTH_GUESTS * plain, Verdict(outlined=True)
    # Items that lie near their centroid are mostly found at home.
    for least in (float(np.median(distances)), 0.0):
        guests = np.bincount(hosts[distances >= least], minlength=buckets) * count // len(sample)
        if _has_room(new, arrays, guests, signs.shape[1]):
            hosted = (hit_rows[at] == hits) & (hit_distances[at] >= least)
            holders = homes, np.where(hosted, hit_hosts[at], homes)
            cost = router.costs(queries, holders, router.counts + guests, _OPTIMISMS).min()
            if cost < best:
                best, verdict = cost, Verdict(True, least)
    return verdict


def _all_of(finder: HostFinder, rows: Array) -> list[Array]:
    return [np.concatenate(column) for column in zip(*finder.find(rows, 0), strict=True)]


def _sample_hits(
    new: NewSegment, arrays: SegmentArrays, rows: Array, signs: Array
) -> tuple[Array, Array]:
    """Unit queries, and the rows of their hits."""
    count, queries, own = len(arrays.vectors), new.real_queries, None
    if queries is None or len(queries) < _FEWEST_REAL:
        chosen = np.sort(new.rng.integers(count, size=_QUERIES))
        queries = directions_of(as_floats(arrays.vectors[chosen]))
        own = Exclusions.one_each(arrays.ordinals[chosen].astype(np.int64))
    queries = queries[:_QUERIES]
    view = new.settings.kernel.bind(new.staged.dim, [replace(arrays, optimism=3.0)], signs)
    plan = Plan(np.array([max(_LEAST_PROBE, int(_PROBED_SHARE * count))]), 2.5)
    found = view.search(queries, _K, plan, new.settings.threads, exclusions=own)
    return queries, rows[found.labels].astype(np.int64)


def _has_room(new: NewSegment, arrays: SegmentArrays, guests: Array, width: int) -> bool:
    contents = bucket_bytes(arrays.directory["count"], guests, width)
    extra = np.sum(contents + _BUCKET_OVERHEAD + width) + _ROW_ORDER_BYTES * len(arrays.vectors)
    fits = 1 + extra / arrays.vectors.nbytes <= _MOST_OVER_VECTORS
    return bool(fits and 2 * extra <= shutil.disk_usage(new.folder).free)
