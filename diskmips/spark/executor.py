"""What a task has on its executor: its cores, and the segments that earlier tasks left open."""

from __future__ import annotations

import errno
import functools
import gc
import socket
from dataclasses import dataclass
from pathlib import Path

from pyspark import TaskContext

from diskmips.errors import DamagedIndexError, IndexNotFoundError, StorageError
from diskmips.kernels import select_kernel
from diskmips.query.searcher import Searcher
from diskmips.remote.published import Published, decoded
from diskmips.remote.urls import Url
from diskmips.storage.manifest import Manifest, read_manifest
from diskmips.storage.snapshot import Snapshot

SHARING_ADVICE = (
    "The driver and every executor must see one shared file system under that path, "
    "such as an NFS mount. Otherwise give a URL, such as s3://bucket/items.dmips."
)
_LIMIT = "spark.executor.pyspark.memory"


def beyond_address_limit(size: int, limit: int, advice: str) -> StorageError:
    """For the driver, which can tell this before any task starts."""
    return StorageError(
        f"A task would map {size / 2**20:,.0f} MiB of the index, and {_LIMIT} gives each Python "
        f"worker {limit / 2**20:,.0f} MiB of address space, which mapped files count towards. "
        f"{advice}"
    )


def is_out_of_address_space(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


def out_of_address_space(advice: str) -> StorageError:
    return StorageError(
        f"The Python worker on {socket.gethostname()} ran out of memory. If {_LIMIT} is set, "
        f"mapped files count towards it, beside a gigabyte that Arrow reserves unless "
        f"spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL is 'system'. {advice}"
    )


def task_cores() -> int:
    """`spark.task.cpus`. Spark itself holds BLAS to the same, through OMP_NUM_THREADS."""
    context = TaskContext.get()
    assert context is not None
    return context.cpus()


@dataclass(frozen=True)
class Share:
    """Some or all of the segments of one snapshot, as the driver sends them."""

    place: Path | Url
    manifest: bytes


def searcher_of(share: Share) -> Searcher:
    try:
        return opened(share)
    except (OSError, MemoryError) as error:
        if not is_out_of_address_space(error):
            raise
    # What earlier tasks left open may be in the way.
    opened.cache_clear()
    gc.collect()
    return opened(share)


# Few are kept, because a map holds on to the disk space of a file that has been removed.
@functools.lru_cache(maxsize=4)
def opened(share: Share) -> Searcher:
    place = share.place
    manifest = decoded(share.manifest, place)
    try:
        if isinstance(place, Url):
            snapshot = Published(place).with_files(manifest, lambda root: Snapshot(root, manifest))
        else:
            snapshot = Snapshot(place, manifest)
    except DamagedIndexError:
        _check_still_named(place, manifest)
        raise
    return Searcher(snapshot, select_kernel())


def _check_still_named(place: Path | Url, manifest: Manifest) -> None:
    """A missing file is damage only if the index still names it."""
    try:
        latest = Published(place).manifest() if isinstance(place, Url) else read_manifest(place)
    except IndexNotFoundError:
        advice = "It must reach the driver's store." if isinstance(place, Url) else SHARING_ADVICE
        raise IndexNotFoundError(
            f"The executor on {socket.gethostname()} sees no index at {place}. {advice}"
        ) from None
    if not set(manifest.files()) <= set(latest.files()):
        raise StorageError(
            f"{place} has changed since diskmips.spark.search was called, and files of the state "
            "that it searches are gone. Call it again, and hold writes until its result is saved."
        ) from None
