"""The one pass over a source. Ids and metadata go straight to the segment, vectors to the spill."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diskmips.errors import InputError
from diskmips.items.arrays import Array, norms_of
from diskmips.items.batch import Batch
from diskmips.kernels.stored import as_floats, as_int8, row_bytes, row_layout
from diskmips.settings import Settings
from diskmips.storage import disk
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.ids import IdWriter
from diskmips.storage.manifest import Manifest
from diskmips.storage.metadata_writer import MetadataWriter

TAG = np.dtype([("norm", "<f8"), ("ordinal", "<u4"), ("cell", "<u4")])
_MOST_SAMPLED = _ROUNDED_AT_ONCE = 1 << 16
# Sorting a part's rows takes this much memory for each, whatever the dimension.
WORKING_BYTES_A_ROW = 160


class Rows(NamedTuple):
    vectors: Array
    tags: Array


class Spill:
    """Spilled rows. They are read through a map, so they take no memory of the process's own."""

    def __init__(self, path: Path, dtype: str, dim: int) -> None:
        self._vectors = ArrayWriter(
            path.with_suffix(".vectors"), *row_layout(dtype, dim), lasting=False
        )
        self._tags = ArrayWriter(path.with_suffix(".tags"), TAG, lasting=False)

    def __len__(self) -> int:
        return self._tags.count

    def append(self, vectors: Array, tags: Array) -> None:
        self._vectors.append(vectors)
        self._tags.append(tags)

    def tags(self) -> Array:
        return self._tags.read()

    def consume(self) -> Rows:
        """The rows, for the last time: their space comes back when the arrays are dropped."""
        rows = Rows(self._vectors.read(), self._tags.read())
        disk.remove(self._vectors.path)
        disk.remove(self._tags.path)
        return rows


class Staged:
    def __init__(
        self,
        folder: Path,
        spill: Path,
        manifest: Manifest,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        assert manifest.id_type
        self.spill, self.dim, self.dtype = spill, manifest.dim, manifest.dtype
        self.ids = IdWriter(folder, manifest.id_type)
        self.metadata = MetadataWriter(folder, spill)
        self.count = 0
        self.smallest_norm, self.least_positive_norm, self.largest_norm = np.inf, np.inf, 0.0
        self.chunks: list[Spill] = []
        size = row_bytes(self.dtype, self.dim)
        self.part_rows = max(64, settings.memory // max(size, WORKING_BYTES_A_ROW))
        self.piece_rows = max(16, settings.batch_bytes // max(4 * self.dim, 64))
        self._rng = rng
        # Pages of these that are never written take no memory.
        sampled = min(_MOST_SAMPLED, max(256, settings.memory // 8 // size))
        row_type, row_shape = row_layout(self.dtype, self.dim)
        self._sample = Rows(np.empty((sampled, *row_shape), row_type), np.empty(sampled, TAG))

    @property
    def sample(self) -> Rows:
        """An even random sample of the rows."""
        return Rows(*(array[: self.count] for array in self._sample))

    def sample_mean(self) -> Array:
        vectors = self.sample.vectors
        pieces = np.array_split(vectors, len(vectors) // self.piece_rows + 1)
        sums = [as_floats(piece).sum(axis=0, dtype=np.float64) for piece in pieces]
        return np.sum(sums, axis=0) / len(vectors)

    def append(self, batch: Batch) -> None:
        assert batch.ids is not None
        vectors = self._as_stored(batch)
        self.ids.append(batch.ids)
        self.metadata.append(batch, self.count)
        tags = np.zeros(len(vectors), TAG)
        norms = tags["norm"] = norms_of(as_floats(vectors))
        tags["ordinal"] = np.arange(self.count, self.count + len(tags))
        self.smallest_norm = min(self.smallest_norm, float(norms.min()))
        self.least_positive_norm = float(
            norms.min(where=norms > 0, initial=self.least_positive_norm)
        )
        self.largest_norm = max(self.largest_norm, float(norms.max()))
        self._resample(vectors, tags)
        self.count += len(tags)
        while len(tags):
            if not self.chunks or len(self.chunks[-1]) == self.part_rows:
                self.chunks.append(
                    Spill(self.spill / f"chunk-{len(self.chunks)}", self.dtype, self.dim)
                )
            room = self.part_rows - len(self.chunks[-1])
            self.chunks[-1].append(vectors[:room], tags[:room])
            vectors, tags = vectors[room:], tags[room:]

    def _as_stored(self, batch: Batch) -> Array:
        if self.dtype == "float32":
            return batch.vectors
        if self.dtype == "int8":
            # Rounding takes several copies in float64.
            pieces = np.array_split(batch.vectors, batch.vectors.size // _ROUNDED_AT_ONCE + 1)
            return np.concatenate([as_int8(piece) for piece in pieces if len(piece)])
        with np.errstate(over="ignore"):
            vectors = batch.vectors.astype(np.float16)
        overflowed = np.isinf(vectors)
        if overflowed.any():
            row, column = np.argwhere(overflowed)[0].tolist()
            raise InputError(
                f"Dimension {column} in {batch.place(row)} is {batch.vectors[row, column]:g}, and "
                "float16 holds 65504 at most. Store float32, or scale the vectors down."
            )
        return vectors

    def _resample(self, vectors: Array, tags: Array) -> None:
        """Reservoir sampling, with one draw a row so that batch sizes don't change the index."""
        size, ordinals = len(self._sample.tags), tags["ordinal"].astype(np.int64)
        drawn = (self._rng.random(len(tags)) * (ordinals + 1)).astype(np.int64)
        slots = np.where(ordinals < size, ordinals, drawn)
        taken = np.flatnonzero(slots < size)
        self._sample.vectors[slots[taken]], self._sample.tags[slots[taken]] = (
            vectors[taken],
            tags[taken],
        )

    def tag_pieces(self) -> Iterator[Array]:
        for chunk in self.chunks:
            tags = chunk.tags()
            for start in range(0, len(tags), self.piece_rows):
                yield tags[start : start + self.piece_rows]

    def range_census(self, ranges_of: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
        """The items and the largest norm of each range, given a function from tags to ranges."""
        items, largest_norms = np.zeros(count, np.int64), np.zeros(count)
        for tags in self.tag_pieces():
            ranges = ranges_of(tags)
            items += np.bincount(ranges, minlength=count)
            np.maximum.at(largest_norms, ranges, tags["norm"].copy())
        return items, largest_norms
