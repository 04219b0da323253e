"""Metadata values as msgpack, and as the 8-byte cells that filters compare."""

from __future__ import annotations

import datetime as dt
import decimal
import enum
import math
import struct
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np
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

# msgpack extension code: the type, and its way to text and back. datetime is a date, so it is first.
_EXTENSIONS: dict[int, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    100: (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    101: (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    102: (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    103: (dt.timedelta, lambda x: str(x // _MICROSECOND), lambda text: int(text) * _MICROSECOND),
    104: (decimal.Decimal, str, decimal.Decimal),
}


def plain(value: Any) -> Any:
    """A NumPy scalar or array as Python's own."""
    if isinstance(value, np.datetime64) and value.dtype != "datetime64[D]":
        value = value.astype("datetime64[us]")
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _extend(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return plain(value)
    for code, (kind, to_text, _) in _EXTENSIONS.items():
        if isinstance(value, kind):
            return msgpack.ExtType(code, to_text(value).encode())
    if isinstance(value, int):
        raise ValueError("it holds an integer of more than 64 bits")
    raise ValueError(f"it holds a {type(value).__name__}, which msgpack can't store")


def _restore(code: int, data: bytes) -> Any:
    return (
        _EXTENSIONS[code][2](data.decode()) if code in _EXTENSIONS else msgpack.ExtType(code, data)
    )


def _check_nesting(values: Any, depth: int) -> None:
    for value in values:
        if not isinstance(value, dict | list | tuple):
            continue
        if depth >= MAX_METADATA_DEPTH:
            raise ValueError(f"it is nested more than {MAX_METADATA_DEPTH} deep")
        if isinstance(value, msgpack.ExtType) and value.code in _EXTENSIONS:
            raise ValueError(f"it uses msgpack extension {value.code}, which is taken")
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
    if isinstance(value, int | float | decimal.Decimal):
        if math.isnan(value):
            return Kind.MISSING, 0
        return Kind.FLOAT, struct.unpack("q", struct.pack("d", value))[0]
    if isinstance(value, dt.date):
        moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        moment = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
        return Kind.DATE, (moment - _EPOCH) // _MICROSECOND
    if isinstance(value, np.generic):
        return cell_of(plain(value))
    return Kind.MISSING if value is None else Kind.OTHER, 0
