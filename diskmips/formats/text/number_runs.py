"""Many columns of numbers side by side, parsed a row at a time and never cut into cells."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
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

    def values(self, kinds: Sequence[type], nulls: Container[str]) -> list[tuple[Any, ...]] | None:
        """Each row as numbers of these kinds, with None in its gaps. None if they don't all fit."""
        decode, values = _decoder(tuple(kinds)), []
        for row in self.rows:
            try:
                values.append(decode(f"[{row}]"))
            except msgspec.DecodeError:
                filled = ["null" if cell in nulls else cell for cell in row.split(",")]
                try:
                    values.append(decode(f"[{','.join(filled)}]"))
                except msgspec.DecodeError:
                    return None
        return values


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
        rest = record[before.end() :]
        plain = rest.partition('"')[0]
        beyond = plain.count(delimiter) + 1 - len(run)
        if beyond < (plain != rest):
            return None
        if not beyond:
            row = plain
        elif beyond < len(run):
            row = plain.rsplit(delimiter, beyond)[0]
        else:
            row = plain[: -len(plain.split(delimiter, len(run))[-1]) - 1]
        if delimiter != "," and "," in row:
            return None
        rows.append(row if delimiter == "," else row.replace(delimiter, ","))
        remainders.append(before[0] + rest[len(row) :])
    return rows, remainders


@cache
def _decoder(kinds: tuple[type, ...]) -> Any:
    fields: Any = tuple(Annotated[kind, _BOUND] | None for kind in kinds)
    return msgspec.json.Decoder(tuple.__class_getitem__(fields)).decode
