"""Where a handle finds its index, and whether it may write there."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Protocol

from diskmips.errors import StorageError
from diskmips.storage.lock import LOCK
from diskmips.storage.snapshot import Snapshot


class Home(Protocol):
    """A folder, or a URL. It can be pickled."""

    def place(self, snapshot: Snapshot) -> Path | str:
        """What to call the index in messages."""

    def latest(self, previous: Snapshot | None = None) -> Snapshot:
        """The last commit, reusing the maps of `previous`."""

    def reopened(self, place: str) -> Snapshot:
        """The last commit of the index that a pickled handle had at `place`."""

    def verify(self, snapshot: Snapshot, progress: bool) -> None: ...

    def before_write(self) -> None:
        """Raises if no write is possible."""

    def check_same(self, read: Snapshot, found: Snapshot) -> None:
        """Raises if a write has found another index than the one that its handle read."""


class Folder:
    """A path whose links are followed anew by each `latest`, and by nothing else."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(os.path.expanduser(os.fsdecode(path))).absolute()
        self._seen = _identity(self._path)

    def place(self, snapshot: Snapshot) -> Path:
        return snapshot.root

    def latest(self, previous: Snapshot | None = None) -> Snapshot:
        return self._read(Path(os.path.realpath(self._path)), previous)

    def reopened(self, place: str) -> Snapshot:
        return self._read(Path(place), None)

    def _read(self, root: Path, previous: Snapshot | None) -> Snapshot:
        identity = _identity(root)
        snapshot = Snapshot.latest(root, previous if previous and previous.root == root else None)
        self._seen = identity
        return snapshot

    def verify(self, snapshot: Snapshot, progress: bool) -> None:
        Snapshot.latest(snapshot.root).verify(progress)

    def before_write(self) -> None:
        pass

    def check_same(self, read: Snapshot, found: Snapshot) -> None:
        # Each build names its transform anew. An overwrite is a commit like any other, and is told
        # from a folder that was swapped for another by the lock's file, which it keeps.
        rebuilt = found.manifest.transform != read.manifest.transform
        if rebuilt and _identity(found.root) != self._seen:
            raise StorageError(
                f"Another index has taken the place of {found.root} since this handle read it. "
                "Nothing was changed. Call refresh() first if the write is meant for the new one."
            )
        self._seen = _identity(found.root)


def _identity(root: Path) -> tuple[int, int] | None:
    """A removed file's number is soon used again, but the lock's time is that of its making."""
    try:
        status = (root / LOCK).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
