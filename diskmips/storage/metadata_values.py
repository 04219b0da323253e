"""Plain metadata values as msgpack, and as the 8-byte cells that filters compare."""

from __future__ import annotations

import contextlib
import datetime as dt
import enum
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np
import xxhash

from diskmips.items.arrays import Array
from diskmips.limits import MAX_METADATA_BYTES, MAX_METADATA_DEPTH


class Kind(enum.IntEnum):
    MISSING = 0
    INTEGER = 1
    FLOAT = 2
    BOOLEAN = 3
    STRING = 4
    DATE = 5
    OTHER = 6
    UNSIGNED = 7
    """An integer from 2**63 up."""
    REMOVED = 8
    """In an update, a key that was taken away. There, MISSING is a key that was left alone."""

    @property
    def type_name(self) -> str:
        return "number" if self in NUMBERS else self.name.lower()


NUMBERS = (Kind.INTEGER, Kind.FLOAT, Kind.UNSIGNED)
CELL = np.dtype([("kind", "u1"), ("value", "<i8")])


class Cells(NamedTuple):
    kinds: Array
    values: Array

    @property
    def present(self) -> Array:
        return (self.kinds != Kind.MISSING.value) & (self.kinds != Kind.REMOVED.value)

    def at(self, places: Array | slice) -> Cells:
        return Cells(self.kinds[places], self.values[places])


def blank_cells(count: int) -> Cells:
    return Cells(np.zeros(count, np.uint8), np.zeros(count, np.int64))


def type_names(kinds: Array) -> set[str]:
    found = map(Kind, np.flatnonzero(np.bincount(kinds)).tolist())
    return {kind.type_name for kind in found if kind not in (Kind.MISSING, Kind.REMOVED)}


_FLAT = frozenset({str, int, float, bool})
_CONTAINERS = (dict, list, tuple)
_NUMERIC_KINDS = {int: Kind.INTEGER, float: Kind.FLOAT, bool: Kind.BOOLEAN}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MICROSECOND = dt.timedelta(microseconds=1)

# msgpack's own timestamp has no place for a zone, or for the lack of one, so these are ISO text.
_DATE_CODES: dict[type[dt.date], int] = {dt.datetime: 100, dt.date: 101}
_DATE_TYPES = {code: kind for kind, code in _DATE_CODES.items()}


def _extend(value: Any) -> msgpack.ExtType:
    # A datetime is a date too, so it is tried first.
    for kind, code in _DATE_CODES.items():
        if isinstance(value, kind):
            return msgpack.ExtType(code, value.isoformat().encode())
    if isinstance(value, int):
        raise ValueError("it holds an integer of more than 64 bits")
    raise ValueError(f"it holds a {type(value).__name__}, which msgpack can't store")


def _restore(code: int, data: bytes) -> dt.date:
    return _DATE_TYPES[code].fromisoformat(data.decode())


def _check_nesting(values: Any, depth: int) -> None:
    for value in values:
        if type(value) in _FLAT or not isinstance(value, _CONTAINERS):
            continue
        if depth >= MAX_METADATA_DEPTH:
            raise ValueError(f"it is nested more than {MAX_METADATA_DEPTH} deep")
        if isinstance(value, dict):
            if not _FLAT.issuperset(map(type, value)) and any(isinstance(k, tuple) for k in value):
                raise ValueError("it has a tuple as a key")
            value = value.values()
        if not _FLAT.issuperset(map(type, value)):
            _check_nesting(value, depth + 1)


def row_packer() -> Callable[[dict[str, Any]], bytes]:
    """A function that encodes one item's metadata, or raises ValueError with the reason."""
    packer = msgpack.Packer(default=_extend, unicode_errors="surrogatepass")

    def pack(row: dict[str, Any]) -> bytes:
        if not _FLAT.issuperset(map(type, row.values())):
            _check_nesting(row.values(), 1)
        data = packer.pack(row) if row else b""
        if len(data) > MAX_METADATA_BYTES:
            raise ValueError(
                f"it takes {len(data):,} bytes, and the limit is {MAX_METADATA_BYTES:,}"
            )
        return data

    return pack


def unpack_row(data: bytes) -> dict[str, Any]:
    if not data:
        return {}
    return dict(
        msgpack.unpackb(
            data, ext_hook=_restore, strict_map_key=False, unicode_errors="surrogatepass"
        )
    )


def cell_of(value: Any) -> tuple[Kind, int]:
    """A value's kind, and its cell as an int64: itself, a float's bits, a string's hash, or a
    date's microseconds since 1970. A time without a zone counts as UTC, and a day as its start."""
    if isinstance(value, str):
        digest = xxhash.xxh3_64_digest(value.encode("utf-8", "surrogatepass"))
        return Kind.STRING, int.from_bytes(digest, "big", signed=True)
    if isinstance(value, bool):
        return Kind.BOOLEAN, int(value)
    if isinstance(value, int) and -(1 << 63) <= value < 1 << 63:
        return Kind.INTEGER, value
    if isinstance(value, int) and 0 < value < 1 << 64:
        return Kind.UNSIGNED, value - (1 << 64)
    if isinstance(value, int | float):
        return Kind.FLOAT, struct.unpack("q", struct.pack("d", float(value)))[0]
    if isinstance(value, dt.date):
        moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        moment = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
        return Kind.DATE, (moment - _EPOCH) // _MICROSECOND
    return Kind.MISSING if value is None else Kind.OTHER, 0


def cells_of(values: Sequence[Any]) -> Cells:
    """`cell_of` for many values, with those of each type converted together."""
    cells, types = blank_cells(len(values)), set(map(type, values))
    if len(types) == 1:
        cells.kinds[:], cells.values[:] = _cells_of_type(values, types.pop())
        return cells
    for own_type in types - {type(None)}:
        places = [place for place, value in enumerate(values) if type(value) is own_type]
        own = [values[place] for place in places]
        cells.kinds[places], cells.values[places] = _cells_of_type(own, own_type)
    return cells


def _cells_of_type(values: Sequence[Any], own_type: type) -> tuple[Any, Any]:
    if own_type in (list, dict, bytes, type(None)):
        return cell_of(values[0])
    # Only a lone surrogate or an integer beyond int64 raises.
    with contextlib.suppress(UnicodeEncodeError, OverflowError):
        if own_type is str:
            hashes = map(xxhash.xxh3_64_intdigest, map(str.encode, values))
            return Kind.STRING, np.fromiter(hashes, np.uint64, len(values)).view(np.int64)
        if own_type in _NUMERIC_KINDS:
            numbers = np.array(values, np.float64 if own_type is float else np.int64)
            return _NUMERIC_KINDS[own_type], numbers.view(np.int64)
    kinds, cells = np.array(list(map(cell_of, values)), np.int64).T
    return kinds, cells
