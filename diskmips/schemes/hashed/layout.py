"""Lays a segment out under one of the paper's schemes (its Algorithm 1)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from diskmips.items.arrays import Array
from diskmips.kernels.interface import DIRECTORY, SegmentArrays
from diskmips.kernels.stored import as_floats
from diskmips.progress import Advance, stage
from diskmips.schemes import ranges
from diskmips.schemes.hashed.hasher import Hasher, probing_order
from diskmips.settings import Settings
from diskmips.storage.arrays import ArrayWriter, save_array
from diskmips.storage.buckets import BucketWriter
from diskmips.storage.manifest import RangeRecord
from diskmips.storage.sorting import sorted_stream
from diskmips.storage.staging import Rows, Staged


def _big_endian(numbers: Array) -> Array:
    return numbers.astype(">u4").view(np.uint8).reshape(-1, 4)


def _sortable(columns: list[Array]) -> Array:
    """Rows of bytes as strings, which NumPy orders as LMDB does."""
    joined = np.hstack(columns)
    return joined.view(f"S{joined.shape[1]}").ravel()


class HashedLayout:
    scale = 1.0

    def __init__(self, folder: Path, staged: Staged, hasher: Hasher, settings: Settings) -> None:
        self._folder, self._staged, self._hasher, self._settings = folder, staged, hasher, settings
        scheme = self._scheme = hasher.scheme
        self._partition = scheme.range_partition
        if self._partition == "percentile":
            keys = map(self._rank_keys, staged.tag_pieces())
            self._boundaries = ranges.percentile_boundaries(
                sorted_stream(keys, staged.spill, settings.memory), staged.count, scheme.range_count
            )
        self._items, self._largest_norms = staged.range_census(self._ranges_of, scheme.range_count)
        # Hashing works in float64, with a number for each hash.
        self._piece_rows = max(16, settings.batch_bytes // (8 * (staged.dim + scheme.hashes)))

        # Cells lie between evenly spaced keys of the sample.
        sample = np.sort(self._keys_of(staged.sample, np.arange(len(staged.sample.tags))))
        cell_rows = min(settings.memory // (8 * sample.itemsize + 64), staged.part_rows, 1 << 20)
        cells = -(-staged.count // (cell_rows // 2))
        self._splitters = sample[np.arange(1, cells) * len(sample) // cells]
        self.cell_sizes = np.full(cells, staged.count / cells)

    def _rank_keys(self, tags: Array) -> Array:
        return ranges.rank_keys(tags["norm"], tags["ordinal"], self._staged.largest_norm)

    def _ranges_of(self, tags: Array) -> Array:
        staged, count = self._staged, self._scheme.range_count
        if self._partition == "percentile":
            return np.searchsorted(self._boundaries, self._rank_keys(tags), side="right")
        if self._partition == "uniform":
            return ranges.uniform_ranges(
                tags["norm"], staged.smallest_norm, staged.largest_norm, count
            )
        ratio = (staged.largest_norm / staged.least_positive_norm) ** (1 / count)
        return ranges.geometric_ranges(tags["norm"], staged.largest_norm, ratio, count)

    def _records(self, vectors: Array, numbers: Array, table: int, suffix: Array) -> Array:
        """The bucket's key, then a number that orders the items within it."""
        codes = self._hasher.item_codes(as_floats(vectors), self._largest_norms[numbers], table)
        return _sortable([_big_endian(numbers), codes, _big_endian(suffix)])

    def _keys_of(self, rows: Rows, members: Array) -> Array:
        keys = []
        for piece in np.array_split(members, len(members) // self._piece_rows + 1):
            tags = rows.tags[piece]
            keys.append(
                self._records(rows.vectors[piece], self._ranges_of(tags), 0, tags["ordinal"])
            )
        return np.concatenate(keys)

    def cells_of(self, rows: Rows) -> Array:
        if not len(self._splitters):
            return np.zeros(len(rows.tags), np.int64)
        return np.searchsorted(self._splitters, self._keys_of(rows, np.arange(len(rows.tags))))

    def arrange(self, cell: int, rows: Rows, members: Array) -> Array:
        return members[np.argsort(self._keys_of(rows, members))]

    def finish(self, arranged: SegmentArrays, rows: Array) -> list[RangeRecord]:
        with closing(BucketWriter(self._folder / "buckets.lmdb", self._scheme.tables)) as writer:
            return self._write(arranged.vectors, writer)

    def _write(self, vectors: Array, writer: BucketWriter) -> list[RangeRecord]:
        scheme, folder = self._scheme, self._folder
        codes = ArrayWriter(folder / "codes.npy", "<u8", (self._hasher.words,))
        buckets = np.zeros((scheme.tables, scheme.range_count), np.int64)
        with stage(self._settings.progress, "Hashing", scheme.tables * len(vectors)) as advance:
            for table in range(scheme.tables):
                writer.put(self._buckets(vectors, table, codes, buckets[table], advance), table)
        codes.finish()
        directory = ArrayWriter(folder / "directory.npy", DIRECTORY)
        listed = 0
        for places in writer.seal():
            entries, counts = np.empty(len(places), DIRECTORY), places[:, 1] // 4
            entries["offset"], entries["count"] = places[:, 0], counts
            entries["first_row"] = (listed + np.cumsum(counts) - counts) % len(vectors)
            listed += counts.sum()
            directory.append(entries)
        directory.finish()
        save_array(folder / "group_starts.npy", np.append(0, np.cumsum(buckets)).astype("<u8"))
        save_array(folder / "order.npy", probing_order(scheme, self._largest_norms, self._items))
        columns = self._items, buckets.sum(axis=0), self._largest_norms
        return list(map(RangeRecord, *(column.tolist() for column in columns)))

    def _buckets(
        self, vectors: Array, table: int, codes: ArrayWriter, counts: Array, advance: Advance
    ) -> Iterator[tuple[bytes, bytes]]:
        """One table's LMDB entries in key order. Notes each bucket in `codes` and `counts`."""
        range_ends = np.cumsum(self._items)

        def records() -> Iterator[Array]:
            for start in range(0, len(vectors), self._piece_rows):
                piece = vectors[start : start + self._piece_rows]
                rows = np.arange(start, start + len(piece))
                yield self._records(piece, np.searchsorted(range_ends, rows, "right"), table, rows)

        key, value = b"", bytearray()
        for run in sorted_stream(records(), self._staged.spill, self._settings.memory):
            for piece in np.array_split(run, len(run) // self._piece_rows + 1):
                fields = piece.view(np.uint8).reshape(len(piece), -1)
                keys, rows = fields[:, :-4], fields[:, :-5:-1].tobytes()
                changes = (keys[1:] != keys[:-1]).any(axis=1)
                # A bucket can go on from the piece before.
                firsts = np.flatnonzero(np.append(keys[0].tobytes() != key, changes))
                codes.append(self._hasher.as_words(keys[firsts, 4:]))
                np.add.at(counts, keys[firsts, :4].copy().view(">u4").ravel(), 1)
                bounds = [*firsts.tolist(), len(piece)]
                value += rows[: 4 * bounds[0]]
                for start, end in itertools.pairwise(bounds):
                    if key:
                        yield key, bytes(value)
                    key, value = keys[start].tobytes(), bytearray(rows[4 * start : 4 * end])
                advance(len(piece))
        yield key, bytes(value)
