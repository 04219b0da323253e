"""Fields inside nested records, found by their shape or by a dotted path."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.tables.names import folded
from diskmips.formats.tables.table import (
    Column,
    ColumnLayout,
    Part,
    Values,
    describe_column,
    is_list,
    value_kind,
)
from diskmips.items.vectors import Place
from diskmips.limits import MAX_METADATA_DEPTH

# A step into a list that must have just one entry: to take the first would drop the others.
_ONLY = object()


def vector_paths(value: Any, depth: int = 0) -> Iterator[tuple[Any, ...]]:
    """The ways down to each list of numbers in a value."""
    if isinstance(value, Mapping) and depth < MAX_METADATA_DEPTH:
        # The values of a sparse vector mean nothing without its indices.
        for key, inner in value.items() if value.get("indices") is None else ():
            yield from ((key, *path) for path in vector_paths(inner, depth + 1))
    elif is_list(value) and len(value) and isinstance(next(iter(value)), Mapping):
        yield from ((_ONLY, *path) for path in vector_paths(value[0], depth + 1))
    elif value_kind(value) == "vector":
        yield ()


def nested_vectors(columns: Sequence[Column]) -> list[Column]:
    paths = {
        (n, *path): None
        for n, column in enumerate(columns)
        if column.kind == "other" and not column.path
        for value in column.sample[:3]
        for path in vector_paths(value)
    }
    return [_field(columns, path) for path in paths if len(path) > 1]


def field_at(columns: Sequence[Column], wanted: str) -> Column | None:
    """The field that a path such as `body.data.0.embedding` names, if some row has it."""
    steps = re.sub(r"\[([0-9]+)\]", r".\1", wanted)
    for n, column in enumerate(columns):
        if column.kind == "other" and folded(steps).startswith(folded(column.name) + "."):
            for value in column.sample:
                if path := _resolve(value, steps[len(column.name) + 1 :]):
                    return _field(columns, (n, *path), wanted)
    return None


def column_values(part: Part, layout: ColumnLayout, position: int, place: Place) -> Values:
    """Like `part.column`, but also for the columns that the reader does not know."""
    column = layout.columns[position]
    if column.constant is not None:
        return column.constant * part.size
    if not column.path:
        return part.column(position)
    outer = part.column(column.path[0])
    return [_dig(value, column, place, row) for row, value in enumerate(outer)]


def without(value: Any, path: Sequence[Any]) -> Any:
    """A copy that lacks the field at the end of the path."""
    step = 0 if path[0] is _ONLY else path[0]
    if isinstance(value, Mapping) and step in value:
        value = dict(value)
    elif is_list(value) and isinstance(step, int) and step < len(value):
        value = list(value)
    else:
        return value
    if len(path) > 1:
        value[step] = without(value[step], path[1:])
    if len(path) == 1 or (isinstance(value[step], dict | list) and not value[step]):
        del value[step]
    return value


def _resolve(value: Any, steps: str) -> tuple[Any, ...] | None:
    if not steps:
        return ()
    ways: list[tuple[Any, Any, str]] = []
    if isinstance(value, Mapping):
        # A key may itself hold a dot.
        keys = [key for key in value if folded(steps + ".").startswith(folded(f"{key}."))]
        ways = [(key, value[key], steps[len(str(key)) + 1 :]) for key in keys]
    elif is_list(value) and len(value):
        first, _, rest = steps.partition(".")
        if not first.isdecimal():
            ways = [(_ONLY, value[0], steps)]
        elif int(first) < len(value):
            ways = [(int(first), value[int(first)], rest)]
    found = ((step, _resolve(inner, rest)) for step, inner, rest in ways)
    return next(((step, *path) for step, path in found if path is not None), None)


def _field(columns: Sequence[Column], path: tuple[Any, ...], name: str | None = None) -> Column:
    outer = columns[path[0]]
    name = name or ".".join([outer.name, *(str(key) for key in path[1:] if key is not _ONLY)])
    probe = Column(name, "other", path=tuple(0 if key is _ONLY else key for key in path))
    return describe_column(name, [_dig(v, probe, str, 0) for v in outer.sample], path=path)


def _dig(value: Any, column: Column, place: Place, row: int) -> Any:
    for step in column.path[1:]:
        if isinstance(value, Mapping):
            value = value.get(step)
        elif not is_list(value) or not (step is _ONLY or isinstance(step, int)):
            return None
        elif step is _ONLY and len(value) > 1:
            raise InputError(
                f"There are {len(value)} values of {column.name!r} in {place(row)}, and a row is "
                "one item. Save one to a row."
            )
        else:
            at: Any = 0 if step is _ONLY else step
            value = value[at] if at < len(value) else None
    return value
