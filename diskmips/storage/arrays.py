"""`.npy` files that are written as a stream and read through a map."""

from __future__ import annotations

import contextlib
import math
import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.errors import DamagedIndexError
from diskmips.items.arrays import Array
from diskmips.storage import disk
from diskmips.storage.mapping import map_read_only

# Fixed, so that it can be filled in last, and so that a reader has no text to parse.
HEADER_BYTES = 256


def damaged(path: Path, symptom: str) -> DamagedIndexError:
    return DamagedIndexError(
        f"The index is damaged: {path} {symptom}. Restore it from a copy, or build it again."
    )


def _header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    fields = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    text = repr(fields).encode().ljust(HEADER_BYTES - 11) + b"\n"
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text


class ArrayWriter:
    """Appends rows. The file is a valid `.npy` once `finish` has been called."""

    def __init__(
        self, path: Path, dtype: Any, row_shape: tuple[int, ...] = (), *, lasting: bool = True
    ) -> None:
        self.path, self.count = path, 0
        self._dtype, self._row_shape = np.dtype(dtype), row_shape
        self._flusher = disk.Flusher(path) if lasting else None

    def append(self, rows: Any) -> None:
        rows = np.ascontiguousarray(rows, self._dtype)
        offset = HEADER_BYTES + self.count * self._dtype.itemsize * math.prod(self._row_shape)
        disk.write(self.path, rows.reshape(-1).view(np.uint8), offset)
        self.count += len(rows)
        if self._flusher:
            self._flusher.wrote(rows.nbytes)

    def finish(self, shape: tuple[int, ...] | None = None) -> None:
        disk.write(self.path, _header(self._dtype, shape or (self.count, *self._row_shape)), 0)
        if self._flusher:
            self._flusher.wait()

    def read(self) -> Array:
        """The rows so far, mapped."""
        if not self.count:
            return np.empty((0, *self._row_shape), self._dtype)
        return MappedFile(self.path).array(self._dtype, (self.count, *self._row_shape))


def save_array(path: Path, array: Array) -> None:
    writer = ArrayWriter(path, array.dtype, array.shape[1:])
    writer.append(array)
    writer.finish()


class MappedFile:
    """A read-only map. It lasts as long as any array of it, even if the file is removed.

    It holds no descriptor. A file of at most `copied_up_to` bytes is read instead, so that what
    was checked can't change afterwards.
    """

    def __init__(self, path: Path, *, scattered: bool = False, copied_up_to: int = 0) -> None:
        self.path = path
        with disk.naming(path), open(path, "rb", buffering=0) as file:
            self._status = os.fstat(file.fileno())
            size = self._status.st_size
            if not size:
                raise damaged(path, "is empty")
            self.copied = size <= copied_up_to
            if self.copied:
                # Unlike bytes, this is aligned as the kernels expect a map to be.
                self.map = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
                self.map.write(file.read(size))
            else:
                self.map = map_read_only(file.fileno(), size)
        self.view = memoryview(self.map).toreadonly()
        if scattered and not self.copied:
            # Otherwise each touched row pulls in a whole read-ahead window.
            self.map.madvise(mmap.MADV_RANDOM)

    def size_on_disk(self) -> int:
        """The file's size now, or as it was mapped if its name has gone or means another file."""
        with contextlib.suppress(OSError):
            if os.path.samestat(status := self.path.stat(), self._status):
                return status.st_size
        return len(self.map)

    def array(self, dtype: Any, shape: tuple[int, ...]) -> Array:
        """The file's contents, which must have that shape. A leading -1 takes any length."""
        dtype, size = np.dtype(dtype), len(self.map) - HEADER_BYTES
        if shape[0] == -1:
            shape = (max(size, 0) // (dtype.itemsize * math.prod(shape[1:])), *shape[1:])
        if size < 0 or size != dtype.itemsize * math.prod(shape):
            raise damaged(self.path, f"does not have the size of a {shape} array")
        return np.frombuffer(self.view, dtype, offset=HEADER_BYTES).reshape(shape)

    def advise(self, start: int, size: int) -> None:
        """Start reading those bytes of the file."""
        # Linux cuts a request down to the device's read-ahead, which is 128 KiB by default.
        stride, end = 128 << 10, min(start + size, len(self.map))
        for offset in range(start - start % mmap.PAGESIZE, end, stride):
            self.map.madvise(mmap.MADV_WILLNEED, offset, min(stride, end - offset))

    def advise_rows(self, rows: Array, row_bytes: int) -> None:
        """Start reading those rows of the array, with one request for each close group."""
        if len(rows) < 2 or self.copied:
            return
        starts = HEADER_BYTES + np.sort(rows).astype(np.int64) * row_bytes
        gaps = np.flatnonzero(np.diff(starts) > row_bytes + 4 * mmap.PAGESIZE)
        firsts, lasts = starts[np.append(0, gaps + 1)], starts[np.append(gaps, -1)]
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            self.advise(first, last - first + row_bytes)
