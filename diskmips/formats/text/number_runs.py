"""Many columns of numbers side by side, parsed a row at a time and never cut into cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import msgspec

from diskmips.formats.text.csv_cells import trimmed

# JSON spells numbers as strictly as we want. Longer ones may be codes, and take the slow way.
_BOUND = msgspec.Meta(gt=-(10**15), lt=10**15)


@dataclass(frozen=True)
class NumberRun:
    """The columns `names`, which come after `place` other columns. `rows` have commas."""

    names: Sequence[str]
    place: int
    rows: Sequence[str]

    def cells(self, count: int | None = None) -> dict[str, Sequence[str]]:
        """The columns of the first `count` rows, or of all."""
        flat, width = trimmed(",".join(self.rows[:count]).split(",")), len(self.names)
        return {name: flat[n::width] for n, name in enumerate(self.names)}

    def values(self, kinds: Sequence[type], nulls: Container[str]) -> Iterator[tuple[Any, bool]]:
        """Each row as numbers of these kinds, and whether it has gaps, which are None.

        Raises ValueError at a row that does not fit.
        """
        decode, decode_gaps = _decoders(tuple(kinds))
        for row in self.rows:
            try:
                yield decode(f"[{row}]"), False
            except msgspec.DecodeError:
                filled = ["null" if cell in nulls else cell for cell in row.split(",")]
                try:
                    yield decode_gaps(f"[{','.join(filled)}]"), True
                except msgspec.DecodeError as error:
                    raise ValueError from error


def cut_run(
    records: Sequence[str], delimiter: str, run: range
) -> tuple[list[str], list[str]] | None:
    """The text of those cells in each record, and the record with one empty cell in their place."""
    mark = re.escape(delimiter)
    skip = re.compile(f"""(?:(?:(?:"[^"]*+")++|[^{mark}"]*+){mark}){{{run.start}}}""").match
    rows, remainders = [], []
    for record in records:
        if (before := skip(record)) is None:
            return None
        start = before.end()
        quote = record.find('"', start)
        end = len(record) if quote < 0 else quote
        beyond = record.count(delimiter, start, end) + 1 - len(run)
        if beyond < (quote >= 0):
            return None
        if beyond == 1:
            end = record.rfind(delimiter, start, end)
        elif 0 < beyond < len(run):
            end = len(record[:end].rsplit(delimiter, beyond)[0])
        elif beyond:
            end -= len(record[start:end].split(delimiter, len(run))[-1]) + 1
        rows.append(record[start:end])
        remainders.append(record[:start] + record[end:])
    if delimiter == ",":
        return rows, remainders
    if any("," in row for row in rows):
        return None
    return [row.replace(delimiter, ",") for row in rows], remainders


@cache
def _decoders(kinds: tuple[type, ...]) -> list[Callable[[str], Any]]:
    whole: Any = tuple(Annotated[kind, _BOUND] for kind in kinds)
    rows = (tuple.__class_getitem__(own) for own in (whole, tuple(one | None for one in whole)))
    return [msgspec.json.Decoder(row).decode for row in rows]
