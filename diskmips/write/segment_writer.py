"""Turns batches into one sealed segment: stage, check the ids, lay out, seal, calibrate."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from diskmips.items.batch import Batch
from diskmips.progress import stage
from diskmips.schemes.scheme import Coding, NewSegment
from diskmips.settings import Settings
from diskmips.storage import disk
from diskmips.storage.arrays import MappedFile
from diskmips.storage.checksums import seal_file
from diskmips.storage.ids import IdColumn
from diskmips.storage.manifest import SEGMENTS, SegmentRecord
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.staging import Staged
from diskmips.storage.transaction import SPILL, unique_name
from diskmips.write.calibration import calibrate
from diskmips.write.id_lookup import write_lookup
from diskmips.write.layout import lay_out
from diskmips.write.least_memory import check_memory

# A segment ends with the batch that reaches this, well before its 31-bit rows run out.
SEGMENT_ITEMS = 1 << 30


def write_segments(
    snapshot: Snapshot,
    batches: Iterator[Batch],
    settings: Settings,
    expected: int | None = None,
    check_ids: Callable[[IdColumn], None] | None = None,
) -> Iterator[Segment]:
    """Write batches that have ids, as segments that no manifest names yet.

    `snapshot` gives the index's settings and its other segments. `check_ids` sees a segment's ids
    before the long part of its work. The caller's transaction removes what a failure leaves.
    """
    for first in batches:
        yield _write_segment(
            snapshot, itertools.chain([first], batches), settings, expected, check_ids
        )


def _write_segment(
    snapshot: Snapshot,
    batches: Iterator[Batch],
    settings: Settings,
    expected: int | None,
    check_ids: Callable[[IdColumn], None] | None,
) -> Segment:
    manifest, name = snapshot.manifest, unique_name()
    folder, spill = snapshot.root / SEGMENTS / name, snapshot.root / SPILL / name
    disk.make_folder(folder)
    disk.make_folder(spill)
    rng = np.random.default_rng([manifest.seed, len(manifest.segments)])

    staged = Staged(folder, spill, manifest, settings, rng)
    with stage(settings.progress, "Reading", expected) as advance:
        for batch in batches:
            check_memory(settings.memory, manifest.dim, staged.count + len(batch.vectors), expected)
            staged.append(batch)
            advance(len(batch.vectors))
            if staged.count >= SEGMENT_ITEMS:
                break
    staged.ids.finish()
    record = SegmentRecord(
        name, staged.count, staged.ids.first_id, columns=staged.metadata.finish(staged.count)
    )
    ids = IdColumn(
        lambda file: MappedFile(folder / file), manifest.id_type, record.count, record.first_id
    )
    write_lookup(folder, spill, ids, settings)
    if check_ids:
        check_ids(ids)

    coding = Coding(snapshot, settings.kernel)
    new = NewSegment(folder, staged, snapshot.real_queries, settings, rng)
    layout = coding.scheme.layout(coding.transform, new)
    record = replace(record, ranges=lay_out(folder, staged, layout, settings), scale=layout.scale)
    del staged, new, layout
    disk.remove(spill)

    paths = sorted(folder.iterdir())
    with stage(
        settings.progress, "Sealing", sum(p.stat().st_size for p in paths), "bytes"
    ) as advance:
        record = replace(record, files=[seal_file(path, advance) for path in paths])
    disk.sync(folder)
    disk.sync(folder.parent)
    segment = Segment(snapshot.root, manifest, record)
    return segment.updated(calibrate(segment, snapshot, coding, settings))
