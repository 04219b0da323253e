"""Writes a segment's LMDB file. Readers map the sealed file and go straight to recorded offsets."""

from __future__ import annotations

import errno
import itertools
import mmap
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import lmdb
import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage.arrays import MappedFile
from diskmips.storage.disk import Flusher

# A write transaction keeps its dirty pages on the heap.
_TRANSACTION_BYTES = 4 << 20
_ENTRY_OVERHEAD = 256
_ANCHOR = b"anchor"
_MISPLACED = "the file does not hold the values that LMDB reports"


def table_name(table: int) -> bytes:
    return b"buckets-%d" % table if table else b"buckets"


@contextmanager
def _as_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except lmdb.Error as error:
        code = getattr(error, "code", 0)
        code = code if code > 0 else errno.EIO
        # LMDB reports a write that a full disk cut short as an I/O error.
        if code == errno.EIO and shutil.disk_usage(path.parent).free < 1 << 20:
            code = errno.ENOSPC
        raise OSError(code, str(error), str(path)) from error


def _address(buffer: Any) -> int:
    return np.frombuffer(buffer, np.uint8).ctypes.data


def _occurrences(file: mmap.mmap, text: bytes) -> Iterator[int]:
    offset = -1
    while (offset := file.find(text, offset + 1)) >= 0:
        yield offset


def _holds(file: mmap.mmap, offsets: Array, values: list[memoryview]) -> bool:
    return all(
        offset >= 0 and file[offset : offset + len(value)] == bytes(value)
        for offset, value in zip(offsets.tolist(), values, strict=True)
    )


class BucketWriter:
    """Takes each table's entries in key order. Use it with `closing`."""

    def __init__(self, path: Path, tables: int = 1) -> None:
        self._path, self._tables = path, tables
        self._flusher = Flusher(path)
        self._anchor = os.urandom(16)
        with _as_os_errors(path):
            self._environment = self._open(map_size=16 << 20, sync=False, mode=0o666)
            try:
                self._databases = [self._environment.open_db(table_name(t)) for t in range(tables)]
                anchors = self._environment.open_db(_ANCHOR)
                with self._environment.begin(anchors, write=True) as write:
                    write.put(_ANCHOR, self._anchor)
            except BaseException:
                self.close()
                raise

    def _open(self, **options: Any) -> Any:
        # Naming the engine keeps an environment variable from switching the file format.
        return lmdb.open(
            os.fsencode(self._path),
            subdir=False,
            lock=False,
            max_dbs=self._tables + 1,
            lib_version=0,
            **options,
        )

    def put(self, entries: Iterable[tuple[bytes, Any]], table: int = 0) -> None:
        pending, size = [], 0
        for entry in entries:
            pending.append(entry)
            size += len(entry[1]) + _ENTRY_OVERHEAD
            if size >= _TRANSACTION_BYTES:
                self._commit(pending, size, table)
                pending, size = [], 0
        if pending:
            self._commit(pending, size, table)

    def _commit(self, entries: list[tuple[bytes, Any]], size: int, table: int) -> None:
        with _as_os_errors(self._path):
            needed = self._path.stat().st_size + 4 * size + 64 * len(entries) + (8 << 20)
            if needed > self._environment.info()["map_size"]:
                self._environment.set_mapsize(2 * needed >> 20 << 20)
            with self._environment.begin(self._databases[table], write=True) as write:
                given, added = write.cursor().putmulti(entries, append=True)
        # Appending drops a key that is out of order without a word.
        if added != given:
            raise AssertionError("bucket keys must ascend")
        self._flusher.wrote(size)

    def seal(self) -> Iterator[Array]:
        """End the writing; yield (n, 2) arrays of each value's offset and size, in key order."""
        self._environment.close()
        self._flusher.wait()
        file = MappedFile(self._path).map
        with _as_os_errors(self._path), closing(self._open(readonly=True)) as environment:
            names = [_ANCHOR, *map(table_name, range(self._tables))]
            anchors, *tables = (environment.open_db(name, create=False) for name in names)
            with environment.begin(buffers=True) as read:
                # LMDB gives addresses, and a value whose offset is known turns them into offsets.
                # Freed pages may hold stale copies of that value, so each copy is only a candidate.
                anchor = _address(read.get(_ANCHOR, db=anchors))
                bases = [anchor - offset for offset in _occurrences(file, self._anchor)]
                for table in tables:
                    values = read.cursor(table).iternext(keys=False)
                    while piece := list(itertools.islice(values, 1 << 12)):
                        places = np.array([(_address(x), len(x)) for x in piece], np.int64)
                        bases = [b for b in bases if _holds(file, places[:, 0] - b, piece)]
                        if not bases:
                            raise OSError(errno.EIO, _MISPLACED, str(self._path))
                        places[:, 0] -= bases[0]
                        yield places

    def close(self) -> None:
        self._environment.close()
