"""What a write may use."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from diskmips.arguments import parse_size, thread_count
from diskmips.errors import InputError
from diskmips.kernels import select_kernel
from diskmips.kernels.interface import Kernel

DEFAULT_MEMORY = "1GiB"
DEFAULT_LOCK_TIMEOUT = 30.0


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
