"""Puts staged rows into (range, code) order without holding them in memory.

A scheme divides the rows into cells, which are already in order among themselves. Runs of cells
are spilled as parts of about the memory budget, and each cell is then ordered on its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diskmips.items.arrays import Array, groups_of
from diskmips.kernels.interface import BOUND_ROWS, SegmentArrays
from diskmips.kernels.stored import row_layout
from diskmips.progress import stage
from diskmips.schemes.scheme import Layout
from diskmips.settings import Settings
from diskmips.storage.arrays import ArrayWriter, save_array
from diskmips.storage.manifest import RangeRecord
from diskmips.storage.sorting import sorted_stream
from diskmips.storage.staging import Rows, Spill, Staged


def lay_out(folder: Path, staged: Staged, layout: Layout, settings: Settings) -> list[RangeRecord]:
    vectors = ArrayWriter(folder / "vectors.npy", *row_layout(staged.dtype, staged.dim))
    ordinals = ArrayWriter(folder / "ordinals.npy", "<u4")
    bounds = np.zeros(-(-staged.count // BOUND_ROWS))
    parts = _in_parts(staged, layout, settings)
    with stage(settings.progress, "Bucketing", staged.count) as advance:
        for rows, cells in parts:
            for cell, members in groups_of(cells):
                order = layout.arrange(cell, rows, members)
                for start in range(0, len(order), staged.piece_rows):
                    piece = order[start : start + staged.piece_rows]
                    tags = rows.tags[piece]
                    blocks = np.arange(vectors.count, vectors.count + len(piece)) // BOUND_ROWS
                    np.maximum.at(bounds, blocks, tags["norm"].copy())
                    vectors.append(rows.vectors.take(piece, axis=0))
                    ordinals.append(tags["ordinal"])
                    advance(len(piece))
    vectors.finish()
    ordinals.finish()
    del rows, cells, parts  # The last part's disk space comes back with its map.
    bounds = np.maximum.accumulate(bounds[::-1])[::-1].copy()
    save_array(folder / "norm_bounds.npy", bounds)
    inverse = _write_inverse(folder / "rows.npy", ordinals.read(), staged, settings)
    return layout.finish(SegmentArrays(vectors.read(), ordinals.read(), bounds), inverse)


def _pieces(rows: Rows, size: int) -> Iterator[Rows]:
    for start in range(0, len(rows.tags), size):
        yield Rows(*(array[start : start + size] for array in rows))


def _in_parts(staged: Staged, layout: Layout, settings: Settings) -> Iterator[tuple[Rows, Array]]:
    """Rows with their cells, such that every cell lies in one part and parts ascend."""
    if len(staged.chunks) == 1:
        rows = staged.chunks[0].consume()
        cells = [layout.cells_of(piece) for piece in _pieces(rows, staged.piece_rows)]
        return iter([(rows, np.concatenate(cells))])

    # Parts are kept small, as the index and the part in hand are on disk together.
    part_rows = min(staged.part_rows // 2, max(staged.count // 16, 1))
    starts = np.cumsum(layout.cell_sizes) - layout.cell_sizes
    part_of_cell = (starts // part_rows).astype(np.int64)
    parts = [
        Spill(staged.spill / f"part-{number}", staged.dtype, staged.dim)
        for number in range(part_of_cell[-1] + 1)
    ]
    chunks = (_pieces(chunk.consume(), staged.piece_rows) for chunk in staged.chunks)
    with stage(settings.progress, "Sorting", staged.count) as advance:
        for piece in itertools.chain.from_iterable(chunks):
            tags = piece.tags.copy()
            tags["cell"] = layout.cells_of(piece)
            for number, members in groups_of(part_of_cell[tags["cell"]]):
                parts[number].append(piece.vectors.take(members, axis=0), tags[members])
            advance(len(tags))
    return ((rows, rows.tags["cell"]) for rows in (part.consume() for part in parts if len(part)))


def _write_inverse(path: Path, ordinals: Array, staged: Staged, settings: Settings) -> Array:
    def keys() -> Iterator[Array]:
        for start in range(0, len(ordinals), staged.piece_rows):
            piece = ordinals[start : start + staged.piece_rows].astype(np.uint64)
            yield piece << 32 | np.arange(start, start + len(piece), dtype=np.uint64)

    rows = ArrayWriter(path, "<u4")
    for piece in sorted_stream(keys(), staged.spill, settings.memory):
        rows.append(piece.astype(np.uint32))
    rows.finish()
    return rows.read()
