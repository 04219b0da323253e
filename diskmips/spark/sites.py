"""Where the tasks of a build put their segments: in a shared folder, or in an object store.

Each site has a permit, a file that exists only while the driver wants this build's segments.
"""

from __future__ import annotations

import contextlib
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from diskmips.errors import StorageError
from diskmips.remote.download import Download, fetched
from diskmips.remote.publishing import upload
from diskmips.remote.stores import store_at
from diskmips.remote.urls import Url
from diskmips.spark.executor import SHARING_ADVICE
from diskmips.storage import disk
from diskmips.storage.checksums import map_checked
from diskmips.storage.manifest import ARRAYS, SEGMENTS, Manifest
from diskmips.storage.snapshot import Snapshot
from diskmips.storage.transaction import SPILL, unique_name

_SECONDS_BETWEEN_CHECKS = 5.0


class Site(Protocol):
    """Made on the driver, and sent to the tasks."""

    def check_permit(self) -> None:
        """Stops an attempt that has outlived its build, and one that sees another place."""

    def revoke(self) -> None: ...

    def workspace(self, manifest: Manifest) -> contextlib.AbstractContextManager[Path]:
        """An index's folder that holds the files of this manifest, in which a task may write."""

    def deliver(self, snapshot: Snapshot) -> None:
        """Put the snapshot's segments where the driver can commit them."""


def _no_build(place: Path | Url, advice: str) -> StorageError:
    return StorageError(
        f"The executor on {socket.gethostname()} sees no build in progress at {place}. {advice}"
    )


class FolderSite:
    def __init__(self, root: Path) -> None:
        """The permit goes with the spill, when the driver's transaction ends."""
        self._root, self._permit = root, root / SPILL / f"permit-{unique_name()}"
        disk.write(self._permit, b"")

    def check_permit(self) -> None:
        if not self._permit.exists():
            raise _no_build(self._root, SHARING_ADVICE)

    def revoke(self) -> None:
        disk.remove(self._permit)

    def workspace(self, manifest: Manifest) -> contextlib.AbstractContextManager[Path]:
        return contextlib.nullcontext(self._root)

    def deliver(self, snapshot: Snapshot) -> None:
        pass


class StoreSite:
    def __init__(self, url: Url, empty: Snapshot) -> None:
        """Uploads what all the segments share."""
        self._url, self._permit = url, f"{SPILL}/permit-{unique_name()}"
        self._checked = -_SECONDS_BETWEEN_CHECKS
        store = store_at(url)
        shared = {
            str(name): map_checked(empty.root / name.parent, record)
            for name, record in empty.manifest.files()
        }
        upload(store, shared)
        store.write(self._permit, b"building\n")

    def check_permit(self) -> None:
        # Each look is a request, and a task asks for every batch.
        if time.monotonic() - self._checked >= _SECONDS_BETWEEN_CHECKS:
            self._look_for_permit()

    def _look_for_permit(self) -> None:
        if store_at(self._url).read_if_there(self._permit) is None:
            raise _no_build(self._url, "The driver and the executors must reach the same store.")
        self._checked = time.monotonic()

    def revoke(self) -> None:
        with contextlib.suppress(StorageError):  # A later publish removes it.
            store_at(self._url).remove(self._permit)

    @contextlib.contextmanager
    def workspace(self, manifest: Manifest) -> Iterator[Path]:
        # Spark's own scratch space is on the large disks, and is cleared after a killed task.
        scratch = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0]
        usable = scratch if os.path.isdir(scratch) else None
        with tempfile.TemporaryDirectory(prefix="diskmips-", dir=usable) as folder:
            root = Path(folder)
            for name in (ARRAYS, SEGMENTS, SPILL):
                disk.make_folder(root / name)
            downloads = [Download(name, record, root / name) for name, record in manifest.files()]
            list(fetched(store_at(self._url), downloads, lambda size: None))
            yield root

    def deliver(self, snapshot: Snapshot) -> None:
        self._look_for_permit()
        files = (file for segment in snapshot.segments for file in segment.files.values())
        upload(store_at(self._url), {str(x.path.relative_to(snapshot.root)): x for x in files})
