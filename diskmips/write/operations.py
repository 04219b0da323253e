"""Each of the writes that a user can ask for, as one transaction."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diskmips.errors import InputError
from diskmips.items.batch import Source
from diskmips.items.sampling import even_sample
from diskmips.kernels.interface import Array
from diskmips.query.engine import Coding
from diskmips.schemes.hashes import draw_projections
from diskmips.schemes.learned import draw_signs
from diskmips.schemes.options import HashScheme, Scheme
from diskmips.schemes.ranges import directions_of
from diskmips.storage.manifest import Manifest
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import transaction
from diskmips.write.calibration import MOST_QUERIES, calibrate
from diskmips.write.draft import Draft
from diskmips.write.merging import due_for_merging, is_compact
from diskmips.write.settings import Settings


@contextlib.contextmanager
def creating(
    root: Path,
    settings: Settings,
    *,
    dim: int,
    scheme: Scheme,
    metric: str,
    dtype: str,
    seed: int,
    overwrite: bool,
) -> Iterator[Draft]:
    """The draft of an empty index. An index that it replaces stays whole until the commit."""
    with transaction(root, settings.lock_timeout, create=True, overwrite=overwrite) as current:
        rng = np.random.default_rng(seed)
        if isinstance(scheme, HashScheme):
            transform = draw_projections(scheme, dim, rng)
        else:
            transform = draw_signs(dim, rng)
        record = current.save_array("transform", transform)
        manifest = Manifest(dim, metric, dtype, scheme.to_dict(), seed, record)
        yield Draft(current, Snapshot(root, manifest), settings)


@contextlib.contextmanager
def changing(snapshot: Snapshot, settings: Settings) -> Iterator[Draft]:
    """A draft of the latest state, which may be later than the handle's."""
    with transaction(snapshot.root, settings.lock_timeout) as current:
        yield Draft(current, Snapshot.latest(snapshot.root, snapshot), settings)


def add(draft: Draft, source: Source, *, replacing: bool = False) -> list[Segment]:
    """Returns the segments as first written, whether or not they were then merged."""
    written = draft.insert(source, replacing=replacing)
    due = due_for_merging(draft.snapshot.manifest.segments)
    # Merging can wait, and a small add should not fail for want of room for a large merge.
    if written and due and draft.can_merge(due):
        draft.merge(due)
    return written


def compact(draft: Draft) -> None:
    records = draft.snapshot.manifest.segments
    if not is_compact(records) or any(record.updates for record in records):
        draft.merge({record.name for record in records})


def keep_queries(draft: Draft, source: Source) -> None:
    """Store an even sample of real queries, on which segments are calibrated from now on."""
    manifest = draft.snapshot.manifest
    most = min(MOST_QUERIES, max(512, draft.settings.memory // (64 * manifest.dim)))

    def telling() -> Iterator[Array]:
        for batch in source.batches:
            manifest.check_dimension(batch.vectors.shape[1], batch.origin)
            # Every item ties for a zero query, so it says nothing about the probe.
            yield batch.vectors[batch.vectors.any(axis=1)]

    kept, _, _ = even_sample(telling(), manifest.dim, most, manifest.seed)
    if not len(kept):
        raise InputError("There are no queries to calibrate on, or all of them are zero.")
    draft.change(queries=draft.transaction.save_array("queries", directions_of(kept)))


def tune(draft: Draft, source: Source) -> None:
    keep_queries(draft, source)
    snapshot, settings = draft.snapshot, draft.settings
    coding = Coding(snapshot, settings.kernel)
    draft.change(
        [
            segment.updated(calibrate(segment, snapshot, coding, settings))
            for segment in snapshot.segments
        ]
    )
