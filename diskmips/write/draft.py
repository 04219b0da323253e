"""The next state of an index, while one transaction puts it together."""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diskmips.errors import DuplicateIdError, InputError, StorageError
from diskmips.formats.batch import Batch, Ids, Source
from diskmips.formats.ids import as_list, type_of
from diskmips.kernels.interface import width_of
from diskmips.schemes.ranges import directions_of
from diskmips.storage import disk
from diskmips.storage.checksums import check_contents, seal_file
from diskmips.storage.ids import IdColumn
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import Transaction, unique_name
from diskmips.write.id_lookup import show_id
from diskmips.write.segment_writer import write_segments
from diskmips.write.settings import Settings

_LARGEST_ID = (1 << 63) - 1


class Draft:
    def __init__(self, transaction: Transaction, snapshot: Snapshot, settings: Settings) -> None:
        self.transaction, self.snapshot, self.settings = transaction, snapshot, settings
        self._committed = snapshot.manifest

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
        self._check_space(source.count)
        batches = map(self._prepared, itertools.chain([first], source.batches))
        check = None if replacing else self.refuse_known
        written = []
        for segment in write_segments(self.snapshot, batches, self.settings, source.count, check):
            if replacing:
                self.delete(ids for _, ids in segment.ids.pieces(self.settings.memory // 8))
            self.change([*self.snapshot.segments, segment])
            written.append(segment)
        return written

    def _check_fit(self, first: Batch, replacing: bool) -> None:
        manifest, dim = self.snapshot.manifest, first.vectors.shape[1]
        manifest.check_dimension(dim, first.origin)
        if first.ids is None and replacing:
            raise InputError("upsert needs ids, to know what to replace. Give them, or use add.")
        if first.ids is None and manifest.id_type == "str":
            raise InputError("This index has string ids, so new items need ids too. Give them.")
        if first.ids is not None and manifest.id_type not in (None, type_of(first.ids)):
            raise InputError(f"This index's ids are of type {manifest.id_type}. Convert the ids.")

    def _check_space(self, count: int | None) -> None:
        manifest, root = self.snapshot.manifest, self.snapshot.root
        raw = (count or 0) * manifest.dim * np.dtype(manifest.dtype).itemsize
        learned = manifest.scheme["name"] == "learned"
        buckets = width_of(manifest.dim) // 2 + 4 if learned else 4 * manifest.scheme["tables"]
        needed = raw + (count or 0) * (buckets + 8) + min(raw, self.settings.memory)
        free = shutil.disk_usage(root).free
        if needed > free:
            raise StorageError(
                f"Writing {count:,} items needs about {needed / 1e6:,.0f} MB, and the disk of "
                f"{root} has {free / 1e6:,.0f} MB free. Nothing was changed. Free some space."
            )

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

    def refuse_known(self, column: IdColumn) -> None:
        for ordinals, ids in (
            column.pieces(self.settings.memory // 8) if self.snapshot.count else ()
        ):
            for located in self.snapshot.locate(ids):
                place = located.places[0]
                raise DuplicateIdError(
                    f"The id {show_id(as_list(ids)[place])}, in row {ordinals[place]} of the "
                    "input, is already in the index. Use upsert to replace its item."
                )

    def delete(self, pieces: Iterator[Ids]) -> int:
        """Returns how many of the ids were there."""
        deletions = {segment: segment.deletions for segment in self.snapshot.segments}
        for ids in pieces:
            for segment, _, _, rows in self.snapshot.locate(ids):
                rows = np.unique(rows)
                deletions[segment] = deletions[segment].plus(
                    rows[~deletions[segment].contains(rows)]
                )
        kept, before = [], self.snapshot.count
        for segment, marked in deletions.items():
            if marked.deleted == segment.record.deleted:
                kept.append(segment)
            elif marked.deleted < segment.record.count:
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
        self._check_space(live)
        self.change([s for s in self.snapshot.segments if s.record.name not in names])
        batches = itertools.chain.from_iterable(map(self._items_of, merged))
        written = list(write_segments(self.snapshot, batches, self.settings, live))
        self.change([*self.snapshot.segments, *written])

    def _items_of(self, segment: Segment) -> Iterator[Batch]:
        # Otherwise damage would be copied, and sealed under a fresh checksum.
        for record in segment.record.all_files:
            check_contents(segment.files[record.name], record)
        # The order of arrival keeps consecutive ids so, but reads at random.
        large = segment.arrays.vectors.nbytes > self.settings.memory
        return segment.live_items(self.settings.batch_bytes, in_file_order=large)

    def commit(self) -> Snapshot:
        """Does nothing to an index that exists and has not changed."""
        manifest = self.snapshot.manifest
        if manifest != self._committed or not manifest.generation:
            manifest = self.transaction.commit(manifest)
            self.snapshot = self.snapshot.successor(manifest, self.snapshot.segments)
        return self.snapshot
