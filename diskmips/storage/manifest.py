"""The manifest names every file of one state of an index. docs/format.md gives its layout."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import xxhash

from diskmips.errors import IndexNotFoundError, InputError, NewerFormatError
from diskmips.formats.batch import IdType
from diskmips.limits import MAX_DIMENSION
from diskmips.storage import disk
from diskmips.storage.arrays import damaged

FORMAT_VERSION = 1
MANIFEST = "manifest.msgpack"
SEGMENTS = "segments"
ARRAYS = "arrays"
METRICS = ("ip", "cosine")
DTYPES = ("float32", "float16")


class FileRecord(NamedTuple):
    name: str
    size: int
    checksum: int


class RangeRecord(NamedTuple):
    items: int
    buckets: int
    largest_norm: float


@dataclass(frozen=True)
class SegmentRecord:
    name: str
    count: int
    first_id: int | None = None
    """Where the ids are first_id, first_id + 1, ... in order of arrival, no file holds them."""
    files: list[FileRecord] = field(default_factory=list)
    ranges: list[RangeRecord] = field(default_factory=list)
    scale: float = 1.0
    optimism: float = 0.0
    curve: dict[str, Any] | None = None
    """None for a segment so small that all of it is always scanned."""
    columns: dict[str, list[str]] = field(default_factory=dict)
    """The types of value in each metadata column."""
    deleted: int = 0
    deletions: FileRecord | None = None

    @property
    def live(self) -> int:
        return self.count - self.deleted

    @property
    def all_files(self) -> list[FileRecord]:
        return [*self.files, self.deletions] if self.deletions else self.files


@dataclass(frozen=True)
class Manifest:
    dim: int
    metric: str
    dtype: str
    scheme: dict[str, Any]
    seed: int
    transform: FileRecord
    """The rotation's signs, or the hash projections."""
    queries: FileRecord | None = None
    """Directions of the user's own queries, on which new segments are calibrated."""
    id_type: IdType | None = None
    next_id: int = 0
    generation: int = 0
    segments: list[SegmentRecord] = field(default_factory=list)

    def check_dimension(self, dim: int, origin: str) -> None:
        if dim != self.dim:
            raise InputError(
                f"The dimension of {origin} is {dim}, but the index's is {self.dim}. "
                "Use vectors from the model that made the index's items."
            )

    def files(self) -> Iterator[tuple[Path, FileRecord]]:
        """Every file, with its path from the index's folder."""
        for record in filter(None, (self.transform, self.queries)):
            yield Path(ARRAYS, record.name), record
        for segment in self.segments:
            for record in segment.all_files:
                yield Path(SEGMENTS, segment.name, record.name), record


def encode_manifest(manifest: Manifest, version: int = FORMAT_VERSION) -> bytes:
    fields = {**vars(manifest), "segments": [vars(segment) for segment in manifest.segments]}
    body = msgpack.packb(fields, unicode_errors="surrogatepass")
    return _envelope(version, body)


def _envelope(version: int, body: bytes) -> bytes:
    """The same in every format version, so that "newer" can be told from "damaged"."""
    checksum = xxhash.xxh3_64_intdigest(body, seed=version)
    return msgpack.packb({"format_version": version, "checksum": checksum, "body": body})


def read_manifest_bytes(root: Path) -> bytes:
    try:
        return (root / MANIFEST).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        what = f"it has no {MANIFEST}" if root.is_dir() else "there is no such folder"
        raise IndexNotFoundError(
            f"{root} is not an index: {what}. Check the path, or build an index there."
        ) from None
    except OSError as error:
        raise disk.refusal(error, "read", root / MANIFEST) from error


def decode_manifest(data: bytes, root: Path) -> Manifest:
    path = root / MANIFEST
    try:
        envelope = msgpack.unpackb(data)
        version, body = envelope["format_version"], envelope["body"]
        intact = data == _envelope(version, body)
        if intact and version <= FORMAT_VERSION:
            return _from_fields(msgpack.unpackb(body, unicode_errors="surrogatepass"))
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise damaged(path, "can't be decoded") from error
    if not intact:
        raise damaged(path, "does not match its checksum")
    raise NewerFormatError(
        f"{path} was written by a newer release of diskmips, in format {version}; this one reads "
        f"up to format {FORMAT_VERSION}. Upgrade diskmips."
    )


def _plain_name(name: Any) -> str:
    if not isinstance(name, str) or name in ("", ".", "..") or "/" in name or "\0" in name:
        raise ValueError(f"{name!r} is not a file name")
    return name


def _file(fields: Any) -> Any:
    return fields and FileRecord(_plain_name(fields[0]), *map(int, fields[1:]))


def _segment(fields: dict[str, Any]) -> SegmentRecord:
    record = SegmentRecord(**fields)
    if not 0 <= record.deleted <= record.count or record.count < 1:
        raise ValueError("impossible counts")
    return dataclasses.replace(
        record,
        name=_plain_name(record.name),
        files=[_file(file) for file in record.files],
        ranges=[RangeRecord(*norm_range) for norm_range in record.ranges],
        deletions=_file(record.deletions),
    )


def _from_fields(fields: dict[str, Any]) -> Manifest:
    manifest = Manifest(**fields)
    known = manifest.metric in METRICS and manifest.dtype in DTYPES
    if not (known and 1 <= manifest.dim <= MAX_DIMENSION):
        raise ValueError("unknown settings")
    return dataclasses.replace(
        manifest,
        transform=_file(manifest.transform),
        queries=_file(manifest.queries),
        segments=[_segment(segment) for segment in fields["segments"]],
    )
