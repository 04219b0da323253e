"""Queries that each have their own list of allowed ids."""

from __future__ import annotations

import resource
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import COUNT, Exclusions, Found, empty_found
from diskmips.kernels.stored import as_floats
from diskmips.query.found import WORK
from diskmips.query.labels import Labels
from diskmips.query.scope import Scope
from diskmips.query.selection import Selection
from diskmips.storage.deletions import bits_at, blank_bitmap, set_bits
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot

# Making a scope costs as much as scoring this many items, or this share of the index's.
_SCOPE_ITEMS, _SCOPE_SHARE = 512, 1 / 1024
_PAIRS_AT_ONCE, _SCORED_BYTES = 1 << 17, 256 << 10


class AllowLists:
    """A short list is scored item by item. A long one, or one that many queries share, is worth a
    scope of its own."""

    def __init__(self, snapshot: Snapshot, labels: Labels, lists: Exclusions) -> None:
        self._snapshot, self._labels, self._lists = snapshot, labels, lists

    def _list(self, place: int) -> Array:
        return self._lists.labels[slice(*self._lists.spans[place])]

    def sort(self, places: Array) -> tuple[Array, list[Array]]:
        """The queries whose lists are short, and the others in lots that have one list each."""
        alike: dict[bytes, list[int]] = defaultdict(list)
        for place in places.tolist():
            alike[self._list(place).tobytes()].append(place)
        most = max(_SCOPE_ITEMS, _SCOPE_SHARE * self._snapshot.count)
        short, lots = [], []
        for own in alike.values():
            if len(own) * len(self._list(own[0])) <= most:
                short += own
            else:
                lots.append(np.array(own))
        return np.array(short, np.int64), lots

    def selection(self, place: int) -> Selection:
        bitmaps = {s: blank_bitmap(s.record.count) for s in self._snapshot.segments}
        for segment, _, _, rows in self._labels.locate(self._list(place)):
            set_bits(bitmaps[segment], rows)
        return list(bitmaps.values())

    def scored(
        self,
        scope: Scope,
        queries: Array,
        places: Array,
        min_score: float,
        exclusions: Exclusions | None,
    ) -> Iterator[tuple[Array, Found]]:
        """All the qualifying items of those queries' lists, best first."""
        lengths = np.diff(self._lists.spans[places])[:, 0]
        order = np.argsort(lengths, kind="stable")
        places, lengths = places[order], lengths[order]
        most = _PAIRS_AT_ONCE
        while len(places):
            size = max(
                1, int(np.sum(lengths[:most] * np.arange(1, len(lengths[:most]) + 1) <= most))
            )
            some, places, lengths = places[:size], places[size:], lengths[size:]
            yield some, self._scored(scope, queries, some, min_score, exclusions)

    def _scored(
        self,
        scope: Scope,
        queries: Array,
        places: Array,
        min_score: float,
        exclusions: Exclusions | None,
    ) -> Found:
        starts, stops = self._lists.spans[places].T
        slots = starts[:, None] + np.arange(int((stops - starts).max()))
        wanted = slots < stops[:, None]
        found = empty_found(*slots.shape)
        labels, scores, stats = found
        labels[wanted] = self._lists.labels[slots[wanted]]
        wanted[:, 1:] &= labels[:, 1:] != labels[:, :-1]
        for row, span in enumerate(exclusions.spans[places].tolist() if exclusions else ()):
            if exclusions and len(barred := exclusions.labels[slice(*span)]):
                wanted[row] &= (
                    barred.take(barred.searchsorted(labels[row]), mode="clip") != labels[row]
                )
        rows, columns = np.nonzero(wanted)
        selected = dict(zip(self._snapshot.segments, scope.selection, strict=True))
        for segment, pairs, _, stored_rows in self._labels.locate(labels[wanted]):
            if (bitmap := selected[segment]) is not None:
                kept = bits_at(bitmap, stored_rows)
                pairs, stored_rows = pairs[kept], stored_rows[kept]
            products = _products(segment, stored_rows, queries, places[rows[pairs]])
            scores[rows[pairs], columns[pairs]] = products
        stats[:, WORK] = np.sum(scores > -np.inf, axis=1, keepdims=True)
        scores[scores < min_score] = -np.inf
        labels[scores == -np.inf] = -1
        stats[:, COUNT] = np.sum(scores > -np.inf, axis=1)
        # Each list is sorted by label, which then settles ties as it does in a kernel.
        order = np.argsort(-scores, axis=1, kind="stable")
        return Found(
            np.take_along_axis(labels, order, 1), np.take_along_axis(scores, order, 1), stats
        )


def _products(segment: Segment, rows: Array, queries: Array, places: Array) -> Array:
    """Each of those rows times the query at its place, a few at a time to stay in the cache."""
    vectors, products = segment.arrays.vectors, np.empty(len(rows))
    step, faults = _SCORED_BYTES // (4 * queries.shape[1]) + 1, _disk_faults()
    for start in range(0, len(rows), step):
        own = slice(start, start + step)
        # Asking ahead takes a system call for each row, so it waits for a read to reach the disk.
        if 0 <= faults < _disk_faults():
            segment.file("vectors.npy").advise_rows(rows[start:], vectors.strides[0])
            faults = -1
        items = as_floats(vectors[rows[own]])
        products[own] = np.einsum("ij,ij->i", items, queries[places[own]], dtype="f8")
    return products


def _disk_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_majflt
