"""The manifest names every file of one state of an index. docs/format.md gives its layout."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, get_args

import msgpack
import xxhash

from diskmips.errors import IndexNotFoundError, InputError, NewerFormatError
from diskmips.items.batch import IdType
from diskmips.limits import MAX_DIMENSION
from diskmips.storage import disk
from diskmips.storage.arrays import damaged
from diskmips.types import DtypeName, Metric

FORMAT_VERSION = 2
MANIFEST = "manifest.msgpack"
SEGMENTS = "segments"
ARRAYS = "arrays"
METRICS, DTYPES = get_args(Metric), get_args(DtypeName)
_CURVE_FIELDS = {"ks", "targets", "probes", "slacks"}
_MOST_ROWS = (1 << 31) - 1


class FileRecord(NamedTuple):
    name: str
    size: int
    checksum: int


class RangeRecord(NamedTuple):
    items: int
    buckets: int
    largest_norm: float


class UpdateRecord(NamedTuple):
    """Changed metadata keys of some of a segment's items."""

    name: str
    items: int
    columns: dict[str, list[str]]
    files: list[FileRecord]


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
    updates: list[UpdateRecord] = field(default_factory=list)
    """Oldest first. A later one wins."""
    written_in: int = FORMAT_VERSION
    """The format version of its sealed files."""

    @property
    def live(self) -> int:
        return self.count - self.deleted

    @property
    def all_files(self) -> list[FileRecord]:
        later = [file for update in self.updates for file in update.files]
        return [*self.files, *later, *filter(None, [self.deletions])]


@dataclass(frozen=True)
class Manifest:
    dim: int
    metric: Metric
    dtype: DtypeName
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
    past_fields: list[tuple[str, str, bool, list[str]]] = field(default_factory=list)
    """Metadata that only items now gone had: column, path, whether in a list, and types."""
    version: int = field(default=FORMAT_VERSION, compare=False)
    """The format that it was read in. It is stored in the envelope, and not in the body."""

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
    del fields["version"]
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


def read_manifest(root: Path) -> Manifest:
    return decode_manifest(read_manifest_bytes(root), root)


# One write reads the same manifest several times.
@functools.lru_cache(maxsize=2)
def decode_manifest(data: bytes, root: Path) -> Manifest:
    path = root / MANIFEST
    try:
        envelope = msgpack.unpackb(data)
        version, body = envelope["format_version"], envelope["body"]
        intact = data == _envelope(version, body)
        if intact and version <= FORMAT_VERSION:
            return _from_fields(msgpack.unpackb(body, unicode_errors="surrogatepass"), version)
    except (ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException) as error:
        raise damaged(path, "can't be decoded") from error
    if not intact:
        raise damaged(path, "does not match its checksum")
    raise NewerFormatError(
        f"{path} was written by a newer release of diskmips, in format {version}; this one reads "
        f"up to format {FORMAT_VERSION}. Upgrade diskmips."
    )


def _require(condition: Any) -> None:
    """A manifest with a sound checksum may still be the work of a faulty program."""
    if not condition:
        raise ValueError("a field holds an impossible value")


def _whole(value: Any, least: int = 0, most: int = (1 << 64) - 1) -> bool:
    return type(value) is int and least <= value <= most


def _real(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < math.inf


def _plain_name(name: Any) -> bool:
    plain = isinstance(name, str) and name.isascii() and name.isprintable()
    return plain and name not in ("", ".", "..") and "/" not in name


def _file(fields: Any) -> FileRecord:
    record = FileRecord(*fields)
    _require(_plain_name(record.name) and _whole(record.size) and _whole(record.checksum))
    return record


def _range(fields: Any) -> RangeRecord:
    record = RangeRecord(*fields)
    _require(_whole(record.items) and _whole(record.buckets) and _real(record.largest_norm))
    return record


def _check_curve(curve: Any) -> None:
    _require(isinstance(curve, dict) and set(curve) - {"least_scores"} == _CURVE_FIELDS)
    ks, targets = curve["ks"], curve["targets"]
    _require(isinstance(ks, list) and ks and all(_whole(k, 1, _MOST_ROWS) for k in ks))
    _require(isinstance(targets, list) and targets and all(0 < x < 1 for x in targets))
    for table, least, most in ((curve["probes"], 1, 1 << 40), (curve["slacks"], 0, 1 << 10)):
        _require([len(row) for row in table] == [len(targets)] * len(ks))
        _require(all(isinstance(row, list) for row in table))
        _require(all(least <= value <= most for row in table for value in row))


def _check_columns(columns: Any) -> None:
    _require(isinstance(columns, dict))
    for name, types in columns.items():
        _require(isinstance(types, list) and all(isinstance(x, str) for x in [name, *types]))


def _update(fields: Any, count: int) -> UpdateRecord:
    record = UpdateRecord(*fields)
    _require(_plain_name(record.name) and _whole(record.items, 1, count) and record.columns)
    _check_columns(record.columns)
    return record._replace(files=[_file(file) for file in record.files])


def _past_field(fields: Any) -> tuple[str, str, bool, list[str]]:
    column, path, in_list, types = fields
    _check_columns({column: types})
    _require(isinstance(path, str) and isinstance(in_list, bool))
    return column, path, in_list, types


def _segment(fields: dict[str, Any], version: int) -> SegmentRecord:
    record = SegmentRecord(**{"written_in": version, **fields})
    _require(_whole(record.written_in, 1, version))
    _require(_plain_name(record.name) and _whole(record.count, 1, _MOST_ROWS))
    _require(_whole(record.deleted, 0, record.count))
    _require((record.deletions is None) == (record.deleted == 0))
    first_id = record.first_id
    _require(first_id is None or _whole(first_id, -(1 << 63), (1 << 63) - record.count))
    _require(2.0**-160 <= record.scale <= 2.0**160 and 0 <= record.optimism <= 1 << 10)
    _check_columns(record.columns)
    if record.curve is not None:
        _check_curve(record.curve)
    ranges = [_range(norm_range) for norm_range in record.ranges]
    _require(any(norm_range.buckets for norm_range in ranges))
    return dataclasses.replace(
        record,
        files=[_file(file) for file in record.files],
        ranges=ranges,
        deletions=_file(record.deletions) if record.deleted else None,
        updates=[_update(update, record.count) for update in record.updates],
    )


def _from_fields(fields: dict[str, Any], version: int) -> Manifest:
    manifest = Manifest(**fields, version=version)
    _require(manifest.metric in METRICS and manifest.dtype in DTYPES)
    _require(_whole(manifest.dim, 1, MAX_DIMENSION) and _whole(manifest.seed))
    _require(_whole(manifest.next_id) and _whole(manifest.generation, 0, 1 << 63))
    scheme = manifest.scheme
    _require(
        isinstance(scheme, dict) and all(isinstance(x, str) for x in [*scheme, scheme["name"]])
    )
    segments = [_segment(segment, version) for segment in fields["segments"]]
    _require(manifest.id_type in ("int", "str") or (manifest.id_type is None and not segments))
    _require(manifest.id_type == "int" or all(record.first_id is None for record in segments))
    return dataclasses.replace(
        manifest,
        transform=_file(manifest.transform),
        queries=None if manifest.queries is None else _file(manifest.queries),
        segments=segments,
        past_fields=[_past_field(past) for past in manifest.past_fields],
    )
