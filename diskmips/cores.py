"""How many threads to use when the caller does not say."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores() -> int:
    """The cores that this process may run on, capped by its CPU quota and by OMP_NUM_THREADS."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(limit for limit in (cores, quota_cores(), _openmp_threads()) if limit)


def _openmp_threads() -> int | None:
    # A list such as "4,2" gives the threads of each level of nesting.
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() else None


@functools.cache
def quota_cores(
    mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int | None:
    """The tightest CPU quota of this process's control group and those above it, rounded up."""
    quotas = [quota for group in _groups(mount, membership) if (quota := _quota_of(group))]
    return math.ceil(min(quotas)) if quotas else None


def _groups(mount: Path, membership: Path) -> Iterator[Path]:
    for line in _text_of(membership).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        # Version 2 names no controller. Version 1 has a tree for each.
        if not controllers or "cpu" in controllers.split(","):
            top, own = mount / "cpu" if controllers else mount, Path(name.lstrip("/"))
            # A container may see its own group at the top, whatever the group's name.
            yield from (top / group for group in (own, *own.parents))


def _quota_of(group: Path) -> float | None:
    words = _text_of(group / "cpu.max").split() or [
        _text_of(group / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    # No quota is spelled "max" or "-1".
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None
    return int(words[0]) / int(words[1])


def _text_of(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
