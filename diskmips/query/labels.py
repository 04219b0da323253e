"""Ids to the integer labels that the kernels use, and back."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from diskmips.items.arrays import Array
from diskmips.items.batch import CodedIds, Ids
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Located, Snapshot

# With more items than this for each hit, to sort the hits is cheaper than to mark the items.
_ITEMS_A_HIT = 8


class Labels:
    """An integer id is its own label. A string's is its item's place among all the segments."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, records = snapshot, snapshot.manifest.segments
        self._are_strings = snapshot.manifest.id_type == "str"
        *starts, self._count = [0, *itertools.accumulate(record.count for record in records)]
        self.firsts = starts if self._are_strings else [record.first_id or 0 for record in records]
        """For each segment, the label of its first item, where the others count on from it."""

    def at(self, segment: Segment, ordinals: Array) -> Array:
        if segment.ids.integers is not None:
            return segment.ids.integers[ordinals]
        return self.firsts[self._snapshot.segments.index(segment)] + ordinals

    def locate(self, labels: Array) -> Iterator[Located]:
        """Like `Snapshot.locate`, for labels that a search or `of_ids` gave."""
        if not self._are_strings:
            yield from self._snapshot.locate(labels)
            return
        for segment, first in zip(self._snapshot.segments, self.firsts, strict=True):
            places = np.flatnonzero((labels >= first) & (labels < first + segment.record.count))
            if len(places):
                ordinals = labels[places] - first
                yield Located(segment, places, ordinals, segment.rows_of(ordinals))

    def of_ids(self, ids: Ids) -> Array:
        """An unknown string gets -1, which no item with a string id has."""
        if not isinstance(ids, list):
            return ids
        labels = np.full(len(ids), -1)
        for segment, places, ordinals, _ in self._snapshot.locate(ids):
            labels[places] = self.at(segment, ordinals)
        return labels

    def ids(self, labels: Array) -> Array:
        """In the same shape. Among strings, the -1 of a spare slot gives None."""
        return self._coded(labels).decoded() if self._are_strings else labels

    def coded(self, labels: Array) -> CodedIds | None:
        """The same with each string held once. None for integers."""
        return self._coded(labels) if self._are_strings else None

    def _coded(self, labels: Array) -> CodedIds:
        if labels.size * _ITEMS_A_HIT < self._count:
            distinct, inverse = np.unique(labels, return_inverse=True)
            return CodedIds(self._strings(distinct), inverse.reshape(labels.shape))
        # The last place stands for -1, which goes first.
        codes = np.zeros(self._count + 1, np.int32)
        codes[labels] = 1
        distinct = np.append(-1, np.flatnonzero(codes[:-1]))
        codes[distinct] = np.arange(len(distinct))
        return CodedIds(self._strings(distinct), codes[labels])

    def _strings(self, rising: Array) -> Array:
        ids = np.full(len(rising), None, object)
        bounds = [*np.searchsorted(rising, self.firsts).tolist(), len(rising)]
        for place, (start, stop) in enumerate(itertools.pairwise(bounds)):
            if start < stop:
                ordinals = rising[start:stop] - self.firsts[place]
                ids[start:stop] = self._snapshot.segments[place].ids.take(ordinals)
        return ids
