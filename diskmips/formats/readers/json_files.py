"""JSON Lines and JSON: objects, bare vectors, a map of id to vector, or an object of columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.frames import columns_source
from diskmips.formats.tables.layout import id_name_rank, is_vector_name
from diskmips.formats.tables.records import RecordLayout, dicts_source
from diskmips.formats.tables.values import packed_vectors
from diskmips.formats.text import tagged_json
from diskmips.formats.text.cell_types import TextBatch
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.json_scan import json_rows
from diskmips.formats.text.vector_text import parse_rows
from diskmips.items.batch import Batch, Source
from diskmips.items.ids import checked_ids
from diskmips.items.vectors import Place, rows_of
from diskmips.limits import MAX_LINE_BYTES

_MEMBER = re.compile(r'("(?:[^"\\]++|\\.)*+")\s*:\s*(.*)', re.S)
# Stands in for a vector while the rest of its object is parsed.
_CUT_OUT, _CUT_OUT_JSON = "\0vector", '"\\u0000vector"'

_Convert = Callable[[list[str], Place], Batch]


def read_json(file: InputFile, request: Request) -> Source:
    text = Text(file, request.options.encoding)
    origin = file.origin
    shape, rows = json_rows(text, request.options.format == "jsonl")
    sample, rows = sample_lines(rows)
    if not sample:
        return Source(iter(()), 0, None, "JSON")
    kind = "; ".join(["JSON Lines" if shape == "lines" else "JSON", *text.notes])
    texts = [row.strip() for _, row in sample]
    place = rows_of(origin, 0, [number for number, _ in sample])
    convert: _Convert
    if shape == "object":
        if not _maps_ids_to_vectors(texts, origin, request):
            return _document_source(rows, origin, request, kind)
        convert, kind = (
            (lambda rows, at: _member_batch(rows, origin, at)),
            f"{kind}; ids from the keys",
        )
    elif texts[0].startswith("["):
        convert = lambda rows, at: Batch(_lists(rows, origin, at))  # noqa: E731
    elif texts[0].startswith("{") or shape == "lines":
        keys = RecordLayout(_parsed(texts, place), origin, request, place)
        convert, kind = (
            (lambda rows, at: _record_batch(rows, keys, origin, at)),
            keys.layout.describe(kind),
        )
    elif request.role == "queries":
        return Source(
            iter([Batch(_lists([_joined(rows, "[]", origin)], origin, place))]), 1, None, kind
        )
    else:
        raise InputError(f"{origin} is one flat list. Expected a list of vectors or of objects.")
    dim = convert(texts[:1], place).vectors.shape[1]

    def batches() -> Iterator[Batch]:
        done = 0
        for numbers, group in grouped_lines(rows, request.batch_rows(dim)):
            batch = convert(group, rows_of(origin, done, numbers))
            yield replace(batch, origin=origin, first_row=done, lines=numbers)
            done += len(group)

    return Source(batches(), None, dim, kind)


def _parsed(texts: list[str], place: Place) -> list[Any]:
    return [tagged_json.loads(text, place, row) for row, text in enumerate(texts)]


def _quick_numbers(rows: list[str], origin: str, place: Place) -> NDArray[np.float32] | None:
    """Twice as fast as the JSON parser. On any fault, that one takes over and names it."""
    try:
        rows = [" ".join(row.split()) if "\n" in row else row.strip() for row in rows]
        return parse_rows(rows, None, ",", origin, place)
    except InputError:
        return None


def _lists(texts: list[str], origin: str, place: Place) -> NDArray[np.float32]:
    texts = [text.strip() for text in texts]
    vectors = None
    if all(text.startswith("[") and text.endswith("]") for text in texts):
        vectors = _quick_numbers([text[1:-1] for text in texts], origin, place)
    return packed_vectors(_parsed(texts, place), origin, place) if vectors is None else vectors


def _record_batch(texts: list[str], keys: RecordLayout, origin: str, place: Place) -> Batch:
    cut = _cut_vectors_out(texts, keys.vector_keys[0], place) if keys.layout.packed else None
    vectors = None if cut is None else _quick_numbers(cut[1], origin, place)
    records = _parsed(texts, place) if cut is None or vectors is None else cut[0]
    if vectors is None:
        vectors = keys.vectors(records, place)
    return Batch(vectors, keys.ids(records, place), keys.metadata(records, place))


def _cut_vectors_out(
    texts: list[str], key: str, place: Place
) -> tuple[list[Any], list[str]] | None:
    """Each object without its vector, and the text inside each vector's brackets."""
    opening = re.compile(re.escape(tagged_json.dumps(key)) + r"\s*:\s*\[")
    remainders, numbers = [], []
    for text in texts:
        found = opening.search(text)
        end = -1 if found is None else text.find("]", found.end())
        if found is None or end < 0:
            return None
        remainders.append(f"{text[: found.end() - 1]}{_CUT_OUT_JSON}{text[end + 1 :]}")
        numbers.append(text[found.end() : end])
    try:
        records = tagged_json.loads(f"[{','.join(remainders)}]", place)
    except InputError:
        return None
    # The key that was found may have been that of a nested object.
    marked = [isinstance(record, dict) and record.get(key) == _CUT_OUT for record in records]
    if len(marked) == len(texts) and all(marked):
        return records, numbers
    return None


def _member(text: str, place: str) -> tuple[str, str]:
    found = _MEMBER.fullmatch(text)
    if found is None:
        raise InputError(f'Invalid JSON in {place}: expected "key": value, not {text[:40]!r}.')
    return tagged_json.loads(found[1], lambda _: place), found[2]


def _maps_ids_to_vectors(members: list[str], origin: str, request: Request) -> bool:
    pairs = [_member(member, origin) for member in members]
    has_field_names = any(is_vector_name(key) or id_name_rank(key) == 0 for key, _ in pairs)
    if len(members) < 4 and (has_field_names or request.options.format == "jsonl"):
        return False
    return all(re.match(r"\[\s*[-0-9]", value) for _, value in pairs)


def _member_batch(texts: list[str], origin: str, place: Place) -> Batch:
    pairs = [_member(text, place(row)) for row, text in enumerate(texts)]
    ids = checked_ids([key for key, _ in pairs], None, place)
    return TextBatch(_lists([value for _, value in pairs], origin, place), ids)


def _joined(members: Iterator[Line], brackets: str, origin: str) -> str:
    texts, size = [], 0
    for _, text in members:
        texts.append(text)
        size += len(text)
        if size > MAX_LINE_BYTES:
            raise InputError(
                f"{origin} is one JSON value of more than {MAX_LINE_BYTES >> 20} MiB, which can't "
                "be read row by row. Save it as JSON Lines, or as an array of objects."
            )
    return brackets[0] + ",".join(texts) + brackets[1]


def _document_source(members: Iterator[Line], origin: str, request: Request, kind: str) -> Source:
    """An object of columns, an object around a list of rows, or a single row."""
    document = tagged_json.loads(_joined(members, "{}", origin), lambda _: origin)
    if not isinstance(document, dict):
        raise InputError(f"Found no vectors in {origin}.")
    values = list(document.values())
    if all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
        # pandas' default: each column maps the row labels to its values.
        document = {name: [column[key] for key in values[0]] for name, column in document.items()}
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    is_row = any(
        is_vector_name(name) and isinstance(v[0], int | float) for name, v in lists.items()
    )
    if not is_row and any(isinstance(value[0], list) for value in lists.values()):
        return columns_source(lists, origin, request, kind)
    nested = [value for value in lists.values() if isinstance(value[0], dict)]
    is_wrapper = len(nested) == 1 and not any(isinstance(v[0], int | float) for v in lists.values())
    return dicts_source(iter(nested[0] if is_wrapper else [document]), request, origin, kind)
