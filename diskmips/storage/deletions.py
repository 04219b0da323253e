"""Which rows of a segment are deleted: a sorted list while that is smaller, else a bitmap.

The list keeps a delete's cost independent of the segment's size.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage.arrays import MappedFile, damaged, save_array


def set_bits(bitmap: Array, places: Array) -> None:
    np.bitwise_or.at(bitmap, places >> 3, (1 << (places & 7)).astype(np.uint8))


def bits_at(bitmap: Array, places: Array) -> Array:
    return (bitmap[places >> 3] >> (places & 7) & 1).astype(bool)


def blank_bitmap(count: int) -> Array:
    return np.zeros((count + 7) // 8, np.uint8)


def _is_list(deleted: int, count: int) -> bool:
    return 32 * deleted < count


class Deletions:
    """Immutable: `plus` gives a new one."""

    def __init__(self, count: int, deleted: int = 0, stored: Array | None = None) -> None:
        self.count, self.deleted = count, deleted
        self._stored = np.empty(0, np.uint32) if stored is None else stored

    @classmethod
    def load(cls, file: MappedFile, count: int, deleted: int) -> Deletions:
        if not _is_list(deleted, count):
            return cls(count, deleted, file.array(np.uint8, ((count + 7) // 8,)))
        rows = file.array("<u4", (deleted,))
        if deleted and rows.max() >= count:
            raise damaged(file.path, "points outside the segment")
        return cls(count, deleted, rows)

    def save(self, path: Path) -> None:
        save_array(path, self._stored)

    def contains(self, rows: Array) -> Array:
        if not self.deleted:
            return np.zeros(len(rows), bool)
        if not _is_list(self.deleted, self.count):
            return bits_at(self._stored, rows)
        places = np.searchsorted(self._stored, rows.astype(np.uint32))
        return self._stored[np.minimum(places, self.deleted - 1)] == rows

    def bitmap(self) -> Array:
        """A fresh array with a bit set for each deleted row."""
        if not _is_list(self.deleted, self.count):
            return self._stored.copy()
        bitmap = blank_bitmap(self.count)
        set_bits(bitmap, self._stored)
        return bitmap

    def plus(self, rows: Array) -> Deletions:
        """With those distinct, live rows deleted too."""
        deleted = self.deleted + len(rows)
        if _is_list(deleted, self.count):
            rows = np.sort(rows).astype(np.uint32)
            stored = np.insert(self._stored, np.searchsorted(self._stored, rows), rows)
        else:
            stored = self.bitmap()
            set_bits(stored, rows)
        return Deletions(self.count, deleted, stored)
