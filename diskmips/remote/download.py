"""Fetches an index's files in ranges, several at a time, and checks each against its record."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import xxhash

from diskmips.errors import DamagedIndexError, StorageError
from diskmips.progress import Advance
from diskmips.remote.store import Store
from diskmips.storage import disk
from diskmips.storage.manifest import FileRecord

RANGE_BYTES = 8 << 20
REQUESTS_AT_ONCE = 8


class Download:
    """One object. Its bytes are appended to `partial`, or only checked if that is None.

    What `partial` already holds is taken as the start of the object, so a download resumes.
    """

    def __init__(self, name: Path, record: FileRecord, partial: Path | None = None) -> None:
        self.name, self.record, self.partial = name, record, partial
        self.held, self._digest = 0, xxhash.xxh3_64()
        if partial and partial.exists():
            with partial.open("rb") as file:
                while piece := file.read(RANGE_BYTES):
                    self._digest.update(piece)
                self.held = file.tell()
        self.resumed = self.held > 0

    def discard(self) -> None:
        self.held, self._digest, self.resumed = 0, xxhash.xxh3_64(), False
        if self.partial:
            disk.remove(self.partial)

    def append(self, piece: bytes) -> None:
        if self.partial:
            disk.write(self.partial, piece, self.held)
        self._digest.update(piece)
        self.held += len(piece)

    @property
    def complete(self) -> bool:
        return self.held >= self.record.size

    @property
    def intact(self) -> bool:
        return (self.held, self._digest.intdigest()) == (self.record.size, self.record.checksum)


def fetched(store: Store, downloads: list[Download], advance: Advance) -> Iterator[Download]:
    """Yields each download once it is whole and matches its checksum."""
    with contextlib.closing(_pieces(store, downloads)) as pieces:
        for download in downloads:
            while not download.complete:
                owner, piece = next(pieces)
                if owner is download:
                    _take(store, download, piece, advance)
            if download.intact:
                yield download
                continue
            resumed = download.resumed
            download.discard()
            if not resumed:
                raise damaged_object(store, download.name, "does not match its checksum")
            # The fault may lie in what an earlier attempt left.
            yield from fetched(store, [download], advance)


def damaged_object(store: Store, name: Path, symptom: str) -> DamagedIndexError:
    return DamagedIndexError(
        f"The published index is damaged: {store.url / str(name)} {symptom}. "
        "Remove that object if it is there, and publish the index again."
    )


def _take(store: Store, download: Download, request: Future[bytes], advance: Advance) -> None:
    size = download.record.size
    try:
        piece = request.result()
    except FileNotFoundError:
        raise damaged_object(store, download.name, "is missing") from None
    except StorageError:
        # A range that starts beyond an object's end is an error like any other.
        _check_size(store, download)
        raise
    if len(piece) != min(RANGE_BYTES, size - download.held):
        if len(piece) != size:
            _check_size(store, download)
            raise StorageError(f"{store.url / str(download.name)} was cut off. Try again.")
        download.discard()  # A plain web server ignores the range, and sends everything.
    download.append(piece)
    advance(len(piece))


def _check_size(store: Store, download: Download) -> None:
    try:
        size = store.size(str(download.name))
    except OSError:
        return
    if size not in (None, download.record.size):
        download.discard()
        symptom = f"has {size:,} bytes where {download.record.size:,} were written"
        raise damaged_object(store, download.name, symptom) from None


def _pieces(
    store: Store, downloads: list[Download]
) -> Generator[tuple[Download, Future[bytes]], None, None]:
    def requests(pool: ThreadPoolExecutor) -> Iterator[tuple[Download, Future[bytes]]]:
        for download in downloads:
            size = download.record.size
            for start in range(download.held, size, RANGE_BYTES):
                # The last range asks for one byte more, which shows an object that is too long.
                end = start + RANGE_BYTES if start + RANGE_BYTES < size else size + 1
                if not download.complete:
                    yield download, pool.submit(store.read, str(download.name), start, end)

    with request_pool() as pool:
        waiting = requests(pool)
        under_way = deque(itertools.islice(waiting, REQUESTS_AT_ONCE))
        while under_way:
            yield under_way.popleft()
            under_way.extend(itertools.islice(waiting, 1))


@contextlib.contextmanager
def request_pool() -> Iterator[ThreadPoolExecutor]:
    """After an error or Ctrl-C, requests that have not begun are dropped."""
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
