"""What a write may use."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

from diskmips.errors import InputError
from diskmips.kernels import select_kernel
from diskmips.kernels.interface import Kernel
from diskmips.query.request import thread_count

DEFAULT_MEMORY = "1GiB"
DEFAULT_LOCK_TIMEOUT = 30.0
_LEAST_MEMORY = 64 << 10
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?(b?)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Settings:
    kernel: Kernel
    memory: int
    threads: int
    progress: bool = False
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT
    calibrated: bool = True
    """False for a scratch index that is searched only by `probe`."""

    @classmethod
    def checked(
        cls,
        memory: Any = DEFAULT_MEMORY,
        threads: Any = None,
        progress: bool = False,
        lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
        kernel: Kernel | None = None,
    ) -> Settings:
        kernel = kernel or select_kernel()
        if not (isinstance(lock_timeout, numbers.Real) and float(lock_timeout) >= 0):
            raise InputError(f"lock_timeout must be 0 or more seconds, not {lock_timeout!r}.")
        return cls(kernel, parse_size(memory), thread_count(threads), progress, float(lock_timeout))

    @property
    def batch_bytes(self) -> int:
        """The size of a piece of a stream. A few copies of one fit in any budget."""
        return min(self.memory // 32, 16 << 20)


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
