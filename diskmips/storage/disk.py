"""Every operation that changes the disk goes through here, so that tests can fail each in turn."""

from __future__ import annotations

import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from diskmips.errors import DiskMipsError, StorageError

# Short enough that Ctrl-C is seen between two calls.
_WRITE_BYTES = 16 << 20


def make_folder(path: Path) -> None:
    path.mkdir(exist_ok=True)


def write(path: Path, data: Any, offset: int | None = None) -> None:
    """Write a contiguous buffer at `offset`, or at the end. The file is created if need be."""
    whole = memoryview(data)
    view = whole.cast("B") if whole.nbytes else memoryview(b"")
    with naming(path):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            os.lseek(descriptor, offset or 0, os.SEEK_END if offset is None else os.SEEK_SET)
            while view:
                view = view[os.write(descriptor, view[:_WRITE_BYTES]) :]
        finally:
            os.close(descriptor)


def sync(path: Path) -> None:
    """Make a file's bytes, or a folder's names, durable."""
    with naming(path):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # fsync there leaves the data in the drive's cache. Some mounts offer nothing better.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL):
                raise
    os.fsync(descriptor)


def rename(source: Path, target: Path) -> None:
    os.replace(source, target)


def remove(path: Path) -> None:
    with naming(path):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A call on a descriptor does not say which file it failed on."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = str(path)
        raise


def refusal(error: OSError, action: str, path: Path, outcome: str = "") -> DiskMipsError:
    """The error to raise for the system's, with its errno kept."""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full" if full else error.strerror or str(error)
    remedy = " Free some space and try again." if full else ""
    refused = StorageError(f"Can't {action} {error.filename or path}: {cause}.{outcome}{remedy}")
    refused.errno = error.errno
    return refused


class Flusher:
    """Syncs a growing file in the background. The disk then works while the build computes, and
    the last sync, which Ctrl-C can't stop, has little left to do."""

    _STRIDE = 64 << 20

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsynced = 0
        self._running: Any = None

    def wrote(self, size: int) -> None:
        self._unsynced += size
        if self._unsynced < self._STRIDE:
            return
        from concurrent.futures import ThreadPoolExecutor

        self.wait()
        self._unsynced = 0
        pool = ThreadPoolExecutor(1)
        self._running = pool.submit(sync, self._path)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        """Raises if a sync failed: the system reports that once, and a later sync would pass."""
        if self._running:
            self._running.result()
