"""Rows that are each a dict, as JSON files and Python iterables give them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.tables.layout import choose_layout
from diskmips.formats.tables.values import (
    SAMPLE_ROWS,
    column_ids,
    describe_column,
    packed_vectors,
    spread,
)
from diskmips.items.batch import Batch, Ids, Source, put_back
from diskmips.items.hints import hint
from diskmips.items.metadata import plain_rows
from diskmips.items.vectors import Place, rows_of


class RecordLayout:
    """Which keys hold the id and the vector. Every other key is metadata, whenever it appears."""

    def __init__(self, sample: Sequence[Any], origin: str, request: Request, place: Place) -> None:
        _check_dicts(sample, place)
        keys = list(dict.fromkeys(key for record in sample for key in record))
        columns = [
            describe_column(str(key), [record.get(key) for record in sample]) for key in keys
        ]
        self.layout = choose_layout(columns, origin, request)
        self.vector_keys = [keys[n] for n in self.layout.vector]
        self._id_keys = [] if self.layout.id is None else [keys[self.layout.id]]
        self._taken = {*self.vector_keys, *self._id_keys}
        self._origin = origin
        self._wants_metadata = request.role == "items"
        self._refuses_late_id = not (self._id_keys or request.options.no_ids or request.ids_given)

    def vectors(self, records: Sequence[Any], place: Place) -> NDArray[np.float32]:
        _check_dicts(records, place)
        if self.layout.packed:
            rows = [record.get(self.vector_keys[0]) for record in records]
        else:
            rows = [[record.get(key) for key in self.vector_keys] for record in records]
        return packed_vectors(rows, self._origin, place)

    def ids(self, records: Sequence[Any], place: Place) -> Ids | None:
        for key in self._id_keys:
            return column_ids(str(key), [record.get(key) for record in records], place)
        for row, record in enumerate(records if self._refuses_late_id else ()):
            if "id" in record:
                raise InputError(
                    f"There is an id in {place(row)}, but none in the first rows. "
                    f"Give every row one, or pass {hint('no_ids', True)}."
                )
        return None

    def metadata(self, records: Sequence[Any], place: Place) -> list[dict[str, Any]] | None:
        if not self._wants_metadata or self._taken.issuperset(chain.from_iterable(records)):
            return None
        rows = [{k: v for k, v in record.items() if k not in self._taken} for record in records]
        return plain_rows(map(spread, rows), place)


def dicts_source(
    records: Iterator[Any], request: Request, origin: str = "the rows", kind: str = "dicts"
) -> Source:
    sample = list(islice(records, SAMPLE_ROWS))
    keys = RecordLayout(sample, origin, request, rows_of(origin))
    dim = keys.vectors(sample[:1], rows_of(origin)).shape[1]
    records = put_back(sample, records)

    def batches() -> Iterator[Batch]:
        done = 0
        # A Python float takes eight times the room of a stored one.
        while group := list(islice(records, request.batch_rows(8 * dim))):
            place = rows_of(origin, done)
            vectors = keys.vectors(group, place)
            yield Batch(vectors, keys.ids(group, place), keys.metadata(group, place), origin, done)
            done += len(group)

    return Source(batches(), None, dim, keys.layout.describe(kind))


def _check_dicts(records: Sequence[Any], place: Place) -> None:
    for row, record in enumerate(records):
        if not isinstance(record, dict | Mapping):
            raise InputError(
                f"Expected an object with named fields in {place(row)}, like the other rows."
            )
