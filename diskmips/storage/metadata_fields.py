"""Cells for what lies inside metadata values: the keys of maps and the elements of lists.

They only spare a condition the decoding of rows. A column without them, because it is too bulky
or its segment is of format 1, gives the same entries by way of `flatten`.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage import disk
from diskmips.storage.arrays import HEADER_BYTES, ArrayWriter, MappedFile, damaged, save_array
from diskmips.storage.metadata_values import Cells, cells_of, type_names

_ENTRY = np.dtype([("owners", "<u4"), ("kinds", "u1"), ("values", "<i8")])
_PIECE = 1 << 16
# Beyond these a column holds data that is seldom filtered on, such as a second vector.
_MOST_FIELDS_A_COLUMN, _MOST_FIELDS, _MOST_ENTRIES_AN_ITEM = 128, 1024, 128


class Field(NamedTuple):
    """A place in an item's metadata: `info.year` is the column "info" and the path ".year"."""

    column: str
    path: str = ""
    in_list: bool = False
    """The elements of a list at that place, or the values at it in a list of maps."""

    @property
    def name(self) -> str:
        return self.column + self.path


class Entries(NamedTuple):
    """The values of one field. `owners` ascends, and gives the item that each belongs to."""

    owners: Array
    cells: Cells

    @classmethod
    def joined(cls, pieces: Sequence[Entries]) -> Entries:
        kinds, values = zip(*(piece.cells for piece in pieces), strict=True)
        owners = np.concatenate([piece.owners for piece in pieces])
        return cls(owners, Cells(np.concatenate(kinds), np.concatenate(values)))

    def between(self, start: int, stop: int) -> Entries:
        """Those of the items from `start` to `stop`."""
        first, last = self.owners.searchsorted(np.array([start, stop], self.owners.dtype))
        return Entries(self.owners[first:last], self.cells.at(slice(first, last)))


NO_ENTRIES = Entries(np.empty(0, np.uint32), cells_of([]))


def flatten(
    column: str, values: Sequence[Any], owners: Array
) -> dict[Field, tuple[Array, Sequence[Any]]]:
    """Every field inside those values of a column, with its owners and its plain values."""
    found: dict[Field, tuple[Array, Sequence[Any]]] = {}
    for field, own_owners, own in _inside(Field(column), values, owners):
        if field in found:
            # {"a.b": 1} and {"a": {"b": 1}} have one name.
            own_owners, own = np.append(found[field][0], own_owners), [*found[field][1], *own]
            order = np.argsort(own_owners, kind="stable")
            own_owners, own = own_owners[order], [own[place] for place in order]
        found[field] = own_owners, own
    return found


def values_in(rows: Sequence[dict[str, Any]], field: Field) -> list[Any]:
    """Each row's value of a field outside any list, or None."""
    values = [row.get(field.column) for row in rows]
    if not field.path:
        return values
    owners, inner = flatten(field.column, values, np.arange(len(values))).get(field, ((), ()))
    return list(map(dict(zip(owners, inner, strict=True)).get, range(len(values))))


def _inside(
    field: Field, values: Sequence[Any], owners: Array, *, are_elements: bool = False
) -> Iterator[tuple[Field, Array, Sequence[Any]]]:
    types = set(map(type, values))
    if not are_elements and not types.isdisjoint((list, tuple)):
        lists = [value if type(value) in (list, tuple) else () for value in values]
        elements = list(itertools.chain.from_iterable(lists))
        holders = np.repeat(owners, np.fromiter(map(len, lists), np.int64, len(lists)))
        listed = field._replace(in_list=True)
        yield listed, holders, elements
        yield from _inside(listed, elements, holders, are_elements=True)
    if dict in types:
        by_key: dict[Any, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
        for place, value in enumerate(values):
            for key, inner in value.items() if type(value) is dict else ():
                # As at the top level, None and NaN are missing.
                if inner is not None and inner == inner:
                    places, inners = by_key[key]
                    places.append(place)
                    inners.append(inner)
        for key, (places, inners) in by_key.items():
            nested = field._replace(path=f"{field.path}.{key}")
            yield nested, owners[places], inners
            yield from _inside(nested, inners, owners[places])


class FieldWriter:
    """Writes nothing unless some column holds a list or a map."""

    def __init__(self, stem: Path, spill: Path) -> None:
        self._stem, self._spill = stem, spill
        self._columns: dict[str, dict[Field, ArrayWriter]] = {}
        self._types: dict[Field, set[str]] = {}
        self._bulky: set[str] = set()

    def append(self, column: str, values: Sequence[Any], first_owner: int) -> None:
        if column in self._bulky:
            return
        found = flatten(column, values, first_owner + np.arange(len(values)))
        writers = self._columns.setdefault(column, {})
        new = found.keys() - writers.keys()
        entries = sum(w.count for w in writers.values()) + sum(len(x) for x, _ in found.values())
        if (
            len(writers) + len(new) > _MOST_FIELDS_A_COLUMN
            or len(self._types) + len(new) > _MOST_FIELDS
            or entries > _MOST_ENTRIES_AN_ITEM * (first_owner + len(values)) + _PIECE
        ):
            self._bulky.add(column)
            for writer in self._columns.pop(column).values():
                disk.remove(writer.path)
            return
        for field, (owners, inner) in found.items():
            if field in new:
                path = self._spill / f"{self._stem.name}-field-{len(self._types)}"
                writers[field], self._types[field] = ArrayWriter(path, _ENTRY, lasting=False), set()
            piece = np.empty(len(owners), _ENTRY)
            piece["owners"], (piece["kinds"], piece["values"]) = owners, cells_of(inner)
            writers[field].append(piece)
            self._types[field] |= type_names(piece["kinds"])

    def finish(self) -> None:
        if not self._columns:
            return
        parts = {
            part: ArrayWriter(Path(f"{self._stem}_{part}.npy"), _ENTRY[part])
            for part in _ENTRY.names or ()
        }
        directory: dict[str, list[Any]] = {column: [] for column in self._columns}
        for column, writers in self._columns.items():
            for field, writer in writers.items():
                entries = writer.read()
                for start, part in itertools.product(range(0, len(entries), _PIECE), parts):
                    parts[part].append(entries[start : start + _PIECE][part])
                disk.remove(writer.path)
                directory[column].append([*field[1:], len(entries), sorted(self._types[field])])
        for joined in parts.values():
            joined.finish()
        packed = msgpack.packb(directory, unicode_errors="surrogatepass")
        save_array(Path(f"{self._stem}_fields.npy"), np.frombuffer(packed, np.uint8))


class StoredFields:
    """The files of a `FieldWriter`. `types` has the fields of each column that they cover."""

    def __init__(self, map_file: Callable[[str], MappedFile], stem: str) -> None:
        listing = map_file(f"{stem}_fields.npy")
        self.types: dict[str, dict[Field, set[str]]] = {}
        self._spans: dict[Field, slice] = {}
        total = 0
        try:
            packed = listing.array(np.uint8, (-1,)).tobytes()
            for column, fields in msgpack.unpackb(packed, unicode_errors="surrogatepass").items():
                self.types[column] = {}
                for path, in_list, count, types in fields:
                    field = Field(column, str(path), bool(in_list))
                    self.types[column][field] = set(map(str, types))
                    self._spans[field] = slice(total, total := total + len(range(count)))
        except (ValueError, TypeError, AttributeError, OverflowError, msgpack.UnpackException):
            raise damaged(listing.path, "can't be decoded") from None
        self._files = {part: map_file(f"{stem}_{part}.npy") for part in _ENTRY.names or ()}
        self._parts = [file.array(_ENTRY[part], (total,)) for part, file in self._files.items()]

    def all_entries(self, field: Field) -> Entries:
        owners, kinds, values = (part[self._spans[field]] for part in self._parts)
        return Entries(owners, Cells(kinds, values))

    def entries(self, field: Field, start: int, stop: int) -> Entries:
        """Those of the items from `start` to `stop`, which are about to be scanned."""
        if field not in self._spans:
            return NO_ENTRIES
        owners, cells = self.all_entries(field)
        first, last = owners.searchsorted(np.array([start, stop], np.uint32)).tolist()
        for part, file in self._files.items():
            size, skipped = _ENTRY[part].itemsize, self._spans[field].start + first
            file.advise(HEADER_BYTES + skipped * size, (last - first) * size)
        owners = owners[first:last]
        if len(owners) and not start <= owners.min() <= owners.max() < stop:
            raise damaged(self._files["owners"].path, "is out of order")
        return Entries(owners, cells.at(slice(first, last)))
