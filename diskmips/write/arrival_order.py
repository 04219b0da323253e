"""Reads a segment's live items in their order of arrival, however large the segment is.

Vectors lie in bucket order. Fetching them by ordinal reads a page for each, which is slow once
they outgrow the memory. So they are read front to back and dealt into spilled runs of ordinals.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diskmips.items.arrays import groups_of
from diskmips.items.batch import Batch
from diskmips.kernels.stored import as_floats, dim_of
from diskmips.settings import Settings
from diskmips.storage.segment import Segment
from diskmips.storage.staging import TAG, WORKING_BYTES_A_ROW, Spill
from diskmips.storage.transaction import unique_name

# Every piece that is read adds to every run, so more runs than this would mean tiny writes.
_MOST_RUNS = 256


def items_by_arrival(segment: Segment, spill: Path, settings: Settings) -> Iterator[Batch]:
    """Each run's space is given back once it is read, so a merge needs no more room for this."""
    stored = segment.arrays.vectors
    if stored.nbytes <= settings.memory:
        yield from segment.live_items(settings.batch_bytes)
        return
    size = segment.batch_rows(settings.batch_bytes)
    for run in filter(len, _dealt(segment, spill, settings)):
        vectors, tags = run.consume()
        order = np.argsort(tags["ordinal"])
        for start in range(0, len(order), size):
            places = order[start : start + size]
            ordinals = tags["ordinal"][places].astype(np.int64)
            yield Batch(
                as_floats(vectors[places]).astype(np.float32, copy=False),
                segment.ids.take(ordinals),
                segment.metadata_at(ordinals) if segment.metadata else None,
                str(segment.folder),
                int(ordinals[0]),
            )


def _dealt(segment: Segment, spill: Path, settings: Settings) -> list[Spill]:
    stored = segment.arrays.vectors
    count, dim = len(stored), dim_of(stored)
    dtype = "int8" if stored.dtype.names else stored.dtype.name
    fitting = settings.memory // 2 // max(4 * dim, WORKING_BYTES_A_ROW)
    run_rows = max(fitting, count // _MOST_RUNS + 1)
    runs = [Spill(spill / unique_name(), dtype, dim) for _ in range(0, count, run_rows)]
    step = settings.batch_bytes // max(4 * dim, 64) + 1
    for start in range(0, count, step):
        rows = np.arange(start, min(start + step, count))
        rows = rows[~segment.deletions.contains(rows)]
        if len(rows):
            vectors, tags = segment.stored_at(rows), np.zeros(len(rows), TAG)
            tags["ordinal"] = ordinals = segment.ordinals_of(rows)
            for number, members in groups_of(ordinals // run_rows):
                runs[number].append(vectors[members], tags[members])
    return runs
