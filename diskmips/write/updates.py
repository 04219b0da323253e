"""Changes metadata in place: each segment gets a small layer that holds only the changed keys."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diskmips.errors import DuplicateIdError, InputError, UnknownIdError
from diskmips.items.arrays import Array
from diskmips.items.batch import Batch
from diskmips.items.ids import as_ids, as_list
from diskmips.items.vectors import Place
from diskmips.limits import MAX_METADATA_BYTES
from diskmips.storage import disk
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.checksums import check_contents, seal_file
from diskmips.storage.columns import Columns
from diskmips.storage.deletions import bits_at, blank_bitmap, set_bits
from diskmips.storage.manifest import UpdateRecord
from diskmips.storage.metadata import Layer
from diskmips.storage.metadata_values import Kind, row_packer
from diskmips.storage.metadata_writer import MetadataWriter, layer_suffix
from diskmips.storage.segment import Segment
from diskmips.storage.transaction import SPILL, unique_name
from diskmips.write.draft import Draft
from diskmips.write.id_lookup import show_id

Row = dict[str, Any]
_Piece = tuple[Array, Sequence[Row], Place]
"""Ascending ordinals, the changes to each, and where each of those came from."""

# A layer is merged with the later ones once they hold this many times its items. The number of
# layers, and the number of times that a change is rewritten, then grow with log n.
_TIER = 3
# What a row of changes is taken to cost as Python objects.
_ROW_BYTES = 1024


def update(draft: Draft, batches: Iterable[Batch], *, skip_unknown: bool = False) -> int:
    """Give the batches' items the keys of their rows, where None removes one. Returns how many."""
    before, count = draft.snapshot.schema, 0
    seen = {record.name: blank_bitmap(record.count) for record in draft.snapshot.manifest.segments}
    for group in _grouped(batches, max(256, draft.settings.memory // 4 // _ROW_BYTES)):
        changes = _Changes(group, draft)
        located, changed = list(draft.snapshot.locate(changes.ids)), {}
        if not skip_unknown:
            changes.refuse_unknown([part.places for part in located])
        for segment, places, ordinals, _ in located:
            order = np.argsort(ordinals, kind="stable")
            places, ordinals = places[order], ordinals[order]
            changes.refuse_repeats(places, ordinals, seen[segment.record.name])
            changed[segment] = _updated(segment, changes.piece(places, ordinals), before, draft)
            count += len(places)
        draft.change([changed.get(segment, segment) for segment in draft.snapshot.segments])
    draft.check_column_count()
    return count


def _grouped(batches: Iterable[Batch], most: int) -> Iterator[list[Batch]]:
    group, size = [], 0
    for batch in batches:
        group.append(batch)
        size += len(batch.vectors)
        if size >= most:
            yield group
            group, size = [], 0
    if group:
        yield group


class _Changes:
    """The ids and rows of a few batches, end to end."""

    def __init__(self, batches: list[Batch], draft: Draft) -> None:
        self._batches, self._root = batches, draft.snapshot.root
        self._starts = np.cumsum([0, *(len(batch.vectors) for batch in batches)])
        ids = [id_ for batch in batches if batch.ids is not None for id_ in as_list(batch.ids)]
        self.ids = as_ids(ids, draft.snapshot.manifest.id_type)
        self._rows = [row for b in batches for row in b.metadata or [{}] * len(b.vectors)]

    def _place(self, row: int) -> str:
        number = int(self._starts.searchsorted(row, "right")) - 1
        return self._batches[number].place(int(row - self._starts[number]))

    def _id_at(self, row: int) -> str:
        return f"The id {show_id(as_list(self.ids[row : row + 1])[0])}, in {self._place(row)},"

    def refuse_unknown(self, found: list[Array]) -> None:
        known = np.zeros(len(self.ids), bool)
        for places in found:
            known[places] = True
        if not known.all():
            raise UnknownIdError(
                f"{self._id_at(int(known.argmin()))} is not in {self._root}. Nothing was changed. "
                "To pass over such ids, give --skip-unknown (skip_unknown=True)."
            )

    def refuse_repeats(self, places: Array, ordinals: Array, seen: Array) -> None:
        repeated = bits_at(seen, ordinals) | np.append(False, ordinals[1:] == ordinals[:-1])
        if repeated.any():
            raise DuplicateIdError(
                f"{self._id_at(int(places[repeated].min()))} was given before. "
                "Give each item's changes in one row."
            )
        set_bits(seen, ordinals)

    def piece(self, places: Array, ordinals: Array) -> _Piece:
        rows = list(map(self._rows.__getitem__, places.tolist()))
        return ordinals, rows, lambda row: self._place(places[row])


def _updated(segment: Segment, piece: _Piece, columns: Columns, draft: Draft) -> Segment:
    ordinals, rows, place = piece
    if not any(rows):
        return segment
    rows = _with_nested_keys(segment, (ordinals, rows, place), columns)
    segment = _with_layer(segment, len(segment.record.updates), [(ordinals, rows, place)])
    _check_sizes(segment, ordinals, place)
    sizes = [update.items for update in segment.record.updates]
    for first, size in enumerate(sizes):
        if _TIER * size <= sum(sizes[first + 1 :]):
            for update in segment.record.updates[first:]:
                # Otherwise damage would be copied, and sealed under a fresh checksum.
                for record in update.files:
                    check_contents(segment.files[record.name], record)
            layers = segment.metadata.layers[1 + first :]
            return _with_layer(segment, first, _merged(layers, draft.settings.batch_bytes))
    return segment


def _with_nested_keys(segment: Segment, piece: _Piece, columns: Columns) -> Sequence[Row]:
    """`info.year` changes a key inside `info`, as it names one in a condition."""
    ordinals, rows, place = piece
    maps = [name for name in columns if Kind.OTHER.type_name in columns[name]]
    holders = {
        key: column
        for key in set(itertools.chain.from_iterable(rows)) - columns.names.keys()
        for column in sorted(maps, key=len)
        if key.startswith(f"{column}.")
    }
    if not holders:
        return rows
    whole = []
    for number, (row, stored) in enumerate(zip(rows, segment.metadata_at(ordinals), strict=True)):
        changes = {key: value for key, value in row.items() if key not in holders}
        for key in filter(holders.__contains__, row):
            column = holders[key]
            try:
                outer = changes.get(column, stored.get(column))
                changes[column] = _with_key(outer, key[len(column) + 1 :], row[key])
            except TypeError:
                raise InputError(
                    f"Can't set {key!r} in {place(number)}: the item has something other than a "
                    f"map on that path. Give the whole of {column!r}."
                ) from None
        whole.append(changes)
    return whole


def _with_key(outer: Any, path: str, value: Any) -> Any:
    if outer is None and value is None:
        return None
    inner = {**({} if outer is None else outer)}
    spelled = {str(key): key for key in inner}
    name, _, rest = (path, "", "") if path in spelled else path.partition(".")
    key = spelled.get(name, name)
    inner[key] = _with_key(inner.get(key), rest, value) if rest else value
    if inner[key] is None:
        del inner[key]
    return inner


def _with_layer(segment: Segment, kept: int, pieces: Iterable[_Piece]) -> Segment:
    """The segment with a new layer in place of all its updates but the first `kept`."""
    name, folder = unique_name(), segment.folder
    writer = MetadataWriter(folder, folder.parents[1] / SPILL, name)
    owners = ArrayWriter(folder / f"metadata{layer_suffix(name)}_ordinals.npy", "<u4")
    for ordinals, rows, place in pieces:
        writer.append_rows(rows, owners.count, place)
        owners.append(ordinals)
    owners.finish()
    columns = writer.finish(owners.count)
    files = [seal_file(path) for path in sorted(folder.glob(f"*{layer_suffix(name)}*"))]
    disk.sync(folder)
    updates = [*segment.record.updates[:kept], UpdateRecord(name, owners.count, columns, files)]
    return segment.updated(replace(segment.record, updates=updates))


def _merged(layers: Sequence[Layer], batch_bytes: int) -> Iterator[_Piece]:
    ordinals = np.unique(np.concatenate([layer.ordinals for layer in layers]))
    step = batch_bytes // (max(layer.size // layer.count for layer in layers) + 256) + 1
    for start in range(0, len(ordinals), step):
        some = ordinals[start : start + step]
        rows: list[Row] = [{} for _ in some]
        for layer in layers:
            held, places = layer.find(some)
            for at, changes in zip(held.tolist(), layer.take(places), strict=True):
                rows[at].update(changes)
        yield some, rows, lambda _: "an item that was updated before"


def _check_sizes(segment: Segment, ordinals: Array, place: Place) -> None:
    """An item that had outgrown the limit could never be merged or compacted."""
    base, *updates = segment.metadata.layers
    sizes = base.row_sizes(ordinals)
    for layer in updates:
        held, places = layer.find(ordinals)
        sizes[held] += layer.row_sizes(places)
    for row in np.flatnonzero(sizes > MAX_METADATA_BYTES).tolist():
        try:
            row_packer()(segment.metadata_at(ordinals[row : row + 1])[0])
        except ValueError as error:
            raise InputError(
                f"Can't store the item's metadata after {place(row)}: {error}."
            ) from None
