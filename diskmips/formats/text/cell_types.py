"""Types for what text files leave untyped: one for the ids, and one for each metadata column."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from diskmips.items.batch import Batch, IdType, put_back
from diskmips.items.ids import convert_ids, spelled_type, spells_integer
from diskmips.items.metadata import merged_rows, rows_from_columns

_NULLS = frozenset({"", "NA", "N/A", "#N/A", "NaN", "nan", "NaT", "null", "NULL", "None", "\\N"})
_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_DATETIME = (
    _DATE + r"[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?(Z|[-+][0-9]{2}(:?[0-9]{2})?)?"
)
# No leading zeros, and no more digits than a float holds: such cells are codes.
_FLOAT = r"-?(0|[1-9][0-9]{0,14})(%s[0-9]+)?([eE][-+]?[0-9]{1,2})?"

_Parser = Callable[[str], Any]
"""Gives a cell's value, or None if the cell is not of its type."""


def _parser(pattern: str, convert: Callable[[str], Any]) -> _Parser:
    matches = re.compile(pattern).fullmatch

    def parse(cell: str) -> Any:
        try:
            return convert(cell) if matches(cell) else None
        except ValueError:
            return None

    return parse


_COMMA_FLOAT = _parser(_FLOAT % ",", lambda cell: float(cell.replace(",", ".")))
_PARSERS: tuple[_Parser, ...] = (
    lambda cell: int(cell) if spells_integer(cell) else None,
    _parser(_FLOAT % r"\.", float),
    _COMMA_FLOAT,
    lambda cell: {"true": True, "false": False}.get(cell.lower()),
    _parser(
        _DATE.replace("}-", "}[-/]"), lambda cell: dt.date.fromisoformat(cell.replace("/", "-"))
    ),
    _parser(_DATETIME, dt.datetime.fromisoformat),
)


@dataclass(frozen=True)
class TextBatch(Batch):
    """A batch whose metadata `cells`, and ids unless they are `typed`, are still spellings."""

    typed_ids: bool = False
    cells: dict[str, Sequence[str]] = field(default_factory=dict)
    decimal_comma: bool = False


class CellType:
    """The narrowest type that all the cells seen so far have. Text is the widest."""

    def __init__(self, decimal_comma: bool = False) -> None:
        self._parsers = [parse for parse in _PARSERS if decimal_comma or parse is not _COMMA_FLOAT]
        self._has_values = False

    @property
    def is_settled(self) -> bool:
        return not self._parsers

    def observe(self, cells: Iterable[str]) -> None:
        distinct = set(cells) - _NULLS
        self._has_values |= bool(distinct)
        self._parsers = [
            parse for parse in self._parsers if all(parse(cell) is not None for cell in distinct)
        ]

    def values(self, cells: Sequence[str]) -> list[Any]:
        if not self._parsers or not self._has_values:
            return [cell or None for cell in cells]
        parse = self._parsers[0]
        parsed = {cell: parse(cell) for cell in set(cells) - _NULLS}
        # A misfit can only come from a pipe, which has no second pass. It stays text.
        typed = {cell: cell if value is None else value for cell, value in parsed.items()}
        return list(map(typed.get, cells))


def with_settled_types(
    batches: Iterator[Batch], id_type: IdType | None, reread: Callable[[], Iterator[Batch]] | None
) -> Iterator[Batch]:
    """Type the ids and cells of each TextBatch.

    A million ids that look like integers say nothing about the next one. So where the first
    batches leave a type open, and the files can be read again, `reread` goes over them first.
    """
    types = _Types(id_type)
    first = list(islice(batches, 1))
    if first and isinstance(first[0], TextBatch):
        types.observe(first[0])
        if reread is not None and not types.are_settled:
            first.extend(islice(batches, 1))
            for batch in reread() if len(first) > 1 else ():
                types.observe(batch)
                if types.are_settled:
                    break
    for batch in put_back(first, batches):
        yield types.apply(batch) if isinstance(batch, TextBatch) else batch


class _Types:
    def __init__(self, id_type: IdType | None) -> None:
        self._id_type = id_type
        self._ids_are_open = False
        self._columns: dict[str, CellType] = {}

    @property
    def are_settled(self) -> bool:
        return not self._ids_are_open and all(kind.is_settled for kind in self._columns.values())

    def observe(self, batch: Batch) -> None:
        if not isinstance(batch, TextBatch):
            return
        is_open = self._id_type is None or self._ids_are_open
        if is_open and batch.ids is not None and not batch.typed_ids:
            self._id_type = spelled_type(batch.ids)
            self._ids_are_open = self._id_type == "int"
        for name, cells in batch.cells.items():
            self._columns.setdefault(name, CellType(batch.decimal_comma)).observe(cells)

    def apply(self, batch: TextBatch) -> Batch:
        if self._id_type is None and batch.ids is not None:
            self._id_type = spelled_type(batch.ids)
        ids, metadata = batch.ids, batch.metadata
        if ids is not None and self._id_type is not None and not batch.typed_ids:
            ids = convert_ids(ids, self._id_type, batch.place)
        for name in batch.cells.keys() - self._columns.keys():
            self._columns[name] = CellType(batch.decimal_comma)
            self._columns[name].observe(batch.cells[name])
        if batch.cells:
            columns = {
                name: self._columns[name].values(cells) for name, cells in batch.cells.items()
            }
            rows = rows_from_columns(columns)
            present = [{k: v for k, v in row.items() if v is not None} for row in rows]
            metadata = merged_rows(present, metadata)
        return Batch(batch.vectors, ids, metadata, batch.origin, batch.first_row, batch.lines)
