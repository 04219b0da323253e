"""JSON Lines and JSON: a row on each line or in an array, or an object with rows inside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.arrays import array_table
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.json_shapes import Shapes, find_rows
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.records import Records, records_table
from diskmips.formats.tables.table import SAMPLE_ROWS, Table, empty_table
from diskmips.formats.text import tagged_json
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.json_document import DocumentReader
from diskmips.formats.text.json_scan import LongMember, json_rows
from diskmips.items.batch import put_back
from diskmips.items.vectors import Place, rows_of
from diskmips.limits import MAX_DIMENSION

_Parse = Callable[[list[int], list[str], Place], Records]
_MOST_ROWS = 1 << 15
# The Python floats of a group stay in the processor's cache.
_GROUP_CHARS = 256 << 10
_MANY_MEMBERS, _SAMPLE_CHARS = 24, 4 << 20


def read_json(file: InputFile, request: ReadRequest) -> Table:
    text, origin = Text(file, request.options.encoding), file.origin
    shape, rows = json_rows(text, request.options.format == "jsonl")
    if shape == "object":
        return replace(_object_table(rows, file, request), notes=text.notes)
    kind = "JSON Lines" if shape == "lines" else "JSON"
    sample, rows = sample_lines(rows)
    if not sample:
        return empty_table(origin, kind)
    first = tagged_json.loads(sample[0][1], rows_of(origin, 0, [sample[0][0]]))
    if shape == "array" and request.wants_vectors and not isinstance(first, list | dict):
        if request.role != "queries" or isinstance(first, str):
            raise InputError(
                f"{origin} is one flat list. Expected a list of vectors or of objects."
            )
        numbers = ",".join(number for _, number in islice(rows, MAX_DIMENSION + 1))
        query = tagged_json.loads(f"[[{numbers}]]", lambda _: origin)
        return replace(array_table(query, origin, request), kind=kind)
    # A row such as ["kettle", 0.5, 1.5] is a row of a table with no header.
    is_positional = (
        isinstance(first, list)
        and request.role != "lists"
        and any(isinstance(value, str | list) for value in first)
    )
    parse = _parse_positional if is_positional else _parse_values
    table = _text_rows_table(rows, parse, origin, kind)
    return replace(table, named=not is_positional, notes=text.notes)


def _text_rows_table(lines: Iterator[Line], parse: _Parse, origin: str, kind: str) -> Table:
    sample, lines = sample_lines(lines)

    def groups(rows: Iterator[Line], step: int, most_chars: int) -> Iterator[Records]:
        done = 0
        for numbers, texts in grouped_lines(rows, min(step, _MOST_ROWS), most_chars):
            yield parse(numbers, texts, rows_of(origin, done, numbers))
            done += len(texts)

    first = next(groups(iter(sample), SAMPLE_ROWS, _SAMPLE_CHARS))
    return records_table(first, lambda step: groups(lines, step, _GROUP_CHARS), origin, kind)


def _parse_values(numbers: list[int], texts: list[str], place: Place) -> Records:
    return Records([tagged_json.loads(text, place, row) for row, text in enumerate(texts)], numbers)


def _parse_positional(numbers: list[int], texts: list[str], place: Place) -> Records:
    rows = _parse_values(numbers, texts, place).values
    named = [{str(n): v for n, v in enumerate(r)} if isinstance(r, list) else r for r in rows]
    return Records(named, numbers)


def _parse_members(numbers: list[int], texts: list[Any], place: Place) -> Records:
    keys, values = [], []
    for row, text in enumerate(texts):
        member = tagged_json.loads(
            f'{{{text}, "": 0}}' if text[:2] == '"$' else f"{{{text}}}", place, row
        )
        if not member:
            raise InputError(f'Invalid JSON in {place(row)}: expected "key": value.')
        key = next(iter(member))
        keys.append(key)
        values.append(member[key])
    return Records(values, numbers, keys)


def _object_table(members: Iterator[Any], file: InputFile, request: ReadRequest) -> Table:
    origin, head, size = file.origin, [], 0
    for member in members:
        head.append(member)
        size += 0 if isinstance(member, LongMember) else len(member[1])
        if isinstance(member, LongMember) or len(head) == SAMPLE_ROWS or size > _SAMPLE_CHARS:
            break
    if len(head) >= _MANY_MEMBERS and not isinstance(head[-1], LongMember):
        # A map of id to vector, however long, needs no scratch file.
        numbers, texts = map(list, zip(*head, strict=True))
        sample = _parse_members(numbers, texts, rows_of(origin, 0, numbers))
        start = dict(zip(sample.keys or (), sample.values, strict=True))
        if isinstance(sample.values[0], list) and Shapes(origin, request).is_map_of_rows(start):
            rows = map(_short, put_back(head, members))
            return _text_rows_table(rows, _parse_members, origin, "JSON")
    document = DocumentReader(origin, file.resources).read(chain(head, members))
    found = find_rows(document, origin, request)
    first = list(islice(found.rows, SAMPLE_ROWS))
    has_keys = found.key_name is not None

    def grouped(pairs: list[tuple[Any, Any]]) -> Records:
        return Records([row for _, row in pairs], None, [k for k, _ in pairs] if has_keys else None)

    def groups(step: int) -> Iterator[Records]:
        rows = chain(first, found.rows)
        while pairs := list(islice(rows, min(_MOST_ROWS, max(1, step // 8)))):
            yield grouped(pairs)

    table = records_table(grouped(first), groups, origin, "JSON", found.key_name or "")
    match document:
        case {"schema": {"primaryKey": [*labels]}} if labels != ["index"]:  # pandas' orient="table"
            marked = [replace(c, is_index=c.name in labels) for c in table.columns]
            table = replace(table, columns=marked)
    return replace(table, within=".".join(found.path))


def _short(member: Line | LongMember) -> Line:
    if isinstance(member, LongMember):
        raise InputError(f"The value of {member.key!r} is far too long for a vector.")
    return member
