"""Each of the writes that a user can ask for, as one transaction."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.arguments import whole_number
from diskmips.errors import InputError
from diskmips.items.arrays import Array, directions_of
from diskmips.items.batch import Source
from diskmips.items.sampling import even_sample
from diskmips.schemes import make_scheme
from diskmips.schemes.scheme import Coding, Scheme
from diskmips.settings import Settings
from diskmips.storage.manifest import DTYPES, FORMAT_VERSION, METRICS, Manifest
from diskmips.storage.segment import Segment
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import transaction
from diskmips.types import DtypeName, Metric
from diskmips.write.calibration import MOST_QUERIES, calibrate
from diskmips.write.draft import Draft
from diskmips.write.merging import due_for_merging, is_compact


def checked_choices(metric: Any, dtype: Any, scheme: Any, seed: Any) -> dict[str, Any]:
    """What is fixed for the life of an index, as `creating` takes it."""
    with contextlib.suppress(TypeError, ValueError):
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    for name, value, choices in (("metric", metric, METRICS), ("dtype", dtype, DTYPES)):
        if value not in choices:
            raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    seed = whole_number("seed", seed, least=0)
    if seed >= 1 << 64:
        raise InputError(f"seed must be below 2**64, not {seed}.")
    return {"metric": metric, "dtype": dtype, "scheme": make_scheme(scheme), "seed": seed}


@contextlib.contextmanager
def creating(
    root: Path,
    settings: Settings,
    *,
    dim: int,
    scheme: Scheme,
    metric: Metric,
    dtype: DtypeName,
    seed: int,
    overwrite: bool,
) -> Iterator[Draft]:
    """The draft of an empty index. An index that it replaces stays whole until the commit."""
    with transaction(root, settings.lock_timeout, create=True, overwrite=overwrite) as current:
        transform = scheme.draw_transform(dim, np.random.default_rng(seed))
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
    outdated = any(record.updates or record.written_in < FORMAT_VERSION for record in records)
    if outdated or not is_compact(records):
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
