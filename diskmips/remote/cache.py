"""The local copies of published indexes, which all of a user's processes share.

Each URL has an entry with a lock and three trees of the same shape: `index` holds whole, checked
files, `receipts` says what each was checked against, and `partial` holds downloads under way.
An entry has no manifest, so it can't be mistaken for an index that may be written to.
"""

from __future__ import annotations

import contextlib
import errno
import math
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

from diskmips.arguments import parse_size
from diskmips.errors import IndexLockedError, InputError, StorageError
from diskmips.progress import stage
from diskmips.remote.download import Download, fetched
from diskmips.remote.store import Store
from diskmips.storage import disk
from diskmips.storage.lock import writer_lock
from diskmips.storage.manifest import FileRecord

Files = list[tuple[Path, FileRecord]]

_INDEX, _RECEIPTS, _PARTIAL = "index", "receipts", "partial"
# Nothing else in the cache's folder is ever counted or removed.
_ENTRY_NAME = re.compile(r"index-[0-9a-f]{32}")


def cache_folder() -> Path:
    """DISKMIPS_CACHE, else the user's cache folder, else a private one among temporary files."""
    if given := os.environ.get("DISKMIPS_CACHE"):
        return _made(Path(os.path.abspath(os.path.expanduser(given))))
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "diskmips")
    with contextlib.suppress(StorageError):
        if usual.is_absolute() and os.access(_made(usual), os.W_OK):
            return usual
    # The user that runs a Spark executor often has no home.
    spare = _made(Path(tempfile.gettempdir(), f"diskmips-cache-{os.getuid()}"))
    if spare.lstat().st_uid != os.getuid():
        raise StorageError(f"{spare} is another user's. Set DISKMIPS_CACHE to a folder of yours.")
    return spare


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise disk.refusal(error, "create", folder, " Set DISKMIPS_CACHE to another.") from error
    return folder


class _Held(NamedTuple):
    last_used: int
    size: int
    entry: Path
    name: Path


class CacheEntry:
    def __init__(self, store: Store) -> None:
        self._store, self._cache = store, cache_folder()
        key = xxhash.xxh3_128_hexdigest(store.url.rstrip("/").encode("utf-8", "surrogatepass"))
        self._folder = self._cache / f"index-{key}"
        self.root = self._folder / _INDEX

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Whoever downloads or removes holds this. Others wait, and then find the files there."""
        return writer_lock(_made(self._folder), math.inf)

    def missing(self, files: Files) -> Files:
        """Those that have to be fetched. The others are marked as just used."""
        return [(name, record) for name, record in files if not self._use(name, record)]

    def _use(self, name: Path, record: FileRecord) -> bool:
        try:
            status = (self.root / name).stat()
            if (self._folder / _RECEIPTS / name).read_bytes() != _receipt(record, status):
                return False
            os.utime(self.root / name, ns=(time.time_ns(), status.st_mtime_ns))
        except OSError:
            return False
        return True

    def fetch(self, files: Files, progress: bool = False) -> None:
        """Make sure that all these files are here. The caller holds the lock."""
        missing = self.missing(files)
        if not missing:
            return
        for name, _ in missing:
            _remove(self._folder, name, (_RECEIPTS, _INDEX))
        self._make_room(files)
        downloads = [
            Download(name, record, self._place(_PARTIAL, name)) for name, record in missing
        ]
        total = sum(download.record.size - download.held for download in downloads)
        with stage(progress, "Fetching", total, "bytes") as advance:
            for download in fetched(self._store, downloads, advance):
                self._admit(download)
        for name, _ in missing:
            _remove(self._folder, name, (_PARTIAL,))
        # Again, for what other downloads were holding on to.
        self._make_room(files)

    def _place(self, tree: str, name: Path) -> Path:
        path = self._folder / tree / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _admit(self, download: Download) -> None:
        assert download.partial
        disk.write(download.partial, b"")
        disk.sync(download.partial)
        receipt = _receipt(download.record, download.partial.stat())
        disk.write(self._place(_RECEIPTS, download.name), receipt)
        disk.rename(download.partial, self._place(_INDEX, download.name))

    def forget(self, names: Iterable[Path]) -> None:
        """The caller holds the lock. Handles that have the files mapped are not disturbed."""
        for name in names:
            _remove(self._folder, name)

    def keep_only(self, files: Files) -> None:
        self.forget({held.name for held in _held_in(self._folder)} - {name for name, _ in files})

    def _make_room(self, files: Files) -> None:
        """Remove the files that were used longest ago, until these fit under the limit."""
        entries = [path for path in self._cache.iterdir() if _ENTRY_NAME.fullmatch(path.name)]
        wanted = {(self._folder, name) for name, _ in files}
        held = sorted(file for entry in entries for file in _held_in(entry))
        others = [file for file in held if (file.entry, file.name) not in wanted]
        needed = sum(record.size for _, record in files)
        room = shutil.disk_usage(self._cache).free + sum(file.size for file in held)
        limit = min(_size_limit() or room * 3 // 4, room)
        if needed > limit:
            error = StorageError(
                f"{self._store.url} needs {needed / 1e6:,.1f} MB, and the cache in {self._cache} "
                f"may hold {limit / 1e6:,.1f} MB. Raise DISKMIPS_CACHE_SIZE, or set "
                "DISKMIPS_CACHE to a folder on a larger disk."
            )
            error.errno = errno.ENOSPC
            raise error
        excess = needed + sum(file.size for file in others) - limit
        for file in others:
            if excess <= 0:
                break
            lock = contextlib.nullcontext() if file.entry == self._folder else _if_free(file.entry)
            # An entry that is being filled is passed over.
            with contextlib.suppress(IndexLockedError, OSError), lock:
                _remove(file.entry, file.name)
                excess -= file.size


def _if_free(entry: Path) -> contextlib.AbstractContextManager[None]:
    return writer_lock(entry, 0)


def _size_limit() -> int | None:
    text = os.environ.get("DISKMIPS_CACHE_SIZE")
    try:
        return parse_size(text) if text else None
    except InputError:
        raise InputError(
            f"DISKMIPS_CACHE_SIZE must be a size such as 20GB, of 64KiB or more, not {text!r}."
        ) from None


def _receipt(record: FileRecord, status: os.stat_result) -> bytes:
    """It stops matching if anything writes to the file."""
    return f"{record.size} {record.checksum} {status.st_size} {status.st_mtime_ns}\n".encode()


def _held_in(entry: Path) -> Iterator[_Held]:
    for tree in (entry / _INDEX, entry / _PARTIAL):
        for folder, _, names in os.walk(tree):
            for path in (Path(folder, name) for name in names):
                with contextlib.suppress(OSError):
                    status = path.lstat()
                    yield _Held(status.st_atime_ns, status.st_size, entry, path.relative_to(tree))


def _remove(entry: Path, name: Path, trees: Iterable[str] = (_RECEIPTS, _INDEX, _PARTIAL)) -> None:
    for tree in trees:
        disk.remove(entry / tree / name)
        with contextlib.suppress(OSError):
            (entry / tree / name).parent.rmdir()
