"""The integers by which a kernel knows items: their ids, or for string ids their places."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from diskmips.items.batch import Ids
from diskmips.kernels.interface import Array
from diskmips.storage.snapshot import Located, Snapshot


class Labels:
    """A string id's label is its item's place among all segments, in order of arrival."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, records = snapshot, snapshot.manifest.segments
        self._are_ids = snapshot.manifest.id_type != "str"
        self.firsts = [record.first_id or 0 for record in records]
        """For each segment, the label of ordinal 0, where no file holds its labels."""
        if not self._are_ids:
            self.firsts = [0, *itertools.accumulate(record.count for record in records)][:-1]

    def of(self, ids: Ids) -> Array:
        """An unknown string gets -1, which no item with a string id has."""
        if not isinstance(ids, list):
            return ids
        labels, firsts = (
            np.full(len(ids), -1),
            dict(zip(self._snapshot.segments, self.firsts, strict=True)),
        )
        for segment, places, ordinals, _ in self._snapshot.locate(ids):
            labels[places] = firsts[segment] + ordinals
        return labels

    def ids(self, labels: Array) -> Array:
        """Of any shape. Among strings, -1 gives None."""
        if self._are_ids:
            return labels
        distinct, inverse = np.unique(labels, return_inverse=True)
        ids = np.full(len(distinct), None, object)
        bounds = [*np.searchsorted(distinct, self.firsts).tolist(), len(distinct)]
        for place, (start, stop) in enumerate(itertools.pairwise(bounds)):
            if start < stop:
                ordinals = distinct[start:stop] - self.firsts[place]
                ids[start:stop] = self._snapshot.segments[place].ids.take(ordinals)
        return ids[inverse].reshape(labels.shape)

    def locate(self, labels: Array) -> Iterator[Located]:
        """Like `Snapshot.locate`, for labels that a search or `of` gave."""
        if self._are_ids:
            yield from self._snapshot.locate(labels)
            return
        for segment, first in zip(self._snapshot.segments, self.firsts, strict=True):
            places = np.flatnonzero((labels >= first) & (labels < first + segment.record.count))
            if len(places):
                ordinals = labels[places] - first
                yield Located(segment, places, ordinals, segment.rows_of(ordinals))
