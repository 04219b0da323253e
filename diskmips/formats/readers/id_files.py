"""Files of ids, and files of (query, id) pairs."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.options import ReadOptions
from diskmips.formats.readers.detect import SUFFIX_FORMATS, magic_format
from diskmips.formats.readers.numpy_files import ZIP_FAULTS, npz_arrays, open_npy
from diskmips.formats.readers.paths import checked_path
from diskmips.formats.streams import InputFile, open_input, reading
from diskmips.formats.tables.layout import JSON_SUFFIX, find_column, id_name_rank, listed
from diskmips.formats.tables.values import Values, column_ids
from diskmips.formats.text import tagged_json
from diskmips.formats.text.csv_cells import BLANKS, all_cells, records, wrong_width
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.json_scan import json_rows
from diskmips.items.batch import Ids, IdType
from diskmips.items.hints import hint
from diskmips.items.ids import checked_ids, convert_ids, spelled_type, spells_integer
from diskmips.items.vectors import Place, rows_of

_CHUNK_ROWS = 1 << 16
_QUERY_NAME = re.compile(r"(query|user|q)([_ -]?id)?", re.I)


@dataclass(frozen=True)
class _Chunk:
    """Some rows of a file, by column. `names` are positions where the file has no header."""

    names: list[str]
    columns: Sequence[Values]
    origin: str
    place: Place
    is_text: bool = False

    def ids(self, position: int, id_type: IdType | None, convert: bool = False) -> Ids:
        name = self.names[position]
        ids = column_ids(name, self.columns[position], self.place)
        if convert or (self.is_text and not name.endswith(JSON_SUFFIX)):
            return convert_ids(ids, id_type or spelled_type(ids), self.place)
        return ids if id_type is None else checked_ids(ids, id_type, self.place)


def id_chunks(
    path: str | os.PathLike[str], id_type: IdType | None, options: ReadOptions | None = None
) -> Iterator[Ids]:
    options, name = options or ReadOptions(), checked_path(path)
    for chunk in _chunks(name, options, [id_type]):
        position = _id_position(chunk, options.id_column)
        if id_type is None and chunk.is_text and not chunk.names[position].endswith(JSON_SUFFIX):
            # The type has to fit the whole file. A pipe can only be judged by its start.
            whole = _chunks(name, options, [None]) if os.path.isfile(name) else [chunk]
            is_int = all(spelled_type(part.ids(position, "str")) == "int" for part in whole)
            id_type = "int" if is_int else "str"
        yield chunk.ids(position, id_type, convert=options.id_type is not None)


def pair_chunks(
    path: str | os.PathLike[str], query_type: IdType, id_type: IdType
) -> Iterator[tuple[Ids | None, Ids]]:
    for chunk in _chunks(checked_path(path), ReadOptions(), [query_type, id_type]):
        names = chunk.names
        queries = [n for n, name in enumerate(names) if _QUERY_NAME.fullmatch(name)]
        others = [n for n in range(len(names)) if n not in queries]
        ids = others if len(others) == 1 else _best_named(names, others)
        if len(names) == 1:
            yield None, chunk.ids(0, id_type)
        elif len(queries) == len(ids) == 1:
            yield chunk.ids(queries[0], query_type), chunk.ids(ids[0], id_type)
        elif len(names) == 2:
            yield chunk.ids(0, query_type), chunk.ids(1, id_type)
        else:
            raise InputError(
                f"Expected one or two columns in {chunk.origin}, or columns named query and id, "
                f"but it has {listed(names)}."
            )


def _best_named(names: Sequence[str], among: Sequence[int]) -> list[int]:
    ranks = {n: rank for n in among if (rank := id_name_rank(names[n])) is not None}
    return [n for n, rank in ranks.items() if rank == min(ranks.values())]


def _id_position(chunk: _Chunk, wanted: str | None) -> int:
    if wanted is not None:
        return find_column(chunk.names, wanted, chunk.origin)
    # pandas writes its index as a first column with no name.
    named = [n for n, name in enumerate(chunk.names) if name] or [0]
    found = named if len(named) == 1 else _best_named(chunk.names, named)
    if len(found) != 1:
        raise InputError(
            f"Can't tell which column of {chunk.origin} holds the ids: {listed(chunk.names)}. "
            f"Name it id, keep only that column, or in a build pass {hint('id_column')}."
        )
    return found[0]


def _chunks(path: str, options: ReadOptions, types: Sequence[IdType | None]) -> Iterator[_Chunk]:
    """`types` has the expected type of each column that is wanted."""
    with open_input(path) as file:
        kind = magic_format(file.head) or SUFFIX_FORMATS.get(file.suffix)
        if kind in ("npy", "npz"):
            yield from _numpy_chunks(file, kind == "npz")
        elif kind in ("parquet", "arrow"):
            yield from _arrow_chunks(file, kind == "parquet")
        else:
            text = Text(file, options.encoding)
            if kind in ("json", "jsonl") or (kind is None and text.sample.startswith('{"')):
                yield from _json_chunks(text, kind != "json", len(types))
            elif "\0" in text.sample[:1024]:
                raise InputError(
                    f"{file.origin} is not text, .npy or Parquet, so not a file of ids."
                )
            else:
                is_table = kind in ("csv", "tsv") or options.id_column is not None
                yield from _text_chunks(text, is_table, types, options.id_column)


def _numpy_chunks(file: InputFile, is_archive: bool) -> Iterator[_Chunk]:
    with reading(file.origin, *ZIP_FAULTS):
        if is_archive:
            archive = file.resources.enter_context(zipfile.ZipFile(file.seekable_path()))
            arrays = [array for array in npz_arrays(file, archive) if len(array.shape) == 1]
        else:
            arrays = [open_npy(file, file.stream, file.size, file.origin)]
        shapes = {array.shape for array in arrays}
        shape = shapes.pop() if len(shapes) == 1 else ()
        if not shape or shape[1:] not in ((), (1,), (2,)):
            raise InputError(f"Expected a flat array of ids, or two columns, in {file.origin}.")
        for start in range(0, shape[0], _CHUNK_ROWS):
            parts = [array.read(start, min(start + _CHUNK_ROWS, shape[0])) for array in arrays]
            columns = list(parts[0].T) if len(shape) == 2 else parts
            names = [array.name for array in arrays] if is_archive else _positions(len(columns))
            yield _Chunk(names, columns, file.origin, rows_of(file.origin, start))


def _arrow_chunks(file: InputFile, is_parquet: bool) -> Iterator[_Chunk]:
    from diskmips.formats.readers.arrow_files import open_ipc, open_parquet
    from diskmips.formats.tables.arrow import FAULTS, plain_values

    with reading(file.origin, *FAULTS):
        parts = open_parquet(file).iter_batches(4096) if is_parquet else open_ipc(file)[1]
        done = 0
        for part in filter(len, parts):
            flat = [n for n, field in enumerate(part.schema) if not field.type.num_fields]
            names = [part.schema.names[n] for n in flat]
            columns = [plain_values(part.column(n)) for n in flat]
            if not names:
                raise InputError(f"{file.origin} has no column of integers or strings.")
            yield _Chunk(names, columns, file.origin, rows_of(file.origin, done))
            done += len(part)


def _json_chunks(text: Text, is_lines: bool, wanted: int) -> Iterator[_Chunk]:
    names: list[str] = []
    done = 0
    shape, lines = json_rows(text, is_lines)
    if shape == "object":
        # A file of one line comes back as that object's members.
        lines = iter([(1, "{" + ",".join(member for _, member in lines) + "}")])
    for numbers, texts in grouped_lines(lines, _CHUNK_ROWS):
        place = rows_of(text.origin, done, numbers)
        rows = [_json_fields(tagged_json.loads(row, place, n)) for n, row in enumerate(texts)]
        if wanted == 2 and "ids" in rows[0]:
            # Our own results: a line for each query, with a list of ids.
            pairs = [
                (n, row.get("query"), id_) for n, row in enumerate(rows) for id_ in _listed_ids(row)
            ]
            rows = [{"query": query, "id": id_} for _, query, id_ in pairs]
            place = rows_of(text.origin, done, [numbers[n] for n, _, _ in pairs])
        if rows:
            names = names or list(map(str, rows[0])) or ["id"]
            yield _Chunk(
                names, [[row.get(name) for row in rows] for name in names], text.origin, place
            )
        done += len(rows)


def _json_fields(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    values = value if isinstance(value, list) else [value]
    return dict(zip(_positions(len(values)), values, strict=True))


def _listed_ids(row: dict[str, Any]) -> list[Any]:
    ids = row.get("ids")
    return ids if isinstance(ids, list) else [ids]


def _text_chunks(
    text: Text, is_table: bool, types: Sequence[IdType | None], id_column: str | None
) -> Iterator[_Chunk]:
    origin = text.origin
    sample, lines = sample_lines(text.lines())
    filled = [line for _, line in sample if line.strip(BLANKS)]
    # Among string ids, "new york" is one id. It takes a number beside the space to make a pair.
    is_numbered = all(spells_integer(line.strip(BLANKS).partition(" ")[0]) for line in filled[-3:])
    is_spaced = len(types) > 1 and (types[1] == "int" or (types[0] == "int" and is_numbered))
    marks = "\t;,|" + " " * is_spaced
    found = next(
        (mark for mark in marks if all(mark in line.strip(" ") for line in filled[:3])), ""
    )
    delimiter, is_table = found or ",", is_table or (len(types) > 1 and bool(found))
    if is_table:
        sample, lines = sample_lines(records(lines, delimiter, origin))
    else:
        sample, lines = sample_lines(line for line in lines if line[1].strip(BLANKS))

    def cells(line: Line) -> list[str]:
        return all_cells(line, delimiter, origin) if is_table else [line[1].strip(BLANKS)]

    if not sample:
        return
    first = cells(sample[0])
    named = _is_header(first, [cells(line) for line in sample[1:]], is_table, types)
    named |= id_column is not None and not str(id_column).isdigit()
    names = first if named else _positions(len(first))
    done = 0
    for numbers, texts in grouped_lines(islice(lines, named, None), _CHUNK_ROWS):
        rows = list(map(cells, zip(numbers, texts, strict=True)))
        for number, row in zip(numbers, rows, strict=True):
            if len(row) != len(names):
                raise wrong_width(number, len(row), len(names), origin)
        columns = [[cell or None for cell in column] for column in zip(*rows, strict=True)]
        yield _Chunk(names, columns, origin, rows_of(origin, done, numbers), is_text=True)
        done += len(rows)


def _is_header(
    first: list[str], below: list[list[str]], is_table: bool, types: Sequence[IdType | None]
) -> bool:
    has_id_name = any(id_name_rank(cell) is not None for cell in first)
    if is_table and (has_id_name or first == ["", "0"]):
        return True
    # A word above integers. With string ids it could be one, unless it says that it is a name.
    for position, cell in enumerate(first[: len(types)]):
        above_integers = all(spells_integer(row[position]) for row in below if position < len(row))
        is_word = not re.search("[0-9]", cell)
        if above_integers and is_word and (has_id_name or (is_table and types[position] == "int")):
            return bool(below) or types[position] == "int"
    return False


def _positions(count: int) -> list[str]:
    return list(map(str, range(count)))
