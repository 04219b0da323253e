"""The hot loops: native kernels picked at run time, and their NumPy twin."""

from __future__ import annotations

import functools
import os
import warnings

from diskmips.errors import InputError
from diskmips.kernels.interface import Kernel
from diskmips.kernels.native import NativeKernel, native_kernels


def available_kernels() -> list[str]:
    """The kernels that this processor runs, fastest first."""
    return [*native_kernels(), "numpy"]


def select_kernel(name: str | None = None) -> Kernel:
    """The named kernel, else the one in DISKMIPS_KERNEL, else the fastest."""
    available = available_kernels()
    name = name or os.environ.get("DISKMIPS_KERNEL", "").strip().lower()
    if name and name not in available:
        raise InputError(
            f"DISKMIPS_KERNEL is {name!r}, which this machine can't run. "
            f"Unset it, or choose one of: {', '.join(available)}."
        )
    if not name and not native_kernels():
        _warn_of_slow_path()
    if (name or available[0]) != "numpy":
        return NativeKernel(name or available[0])
    from diskmips.kernels.twin.kernel import NumpyKernel

    return NumpyKernel()


@functools.cache
def _warn_of_slow_path() -> None:
    warnings.warn(
        "diskmips was installed without its C extension, so it runs the slow NumPy path. "
        "Install GCC 8 or later, or Clang, with Python's headers, and reinstall diskmips. "
        "pip install -v shows why the build failed.",
        RuntimeWarning,
        stacklevel=2,
    )
