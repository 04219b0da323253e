"""A segment's metadata: a layer with a row for each ordinal, under one for each update."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage.arrays import HEADER_BYTES, MappedFile, damaged
from diskmips.storage.blobs import Blobs
from diskmips.storage.metadata_fields import (
    NO_ENTRIES,
    Entries,
    Field,
    StoredFields,
    flatten,
    values_in,
)
from diskmips.storage.metadata_values import (
    CELL,
    Cells,
    Kind,
    blank_cells,
    cells_of,
    type_names,
    unpack_row,
)
from diskmips.storage.metadata_writer import layer_suffix

# Few enough that the cells stay in the cache from one step of a comparison to the next.
SCANNED_AT_ONCE = 1 << 16
_DECODED_BYTES = 4 << 20
_KEPT_FIELDS = 8
# As int64, the bits of the floats that an integer from 2**63 up can round to.
_LEAST_ROUNDED, _MOST_ROUNDED = np.array([2.0**63, 2.0**64]).view(np.int64).tolist()


class Layer:
    """The files of one `MetadataWriter`. Its items are known by their places in it, which in a
    segment's first layer are their ordinals."""

    def __init__(
        self,
        files: Mapping[str, MappedFile],
        folder: Path,
        name: str,
        columns: dict[str, list[str]],
        count: int,
    ) -> None:
        self.files, self._folder = files, folder
        self.name, self.columns, self.count = name, columns, count
        self._stem = f"metadata{layer_suffix(name)}"
        self._places = {column: place for place, column in enumerate(columns)}
        self._decoded: dict[Field, Entries] = {}
        self._decoded_types: dict[str, dict[Field, set[str]]] = {}
        self.size = 0
        if columns:
            self._rows = Blobs(self._file, self._stem, count)
            self._cell_file = self._file(f"columns{layer_suffix(name)}.npy")
            self._cells = self._cell_file.array(CELL, (len(columns), count))
            self.size = self._rows.mean_size * count

    def _file(self, name: str) -> MappedFile:
        if name not in self.files:
            raise damaged(self._folder / name, "is not in the manifest")
        return self.files[name]

    @functools.cached_property
    def ordinals(self) -> Array:
        """The items of an update, ascending."""
        file = self._file(f"{self._stem}_ordinals.npy")
        ordinals = file.array("<u4", (self.count,))
        if np.any(ordinals[1:] <= ordinals[:-1]):
            raise damaged(file.path, "is out of order")
        return ordinals

    def find(self, ordinals: Array) -> tuple[Array, Array]:
        """Which of those ordinals an update holds, and their places in it."""
        places = self.ordinals.searchsorted(ordinals.astype(np.uint32)).clip(max=self.count - 1)
        held = np.flatnonzero(self.ordinals[places] == ordinals)
        return held, places[held]

    def row_sizes(self, places: Array) -> Array:
        if not self.columns:
            return np.zeros(len(places), np.int64)
        ends = self._file(f"{self._stem}_ends.npy")
        ends.advise_rows(places, 8)
        offsets = ends.array("<i8", (self.count + 1,))
        return offsets[places + 1] - offsets[places]

    def take(self, places: Array) -> list[dict[str, Any]]:
        if not self.columns:
            return [{} for _ in places]
        rows = self._rows.take(places)
        try:
            return [unpack_row(row) for row in rows]
        except Exception as error:
            raise damaged(self._rows.path, "holds a row that can't be decoded") from error

    def texts(self, field: Field, places: Array) -> list[str]:
        """The values of items whose cells say that they are strings."""
        texts = values_in(self.take(places), field)
        if not all(isinstance(text, str) for text in texts):
            raise damaged(self._cell_file.path, "does not agree with the rows")
        return texts

    def cells(self, field: Field, start: int, stop: int) -> Cells:
        """A cell for each item from `start` to `stop`, of a field outside any list."""
        if field.path or field.column not in self._places:
            cells, entries = blank_cells(stop - start), self.entries(field, start, stop)
            places = entries.owners.astype(np.int64) - start
            cells.kinds[places], cells.values[places] = entries.cells
            return cells
        first = self._places[field.column] * self.count + start
        self._cell_file.advise(HEADER_BYTES + first * CELL.itemsize, (stop - start) * CELL.itemsize)
        stored = self._cells[self._places[field.column], start:stop]
        return self._exact(field, stored, lambda found: start + found)

    def cells_at(self, field: Field, places: Array) -> Cells:
        """Like `cells`, for items anywhere."""
        if field.column not in self._places:
            return blank_cells(len(places))
        if not field.path:
            stored = self._cells[self._places[field.column]][places]
            return self._exact(field, stored, places.__getitem__)
        cells = blank_cells(len(places))
        owners, inner = self._all_entries(field)
        if len(owners):
            found = owners.searchsorted(places.astype(np.uint32)).clip(max=len(owners) - 1)
            held = owners[found] == places
            cells.kinds[held], cells.values[held] = inner.at(found[held])
        return cells

    def _exact(self, field: Field, stored: Array, places_of: Callable[[Array], Array]) -> Cells:
        """Format 1 rounded the cells of integers from 2**63 up, so those are read from the rows."""
        cells = Cells(stored["kind"].copy(), stored["value"].copy())
        if "number" in self.columns[field.column] and cells.values.max(initial=0) >= _LEAST_ROUNDED:
            rounded = (cells.values >= _LEAST_ROUNDED) & (cells.values <= _MOST_ROUNDED)
            found = np.flatnonzero(rounded & (cells.kinds == Kind.FLOAT.value))
            rows = self.take(places_of(found))
            cells.kinds[found], cells.values[found] = cells_of(values_in(rows, field))
        return cells

    @functools.cached_property
    def _stored(self) -> StoredFields | None:
        has_fields = f"{self._stem}_fields.npy" in self.files
        return StoredFields(self._file, self._stem) if has_fields else None

    @property
    def stored_fields(self) -> dict[str, dict[Field, set[str]]]:
        """What `fields` gives without decoding a row, by column."""
        return self._stored.types if self._stored else {}

    def fields(self, wanted: Field) -> dict[Field, set[str]]:
        """The types of every field inside the column of `wanted`."""
        column = wanted.column
        if Kind.OTHER.type_name not in self.columns.get(column, ()):
            return {}
        if column in self.stored_fields:
            return self.stored_fields[column]
        if column not in self._decoded_types:
            self._decode(wanted)
        return self._decoded_types[column]

    def entries(self, field: Field, start: int, stop: int) -> Entries:
        """The values of a field inside a column, for the items from `start` to `stop`."""
        if self._stored and field.column in self._stored.types:
            return self._stored.entries(field, start, stop)
        return self._all_entries(field).between(start, stop)

    def _all_entries(self, field: Field) -> Entries:
        if field not in self.fields(field):
            return NO_ENTRIES
        if self._stored and field.column in self._stored.types:
            return self._stored.all_entries(field)
        return self._decoded.get(field) or self._decode(field)[field]

    def _decode(self, wanted: Field) -> dict[Field, Entries]:
        """One pass over the rows gives a path's entries, in and outside lists, and all types."""
        types: dict[Field, set[str]] = {}
        pieces = {wanted._replace(in_list=in_list): [NO_ENTRIES] for in_list in (False, True)}
        column, step = Field(wanted.column), _DECODED_BYTES // (self._rows.mean_size + 64) + 1
        for start in range(0, self.count, step):
            kinds = self.cells(column, start, min(start + step, self.count)).kinds
            places = start + np.flatnonzero(kinds == Kind.OTHER.value)
            outer = values_in(self.take(places), column)
            found = flatten(wanted.column, outer, places.astype(np.uint32))
            for field, (owners, values) in found.items():
                cells = cells_of(values)
                types.setdefault(field, set()).update(type_names(cells.kinds))
                if field in pieces:
                    pieces[field].append(Entries(owners, cells))
        decoded = {field: Entries.joined(own) for field, own in pieces.items()}
        # Replaced whole, since other threads may be reading it.
        self._decoded = dict(list(self._decoded.items())[-_KEPT_FIELDS:]) | decoded
        self._decoded_types[wanted.column] = types
        return decoded


class Metadata:
    """Each key of an item is as the last layer that sets or removes it has it."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = list(layers)
        self.columns = {column for layer in layers for column in layer.columns}
        self.mean_size = sum(layer.size for layer in layers) // layers[0].count

    def __bool__(self) -> bool:
        return bool(self.columns)

    def take(self, ordinals: Array) -> list[dict[str, Any]]:
        rows = self.layers[0].take(ordinals)
        for layer in self.layers[1:]:
            held, places = layer.find(ordinals)
            for at, changes in zip(held.tolist(), layer.take(places), strict=True):
                rows[at] = {k: v for k, v in (rows[at] | changes).items() if v is not None}
        return rows

    def _updates(self, column: str) -> Iterator[Layer]:
        return (layer for layer in self.layers[1:] if column in layer.columns)

    def scanner(
        self, column: str, judge: Callable[[Layer, int, int], Array]
    ) -> Callable[[int, int], Array]:
        """A function from a run of ordinals to what `judge` says of each of those items, in the
        layer that has its value of the column. The updates are judged here, once."""
        overrides = []
        for layer in self._updates(column):
            ordinals, verdicts = [], []
            for start in range(0, layer.count, SCANNED_AT_ONCE):
                stop = min(start + SCANNED_AT_ONCE, layer.count)
                changed = layer.cells(Field(column), start, stop).kinds != Kind.MISSING.value
                kept = slice(None) if changed.all() else changed
                ordinals.append(layer.ordinals[start:stop][kept])
                verdicts.append(judge(layer, start, stop)[kept])
            overrides.append((np.concatenate(ordinals), np.concatenate(verdicts)))

        def scan(start: int, stop: int) -> Array:
            result = judge(self.layers[0], start, stop)
            for changed, later in overrides:
                own = slice(*changed.searchsorted(np.array([start, stop], np.uint32)))
                result[changed[own].astype(np.intp) - start] = later[own]
            return result

        return scan

    def cells_at(self, field: Field, ordinals: Array) -> Cells:
        cells = self.layers[0].cells_at(field, ordinals)
        for layer in self._updates(field.column):
            held, places = layer.find(ordinals)
            changed = layer.cells_at(Field(field.column), places).kinds != Kind.MISSING.value
            held = held[changed]
            cells.kinds[held], cells.values[held] = layer.cells_at(field, places[changed])
        return cells
