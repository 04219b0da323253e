"""Runs a step in a fresh process and watches its memory and disk. Linux only: it reads /proc."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MEMORY_POLL_SECONDS = 0.01
DISK_POLL_SECONDS = 0.1


@dataclass
class Outcome:
    value: Any = None
    peak_anonymous_bytes: int = 0
    peak_disk_bytes: int = 0


def in_fresh_process(
    step: Callable[..., Any], *arguments: Any, folder: Path | None = None
) -> Outcome:
    """Calls `step`, sampling the process's `RssAnon` and the disk that `folder` takes."""
    outcome, next_disk_poll = Outcome(), 0.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process = Path("/proc", str(pool.submit(os.getpid).result()))
        future, done = pool.submit(step, *arguments), False
        while not done:
            done = bool(wait([future], MEMORY_POLL_SECONDS).done)
            with contextlib.suppress(OSError):  # If the child died, its future says so.
                anonymous = 1024 * _field(process / "status", "RssAnon")
                outcome.peak_anonymous_bytes = max(outcome.peak_anonymous_bytes, anonymous)
                if folder and (done or time.monotonic() > next_disk_poll):
                    disk = disk_bytes(folder) + _unlinked_bytes(process)
                    outcome.peak_disk_bytes = max(outcome.peak_disk_bytes, disk)
                    next_disk_poll = time.monotonic() + DISK_POLL_SECONDS
        outcome.value = future.result()
    return outcome


def disk_bytes(folder: Path) -> int:
    """Blocks in use under `folder`, which may be changing."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += 512 * Path(parent, name).stat().st_blocks
    return total


def evict(folder: Path) -> None:
    """Drops the files under `folder` from the page cache, except pages that a process maps."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def bytes_read() -> int:
    """What this process has made the disk read so far."""
    return _field(Path("/proc/self/io"), "read_bytes")


def _unlinked_bytes(process: Path) -> int:
    """Temporary files take disk though no folder lists them."""
    sizes = {}
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            status = descriptor.stat()
            if status.st_nlink == 0:
                sizes[status.st_ino] = 512 * status.st_blocks
    return sum(sizes.values())


def _field(path: Path, name: str) -> int:
    lines = (line.split() for line in path.read_text().splitlines())
    return next((int(words[1]) for words in lines if words[0] == f"{name}:"), 0)
