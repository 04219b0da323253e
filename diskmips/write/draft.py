"""The next state of an index, while one transaction puts it together."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diskmips.errors import DuplicateIdError, InputError
from diskmips.items.arrays import Array, directions_of
from diskmips.items.batch import Batch, Ids, Source
from diskmips.items.ids import as_list, type_of
from diskmips.limits import MAX_METADATA_COLUMNS
from diskmips.settings import Settings
from diskmips.storage import disk
from diskmips.storage.checksums import check_contents, seal_file
from diskmips.storage.ids import IdColumn
from diskmips.storage.manifest import FORMAT_VERSION
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import SPILL, Transaction, unique_name
from diskmips.write import space
from diskmips.write.arrival_order import items_by_arrival
from diskmips.write.id_lookup import given_twice, show_id
from diskmips.write.segment_writer import write_segments

_LARGEST_ID = (1 << 63) - 1


class Draft:
    def __init__(self, transaction: Transaction, snapshot: Snapshot, settings: Settings) -> None:
        self.transaction, self.snapshot, self.settings = transaction, snapshot, settings
        self._committed, self._committed_columns = snapshot.manifest, snapshot.schema

    def change(self, segments: Sequence[Segment] | None = None, **fields: Any) -> None:
        """Replace the segments, other fields of the manifest, or both."""
        segments = self.snapshot.segments if segments is None else segments
        manifest = replace(self.snapshot.manifest, segments=[s.record for s in segments], **fields)
        self.snapshot = self.snapshot.successor(manifest, segments)

    def insert(self, source: Source, *, replacing: bool = False) -> list[Segment]:
        """Write the source's items as new segments, which it returns."""
        first = next(source.batches, None)
        if first is None:
            return []
        self._check_fit(first, replacing)
        self.change(id_type="int" if first.ids is None else type_of(first.ids))
        need = space.to_insert(
            self.snapshot.manifest, source.count or 0, first, self.settings.memory
        )
        need.check(self.snapshot.root)
        batches = map(self._prepared, itertools.chain([first], source.batches))
        written: list[Segment] = []
        check = functools.partial(self.refuse_known, written=written, replacing=replacing)
        for segment in write_segments(self.snapshot, batches, self.settings, source.count, check):
            if replacing:
                self.delete(ids for _, ids in segment.ids.pieces(self.settings.memory // 8))
            self.change([*self.snapshot.segments, segment])
            written.append(segment)
        self.check_column_count()
        return written

    def check_column_count(self) -> None:
        """Segments with more columns between them than the limit could never be merged."""
        if len(self.snapshot.columns) > MAX_METADATA_COLUMNS:
            raise InputError(
                f"With these items the index would have {len(self.snapshot.columns):,} metadata "
                f"columns, and the limit is {MAX_METADATA_COLUMNS:,}. Put rare keys inside one "
                "nested value."
            )

    def _check_fit(self, first: Batch, replacing: bool) -> None:
        manifest, dim = self.snapshot.manifest, first.vectors.shape[1]
        manifest.check_dimension(dim, first.origin)
        if first.ids is None and replacing:
            raise InputError("upsert needs ids, to know what to replace. Give them, or use add.")
        if first.ids is None and manifest.id_type == "str":
            raise InputError("This index has string ids, so new items need ids too. Give them.")
        if first.ids is not None and manifest.id_type not in (None, type_of(first.ids)):
            raise InputError(f"This index's ids are of type {manifest.id_type}. Convert the ids.")

    def can_merge(self, names: Collection[str]) -> bool:
        """Whether the disk has room to rewrite those segments."""
        return self._merge_need(names).fits(self.snapshot.root)

    def _merge_need(self, names: Collection[str]) -> space.Need:
        manifest = self.snapshot.manifest
        records = (record for record in manifest.segments if record.name in names)
        return space.to_merge(manifest, records, self.settings.memory)

    def _prepared(self, batch: Batch) -> Batch:
        manifest, ids = self.snapshot.manifest, batch.ids
        if ids is None:
            if manifest.next_id + len(batch.vectors) - 1 > _LARGEST_ID:
                raise InputError("No automatic id is left above this index's largest. Give ids.")
            ids = np.arange(len(batch.vectors)) + manifest.next_id
        if not isinstance(ids, list) and int(ids.max()) >= manifest.next_id:
            self.change(next_id=int(ids.max()) + 1)
        cosine = manifest.metric == "cosine"
        return replace(
            batch, ids=ids, vectors=directions_of(batch.vectors) if cosine else batch.vectors
        )

    def refuse_known(
        self, column: IdColumn, written: Sequence[Segment] = (), replacing: bool = False
    ) -> None:
        """`written` holds the earlier part of the same input, whose ids can't be replaced."""
        *starts, start = itertools.accumulate((s.record.count for s in written), initial=0)
        first_rows = dict(zip(written, starts, strict=True))
        if not written and (replacing or not self.snapshot.count):
            return
        for ordinals, ids in column.pieces(self.settings.memory // 8):
            for segment, places, earlier, _ in self.snapshot.locate(ids):
                if replacing and segment not in first_rows:
                    continue
                known, row = as_list(ids)[places[0]], start + ordinals[places[0]]
                if segment in first_rows:
                    raise given_twice(known, first_rows[segment] + earlier[0], row)
                raise DuplicateIdError(
                    f"The id {show_id(known)}, in row {row} of the input, is already in the "
                    "index. Use upsert to replace its item."
                )

    def delete(self, pieces: Iterator[Ids]) -> int:
        """Returns how many of the ids were there."""
        located = (part for ids in pieces for part in self.snapshot.locate(ids))
        return self.delete_rows((part.segment, part.rows) for part in located)

    def delete_rows(self, pieces: Iterator[tuple[Segment, Array]]) -> int:
        """Returns how many of the rows were live."""
        deletions = {segment: segment.deletions for segment in self.snapshot.segments}
        for segment, rows in pieces:
            rows = np.unique(rows)
            deletions[segment] = deletions[segment].plus(rows[~deletions[segment].contains(rows)])
        kept, before = [], self.snapshot.count
        for segment, marked in deletions.items():
            if marked.deleted == segment.record.deleted:
                kept.append(segment)
            elif marked.deleted < segment.record.count:
                if old := segment.record.deletions:
                    # Otherwise damage would be copied, and sealed under a fresh checksum.
                    check_contents(segment.files[old.name], old)
                path = segment.folder / f"deleted-{unique_name()}.npy"
                marked.save(path)
                record = replace(segment.record, deleted=marked.deleted, deletions=seal_file(path))
                disk.sync(segment.folder)
                kept.append(segment.updated(record))
        self.change(kept)
        return before - self.snapshot.count

    def merge(self, names: Collection[str]) -> None:
        """Rewrite the live items of those segments as one."""
        if not names:
            return
        merged = [s for s in self.snapshot.segments if s.record.name in names]
        live = sum(segment.record.live for segment in merged)
        self._merge_need(names).check(self.snapshot.root)
        self.change([s for s in self.snapshot.segments if s.record.name not in names])
        batches = itertools.chain.from_iterable(map(self._items_of, merged))
        written = list(write_segments(self.snapshot, batches, self.settings, live))
        self.change([*self.snapshot.segments, *written])

    def _items_of(self, segment: Segment) -> Iterator[Batch]:
        # Otherwise damage would be copied, and sealed under a fresh checksum.
        for record in segment.record.all_files:
            check_contents(segment.files[record.name], record)
        return items_by_arrival(segment, self.snapshot.root / SPILL, self.settings)

    def commit(self) -> Snapshot:
        """Writes nothing to an index that exists and has not changed."""
        manifest = self.snapshot.manifest
        if manifest != self._committed or not manifest.generation:
            past = self._committed_columns.left_behind(self.snapshot.schema)
            manifest = replace(manifest, past_fields=past, version=FORMAT_VERSION)
            manifest = self.transaction.commit(manifest)
            self.snapshot = self.snapshot.successor(manifest, self.snapshot.segments)
        else:
            self.transaction.confirm()
        return self.snapshot
