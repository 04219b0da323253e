"""Plain metadata values as msgpack, and as the 8-byte cells that filters compare."""

from __future__ import annotations

import datetime as dt
import enum
import struct
from collections.abc import Callable
from typing import Any

import msgpack
import xxhash

from diskmips.limits import MAX_METADATA_BYTES, MAX_METADATA_DEPTH


class Kind(enum.IntEnum):
    MISSING = 0
    INTEGER = 1
    FLOAT = 2
    BOOLEAN = 3
    STRING = 4
    DATE = 5
    OTHER = 6

    @property
    def type_name(self) -> str:
        return "number" if self in (Kind.INTEGER, Kind.FLOAT) else self.name.lower()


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
        if not isinstance(value, dict | list | tuple):
            continue
        if depth >= MAX_METADATA_DEPTH:
            raise ValueError(f"it is nested more than {MAX_METADATA_DEPTH} deep")
        if isinstance(value, dict) and any(isinstance(key, tuple) for key in value):
            raise ValueError("it has a tuple as a key")
        _check_nesting(value.values() if isinstance(value, dict) else value, depth + 1)


def row_packer() -> Callable[[dict[str, Any]], bytes]:
    """A function that encodes one item's metadata, or raises ValueError with the reason."""
    packer = msgpack.Packer(default=_extend, unicode_errors="surrogatepass")

    def pack(row: dict[str, Any]) -> bytes:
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
    if isinstance(value, int | float):
        return Kind.FLOAT, struct.unpack("q", struct.pack("d", float(value)))[0]
    if isinstance(value, dt.date):
        moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        moment = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
        return Kind.DATE, (moment - _EPOCH) // _MICROSECOND
    return Kind.MISSING if value is None else Kind.OTHER, 0
