"""One sealed segment, mapped. All its files are opened at once, so it outlives their removal."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.items.arrays import Array
from diskmips.items.batch import Batch
from diskmips.kernels.interface import (
    BOUND_ROWS,
    DIRECTORY,
    Problem,
    SegmentArrays,
)
from diskmips.kernels.stored import as_floats, dim_of, row_layout
from diskmips.storage.arrays import HEADER_BYTES, MappedFile, damaged
from diskmips.storage.checksums import map_checked
from diskmips.storage.deletions import Deletions
from diskmips.storage.ids import IdColumn, IdLookup
from diskmips.storage.manifest import SEGMENTS, Manifest, SegmentRecord
from diskmips.storage.metadata import Layer, Metadata

# What a query reads from end to end. Everything else is read at scattered places.
_READ_WHOLE = (
    "directory.npy",
    "centroids.npy",
    "statistics.npy",
    "guests.npy",
    "axes.npy",
    "codes.npy",
    "order.npy",
)
_SUSPECTS = {
    Problem.DIRECTORY: "directory.npy",
    Problem.BUCKET: "buckets.lmdb",
    Problem.ORDINAL: "ordinals.npy",
    Problem.CENTROID: "statistics.npy",
}


class Segment:
    def __init__(self, root: Path, manifest: Manifest, record: SegmentRecord) -> None:
        self.folder, self.record = root / SEGMENTS / record.name, record
        self.files = {
            file.name: map_checked(self.folder, file, scattered=file.name not in _READ_WHOLE)
            for file in record.files
        }
        count = record.count
        self.ids = IdColumn(self.file, manifest.id_type, count, record.first_id)
        self.lookup = IdLookup(self.file, self.ids)
        self.metadata = Metadata([Layer(self.files, self.folder, "", record.columns, count)])
        self._rows = self.file("rows.npy").array("<u4", (count,))
        self._arrays = self._kernel_arrays(manifest)
        self._load_deletions()
        self._load_updates({})

    def file(self, name: str) -> MappedFile:
        if name not in self.files:
            raise damaged(self.folder / name, "is not in the manifest")
        return self.files[name]

    def _kernel_arrays(self, manifest: Manifest) -> SegmentArrays:
        count, dim = self.record.count, manifest.dim
        buckets = sum(norm_range.buckets for norm_range in self.record.ranges)
        row_type, row_shape = row_layout(manifest.dtype, dim)
        parts: dict[str, tuple[Any, tuple[int, ...]]] = {
            "vectors": (row_type, (count, *row_shape)),
            "ordinals": ("<u4", (count,)),
            "norm_bounds": ("<f8", (-(-count // BOUND_ROWS),)),
            "directory": (DIRECTORY, (buckets,)),
        }
        arrays: dict[str, Any] = {
            name: self.file(f"{name}.npy").array(*layout) for name, layout in parts.items()
        }
        values = np.frombuffer(self.file("buckets.lmdb").view, np.uint8)
        return SegmentArrays(values=values, scale=self.record.scale, **arrays)

    def _load_deletions(self) -> None:
        record = self.record
        self.deletions = Deletions(record.count)
        if record.deletions:
            file = map_checked(self.folder, record.deletions)
            self.files = {**self.files, record.deletions.name: file}
            self.deletions = Deletions.load(file, record.count, record.deleted)

    def _load_updates(self, known: dict[str, Layer]) -> None:
        layers = self.metadata.layers[:1]
        for name, items, columns, records in self.record.updates:
            layer = known.get(name)
            if layer is None:
                files = {file.name: map_checked(self.folder, file) for file in records}
                layer = Layer(files, self.folder, name, columns, items)
            layers.append(layer)
            self.files = {**self.files, **layer.files}
        self.metadata = Metadata(layers)

    def updated(self, record: SegmentRecord) -> Segment:
        """The same sealed files, under a later record's deletions, updates and calibration."""
        if record == self.record:
            return self
        later = copy.copy(self)
        later.record, later.files = record, {f.name: self.files[f.name] for f in record.files}
        later._load_deletions()
        later._load_updates({layer.name: layer for layer in self.metadata.layers[1:]})
        return later

    @property
    def arrays(self) -> SegmentArrays:
        """Those that every scheme has. Unfiltered, with ordinals as labels."""
        return replace(self._arrays, optimism=self.record.optimism)

    def blame(self, problem: Problem) -> Exception:
        return damaged(self.folder / _SUSPECTS[problem], "holds a value that is out of range")

    def _inside(self, name: str, array: Array, places: Array) -> Array:
        if len(places) > 1024:
            self.files[name].advise_rows(places, 4)
        values = array[places].astype(np.int64)
        if np.any(values >= self.record.count):
            raise damaged(self.folder / name, "points outside the segment")
        return values

    def rows_of(self, ordinals: Array) -> Array:
        return self._inside("rows.npy", self._rows, ordinals)

    def rows_among(self, start: int, chosen: Array) -> Array:
        """The rows of the ordinals from `start` on whose flag is set. It suits a scan."""
        places = np.flatnonzero(chosen)
        if len(places) > 16:
            self.files["rows.npy"].advise(HEADER_BYTES + 4 * start, 4 * len(chosen))
        rows = self._rows[start : start + len(chosen)].take(places).astype(np.int64)
        if rows.max(initial=0) >= self.record.count:
            raise damaged(self.folder / "rows.npy", "points outside the segment")
        return rows

    def ordinals_of(self, rows: Array) -> Array:
        return self._inside("ordinals.npy", self._arrays.ordinals, rows)

    def vectors_at(self, rows: Array) -> Array:
        return as_floats(self.stored_at(rows)).astype(np.float32, copy=False)

    def stored_at(self, rows: Array) -> Array:
        vectors = self._arrays.vectors
        self.files["vectors.npy"].advise_rows(rows, vectors.strides[0])
        return vectors[rows]

    def metadata_at(self, ordinals: Array) -> list[dict[str, Any]]:
        return self.metadata.take(ordinals)

    def batch_rows(self, batch_bytes: int) -> int:
        """How many items, with their ids and metadata, make a batch of that size."""
        extras = self.ids.mean_size + self.metadata.mean_size
        return batch_bytes // (4 * dim_of(self._arrays.vectors) + 8 * extras + 64) + 1

    def live_items(self, batch_bytes: int) -> Iterator[Batch]:
        """In order of arrival."""
        count, size = self.record.count, self.batch_rows(batch_bytes)
        for start in range(0, count, size):
            ordinals = np.arange(start, min(start + size, count))
            rows = self.rows_of(ordinals)
            live = ~self.deletions.contains(rows)
            rows, ordinals = rows[live], ordinals[live]
            if len(rows):
                metadata = self.metadata_at(ordinals) if self.metadata else None
                ids = self.ids.take(ordinals)
                yield Batch(self.vectors_at(rows), ids, metadata, str(self.folder), start)
