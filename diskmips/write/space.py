"""How much disk a write will need, so that one that can't fit is refused before it starts."""

from __future__ import annotations

import contextlib
import errno
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diskmips.errors import StorageError
from diskmips.items.batch import Batch
from diskmips.kernels.stored import row_bytes
from diskmips.schemes import make_scheme
from diskmips.storage.manifest import Manifest, SegmentRecord
from diskmips.storage.metadata_values import CELL, row_packer
from diskmips.write.least_memory import is_enough

_SAMPLED_ROWS = 256
# A value of any length has its end recorded, and an id that is stored has a key in the lookup.
_END_BYTES = _KEY_BYTES = 8
_ROW_ORDER_BYTES = 8


class Need(NamedTuple):
    items: int
    size: int
    has_memory: bool = True

    def fits(self, root: Path) -> bool:
        return self.has_memory and self.size <= shutil.disk_usage(root).free

    def check(self, root: Path) -> None:
        if self.items and self.size > shutil.disk_usage(root).free:
            error = StorageError(
                f"Writing {self.items:,} items needs about {self.size / 1e6:,.1f} MB, and "
                f"the disk of {root} has {shutil.disk_usage(root).free / 1e6:,.1f} MB free. "
                "Nothing was changed. Free some space and try again."
            )
            error.errno = errno.ENOSPC
            raise error


def to_insert(manifest: Manifest, count: int, first: Batch, memory: int) -> Need:
    """For `count` items whose ids and metadata are like those of the first batch."""
    each = item_bytes(manifest) + _id_bytes(first) + _metadata_bytes(first)
    return Need(count, int(count * each) + _spilled(manifest, count, memory))


def to_merge(manifest: Manifest, records: Iterable[SegmentRecord], memory: int) -> Need:
    sizes = [(record.live, live_bytes(record)) for record in records]
    count = sum(live for live, _ in sizes)
    size = sum(size for _, size in sizes) + _spilled(manifest, count, memory)
    return Need(count, size, is_enough(memory, manifest.dim, count))


def live_bytes(record: SegmentRecord) -> int:
    """The share of a segment's files that its live items take."""
    return sum(file.size for file in record.files) * record.live // record.count


def item_bytes(manifest: Manifest) -> int:
    """What an item takes without its id and its metadata."""
    return _vector_bytes(manifest) + _bucket_bytes(manifest) + _ROW_ORDER_BYTES


def _bucket_bytes(manifest: Manifest) -> int:
    return make_scheme(**manifest.scheme).bucket_bytes(manifest.dim)


def _vector_bytes(manifest: Manifest) -> int:
    return row_bytes(manifest.dtype, manifest.dim)


def _spilled(manifest: Manifest, count: int, memory: int) -> int:
    """First a part of the vectors waits on disk, and then the contents of the buckets."""
    return max(min(count * _vector_bytes(manifest), memory), count * _bucket_bytes(manifest))


def _id_bytes(batch: Batch) -> float:
    ids = batch.ids
    if isinstance(ids, list):
        sample = ids[:: len(ids) // _SAMPLED_ROWS + 1]
        text = sum(len(id_.encode("utf-8", "surrogatepass")) for id_ in sample)
        return text / len(sample) + _END_BYTES + _KEY_BYTES
    # Consecutive integers are not stored.
    return 0 if ids is None or np.all(np.diff(ids) == 1) else 8 + _KEY_BYTES


def _metadata_bytes(batch: Batch) -> float:
    if not batch.metadata or not any(batch.metadata):
        return 0
    sample = batch.metadata[:: len(batch.metadata) // _SAMPLED_ROWS + 1]
    pack, packed = row_packer(), 0
    for row in sample:
        # The writer refuses a row that can't be stored, and says which it is.
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            packed += len(pack(row))
    return packed / len(sample) + _END_BYTES + CELL.itemsize * len(set().union(*sample))
