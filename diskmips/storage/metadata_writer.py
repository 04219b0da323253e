"""Writes one layer of metadata: whole rows as msgpack, and cells for each column and field."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Batch
from diskmips.items.vectors import Place
from diskmips.limits import MAX_METADATA_COLUMNS
from diskmips.storage import disk
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.blobs import BlobWriter
from diskmips.storage.metadata_fields import FieldWriter
from diskmips.storage.metadata_values import CELL, Kind, cells_of, row_packer, type_names

_PIECE = 1 << 16


def layer_suffix(name: str) -> str:
    """What the files of an update have in their names. A segment's first layer has no name."""
    return f"-{name}" if name else ""


class MetadataWriter:
    """Writes nothing unless some item has metadata. With a `name`, it writes an update."""

    def __init__(self, folder: Path, spill: Path, name: str = "") -> None:
        self._folder, self._spill, self._suffix = folder, spill, layer_suffix(name)
        self._rows: BlobWriter | None = None
        self._columns: dict[str, ArrayWriter] = {}
        self._types: dict[str, set[str]] = defaultdict(set)
        self._fields = FieldWriter(folder / f"metadata{self._suffix}", spill)
        self._pack = row_packer()

    def append(self, batch: Batch, first_ordinal: int) -> None:
        if batch.metadata:
            self.append_rows(batch.metadata, first_ordinal, batch.place)

    def append_rows(self, rows: Sequence[dict[str, Any]], first: int, place: Place) -> None:
        if not any(rows):
            return
        packed: list[bytes] = []
        try:
            for row in rows:
                if not row.keys() <= self._columns.keys():
                    self._add_columns(row)
                packed.append(self._pack(row))
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"Can't store the metadata of {place(len(packed))}: {error}."
            ) from None
        self._rows = self._rows or BlobWriter(self._folder, f"metadata{self._suffix}")
        self._pad_rows(self._rows, first)
        self._rows.append(packed)
        for name in dict.fromkeys(itertools.chain.from_iterable(rows)):
            self._append_column(name, rows, first)

    def _append_column(self, name: str, rows: Sequence[dict[str, Any]], first: int) -> None:
        values = [row.get(name) for row in rows]
        kinds, cells = cells_of(values)
        if self._suffix:
            missing = np.flatnonzero(kinds == Kind.MISSING).tolist()
            kinds[[place for place in missing if name in rows[place]]] = Kind.REMOVED
        column = np.empty(len(rows), CELL)
        column["kind"], column["value"] = kinds, cells
        _pad_column(self._columns[name], first)
        self._columns[name].append(column)
        types = type_names(kinds)
        self._types[name] |= types
        if Kind.OTHER.type_name in types:
            self._fields.append(name, values, first)

    def _add_columns(self, row: dict[str, Any]) -> None:
        for name in row:
            if name in self._columns:
                continue
            if not isinstance(name, str):
                raise ValueError(f"the column name {name!r} is not a string")
            if len(self._columns) == MAX_METADATA_COLUMNS:
                raise ValueError(
                    f"{name!r} is a column beyond the limit of {MAX_METADATA_COLUMNS:,}. "
                    "Put rare keys inside one nested value"
                )
            path = self._spill / f"column{self._suffix}-{len(self._columns)}"
            self._columns[name] = ArrayWriter(path, CELL, lasting=False)

    @staticmethod
    def _pad_rows(rows: BlobWriter, count: int) -> None:
        while rows.count < count:
            rows.append([b""] * min(_PIECE, count - rows.count))

    def finish(self, count: int) -> dict[str, list[str]]:
        """Returns the types of value in each column, in the order of `columns.npy`."""
        if not self._rows:
            return {}
        self._pad_rows(self._rows, count)
        self._rows.finish()
        self._fields.finish()
        joined = ArrayWriter(self._folder / f"columns{self._suffix}.npy", CELL)
        for column in self._columns.values():
            _pad_column(column, count)
            cells = column.read()
            for start in range(0, count, _PIECE):
                joined.append(cells[start : start + _PIECE])
            disk.remove(column.path)
        joined.finish((len(self._columns), count))
        return {name: sorted(self._types[name]) for name in self._columns}


def _pad_column(column: ArrayWriter, count: int) -> None:
    while column.count < count:
        column.append(np.zeros(min(_PIECE, count - column.count), CELL))
