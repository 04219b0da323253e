"""Sorts more keys than fit in memory: sorted runs on disk, then a merge."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from diskmips.items.arrays import Array
from diskmips.storage import disk
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.transaction import unique_name

# Sorting a run can't be interrupted, so it is kept short.
_LONGEST_RUN = 1 << 21


def sorted_stream(pieces: Iterable[Array], spill: Path, memory: int) -> Iterator[Array]:
    """The keys of all the pieces in ascending order, again in pieces."""
    held: list[Array] = []
    held_count, bounds = 0, [0]
    spilled: ArrayWriter | None = None
    for piece in pieces:
        held.append(piece)
        held_count += len(piece)
        run_length = min(_LONGEST_RUN, memory // (8 * piece.itemsize) + 1)
        if held_count >= run_length:
            spilled = spilled or ArrayWriter(spill / unique_name(), piece.dtype, lasting=False)
            spilled.append(np.sort(np.concatenate(held)))
            bounds.append(spilled.count)
            held, held_count = [], 0
    runs = [np.sort(np.concatenate(held))] if held_count else []
    del held
    if spilled is None:
        yield from runs
        return
    keys = spilled.read()
    # The map outlives the name, and the space comes back when the merge ends.
    disk.remove(spilled.path)
    runs += np.split(keys, bounds[1:-1])
    step = max(256, run_length // len(runs))
    while runs:
        # No run gives more than `step` keys up to the pivot, and one gives all its first `step`.
        pivot = np.sort(np.concatenate([run[:step][-1:] for run in runs]))[:1]
        cuts = [int(np.searchsorted(run[:step], pivot, side="right")[0]) for run in runs]
        yield np.sort(np.concatenate([run[:cut] for run, cut in zip(runs, cuts, strict=True)]))
        runs = [run[cut:] for run, cut in zip(runs, cuts, strict=True) if cut < len(run)]
