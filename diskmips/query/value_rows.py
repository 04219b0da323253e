"""The rows that have each of many values of one field, from one pass over it.

A batch whose queries belong to a hundred tenants would otherwise scan the column a hundred times.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from diskmips.items.arrays import Array
from diskmips.query.comparing import ValueSet, equal_cells
from diskmips.query.condition_tree import Operand
from diskmips.query.selection import Selection
from diskmips.storage.deletions import bits_at, blank_bitmap, set_bits
from diskmips.storage.metadata import SCANNED_AT_ONCE, Layer
from diskmips.storage.metadata_fields import Field
from diskmips.storage.metadata_values import Cells, Kind
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot

_KIND_SALTS = (np.arange(256, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)).view(np.int64)
_KIND_SALTS[Kind.REMOVED] = MISSING_KEY = 0
OTHER_KEY = int(_KIND_SALTS[Kind.OTHER])


def keys_of(cells: Cells) -> Array:
    """One int64 for each value, whatever its type. 2 and 2.0 have the same."""
    keys = cells.values ^ _KIND_SALTS.take(cells.kinds)
    floats = np.flatnonzero(cells.kinds == Kind.FLOAT.value)
    if len(floats):
        numbers = cells.values[floats].view(np.float64)
        whole = (numbers == np.trunc(numbers)) & (numbers >= -(2.0**63)) & (numbers < 2.0**63)
        keys[floats[whole]] = numbers[whole].astype(np.int64) ^ _KIND_SALTS[Kind.INTEGER]
    return keys


def keys_equal_to(operands: Iterable[Operand]) -> list[int]:
    cells = [cell for operand in operands for cell in equal_cells(operand)]
    kinds, values = np.array(cells, np.int64).reshape(-1, 2).T
    return list(set(keys_of(Cells(kinds, values)).tolist()))


class ValueRows:
    """Among the selected rows, those of each of the wanted keys."""

    def __init__(
        self, snapshot: Snapshot, selection: Selection, field: Field, wanted: Iterable[int]
    ) -> None:
        self._segments, self._selection, self._field = snapshot.segments, selection, field
        self._keys = np.unique(np.fromiter(wanted, np.int64))
        self._places = {key: place for place, key in enumerate(self._keys.tolist())}
        self._set = ValueSet(self._keys.tolist())
        self._sorted = list(map(self._sorted_rows, self._segments, selection))

    def _sorted_rows(self, segment: Segment, selected: Array | None) -> tuple[Array, Array]:
        """The rows in order of their keys, and where those of each key start."""

        def keys_in(layer: Layer, start: int, stop: int) -> Array:
            return keys_of(layer.cells(self._field, start, stop))

        count, rows, places = segment.record.count, [], []
        scan = segment.metadata.scanner(self._field.column, keys_in)
        # Narrow integers sort in linear time.
        narrow = np.min_scalar_type(len(self._keys))
        for start in range(0, count, SCANNED_AT_ONCE):
            stop = min(start + SCANNED_AT_ONCE, count)
            keys = scan(start, stop)
            flags = self._set.holds(keys)
            own, keys = segment.rows_among(start, flags), keys[flags]
            kept = slice(None) if selected is None else bits_at(selected, own)
            rows.append(own[kept].astype(np.uint32))
            places.append(self._keys.searchsorted(keys[kept]).astype(narrow))
        joined = np.concatenate(places)
        starts = np.append(0, np.cumsum(np.bincount(joined, minlength=len(self._keys))))
        return np.concatenate(rows)[np.argsort(joined, kind="stable")], starts

    def having(self, keys: Iterable[int]) -> Selection:
        places = [self._places[key] for key in keys]
        selection: Selection = []
        for segment, (rows, starts) in zip(self._segments, self._sorted, strict=True):
            selection.append(bitmap := blank_bitmap(segment.record.count))
            for place in places:
                set_bits(bitmap, rows[starts[place] : starts[place + 1]])
        return selection

    def others(self) -> Selection:
        """The selected rows that have none of the keys."""
        selection: Selection = []
        taken = self.having(self._places)
        for segment, selected, bitmap in zip(self._segments, self._selection, taken, strict=True):
            assert bitmap is not None
            if selected is None:
                selected = np.packbits(np.ones(segment.record.count, bool), bitorder="little")
            selection.append(selected & ~bitmap)
        return selection
