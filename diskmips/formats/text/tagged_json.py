"""JSON that also holds dates, bytes, infinities and maps with any keys: {"$date": "2024-01-31"}."""

from __future__ import annotations

import base64
import datetime as dt
import json
import math
import re
from collections.abc import Callable
from typing import Any

import msgspec

from diskmips.errors import InputError
from diskmips.items.vectors import Place

_DECODERS: dict[str, Callable[[Any], Any]] = {
    "$date": dt.date.fromisoformat,
    "$datetime": dt.datetime.fromisoformat,
    "$bytes": lambda text: base64.b64decode(text, validate=True),
    "$float": float,
    "$map": dict,
    "$join": "".join,
}
# JSON would fuse two lone surrogates that happen to form a pair.
_INSIDE_PAIR = re.compile("(?<=[\ud800-\udbff])(?=[\udc00-\udfff])")


def dumps(value: Any) -> str:
    """One line that can be encoded as UTF-8."""
    text = json.dumps(_tagged(value), ensure_ascii=False, separators=(",", ":"))
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def loads(text: str, place: Place, row: int = 0) -> Any:
    try:
        if "$" not in text:
            try:
                return _parse_strictly(text)
            except (msgspec.DecodeError, ValueError):
                pass  # The standard parser also takes NaN and lone surrogates.
        return (_TAGGED if '"$' in text else _PLAIN).decode(text)
    except RecursionError:
        raise InputError(f"The JSON in {place(row)} is nested too deeply.") from None
    except json.JSONDecodeError as error:
        near = text[max(0, error.pos - 20) : error.pos + 20]
        raise InputError(f"Invalid JSON in {place(row)}: {error.msg}, near {near!r}.") from None
    except ValueError:
        raise InputError(f"A number in {place(row)} has too many digits.") from None


def _tagged(value: Any) -> Any:
    if isinstance(value, str):
        is_safe = value.isascii() or not _INSIDE_PAIR.search(value)
        return value if is_safe else {"$join": _INSIDE_PAIR.split(value)}
    if isinstance(value, dict):
        looks_tagged = len(value) == 1 and next(iter(value)) in _DECODERS
        if looks_tagged or not all(isinstance(_tagged(key), str) for key in value):
            return {"$map": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
        return {key: _tagged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_tagged(item) for item in value]
    if isinstance(value, dt.date):
        return {"$datetime" if isinstance(value, dt.datetime) else "$date": value.isoformat()}
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _untagged(value: dict[str, Any]) -> Any:
    if len(value) == 1:
        ((tag, content),) = value.items()
        if tag in _DECODERS:
            try:
                return _DECODERS[tag](content)
            except (ValueError, TypeError):
                pass  # Someone else's object with the same key.
    return value


_parse_strictly = msgspec.json.Decoder().decode
_PLAIN = json.JSONDecoder()
_TAGGED = json.JSONDecoder(object_hook=_untagged)
