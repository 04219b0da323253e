"""One committed state of an index, mapped. Readers take no lock and write nothing."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diskmips.errors import DiskMipsError
from diskmips.items.arrays import Array
from diskmips.items.batch import Batch, Ids
from diskmips.progress import stage
from diskmips.storage import disk
from diskmips.storage.arrays import MappedFile
from diskmips.storage.checksums import check_contents, map_checked
from diskmips.storage.columns import Columns
from diskmips.storage.ids import hash_ids
from diskmips.storage.manifest import (
    ARRAYS,
    FileRecord,
    Manifest,
    decode_manifest,
    read_manifest_bytes,
)
from diskmips.storage.segment import Segment


class Located(NamedTuple):
    """The ids at `places` in a request are these live items of one segment."""

    segment: Segment
    places: Array
    ordinals: Array
    rows: Array


class Snapshot:
    def __init__(
        self,
        root: Path,
        manifest: Manifest,
        earlier: Snapshot | None = None,
        reusable: Sequence[Segment] = (),
    ) -> None:
        self.root, self.manifest = root, manifest
        known = earlier._arrays if earlier else {}
        self._arrays: dict[FileRecord, MappedFile] = {
            record: known.get(record) or map_checked(root / ARRAYS, record)
            for record in (manifest.transform, manifest.queries)
            if record
        }
        self.transform = self._arrays[manifest.transform]
        mapped = {segment.record.name: segment for segment in reusable}
        self.segments = [
            mapped[record.name].updated(record)
            if record.name in mapped
            else Segment(root, manifest, record)
            for record in manifest.segments
        ]
        self.count = sum(record.live for record in manifest.segments)

    @classmethod
    def latest(cls, root: Path, previous: Snapshot | None = None) -> Snapshot:
        data = read_manifest_bytes(root)
        while True:
            try:
                manifest = decode_manifest(data, root)
                if previous and manifest == previous.manifest:
                    return previous
                return cls(root, manifest, previous, previous.segments if previous else ())
            except OSError as error:
                # A commit may have landed, and removed the files, since the manifest was read.
                tried, data = data, read_manifest_bytes(root)
                if data != tried:
                    continue
                if isinstance(error, DiskMipsError):
                    raise
                raise disk.refusal(error, "read", root) from error

    def successor(self, manifest: Manifest, segments: Sequence[Segment]) -> Snapshot:
        """A later state, which reuses the maps of this one and of those segments."""
        return Snapshot(self.root, manifest, self, segments)

    @property
    def real_queries(self) -> Array | None:
        record = self.manifest.queries
        return self._arrays[record].array("<f4", (-1, self.manifest.dim)) if record else None

    @functools.cached_property
    def schema(self) -> Columns:
        return Columns.of(self.segments, self.manifest.past_fields)

    @property
    def columns(self) -> dict[str, list[str]]:
        """The types of value in each metadata column."""
        return self.schema

    def locate(self, ids: Ids) -> Iterator[Located]:
        """An id is live in one segment at most."""
        hashes = functools.cache(lambda: hash_ids(ids))
        for segment in self.segments if len(ids) else ():
            ordinals = segment.lookup.find(ids, hashes)
            places = np.flatnonzero(ordinals >= 0)
            if len(places):
                rows = segment.rows_of(ordinals[places])
                live = ~segment.deletions.contains(rows)
                if live.any():
                    yield Located(segment, places[live], ordinals[places[live]], rows[live])

    def live_items(self, batch_bytes: int) -> Iterator[Batch]:
        """Every item. If any has metadata, every batch carries it."""
        described = bool(self.columns)
        for segment in self.segments:
            for batch in segment.live_items(batch_bytes):
                if described and batch.metadata is None:
                    batch = replace(batch, metadata=[{} for _ in batch.vectors])
                yield batch

    def mapped_files(self) -> dict[Path, MappedFile]:
        mapped = [*self._arrays.values(), *(f for s in self.segments for f in s.files.values())]
        return {file.path: file for file in mapped}

    def verify(self, progress: bool = False) -> None:
        by_path = self.mapped_files()
        records = list(self.manifest.files())
        with stage(progress, "Verifying", sum(r.size for _, r in records), "bytes") as advance:
            for path, record in records:
                check_contents(by_path[self.root / path], record, advance)
