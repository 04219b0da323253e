"""Records that are each a dict, as JSON files and Python iterables give them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from diskmips.errors import InputError
from diskmips.formats.tables.table import (
    SAMPLE_ROWS,
    Column,
    ColumnLayout,
    Part,
    Table,
    describe_column,
    empty_table,
)
from diskmips.items.batch import put_back
from diskmips.items.ids import spelled_type
from diskmips.items.vectors import rows_of


class Records(NamedTuple):
    """Some rows, with their lines if they come from text, and their keys if from a map."""

    values: list[Any]
    lines: Sequence[int] | None = None
    keys: list[Any] | None = None


def dicts_table(records: Iterator[Any], origin: str) -> Table:
    sample = list(islice(records, SAMPLE_ROWS))
    first, rest = Records(list(sample)), put_back(sample, records)

    def groups(step: int) -> Iterator[Records]:
        # A Python float takes eight times the room of a stored one.
        while group := list(islice(rest, max(1, step // 8))):
            yield Records(group)

    return records_table(first, groups, origin, "dicts")


def records_table(
    sample: Records,
    groups: Callable[[int], Iterator[Records]],
    origin: str,
    kind: str,
    key_name: str = "key",
) -> Table:
    """`groups(rows)` gives all the rows, those of the sample too. Bare values are one column."""
    if not sample.values:
        return empty_table(origin, kind)
    are_records = isinstance(sample.values[0], Mapping)
    fields: list[Any] = []
    if are_records:
        _check_dicts(sample, origin, 0)
        fields = list(dict.fromkeys(key for record in sample.values for key in record))
        columns = [
            describe_column(str(key), [record.get(key) for record in sample.values])
            for key in fields
        ]
    else:
        columns = [describe_column("values", sample.values, is_implicit=True)]
    width = len(columns)
    if sample.keys is not None:
        columns.append(_key_column(key_name, sample, are_records))

    def part(rows: Records) -> Part:
        def column(n: int) -> list[Any]:
            if n == width:
                return rows.keys or []
            return [record.get(fields[n]) for record in rows.values] if are_records else rows.values

        records = rows.values if are_records else None
        return Part(len(rows.values), column, rows.lines, records=records)

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        done = 0
        for rows in groups(step):
            if are_records:
                _check_dicts(rows, origin, done)
            yield part(rows)
            done += len(rows.values)

    return Table(origin, kind, columns, parts)


def _key_column(name: str, sample: Records, are_records: bool) -> Column:
    """The keys are the ids. Only a field named `id` comes before them, and they are then kept."""
    keys = sample.keys or []
    kind = "int" if spelled_type(keys) == "int" else "text"
    own_ids = [
        row.get("id", key) for row, key in zip(sample.values, keys, strict=True) if are_records
    ]
    differ = bool(name) and are_records and list(map(str, own_ids)) != keys
    column = Column(name, "text", keys, is_text=True, is_index=bool(name), is_implicit=not differ)
    return replace(column, kind="int") if kind == "int" else column


def _check_dicts(rows: Records, origin: str, first_row: int) -> None:
    for row, record in enumerate(rows.values):
        if not isinstance(record, dict | Mapping):
            place = rows_of(origin, first_row, rows.lines)(row)
            raise InputError(
                f"Expected an object with named fields in {place}, like the other rows."
            )
