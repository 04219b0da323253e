"""Lays a segment out under the learned scheme.

A range too large for one k-means is first divided into cells by a coarse one. The work for an
item is then bounded, and build time stays close to linear.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace

import numpy as np

from diskmips.items.arrays import Array, directions_of, stable_order
from diskmips.kernels.interface import (
    BOUND_ROWS,
    DIRECTORY,
    Exclusions,
    Frame,
    Plan,
    SegmentArrays,
    pack_centroids,
)
from diskmips.kernels.outlines import bucket_bytes
from diskmips.kernels.stored import as_floats
from diskmips.limits import SCANNED_WHOLE
from diskmips.schemes.learned import recipe
from diskmips.schemes.learned.clustering import Clustering, cluster
from diskmips.schemes.learned.contents import (
    bucket_axes,
    choose_guests,
    in_pieces,
    outlined_contents,
    plain_blocks,
)
from diskmips.schemes.learned.guests import HostFinder
from diskmips.schemes.learned.trial import Verdict, try_out
from diskmips.schemes.ranges import geometric_ranges
from diskmips.schemes.scheme import NewSegment
from diskmips.storage.arrays import ArrayWriter, save_array
from diskmips.storage.buckets import BucketWriter
from diskmips.storage.manifest import RangeRecord
from diskmips.storage.staging import Rows

_CELL_BUCKETS = 512
_TRAINING_QUERIES, _TRAINING_K = 512, 10
# A value with pages of its own starts 16 bytes into the first. This lines its blocks up with the
# cache lines.
_LEAD, _OWN_PAGES = bytes(48), 2048


class LearnedLayout:
    def __init__(self, new: NewSegment, signs: Array) -> None:
        staged, real_queries = new.staged, new.real_queries
        self._new, self._staged, self._settings, self._rng = new, staged, new.settings, new.rng
        self.scale = 2.0 ** -math.frexp(staged.largest_norm)[1]
        centre = staged.sample_mean() * self.scale
        self._frame = Frame(centre.astype(np.float32), self.scale, signs)
        hits = self._sample_hits(real_queries) if staged.count > SCANNED_WHOLE else None
        self._ratio = 1.0 if hits is None else recipe.range_ratio(hits["norm"])
        self._items, self._largest_norms = staged.range_census(self._ranges_of, recipe.MAX_RANGES)
        self._bucket_sizes = np.full(recipe.MAX_RANGES, float(staged.count))
        if hits is not None:
            # The sample's top k stands for the top k / share of all the items.
            k = math.ceil(_TRAINING_K * len(staged.sample.tags) / staged.count)
            winners = np.bincount(self._ranges_of(hits[:, :k].ravel()), minlength=recipe.MAX_RANGES)
            self._bucket_sizes = recipe.bucket_sizes(self._items, winners)
        self._divide_into_cells()
        self._bucket_counts = np.zeros(recipe.MAX_RANGES, np.int64)
        self._sizes: list[Array] = []
        self._centroids: list[Array] = []
        self._statistics: list[Array] = []
        self._cell_starts: list[int] = []
        self._width = signs.shape[1]
        # The sketches wait here until a trial has shown how to store them.
        self._sketches = ArrayWriter(staged.spill / "sketches", np.uint8, lasting=False)

    def _ranges_of(self, tags: Array) -> Array:
        largest = self._staged.largest_norm
        return geometric_ranges(tags["norm"], largest, self._ratio, recipe.MAX_RANGES)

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
        arrays = SegmentArrays(vectors, np.arange(count, dtype=np.uint32), bounds)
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
        # Long items go first. They raise the bar early, and the hits among them share pages.
        by_norm = np.argsort(
            (rows.tags["norm"][members] * -self.scale).astype(np.float32), kind="stable"
        )
        order = members[by_norm[stable_order(labels[by_norm])]]
        starts = recipe.bucket_starts(labels, size)
        self._cell_starts.append(int(self._bucket_counts.sum()))
        self._bucket_counts[number] += len(starts) - 1
        for first, last in in_pieces(np.diff(starts), self._width, self._settings.batch_bytes):
            chosen = order[starts[first] : starts[last]]
            self._sketch(rows.vectors, chosen, starts[first : last + 1] - starts[first])
        return order

    def _sketch(self, vectors: Array, rows: Array, starts: Array) -> None:
        settings = self._settings
        sketches = settings.kernel.encode(self._frame, vectors, rows, starts, settings.threads)
        self._sketches.append(sketches.blocks.reshape(-1))
        self._sizes.append(np.diff(starts))
        self._centroids.append(sketches.centroids)
        self._statistics.append(sketches.statistics)

    def finish(self, arranged: SegmentArrays, rows: Array) -> list[RangeRecord]:
        new, folder, levels = self._new, self._new.folder, np.concatenate(self._centroids)
        self._centroids.clear()
        plain = self._plain_arrays(arranged, levels)
        assert plain.centroids is not None and plain.statistics is not None
        centroids, verdict = (levels, plain.statistics[0]), Verdict()
        finder = HostFinder(
            plain, self._frame, centroids, np.array(self._cell_starts), new.settings
        )
        if new.staged.count > SCANNED_WHOLE:
            verdict = try_out(new, plain, rows, self._frame.signs, finder)
        if verdict.outlined:
            guests: list[Array] = [np.empty(0, np.uint32)] * len(levels)
            if verdict.least_distance is not None:
                guests = choose_guests(new, finder, verdict.least_distance, len(levels))
            contents = outlined_contents(new, plain, self._frame, centroids, guests)
            self._write_buckets(plain.directory, contents, np.array(list(map(len, guests)), "<u4"))
            lengths = [length for _, length in bucket_axes(self._frame, centroids)]
            save_array(folder / "axes.npy", np.array(lengths, "<f4"))
        else:
            contents = (blocks.tobytes() for blocks in plain_blocks(plain, self._width))
            self._write_buckets(plain.directory, contents, None)
        save_array(folder / "centroids.npy", plain.centroids)
        save_array(folder / "statistics.npy", plain.statistics)
        save_array(folder / "centre.npy", self._frame.centre)
        used = np.flatnonzero(self._items)[-1] + 1
        columns = self._items, self._bucket_counts, self._largest_norms
        return list(map(RangeRecord, *(column[:used].tolist() for column in columns)))

    def _plain_arrays(self, arranged: SegmentArrays, levels: Array) -> SegmentArrays:
        counts = np.concatenate(self._sizes)
        sizes, directory = bucket_bytes(counts, None, self._width), np.empty(len(counts), DIRECTORY)
        directory["offset"] = np.cumsum(sizes) - sizes
        directory["count"], directory["first_row"] = counts, np.cumsum(counts) - counts
        return replace(
            arranged,
            values=self._sketches.read(),
            directory=directory,
            centroids=pack_centroids(levels),
            statistics=np.ascontiguousarray(np.concatenate(self._statistics).T),
            centre=self._frame.centre,
            scale=self.scale,
        )

    def _write_buckets(
        self, directory: Array, contents: Iterable[bytes], guests: Array | None
    ) -> None:
        folder, counts = self._new.folder, self._bucket_counts.tolist()
        keys = (
            struct.pack(">II", j, code) for j, count in enumerate(counts) for code in range(count)
        )
        values = (_LEAD + value if len(value) > _OWN_PAGES else value for value in contents)
        with closing(BucketWriter(folder / "buckets.lmdb")) as writer:
            writer.put(zip(keys, values, strict=True))
            offsets, sizes = np.concatenate(list(writer.seal())).T
        directory = directory.copy()
        directory["offset"] = (
            offsets + sizes - bucket_bytes(directory["count"], guests, self._width)
        )
        save_array(folder / "directory.npy", directory)
        if guests is not None:
            save_array(folder / "guests.npy", guests)
