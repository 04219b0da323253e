"""The writer's lock: flock on a file, which the system lets go of however its holder ends."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from diskmips.errors import IndexLockedError
from diskmips.storage import disk

LOCK = "writer.lock"
_POLL_SECONDS = 0.005
_descriptors: set[int] = set()


def _forget_in_child() -> None:
    """A forked worker that outlived a killed writer would otherwise keep the index locked."""
    while _descriptors:
        os.close(_descriptors.pop())


os.register_at_fork(after_in_child=_forget_in_child)


@contextlib.contextmanager
def writer_lock(root: Path, timeout: float) -> Iterator[None]:
    """The holder may remove the lock's file, as the last thing that it does."""
    path, deadline = root / LOCK, time.monotonic() + timeout
    while True:
        with _opened(path) as descriptor:
            if _taken(path, descriptor):
                yield
                return
        if time.monotonic() >= deadline:
            raise IndexLockedError(
                f"Another writer has held {root} for over {timeout:g} s. Try again when it has "
                "finished, or wait longer with --lock-timeout (lock_timeout=)."
            )
        time.sleep(_POLL_SECONDS)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[int]:
    owner, descriptor = os.getpid(), os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _descriptors.add(descriptor)
        yield descriptor
    finally:
        if os.getpid() == owner:
            # Closing is not enough while a child, forked a moment ago, still has its copy.
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            _descriptors.discard(descriptor)
            os.close(descriptor)


def _taken(path: Path, descriptor: int) -> bool:
    try:
        with disk.naming(path):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The lock of a file that its last holder removed would keep nobody out.
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
