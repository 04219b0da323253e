"""A segment's ids, by ordinal: an item's place in the order of arrival."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xxhash

from diskmips.items.arrays import Array
from diskmips.items.batch import Ids, IdType
from diskmips.storage import disk
from diskmips.storage.arrays import ArrayWriter, MappedFile, damaged
from diskmips.storage.blobs import Blobs, BlobWriter

LOOKUP = "id_lookup.npy"


def _utf8(ids: list[str]) -> list[bytes]:
    return [text.encode("utf-8", "surrogatepass") for text in ids]


def ordinal_mask(count: int) -> np.uint64:
    """A lookup key is an id's hash with these low bits replaced by its ordinal."""
    return np.uint64((1 << count.bit_length()) - 1)


def hash_ids(ids: Ids) -> Array:
    if isinstance(ids, list):
        return np.fromiter(map(xxhash.xxh3_64_intdigest, _utf8(ids)), np.uint64, len(ids))
    mixed = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)


class IdWriter:
    def __init__(self, folder: Path, id_type: IdType) -> None:
        self._strings = BlobWriter(folder, "ids") if id_type == "str" else None
        self._integers = ArrayWriter(folder / "ids.npy", "<i8")
        self.first_id: int | None = None

    def append(self, ids: Ids) -> None:
        if isinstance(ids, list):
            assert self._strings
            self._strings.append(_utf8(ids))
            return
        written, first = self._integers.count, int(ids[0])
        if not written:
            self.first_id = first
        consecutive = int(ids[-1]) - first == len(ids) - 1 and np.all(np.diff(ids) == 1)
        if not consecutive or self.first_id != first - written:
            self.first_id = None
        self._integers.append(ids)

    def finish(self) -> None:
        (self._strings or self._integers).finish()
        if self.first_id is not None:
            disk.remove(self._integers.path)


class IdColumn:
    """Ordinal to id."""

    def __init__(
        self,
        map_file: Callable[[str], MappedFile],
        id_type: IdType | None,
        count: int,
        first_id: int | None,
    ) -> None:
        self.count, self.first_id = count, first_id
        self.integers: Array | None = None
        self._strings = Blobs(map_file, "ids", count) if id_type == "str" else None
        if not self._strings and first_id is None:
            self._file = map_file("ids.npy")
            self.integers = self._file.array("<i8", (count,))

    @property
    def mean_size(self) -> int:
        return self._strings.mean_size if self._strings else 8

    def take(self, ordinals: Array) -> Ids:
        if self._strings:
            try:
                return [x.decode("utf-8", "surrogatepass") for x in self._strings.take(ordinals)]
            except UnicodeDecodeError:
                raise damaged(self._strings.path, "holds an id that is not text") from None
        if self.first_id is not None:
            return ordinals.astype(np.int64) + self.first_id
        assert self.integers is not None
        if len(ordinals) > 1024:
            self._file.advise_rows(ordinals, 8)
        return self.integers[ordinals]

    def pieces(self, memory: int) -> Iterator[tuple[Array, Ids]]:
        """All ordinals and their ids, a little at a time."""
        size = min(1 << 16, memory // (4 * self.mean_size + 256) + 1)
        for start in range(0, self.count, size):
            ordinals = np.arange(start, min(start + size, self.count))
            yield ordinals, self.take(ordinals)


class IdLookup:
    """Id to ordinal, by bisecting the sorted keys of `id_lookup.npy`."""

    def __init__(self, map_file: Callable[[str], MappedFile], column: IdColumn) -> None:
        self._column = column
        if column.first_id is None:
            file = map_file(LOOKUP)
            self._path, self._keys = file.path, file.array("<u8", (column.count,))

    def find(self, ids: Ids, hashes: Callable[[], Array]) -> Array:
        """The ordinal of each id, or -1."""
        column = self._column
        if column.first_id is not None:
            numbers = np.asarray(ids)
            known = (numbers >= column.first_id) & (numbers <= column.first_id + column.count - 1)
            return np.where(known, numbers - np.int64(column.first_id), -1)
        mask = ordinal_mask(column.count)
        prefixes = hashes() & ~mask
        found = np.full(len(ids), -1)
        pending = np.argsort(prefixes)
        places = np.searchsorted(self._keys, prefixes[pending])
        # Each pass tries the next key of the same prefix; nearly always there is one at most.
        while len(pending):
            keys = self._keys[np.minimum(places, column.count - 1)]
            alive = (places < column.count) & (keys & ~mask == prefixes[pending])
            pending, places = pending[alive], places[alive]
            ordinals = (keys[alive] & mask).astype(np.int64)
            if np.any(ordinals >= column.count):
                raise damaged(self._path, "points outside the segment")
            stored = column.take(ordinals)
            if isinstance(ids, list):
                pairs = zip(pending.tolist(), stored, strict=True)
                same = np.array([ids[place] == text for place, text in pairs], bool)
            else:
                same = ids[pending] == stored
            found[pending[same]] = ordinals[same]
            pending, places = pending[~same], places[~same] + 1
        return found
