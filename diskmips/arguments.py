"""Checks of the plain arguments that many functions take: numbers, threads and sizes."""

from __future__ import annotations

import math
import numbers
import re
from typing import Any

from diskmips.cores import usable_cores
from diskmips.errors import InputError, InputTypeError

_MOST_THREADS = 1024
_LEAST_MEMORY = 64 << 10
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?(b?)\s*", re.IGNORECASE)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    if value != value:
        raise InputError(f"{name} must be a number, not NaN.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} is too large for a float.") from None


def thread_count(threads: Any) -> int:
    if threads is not None:
        return min(whole_number("threads", threads), _MOST_THREADS)
    return usable_cores()


def parse_size(size: Any) -> int:
    """Bytes, from a number or from text. 1GB is 10^9 bytes; 1GiB and 1G are 2^30."""
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, binary, suffix = match.groups()
        base = 1000 if suffix and not binary else 1024
        amount = float(number) * base ** " kmgt".index((prefix or " ").lower())
    else:
        amount = size if isinstance(size, numbers.Real) else math.nan
    if not abs(amount) < 1 << 62:
        raise InputError(f"memory must be a size such as 512MiB or 2GB, not {size!r}.")
    if amount < _LEAST_MEMORY:
        raise InputError(f"memory must be at least 64KiB, not {size!r}. Add a unit, as in 512MiB.")
    return int(amount)
