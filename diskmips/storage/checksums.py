"""Sealing a file into a record, and checking it against that record later."""

from __future__ import annotations

from pathlib import Path

import xxhash

from diskmips.progress import Advance
from diskmips.storage import disk
from diskmips.storage.arrays import MappedFile, damaged
from diskmips.storage.manifest import FileRecord

_READ_BYTES = 1 << 20
# Larger files are left to `verify`, so that opening does not grow with the number of items.
_CHECKED_AT_OPEN = 256 << 10


def seal_file(path: Path, advance: Advance | None = None) -> FileRecord:
    """Sync a finished file and describe it."""
    disk.sync(path)
    digest, size = xxhash.xxh3_64(), 0
    with disk.naming(path), path.open("rb", buffering=0) as file:
        while piece := file.read(_READ_BYTES):
            digest.update(piece)
            size += len(piece)
            if advance:
                advance(len(piece))
    return FileRecord(path.name, size, digest.intdigest())


def map_checked(folder: Path, record: FileRecord, *, scattered: bool = False) -> MappedFile:
    path = folder / record.name
    try:
        file = MappedFile(path, scattered=scattered, copied_up_to=_CHECKED_AT_OPEN)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise damaged(path, "is missing") from None
    _check_size(file, len(file.map), record)
    if file.copied:
        _check_digest(file, xxhash.xxh3_64_intdigest(file.view), record)
    return file


def check_contents(file: MappedFile, record: FileRecord, advance: Advance | None = None) -> None:
    """Reads through the map, which still works after another process has removed the file."""
    if not file.copied:
        # Touching a mapped page beyond the end of a file that was cut short would kill the process.
        _check_size(file, file.size_on_disk(), record)
    digest, stride = xxhash.xxh3_64(), 8 * _READ_BYTES
    file.advise(0, stride)
    for start in range(0, record.size, stride):
        file.advise(start + stride, stride)
        digest.update(file.view[start : start + stride])
        if advance:
            advance(min(stride, record.size - start))
    _check_digest(file, digest.intdigest(), record)


def _check_size(file: MappedFile, size: int, record: FileRecord) -> None:
    if size != record.size:
        raise damaged(file.path, f"has {size:,} bytes where {record.size:,} were written")


def _check_digest(file: MappedFile, digest: int, record: FileRecord) -> None:
    if digest != record.checksum:
        raise damaged(file.path, "does not match its checksum")
