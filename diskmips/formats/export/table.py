"""The columns of an exported table, which are known only once every row has been seen."""

from __future__ import annotations

import datetime as dt
import math
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from diskmips.formats.tables.names import JSON_SUFFIX, NESTED_METADATA, id_name_rank, is_vector_name
from diskmips.formats.text import tagged_json
from diskmips.formats.text.cell_types import POSTGRES_NULL, CellType
from diskmips.formats.text.formulas import looks_like_formula
from diskmips.items.batch import Batch, IdType, Source, put_back
from diskmips.items.ids import as_list, spelled_type, type_of
from diskmips.limits import MAX_METADATA_COLUMNS

_LEFTOVERS = NESTED_METADATA + JSON_SUFFIX
_SURROGATE = re.compile("[\ud800-\udfff]")
_PLAIN_NAME = re.compile(r"[^\W\d_][\w .-]*(?<! )")
# A reader would spread the first out, and take the others for numbers.
_RESERVED_NAMES = (NESTED_METADATA, "nan", "inf", "infinity")


class Destination(NamedTuple):
    """Where an export goes. `scratch` is a folder with room for a copy of it."""

    format: str
    scratch: Path
    raw: bool = False
    is_terminal: bool = False


class ExportTable:
    """Gives a metadata key its own column where the format keeps all of its values exactly.

    The other keys share one column of JSON. Ids become JSON too if the format would change them.
    """

    def __init__(self, format: str, batches: Callable[[], Iterator[Batch]]) -> None:
        self.batches = batches
        self.id_type: IdType = "int"
        self.has_formulas = False
        self._format = format
        self._is_text = format in ("csv", "tsv")
        self._ids_are_plain = True
        self._ids_spell_integers = True
        self._longest = {"plain": 1, "json": 1}
        self._types: dict[str, type | None] = {}
        self._cell_types: dict[str, CellType] = {}

    def observe(self, batch: Batch) -> None:
        assert batch.ids is not None
        self.id_type = type_of(batch.ids)
        if isinstance(batch.ids, list):
            self._observe_ids(batch.ids)
        columns: dict[str, list[Any]] = {}
        for row in batch.metadata or ():
            for key, value in row.items():
                columns.setdefault(key, []).append(value)
        for key, values in columns.items():
            kind = self._common_type(key, values)
            self._types[key] = kind if self._types.get(key, kind) is kind else None

    @property
    def id_name(self) -> str:
        is_retyped = self._is_text and self.id_type == "str" and self._ids_spell_integers
        return "id" if self._ids_are_plain and not is_retyped else "id" + JSON_SUFFIX

    @property
    def longest_id(self) -> int:
        return self._longest["plain" if self._ids_are_plain else "json"]

    @property
    def column_types(self) -> dict[str, type]:
        """The Python type of each metadata column."""
        kept = (
            (key, kind) for key, kind in self._types.items() if kind and self._reads_back(key, kind)
        )
        own = dict(islice(kept, MAX_METADATA_COLUMNS - 1))
        return own if len(own) == len(self._types) else own | {_LEFTOVERS: str}

    def ids(self, batch: Batch) -> list[Any]:
        assert batch.ids is not None
        ids = as_list(batch.ids)
        return ids if self.id_name == "id" else list(map(tagged_json.dumps, ids))

    def metadata_columns(self, batch: Batch) -> dict[str, list[Any]]:
        rows = batch.metadata or [{}] * len(batch.vectors)
        own = [key for key in self.column_types if key != _LEFTOVERS]
        columns = {key: [row.get(key) for row in rows] for key in own}
        if len(own) < len(self._types):
            rest = (
                {key: value for key, value in row.items() if key not in columns} for row in rows
            )
            columns[_LEFTOVERS] = [tagged_json.dumps(row) if row else None for row in rest]
        return columns

    def _observe_ids(self, ids: list[str]) -> None:
        self._ids_spell_integers &= spelled_type(ids) == "int"
        if self._format == "npz":  # NumPy drops the zeros that end a string.
            self._ids_are_plain &= not any(id_.endswith("\0") for id_ in ids)
            longest = max(map(len, ids), default=1)
            self._longest["plain"] = max(self._longest["plain"], longest)
            self._longest["json"] = max(
                self._longest["json"], *map(len, map(tagged_json.dumps, ids))
            )
        else:
            self._ids_are_plain &= all(map(self._holds, ids))

    def _holds(self, value: Any) -> bool:
        if isinstance(value, str):
            self.has_formulas = self.has_formulas or (self._is_text and looks_like_formula(value))
            is_odd = self._is_text and (
                value in ("", POSTGRES_NULL) or "\r" in value or "\0" in value
            )
            # Both at once can make one row look like two of a file that has no quoting.
            is_odd |= self._format == "tsv" and "\t" in value and "\n" in value
            return not is_odd and (value.isascii() or not _SURROGATE.search(value))
        if isinstance(value, dt.datetime):
            return value.tzinfo is None
        if isinstance(value, int):
            return -(1 << 63) <= value < 1 << 63
        if isinstance(value, float):
            return math.isfinite(value) or not self._is_text
        return isinstance(value, dt.date) or (isinstance(value, bytes) and not self._is_text)

    def _common_type(self, key: str, values: list[Any]) -> type | None:
        kinds = set(map(type, values))
        if len(kinds) > 1 or not all(map(self._holds, values)):
            return None
        if self._is_text:
            cells = list(map(str, values))
            cell_type = self._cell_types.setdefault(key, CellType())
            cell_type.observe(cells)
            if kinds != {str} and cell_type.values(cells) != values:
                return None
        return kinds.pop()

    def _reads_back(self, key: str, kind: type) -> bool:
        """Whether a reader would take the column for metadata, and for the same type."""
        if not _PLAIN_NAME.fullmatch(key) or key.lower() in _RESERVED_NAMES:
            return False
        if id_name_rank(key) == 0 or is_vector_name(key):
            return False
        return not self._is_text or (kind is str) == self._cell_types[key].is_text


@contextmanager
def surveyed(source: Source, format: str, scratch: Path) -> Iterator[ExportTable]:
    """The table for a source. If it takes a first pass, that is kept in a file in `scratch`."""
    head = list(islice(source.batches, 1))
    batches = put_back(head, source.batches)
    if format != "npz" and not any(isinstance(b.ids, list) or b.metadata is not None for b in head):
        yield ExportTable(format, lambda: batches)
        return
    with tempfile.TemporaryFile(dir=scratch) as spool:
        count = 0

        def replay() -> Iterator[Batch]:
            spool.seek(0)
            return (pickle.load(spool) for _ in range(count))

        table = ExportTable(format, replay)
        for batch in batches:
            if len(batch.vectors):
                table.observe(batch)
                pickle.dump(batch, spool, pickle.HIGHEST_PROTOCOL)
                count += 1
        yield table
