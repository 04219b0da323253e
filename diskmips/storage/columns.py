"""What is known of an index's metadata as a whole, against which conditions are checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from diskmips.storage.metadata import Layer
from diskmips.storage.metadata_fields import Field, values_in
from diskmips.storage.metadata_values import Kind
from diskmips.storage.segment import Segment

PastField = tuple[str, str, bool, list[str]]

_PIECE = 1 << 20
_SAMPLED_CELLS, _SAMPLED_TEXTS = 4096, 256
_MOST_PAST_FIELDS = 4096


class Columns(dict[str, list[str]]):
    """The types of value in each column that the segments have.

    Its methods also know the fields inside the columns, and those that only deleted items had.
    A pickle leaves the segments behind, and knows neither their fields nor their texts.
    """

    def __init__(
        self,
        types: Mapping[str, list[str]],
        past: Iterable[PastField] = (),
        segments: Sequence[Segment] | None = None,
    ) -> None:
        super().__init__(types)
        self._past = {Field(*field[:3]): set(field[3]) for field in past}
        self._segments = segments
        self.names = dict.fromkeys([*self, *(field.column for field in self._past)])
        """Every column that the index has, or has had."""
        self._fields: dict[str, dict[Field, set[str]]] = {}
        self._texts: dict[Field, list[str]] = {}

    @classmethod
    def of(cls, segments: Sequence[Segment], past: Iterable[PastField] = ()) -> Columns:
        types: dict[str, set[str]] = {}
        for layer in _layers(segments):
            for name, found in layer.columns.items():
                types.setdefault(name, set()).update(found)
        return cls({name: sorted(found) for name, found in types.items()}, past, segments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Columns, (dict(self), [(*field, list(x)) for field, x in self._past.items()])

    @property
    def knows_fields(self) -> bool:
        return self._segments is not None

    @property
    def is_blank(self) -> bool:
        """Whether there is no item, and no memory of any column, to check a condition against."""
        return self._segments is not None and not self._segments and not self.names

    def ever_held(self, column: str) -> set[str]:
        """The types of a column, with those of its deleted items."""
        return {*self.get(column, ()), *self._past.get(Field(column), ())}

    def fields(self, wanted: Field) -> dict[Field, set[str]]:
        """The types ever held by each field inside the column of `wanted`."""
        column = wanted.column
        if column not in self._fields:
            known = [layer.fields(wanted) for layer in _layers(self._segments or ())]
            past = {field: types for field, types in self._past.items() if field.column == column}
            past.pop(Field(column), None)
            self._fields[column] = _united([*known, past])
        return self._fields[column]

    def texts(self, field: Field) -> list[str]:
        """A sample of the distinct strings that live items have in a field."""
        if field not in self._texts:
            segments = self._segments or ()
            found = (text for segment in segments for text in _sampled_texts(segment, field))
            self._texts[field] = list(dict.fromkeys(found))
        return self._texts[field]

    def left_behind(self, later: Columns) -> list[PastField]:
        """The past fields of a later state of the index."""
        kept, known = later._listed(), self._listed()
        lost = [
            (*field, sorted(types))
            for field, types in _united([self._past, known]).items()
            if field not in kept or not types <= kept[field]
        ]
        return lost[-_MOST_PAST_FIELDS:]

    def _listed(self) -> dict[Field, set[str]]:
        layers = _layers(self._segments or ())
        inner = [fields for layer in layers for fields in layer.stored_fields.values()]
        return _united([{Field(name): set(types) for name, types in self.items()}, *inner])


def _layers(segments: Sequence[Segment]) -> list[Layer]:
    return [layer for segment in segments for layer in segment.metadata.layers]


def _united(parts: Iterable[dict[Field, set[str]]]) -> dict[Field, set[str]]:
    united: dict[Field, set[str]] = {}
    for part in parts:
        for field, types in part.items():
            united.setdefault(field, set()).update(types)
    return united


def _sampled_texts(segment: Segment, field: Field) -> Iterable[str]:
    def is_text(layer: Layer, start: int, stop: int) -> Any:
        return layer.cells(field, start, stop).kinds == Kind.STRING.value

    count, metadata = segment.record.count, segment.metadata
    scan = metadata.scanner(field.column, is_text)
    for start in range(0, count, _PIECE):
        flags = scan(start, min(start + _PIECE, count))
        ordinals = start + np.flatnonzero(flags)
        if segment.record.deleted:
            ordinals = ordinals[~segment.deletions.contains(segment.rows_among(start, flags))]
        ordinals = ordinals[:: len(ordinals) // _SAMPLED_CELLS + 1]
        _, firsts = np.unique(metadata.cells_at(field, ordinals).values, return_index=True)
        rows = metadata.take(ordinals[firsts[:_SAMPLED_TEXTS]])
        yield from (text for text in values_in(rows, field) if isinstance(text, str))
