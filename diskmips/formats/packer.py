"""Gathers pairs of a query and an id, in any order, into a list for each query."""

from __future__ import annotations

from collections import defaultdict
from itertools import count
from typing import Any

import numpy as np

from diskmips.formats.tables.table import Encoded
from diskmips.items.arrays import Array
from diskmips.items.batch import IdType
from diskmips.items.packed_lists import PackedLists, Vocabulary


class Packer:
    def __init__(self, id_type: IdType) -> None:
        self._vocabulary = Vocabulary() if id_type == "str" else None
        self._places: defaultdict[Any, int] = defaultdict(count().__next__)
        self._rows = 0
        self._numbers: dict[str, Array] = {}
        # For each part, its queries' places, and how many values each has unless that is one.
        self._runs: list[tuple[Array, Array | None]] = []
        self._values: list[Array] = []

    @property
    def has_rows(self) -> bool:
        return bool(self._runs)

    def add(self, keys: Encoded | None, ids: Encoded) -> None:
        if keys is None:
            assert ids.lengths is not None
            owners, repeats = np.arange(self._rows, self._rows + len(ids.lengths), dtype="u4"), None
            self._rows += len(owners)
        else:
            owners, repeats = (
                self._decoded("keys", keys, self._places_of(keys.values)),
                keys.repeats,
            )
        self._runs.append(
            (owners, repeats) if ids.lengths is None else (_expanded(owners, repeats), ids.lengths)
        )
        values: Any = ids.values
        if self._vocabulary is not None:
            values = self._vocabulary.numbers(values).astype(np.uint32)
        self._values.append(_expanded(self._decoded("ids", ids, values), ids.repeats))

    def _places_of(self, names: Any) -> Array:
        if not isinstance(names, list):
            distinct, inverse = np.unique(names, return_inverse=True)
            return self._places_of(distinct.tolist())[inverse]
        return np.fromiter(map(self._places.__getitem__, names), np.uint32, len(names))

    def _decoded(self, name: str, column: Encoded, numbers: Array) -> Array:
        """The number of each entry or run, given that of each of the column's `values`."""
        if column.order is None:
            return numbers
        if column.earlier:
            numbers = np.concatenate([self._numbers[name][: column.earlier], numbers])
        self._numbers[name] = numbers
        return numbers[column.order][column.codes]

    def packed(self, origin: str | None) -> PackedLists:
        values, runs = np.concatenate(self._values), self._runs
        self._runs, self._values = [], []
        lengths = np.zeros(len(self._places) or self._rows, np.int64)
        last, is_grouped = 0, True
        for owners, repeats in runs:
            np.add.at(lengths, owners, 1 if repeats is None else repeats.astype(np.int64))
            if len(owners):
                is_grouped &= bool(owners[0] >= last and (owners[1:] >= owners[:-1]).all())
                last = owners[-1]
        if not is_grouped:
            values = _by_owner(values, runs)
        self._places.default_factory = None
        places = self._places or None
        return PackedLists(np.append(0, lengths.cumsum()), values, self._vocabulary, places, origin)


def _expanded(values: Array, repeats: Array | None) -> Array:
    return values if repeats is None else np.repeat(values, repeats)


def _by_owner(values: Array, runs: list[tuple[Array, Array | None]]) -> Array:
    """One plain sort is many times faster than an argsort. It empties `runs`."""
    are_small = values.dtype == np.uint32
    order = np.empty((len(values), 2), "<u4")
    order[:, 0], end = values if are_small else np.arange(len(values), dtype="u4"), len(values)
    while runs:
        owners = _expanded(*runs.pop())
        order[end - len(owners) : end, 1], end = owners, end - len(owners)
    order.view("<u8").sort(axis=0)
    return order[:, 0].copy() if are_small else values[order[:, 0]]
