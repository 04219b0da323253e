"""Where the rows of a JSON object are, told by its shape."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.names import (
    NESTED_METADATA,
    id_name_rank,
    is_descriptive_name,
    is_id_list_name,
    is_query_name,
    is_vector_name,
    listed,
)
from diskmips.formats.tables.nested import vector_paths
from diskmips.formats.tables.table import value_kind
from diskmips.formats.text.json_document import LongMap, entries, size_of, too_wide
from diskmips.items.hints import hint, warn
from diskmips.items.ids import spelled_type

_SAMPLE = 24
_DEEPEST = 6
# What vector stores call the metadata of their items, and lists of theirs that are no columns.
_METADATA_NAMES = ("metadatas", "metadata_dict", "payload", "payloads")
_NOT_COLUMNS = ("included", "shape", "columns")
_DIMENSION = re.compile(r"(d|dim|x|v|f|e|c|col|emb|embedding|vec|feature|factor)[_ ]?[0-9]+|[xyz]")


class FoundRows(NamedTuple):
    """Each row with its key. `key_name` is None if they have none, and "" for pandas' labels."""

    rows: Iterator[tuple[Any, Any]]
    key_name: str | None = None
    path: tuple[str, ...] = ()


def find_rows(document: dict[str, Any], origin: str, request: ReadRequest) -> FoundRows:
    shapes = Shapes(origin, request)
    found = shapes.of_ids(document) if request.wants_only_ids else None
    choices = [found] if found else list(shapes.search(document, ()))
    wanted = f"{request.options.vector_column}."
    choices = [c for c in choices if wanted.startswith(".".join([*c.path, ""]))] or choices
    if len(choices) > 1:
        paths = [".".join(choice.path) for choice in choices]
        raise InputError(
            f"Several parts of {origin} could hold the rows: {listed(paths)}. "
            f"Choose with {hint('vector_column', paths[0])}."
        )
    return choices[0] if choices else FoundRows(iter([(None, document)]))


class Shapes:
    def __init__(self, origin: str, request: ReadRequest) -> None:
        self._origin, self._request = origin, request

    def search(self, node: dict[str, Any], path: tuple[str, ...]) -> Iterator[FoundRows]:
        """Each collection of rows. A node that is itself a row has none."""
        if {"columns", "data"} <= node.keys() <= {"columns", "index", "data"}:
            yield FoundRows(self._split_rows(node), None, path)
        elif self.is_map_of_rows(node):
            yield self._keyed(node, path)
        elif columns := self._columns(node):
            yield self._zipped(node, columns, path)
        elif not _is_row(node) and len(path) < _DEEPEST:
            lists = {name: rows for name, rows in node.items() if _starts_with(rows, dict)}
            full = [name for name, rows in lists.items() if any(vector_paths(rows[:1]))]
            is_plain_row = not full and any(map(_is_vector, node.values()))
            found = [
                self._listed(node, name, path)
                for name in full
                if not self._is_detail(lists[name], path)
            ]
            for name, inner in node.items():
                if isinstance(inner, dict) and inner and any(vector_paths(inner)):
                    found += self.search(inner, (*path, name))
                elif isinstance(inner, dict) and not full and name != "schema":
                    found += [c for c in self.search(inner, (*path, name)) if c.key_name is None]
            if not found and not full and not is_plain_row:
                found = [self._listed(node, name, path) for name in lists]
            yield from found

    def is_map_of_rows(self, node: dict[str, Any]) -> bool:
        values = list(islice(node.values(), _SAMPLE))
        if values and all(isinstance(value, dict) and value for value in values):
            return self._members_are_rows(node, values)
        has_fields = any(is_vector_name(key) or id_name_rank(key) == 0 for key in islice(node, 4))
        if len(node) < 4 and (has_fields or self._request.options.format == "jsonl"):
            return False
        if not _is_vector_map(node) or _id_lists(node) or self._wants_several_columns():
            return False
        keys = list(islice(node, _SAMPLE))
        is_axes = len(keys) > 1 and all(map(_DIMENSION.fullmatch, keys)) and keys[0][-1] in "0x"
        if is_axes and self._request.dim != len(values[0]) and not self._request.skip_numbers:
            warn(
                f"The keys of {self._origin} were read as ids, but are named like dimensions. If "
                f"each is a column, pass {hint('vector_column', f'{keys[0]}:{list(node)[-1]}')}."
            )
        return True

    def _wants_several_columns(self) -> bool:
        return not {*",:*"}.isdisjoint(str(self._request.options.vector_column))

    def of_ids(self, node: dict[str, Any]) -> FoundRows | None:
        """For an object that holds nothing but ids and lists of them."""
        values = list(islice(node.values(), 200))
        firsts = [value[0] if isinstance(value, list) and value else value for value in values]
        lists = [name for name, value in node.items() if isinstance(value, list)]
        fields = [name for name in node if _is_id_field(name)] if len(node) <= 8 else []
        if not node or "data" in node or any(isinstance(first, dict) for first in firsts):
            return None
        if not fields:
            if any(isinstance(first, float) for first in firsts):
                return None
            # Labels beside lone ids are how pandas writes a column.
            is_series = not lists and spelled_type(list(node)) == "int"
            return FoundRows(entries(node), "" if is_series else "key")
        if set(fields) - set(lists):
            return FoundRows(iter([(None, node)]))
        return self._zipped(node, fields[:1], ())

    def _members_are_rows(self, node: dict[str, Any], members: list[dict[str, Any]]) -> bool:
        """`{label: {column: value}}`, and not pandas' default, `{column: {label: value}}`."""
        outer, inner, options = list(node), list(members[0]), self._request.options
        paths = [set(islice(vector_paths(member), _SAMPLE)) for member in members]
        for wanted in filter(None, (options.vector_column, options.id_column)):
            name = re.split(r"[.,:]", str(wanted))[0]
            if (name in outer) != (name in inner) and (all(paths) or not any(paths)):
                return name in inner and not _has_long_list(members[0])
        if any(paths):
            common = set.intersection(*paths)
            if not common or _has_long_list(members[0]):
                return False
            if len(outer) < 4 and any(map(is_vector_name, outer)):
                return False
            if len(members) == 1:
                return _is_row(members[0]) and id_name_rank(outer[0]) is None and "id" not in inner
            is_named = any(is_vector_name(str(path[-1])) for path in common) and len(common) < 4
            return is_named or not _is_vector_map(members[0]) or size_of(node) > len(inner)
        if any(member.keys() != members[0].keys() for member in members):
            return not self._request.wants_vectors
        by_column = all(_is_uniform(member.values()) for member in members)
        by_row = all(_is_uniform(member[key] for member in members) for key in inner[:_SAMPLE])
        if by_column != by_row:
            return by_row
        if self._looks_like_fields(outer) != self._looks_like_fields(inner):
            return self._looks_like_fields(inner)
        if not self._request.wants_vectors:
            return len(inner) < size_of(node)
        if self._request.dim in (len(inner), size_of(node)) and len(inner) != size_of(node):
            return self._request.dim == len(inner)
        if (
            by_column
            and len(outer) > 1
            and (_counts(inner) or not _counts(outer) or not inner[0].isdigit())
        ):
            warn(
                f"{self._origin} was read as pandas writes by default, with a column under each of "
                f"{listed(outer)}. If those are rows, pass "
                f"{hint('vector_column', f'{inner[0]}:{inner[-1]}')}, or save it with "
                "orient='split'."
            )
        return False

    def _looks_like_fields(self, keys: Sequence[str]) -> bool:
        def is_field(key: str) -> bool:
            known = key in self._request.column_types or is_descriptive_name(key)
            return known or _is_id_field(key) or _DIMENSION.fullmatch(key.lower()) is not None

        if any(id_name_rank(key) == 0 for key in keys[:_SAMPLE]):
            return True
        return 2 * sum(map(is_field, keys[:_SAMPLE])) >= len(keys[:_SAMPLE])

    def _columns(self, node: dict[str, Any]) -> list[str]:
        """The members that show a node to be an object of columns."""
        if _is_row(node):
            return []
        vectors = [
            name
            for name, value in node.items()
            if (_starts_with(value, list) and _is_vector(value[0]))
            or (isinstance(value, dict) and _is_vector_map(value) and not _is_row(value))
            or (_starts_with(value, str) and is_vector_name(name) and _is_vector(value[0]))
        ]
        if vectors or _id_lists(node):
            return sorted(vectors, key=lambda name: not is_vector_name(name)) or _id_lists(node)
        lists = [value for value in node.values() if isinstance(value, list)]
        if len(lists) == len(node) > 1 and len(set(map(size_of, lists))) == 1:
            has_text = any(_starts_with(value, str) for value in lists)
            if self._wants_several_columns() or (has_text and sum(map(_is_vector, lists)) > 1):
                return list(node)[:1]
        maps = [value for value in islice(node.values(), _SAMPLE) if isinstance(value, dict)]
        is_frame = (
            maps and len(maps) == min(len(node), _SAMPLE) and not any(map(_has_nesting, maps))
        )
        return list(node)[:1] if is_frame and all(m.keys() == maps[0].keys() for m in maps) else []

    def _zipped(self, node: dict[str, Any], leading: list[str], path: tuple[str, ...]) -> FoundRows:
        """The rows of the leading column, with those of the others that fit it."""
        if isinstance(node, LongMap) and size_of(node) > len(node):
            raise too_wide(self._origin)
        wanted = str(self._request.options.vector_column).removeprefix(".".join([*path, ""]))
        main = node[wanted if wanted in leading else leading[0]]
        columns = {name: value for name, value in node.items() if self._fits(name, value, main)}
        apart = [name for name in leading if name not in columns]
        if (
            apart
            and wanted not in leading
            and is_vector_name(apart[0]) == is_vector_name(leading[0])
        ):
            raise InputError(
                f"Several parts of {self._origin} could hold the vectors: {listed(leading)}. "
                f"Choose with {hint('vector_column', leading[0])}."
            )
        renamed = {name: NESTED_METADATA for name in _METADATA_NAMES if NESTED_METADATA not in node}

        def rows() -> Iterator[tuple[Any, Any]]:
            streams = {name: entries(column) for name, column in columns.items()}
            for key, own in entries(main):
                row = {}
                for name, column in columns.items():
                    if column is main or (
                        isinstance(column, dict) and not isinstance(column, LongMap)
                    ):
                        value = own if column is main else column.get(key)
                    else:
                        found, value = next(streams[name], ((), None))
                        if found != key:
                            raise InputError(
                                f"The keys of {name!r} in {self._origin} are not those of the "
                                "vectors, in their order. Save it as JSON Lines."
                            )
                    row[renamed.get(name, name) if isinstance(value, dict | None) else name] = value
                yield key, row

        if not isinstance(main, dict):
            return FoundRows(rows(), None, path)
        is_frame = len(columns) == len(node) and spelled_type(list(main)) == "int"
        if is_frame and _counts(key for key, _ in entries(main)):
            return FoundRows(rows(), None, path)  # Labels that only count the rows are not ids.
        return FoundRows(rows(), "" if is_frame else "key", path)

    def _fits(self, name: str, column: Any, main: Any) -> bool:
        if isinstance(main, dict):
            return isinstance(column, dict) and not column.keys().isdisjoint(main)
        if (
            not isinstance(column, list)
            or not column
            or (name in _NOT_COLUMNS and column is not main)
        ):
            return False
        if size_of(column) != size_of(main) and not _is_vector(column[0]):
            misfit = (
                f"{name!r} in {self._origin} has {size_of(column):,} values for "
                f"{size_of(main):,} rows"
            )
            if id_name_rank(name) == 0 and self._request.wants_id_column:
                raise InputError(f"{misfit}. Save one id a row, or pass {hint('no_ids', True)}.")
            if self._request.role == "items":
                warn(f"{misfit}, so it was left out.")
        return size_of(column) == size_of(main)

    def _keyed(self, node: dict[str, Any], path: tuple[str, ...]) -> FoundRows:
        is_frame = isinstance(next(iter(node.values())), dict) and _counts(node)
        return FoundRows(_as_stored(entries(node)), "" if is_frame else "key", path)

    def _listed(self, node: dict[str, Any], name: str, path: tuple[str, ...]) -> FoundRows:
        rows = entries(node[name])
        for key in _id_lists(node):
            if size_of(node[key]) == size_of(node[name]):
                pairs = zip(entries(node[key]), rows, strict=True)
                rows = ((None, {"id": id_, **row}) for (_, id_), (_, row) in pairs)
        return FoundRows(_as_stored(rows) if path else rows, None, (*path, name))

    def _is_detail(self, rows: list[Any], path: tuple[str, ...]) -> bool:
        """A line of JSON Lines is one row, even where it is the only line."""
        return bool(path) and len(rows) == 1 and self._request.options.format == "jsonl"

    def _split_rows(self, node: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
        """pandas' orient="split"."""
        names, labels = list(map(str, node["columns"])), node.get("index") or []
        has_labels = not _counts(label for _, label in entries(labels))
        if has_labels and size_of(labels) != size_of(node["data"]):
            raise InputError(f"The index and the data of {self._origin} differ in length.")
        own = entries(labels)
        for number, (_, row) in enumerate(entries(node["data"])):
            if not isinstance(row, list) or len(row) != len(names):
                raise InputError(f"Row {number} of {self._origin} does not fit its columns.")
            fields = dict(zip(names, row, strict=True))
            yield None, {"": next(own)[1], **fields} if has_labels else fields


def _as_stored(rows: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """In a store's response, a point's payload is its metadata."""
    for key, row in rows:
        if isinstance(row, dict) and "payload" in row and NESTED_METADATA not in row:
            row = {NESTED_METADATA if name == "payload" else name: v for name, v in row.items()}
        yield key, row


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | str) and value_kind(value) == "vector"


def _is_row(node: dict[str, Any]) -> bool:
    """It has a vector by that name, and is not a map in which `vector` is just one more word."""
    if len(node) >= 4 and _is_vector_map(node):
        return False
    return any(_is_vector(value) and is_vector_name(name) for name, value in node.items())


def _is_vector_map(node: dict[str, Any]) -> bool:
    values = [value for value in islice(node.values(), 200) if value is not None]
    return bool(values) and all(map(_is_vector, values))


def _id_lists(node: dict[str, Any]) -> list[str]:
    """Columns of ids beside other columns. A word vector for "id" has fractions."""
    lists = [name for name, value in islice(node.items(), 200) if isinstance(value, list)]
    named = [n for n in lists if id_name_rank(n) is not None and _starts_with(node[n], int | str)]
    others = [name for name in lists if name not in named]
    is_like_ids = all(_starts_with(node[n], int) and not _DIMENSION.fullmatch(n) for n in others)
    return named if len(named) < 4 and not is_like_ids else []


def _is_id_field(name: str) -> bool:
    is_word = not re.search("[0-9]", name) and len(name) > 1
    return is_word and (
        id_name_rank(name) is not None or is_query_name(name) or is_id_list_name(name)
    )


def _starts_with(value: Any, kind: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], kind)


def _has_long_list(node: dict[str, Any]) -> bool:
    return any(_starts_with(v, dict) and len(v) > 1 and any(vector_paths(v)) for v in node.values())


def _has_nesting(node: dict[str, Any]) -> bool:
    return any(isinstance(v, dict) or _starts_with(v, dict) for v in islice(node.values(), _SAMPLE))


def _is_uniform(values: Iterable[Any]) -> bool:
    return len({float if type(v) is int else type(v) for v in values if v is not None}) < 2


def _counts(labels: Iterable[Any]) -> bool:
    return all(str(label) == str(row) for row, label in enumerate(labels))
