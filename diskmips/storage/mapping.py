"""Maps a file without keeping it open.

Before Python 3.13, each `mmap` object holds a descriptor, and an index of a hundred segments has
over a thousand files. So the file is mapped over an anonymous `mmap` object, which holds none and
still unmaps the range when it is dropped.
"""

from __future__ import annotations

import ctypes
import mmap
import os

import numpy as np

# The same on Linux, macOS and the BSDs. The mmap module does not name it.
_MAP_FIXED = 0x10
_system_mmap = ctypes.CDLL(None, use_errno=True).mmap
_system_mmap.restype = ctypes.c_void_p
_system_mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
# A failed call may leave its range free for others to take, so that range is never unmapped.
_abandoned: list[mmap.mmap] = []


def map_read_only(descriptor: int, size: int) -> mmap.mmap:
    """The first `size` bytes of an open file, which the caller may then close."""
    region = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=mmap.PROT_READ)
    address = np.frombuffer(region, np.uint8).ctypes.data
    flags = mmap.MAP_SHARED | _MAP_FIXED
    if _system_mmap(address, size, mmap.PROT_READ, flags, descriptor, 0) != address:
        _abandoned.append(region)
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return region
