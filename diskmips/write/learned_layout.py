"""Lays a segment out under the learned scheme.

A range too large for one k-means is first divided into cells by a coarse one. The work for an
item is then bounded, and build time stays close to linear.
"""

from __future__ import annotations

import itertools
import math
import struct
from pathlib import Path

import numpy as np

from diskmips.kernels.interface import (
    BOUND_ROWS,
    DIRECTORY,
    Array,
    Exclusions,
    Frame,
    Plan,
    SegmentArrays,
    block_bytes,
    blocks_for,
    pack_centroids,
)
from diskmips.kernels.stored import as_floats
from diskmips.schemes import learned
from diskmips.schemes.clustering import Clustering, cluster
from diskmips.schemes.ranges import directions_of, geometric_ranges
from diskmips.storage.arrays import save_array
from diskmips.storage.buckets import BucketWriter
from diskmips.storage.manifest import RangeRecord
from diskmips.write.calibration import SCANNED_WHOLE
from diskmips.write.layout import stable_order
from diskmips.write.settings import Settings
from diskmips.write.staging import Rows, Staged

_CELL_BUCKETS = 512
_TRAINING_QUERIES, _TRAINING_K = 512, 10
# A value with pages of its own starts 16 bytes into the first. This lines its blocks up with the
# cache lines.
_LEAD, _OWN_PAGES = bytes(48), 2048


class LearnedLayout:
    def __init__(
        self,
        folder: Path,
        staged: Staged,
        signs: Array,
        real_queries: Array | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._folder, self._staged, self._settings, self._rng = folder, staged, settings, rng
        self.scale = 2.0 ** -math.frexp(staged.largest_norm)[1]
        centre = staged.sample_mean() * self.scale
        self._frame = Frame(centre.astype(np.float32), self.scale, signs)
        hits = self._sample_hits(real_queries) if staged.count > SCANNED_WHOLE else None
        self._ratio = 1.0 if hits is None else learned.range_ratio(hits["norm"])
        self._items, self._largest_norms = staged.range_census(self._ranges_of, learned.MAX_RANGES)
        self._bucket_sizes = np.full(learned.MAX_RANGES, float(staged.count))
        if hits is not None:
            # The sample's top k stands for the top k / share of all the items.
            k = math.ceil(_TRAINING_K * len(staged.sample.tags) / staged.count)
            winners = np.bincount(
                self._ranges_of(hits[:, :k].ravel()), minlength=learned.MAX_RANGES
            )
            self._bucket_sizes = learned.bucket_sizes(self._items, winners)
        self._divide_into_cells()
        self._bucket_counts = np.zeros(learned.MAX_RANGES, np.int64)
        self._sizes: list[Array] = []
        self._centroids: list[Array] = []
        self._statistics: list[Array] = []
        self._writer = BucketWriter(folder / "buckets.lmdb")

    def _ranges_of(self, tags: Array) -> Array:
        largest = self._staged.largest_norm
        return geometric_ranges(tags["norm"], largest, self._ratio, learned.MAX_RANGES)

    def _sample_hits(self, real_queries: Array | None) -> Array:
        """The tags of each training query's true hits within the sample."""
        staged, (vectors, tags) = self._staged, self._staged.sample
        count = len(vectors)
        queries, exclusions = real_queries, None
        if queries is None:
            own = self._rng.choice(count, min(count, _TRAINING_QUERIES), replace=False)
            queries = directions_of(as_floats(vectors[own]))
            exclusions = Exclusions.one_each(own)
        bounds = np.full(-(-count // BOUND_ROWS), staged.largest_norm)
        no_buckets = np.empty(0, np.uint8), np.empty(0, DIRECTORY)
        arrays = SegmentArrays(vectors, np.arange(count, dtype=np.uint32), bounds, *no_buckets)
        view = self._settings.kernel.bind(staged.dim, [arrays])
        queries, threads = queries[:_TRAINING_QUERIES], self._settings.threads
        return tags[
            view.search(queries, _TRAINING_K, Plan(), threads, exclusions=exclusions).labels
        ]

    def _cluster(self, vectors: Array, rows: Array, count: int) -> Clustering:
        settings = self._settings
        return cluster(
            settings.kernel,
            self._frame,
            vectors,
            rows,
            count,
            rng=self._rng,
            threads=settings.threads,
            memory=settings.memory // 8,
        )

    def _divide_into_cells(self) -> None:
        vectors, tags = self._staged.sample
        sample_ranges = self._ranges_of(tags)
        self._coarse: dict[int, Clustering] = {}
        sizes = []
        for number, (items, size) in enumerate(zip(self._items, self._bucket_sizes, strict=True)):
            members = np.flatnonzero(sample_ranges == number)
            cell_rows = max(min(_CELL_BUCKETS * size, self._staged.part_rows), size)
            wanted = min(math.ceil(items / cell_rows), len(members) // 4)
            shares = np.ones(1)
            if wanted > 1:
                coarse = self._coarse[number] = self._cluster(vectors, members, wanted)
                shares = np.bincount(coarse.label(vectors, members), minlength=wanted) / len(
                    members
                )
            sizes.append(shares * items)
        self.cell_sizes = np.concatenate(sizes)
        self._first_cells = np.cumsum([0, *map(len, sizes)])

    def cells_of(self, rows: Rows) -> Array:
        ranges = self._ranges_of(rows.tags)
        cells = self._first_cells[ranges]
        for number, coarse in self._coarse.items():
            members = np.flatnonzero(ranges == number)
            cells[members] += coarse.label(rows.vectors, members)
        return cells

    def arrange(self, cell: int, rows: Rows, members: Array) -> Array:
        number = int(np.searchsorted(self._first_cells, cell, side="right")) - 1
        size = self._bucket_sizes[number]
        labels = np.zeros(len(members), np.int32)
        if (count := round(len(members) / size)) > 1:
            labels = self._cluster(rows.vectors, members, count).label(rows.vectors, members)
        order = members[stable_order(labels)]
        starts = learned.bucket_starts(labels, size)
        # A few megabytes of sketches at a time.
        blocks = np.cumsum(blocks_for(np.diff(starts)))
        pieces = blocks * block_bytes(self._frame.signs.shape[1]) // self._settings.batch_bytes
        cuts = [0, *(np.flatnonzero(np.diff(pieces)) + 1), len(blocks)]
        for first, last in itertools.pairwise(cuts):
            chosen = order[starts[first] : starts[last]]
            self._write_buckets(
                number, rows.vectors, chosen, starts[first : last + 1] - starts[first]
            )
        return order

    def _write_buckets(self, number: int, vectors: Array, rows: Array, starts: Array) -> None:
        settings = self._settings
        sketches = settings.kernel.encode(self._frame, vectors, rows, starts, settings.threads)
        values = (x.tobytes() for x in np.split(sketches.blocks, sketches.first_blocks[1:-1]))
        self._writer.put(
            (struct.pack(">II", number, code), _LEAD + value if len(value) > _OWN_PAGES else value)
            for code, value in enumerate(values, self._bucket_counts[number])
        )
        self._bucket_counts[number] += len(starts) - 1
        self._sizes.append(np.diff(starts))
        self._centroids.append(sketches.centroids)
        self._statistics.append(sketches.statistics)

    def finish(self, vectors: Array, ordinals: Array) -> list[RangeRecord]:
        counts = np.concatenate(self._sizes)
        offsets, sizes = np.concatenate(list(self._writer.seal())).T
        directory = np.empty(len(counts), DIRECTORY)
        sketch_bytes = blocks_for(counts) * block_bytes(self._frame.signs.shape[1])
        directory["offset"] = offsets + sizes - sketch_bytes
        directory["count"], directory["first_row"] = counts, np.cumsum(counts) - counts
        save_array(self._folder / "directory.npy", directory)
        save_array(self._folder / "centroids.npy", pack_centroids(np.concatenate(self._centroids)))
        save_array(self._folder / "statistics.npy", np.concatenate(self._statistics).T)
        save_array(self._folder / "centre.npy", self._frame.centre)
        used = np.flatnonzero(self._items)[-1] + 1
        columns = self._items, self._bucket_counts, self._largest_norms
        return list(map(RangeRecord, *(column[:used].tolist() for column in columns)))

    def close(self) -> None:
        self._writer.close()
