"""A segment's metadata, by ordinal: whole rows as msgpack, and a mapped column for each name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Batch
from diskmips.kernels.interface import Array
from diskmips.limits import MAX_METADATA_COLUMNS
from diskmips.storage import disk
from diskmips.storage.arrays import HEADER_BYTES, ArrayWriter, MappedFile, damaged
from diskmips.storage.blobs import Blobs, BlobWriter
from diskmips.storage.metadata_values import Kind, cell_of, row_packer, unpack_row

CELL = np.dtype([("kind", "u1"), ("value", "<i8")])
_PIECE = 1 << 16


class MetadataWriter:
    """Writes nothing unless some item has metadata."""

    def __init__(self, folder: Path, spill: Path) -> None:
        self._folder, self._spill = folder, spill
        self._rows: BlobWriter | None = None
        self._columns: dict[str, ArrayWriter] = {}
        self._kinds: dict[str, set[int]] = defaultdict(set)
        self._pack = row_packer()

    def append(self, batch: Batch, first_ordinal: int) -> None:
        if not batch.metadata or not any(batch.metadata):
            return
        packed, cells = [], defaultdict(list)
        for index, row in enumerate(batch.metadata):
            try:
                packed.append(self._pack(row))
                for name, value in row.items():
                    if name not in self._columns:
                        self._add_column(name)
                    cells[name].append((index, *cell_of(value)))
            except (ValueError, TypeError, OverflowError) as error:
                raise InputError(
                    f"Can't store the metadata of {batch.place(index)}: {error}."
                ) from None
        self._rows = self._rows or BlobWriter(self._folder, "metadata")
        self._pad_rows(self._rows, first_ordinal)
        self._rows.append(packed)
        for name, present in cells.items():
            indexes, kinds, values = np.array(present, np.int64).T
            column = np.zeros(len(packed), CELL)
            column["kind"][indexes], column["value"][indexes] = kinds, values
            self._kinds[name].update(np.unique(kinds).tolist())
            _pad_column(self._columns[name], first_ordinal)
            self._columns[name].append(column)

    def _add_column(self, name: Any) -> None:
        if not isinstance(name, str):
            raise ValueError(f"the column name {name!r} is not a string")
        if len(self._columns) == MAX_METADATA_COLUMNS:
            raise ValueError(
                f"{name!r} is a column beyond the limit of {MAX_METADATA_COLUMNS:,}. "
                "Put rare keys inside one nested value"
            )
        path = self._spill / f"column-{len(self._columns)}"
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
        joined = ArrayWriter(self._folder / "columns.npy", CELL)
        for column in self._columns.values():
            _pad_column(column, count)
            cells = column.read()
            for start in range(0, count, _PIECE):
                joined.append(cells[start : start + _PIECE])
            disk.remove(column.path)
        joined.finish((len(self._columns), count))
        return {
            name: sorted({Kind(kind).type_name for kind in self._kinds[name] if kind})
            for name in self._columns
        }


def _pad_column(column: ArrayWriter, count: int) -> None:
    while column.count < count:
        column.append(np.zeros(min(_PIECE, count - column.count), CELL))


class Metadata:
    def __init__(self, map_file: Callable[[str], MappedFile], names: list[str], count: int) -> None:
        self._rows = Blobs(map_file, "metadata", count)
        self._file = map_file("columns.npy")
        self._cells = self._file.array(CELL, (len(names), count))
        self._places = {name: place for place, name in enumerate(names)}
        self.mean_size = self._rows.mean_size

    def take(self, ordinals: Array) -> list[dict[str, Any]]:
        rows = self._rows.take(ordinals)
        try:
            return [unpack_row(row) for row in rows]
        except Exception as error:
            raise damaged(self._rows.path, "holds a row that can't be decoded") from error

    def cells(self, name: str, start: int, stop: int) -> Array:
        if name not in self._places:
            return np.zeros(stop - start, CELL)
        first = self._places[name] * self._cells.shape[1] + start
        self._file.advise(HEADER_BYTES + first * CELL.itemsize, (stop - start) * CELL.itemsize)
        return self._cells[self._places[name], start:stop]
