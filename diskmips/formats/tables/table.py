"""What every reader gives, whatever the format and whatever the rows are wanted for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from diskmips.formats.tables.names import JSON_SUFFIX, distinct_names, is_row_index_name
from diskmips.formats.text.vector_text import is_vector_cell
from diskmips.items.vectors import Place, plain_array

SAMPLE_ROWS = 200

Kind = Literal["vector", "int", "float", "text", "binary", "other"]
Values = NDArray[Any] | Sequence[Any]


@dataclass(frozen=True, eq=False)
class Column:
    """A column, as its first values show it."""

    name: str
    kind: Kind
    sample: Values = ()
    dim: int | None = None
    """The length of its vectors, where the format declares it."""
    is_text: bool = False
    """Its cells are spellings, whose type is still to be settled. An empty one is missing."""
    is_index: bool = False
    """It labels the rows: a named pandas index, the keys of a map."""
    is_implicit: bool = False
    """The format gives it its role and its name, so it is never metadata."""
    constant: tuple[Any] | None = None
    """The value of every row, from a partition folder."""
    path: tuple[Any, ...] = ()
    """For a nested field: the position of the column that holds it, then the keys down to it."""

    @cached_property
    def repeats(self) -> bool:
        if self.kind not in ("int", "text", "binary"):
            return False
        present = [repr(value) for value in self.sample if value is not None and value != ""]
        return len(set(present)) < len(present)

    @property
    def is_unique(self) -> bool:
        has_gaps = not self.is_text and any(value is None for value in self.sample)
        return len(self.sample) > 0 and not self.repeats and not has_gaps


class Encoded(NamedTuple):
    """A column's entries, with each value that repeats held once."""

    values: Values
    lengths: NDArray[np.integer] | None = None
    """In a column of lists, how many entries each row has."""
    order: NDArray[np.integer] | None = None
    """Places among the values, where those are not taken as they come."""
    earlier: int = 0
    """The places below this stand for the values of the parts before, which are not repeated."""
    codes: NDArray[np.integer] | None = None
    """Entry i is the value at `order[codes[i]]`."""
    repeats: NDArray[np.integer] | None = None
    """In place of an order and codes: value i fills so many entries in a row."""

    def first_entry(self, value: int) -> int:
        if self.repeats is not None:
            return int(self.repeats[:value].sum())
        if self.order is None:
            return value
        return int((self.order[self.codes] == self.earlier + value).argmax())


@dataclass(frozen=True)
class Part:
    """Some rows. `column(position)` gives their values, and the rest is optional."""

    size: int
    column: Callable[[int], Values]
    lines: Sequence[int] | None = None
    vectors: Callable[[Place], NDArray[np.float32] | None] | None = None
    """A faster way to the layout's vectors than through `column`, or None if there is none."""
    encoded: Callable[[int], Encoded | None] | None = None
    run: tuple[range, list[str]] | None = None
    """Adjacent columns of text that `column` lacks, and for each row their cells, with commas."""
    records: Sequence[Mapping[Any, Any]] | None = None
    """The rows as dicts, where they may have keys that the first rows lacked."""


@dataclass(frozen=True)
class ColumnLayout:
    """The role of each column, by position. `columns` may end with nested fields."""

    columns: Sequence[Column]
    id: int | None
    vector: Sequence[int] = ()
    metadata: Sequence[int] = ()
    query: int | None = None
    has_lists: bool = False
    """Whether each cell of the id column is a list of ids."""

    @cached_property
    def names(self) -> list[str]:
        return distinct_names(column.name for column in self.columns)

    @property
    def packed(self) -> bool:
        """Whether one column holds whole vectors."""
        return len(self.vector) == 1 and self.columns[self.vector[0]].kind not in ("int", "float")

    @property
    def labels(self) -> list[int]:
        """The columns that are wanted besides the vector."""
        return [n for n in (self.id, self.query, *self.metadata) if n is not None]


@dataclass(frozen=True)
class Table:
    """`parts(layout, rows)` gives all the rows, once, at most that many at a time.

    In a table that is not `named`, the columns' names are their positions. `count` is None
    where it is not known for sure before reading.
    """

    origin: str
    kind: str
    columns: Sequence[Column]
    parts: Callable[[ColumnLayout, int], Iterator[Part]]
    count: int | None = None
    named: bool = True
    notes: Sequence[str] = ()
    decimal_comma: bool = False
    within: str = ""
    """The dotted path to the rows in a document, with which a column option may start."""


def empty_table(origin: str, kind: str) -> Table:
    return Table(origin, kind, [], lambda *_: iter(()), 0)


def spans(count: int, step: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + step, count)) for start in range(0, count, step))


def row_indexes(columns: Sequence[Column]) -> list[int]:
    """pandas' unnamed index, which is neither a dimension nor metadata."""
    return [
        n
        for n, column in enumerate(columns)
        if column.kind in ("int", "text", "float")
        and is_row_index_name(column.name)
        and (column.name or n == 0 or column.is_implicit)
    ]


def describe_column(name: str, sample: Values, **facts: Any) -> Column:
    """A column's kind, from its first values."""
    if isinstance(sample, np.ndarray) and sample.dtype.kind in "fiu":
        kinds: set[Kind] = {"float" if sample.dtype.kind == "f" else "int"}
        if sample.ndim > 1:
            kinds = {"vector" if sample.ndim == 2 else "other"}
    else:
        kinds = {value_kind(value) for value in sample if value is not None}
    order: tuple[Kind, ...] = ("vector", "binary", "text", "float", "int")
    kind: Kind = next((kind for kind in order if kind in kinds), "other")
    return Column(name, "other" if name.endswith(JSON_SUFFIX) else kind, sample, **facts)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1


def value_kind(value: Any) -> Kind:
    if isinstance(value, str):
        return "vector" if is_vector_cell(value) else "text"
    if isinstance(value, bytes):
        return "text" if value.decode("latin-1").isprintable() or _is_utf8(value) else "binary"
    if isinstance(value, UUID):
        return "text"
    if isinstance(value, Real) and not isinstance(value, bool):
        return "int" if isinstance(value, int | np.integer) else "float"
    value = plain_array(value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1:
        is_numbers = len(value) and isinstance(value[0], Real) and not isinstance(value[0], bool)
        return "vector" if is_numbers else "other"
    return "vector" if hasattr(value, "toArray") else "other"


def _is_utf8(value: bytes) -> bool:
    return value.decode(errors="surrogateescape").isprintable()
