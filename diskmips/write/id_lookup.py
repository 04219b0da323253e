"""Writes a segment's id lookup, and finds on the way any id that was given twice."""

from __future__ import annotations

import reprlib
from pathlib import Path

import numpy as np

from diskmips.errors import DuplicateIdError
from diskmips.items.arrays import Array
from diskmips.items.hints import hint
from diskmips.items.ids import as_list
from diskmips.progress import stage
from diskmips.settings import Settings
from diskmips.storage.arrays import ArrayWriter
from diskmips.storage.ids import LOOKUP, IdColumn, hash_ids, ordinal_mask
from diskmips.storage.sorting import sorted_stream

_brief = reprlib.Repr()
_brief.maxstring = 200
show_id = _brief.repr


def write_lookup(folder: Path, spill: Path, ids: IdColumn, settings: Settings) -> None:
    if ids.first_id is not None:
        return
    mask = ordinal_mask(ids.count)
    lookup = ArrayWriter(folder / LOOKUP, "<u8")
    keys = (
        hash_ids(piece) & ~mask | ordinals.astype(np.uint64)
        for ordinals, piece in ids.pieces(settings.memory // 8)
    )
    carried = np.empty(0, np.uint64)
    with stage(settings.progress, "Checking ids", ids.count) as advance:
        for piece in sorted_stream(keys, spill, settings.memory):
            lookup.append(piece)
            joined = np.concatenate([carried, piece])
            prefixes = joined & ~mask
            pairs = np.flatnonzero(prefixes[1:] == prefixes[:-1])
            _check_distinct(ids, (joined[np.union1d(pairs, pairs + 1)] & mask).astype(np.int64))
            # Keys of the last prefix may go on in the next piece.
            carried = joined[prefixes == prefixes[-1]]
            advance(len(piece))
    lookup.finish()


def _check_distinct(ids: IdColumn, suspects: Array) -> None:
    first_seen: dict[int | str, int] = {}
    for ordinals in np.array_split(suspects, len(suspects) // 1024 + 1):
        for ordinal, value in zip(ordinals.tolist(), as_list(ids.take(ordinals)), strict=True):
            if first_seen.setdefault(value, ordinal) != ordinal:
                raise given_twice(value, first_seen[value], ordinal)


def given_twice(value: int | str, first_row: int, second_row: int) -> DuplicateIdError:
    return DuplicateIdError(
        f"The id {show_id(value)} is given twice, in rows {first_row} and {second_row} of the "
        "input. Give each item its own id, or take the ids from another column with "
        f"{hint('id_column')}."
    )
