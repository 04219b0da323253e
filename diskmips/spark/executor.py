"""What a task has on its executor: its cores, and the segments that earlier tasks left open."""

from __future__ import annotations

import functools
import socket
from dataclasses import dataclass, field
from pathlib import Path

from pyspark import TaskContext

from diskmips.errors import DamagedIndexError, IndexNotFoundError, StorageError
from diskmips.kernels import select_kernel
from diskmips.query.searcher import Searcher
from diskmips.storage.manifest import Manifest, decode_manifest, read_manifest_bytes
from diskmips.storage.snapshot import Snapshot

SHARING_ADVICE = (
    "The driver and every executor must see one shared file system under that path, "
    "such as an NFS mount."
)


def task_cores() -> int:
    """`spark.task.cpus`. Spark itself holds BLAS to the same, through OMP_NUM_THREADS."""
    context = TaskContext.get()
    assert context is not None
    return context.cpus()


@dataclass(frozen=True)
class Share:
    """Some or all of the segments of one snapshot, as the driver sends them."""

    root: Path
    manifest: bytes
    columns: dict[str, list[str]] = field(hash=False)
    """Those of the whole snapshot: a condition may name one that these segments lack."""


class _ShareSnapshot(Snapshot):
    def __init__(self, share: Share, manifest: Manifest) -> None:
        super().__init__(share.root, manifest)
        self._columns = share.columns

    @property
    def columns(self) -> dict[str, list[str]]:
        return self._columns


# Few are kept, because a map holds on to the disk space of a file that has been removed.
@functools.lru_cache(maxsize=4)
def searcher_of(share: Share) -> Searcher:
    manifest = decode_manifest(share.manifest, share.root)
    try:
        return Searcher(_ShareSnapshot(share, manifest), select_kernel())
    except DamagedIndexError:
        _check_still_named(share.root, manifest)
        raise


def _check_still_named(root: Path, manifest: Manifest) -> None:
    """A missing file is damage only if the index on disk still names it."""
    try:
        latest = decode_manifest(read_manifest_bytes(root), root)
    except IndexNotFoundError:
        raise IndexNotFoundError(
            f"The executor on {socket.gethostname()} sees no index at {root}. {SHARING_ADVICE}"
        ) from None
    if not set(manifest.files()) <= set(latest.files()):
        raise StorageError(
            f"{root} has changed since diskmips.spark.search was called, and files of the state "
            "that it searches are gone. Call it again, and hold writes until its result is saved."
        ) from None
