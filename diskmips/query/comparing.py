"""Runs a checked condition on the cells of a segment's metadata."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from diskmips.items.arrays import Array
from diskmips.query.condition_tree import (
    ORDERINGS,
    AllOf,
    AnyOf,
    Comparison,
    Condition,
    Not,
    Operand,
)
from diskmips.storage.metadata import Layer, Metadata
from diskmips.storage.metadata_values import NUMBERS, Cells, Kind, cell_of

Scan = Callable[[int, int], Array]
"""Says, for each ordinal from a start to a stop, whether its item meets a condition."""
Judge = Callable[[Metadata], Scan]

_ORDERS: dict[str, Callable[[Any, Any], Any]] = dict(
    zip(ORDERINGS, (operator.lt, operator.le, operator.gt, operator.ge), strict=True)
)
_FEW_VALUES = 6
_SLOT_BITS = 16
_KEPT_TEXTS = 1 << 18
# From here up, a float32 is too coarse to tell from a number that somebody wrote down.
_LARGEST_FLOAT32 = 1 << 20


def judge_of(condition: Condition) -> Judge:
    if isinstance(condition, Comparison):
        return _Comparer(condition)
    if isinstance(condition, Not):
        return functools.partial(_negated, judge_of(condition.part))
    assert isinstance(condition, AllOf | AnyOf)
    judges = list(map(judge_of, condition.parts))
    return functools.partial(_joined, judges, isinstance(condition, AllOf))


def _negated(judge: Judge, metadata: Metadata) -> Scan:
    inner = judge(metadata)
    return lambda start, stop: ~inner(start, stop)


def _joined(judges: list[Judge], needs_all: bool, metadata: Metadata) -> Scan:
    parts = [judge(metadata) for judge in judges]
    join = np.logical_and if needs_all else np.logical_or

    def scan(start: int, stop: int) -> Array:
        verdicts = np.full(stop - start, needs_all)
        for part in parts:
            join(verdicts, part(start, stop), out=verdicts)
        return verdicts

    return scan


def _as_float32(number: Any) -> float | None:
    """The float32 that prints as this number, where the two differ: 4.6999998... for 4.7."""
    if not isinstance(number, float) or not abs(number) < _LARGEST_FLOAT32:
        return None
    narrow = np.float32(number)
    return float(narrow) if float(str(narrow)) == number != float(narrow) else None


def equal_cells(operand: Operand) -> list[tuple[Kind, int]]:
    """Every cell that equals a value."""
    kind, value = operand
    if kind not in NUMBERS:
        return [cell_of(value) if kind == Kind.STRING else (kind, value)]
    twins = [float(value), _as_float32(value)] if float(value) == value else []
    if value == 0:
        twins = [0.0, -0.0]
    if math.isfinite(value) and value == int(value) and -(1 << 63) <= value < 1 << 64:
        twins.append(int(value))
    return [cell_of(twin) for twin in twins if twin is not None]


def _slots(values: Array) -> Array:
    """Places in a small table. The product spreads integers and the bits of floats alike."""
    mixed = values.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.right_shift(mixed, np.uint64(64 - _SLOT_BITS), out=mixed).view(np.int64)


class ValueSet:
    """Unlike np.isin, this never sorts the cells."""

    def __init__(self, wanted: Sequence[int]) -> None:
        self._wanted = np.unique(np.array(wanted, np.int64))
        if len(self._wanted) > _FEW_VALUES:
            slots = _slots(self._wanted)
            self._table = np.full(1 << _SLOT_BITS, self._wanted[0])
            self._table[slots] = self._wanted
            self._crowded = self._wanted[self._table[slots] != self._wanted]
            self._is_crowded = np.zeros(1 << _SLOT_BITS, bool)
            self._is_crowded[_slots(self._crowded)] = True

    def holds(self, values: Array) -> Array:
        if len(self._wanted) <= _FEW_VALUES:
            return functools.reduce(operator.ior, (values == value for value in self._wanted))
        slots = _slots(values)
        found = self._table.take(slots) == values
        if len(self._crowded):
            doubtful = np.flatnonzero(self._is_crowded.take(slots))
            places = self._crowded.searchsorted(values[doubtful])
            found[doubtful] |= self._crowded.take(places, mode="clip") == values[doubtful]
        return found


class _Comparer:
    """The judge of one comparison. A missing value meets only `== None`."""

    def __init__(self, comparison: Comparison) -> None:
        self._field, self._operator = comparison.field, comparison.operator
        self._operands = [x for x in comparison.operands if x.kind != Kind.MISSING]
        self._wants_missing = len(self._operands) < len(comparison.operands)
        wanted: dict[Kind, list[int]] = {}
        for operand in () if self._operator in ORDERINGS else self._operands:
            for kind, cell in equal_cells(operand):
                wanted.setdefault(kind, []).append(cell)
        self._wanted = {kind.value: ValueSet(cells) for kind, cells in wanted.items()}
        self._known_texts: tuple[Array, Array] | None = None
        self._crowded_out: dict[int, bool] = {}

    def __call__(self, metadata: Metadata) -> Scan:
        return metadata.scanner(self._field.column, self._in_layer)

    def _in_layer(self, layer: Layer, start: int, stop: int) -> Array:
        if self._operator == "contains":
            return self._containing(layer, start, stop)
        cells = layer.cells(self._field, start, stop)
        if self._operator in ORDERINGS:
            return self._in_order(cells, layer, start)
        verdicts = self._equal(cells)
        if self._operator == "in" and not self._wants_missing:
            return verdicts
        present = cells.present
        if self._field.path:
            # A key of the maps in a list has no cell of its own.
            listed = layer.entries(self._field._replace(in_list=True), start, stop)
            present[listed.owners - start] = True
        return verdicts | ~present if self._operator == "in" else ~verdicts & present

    def _equal(self, cells: Cells) -> Array:
        verdicts = np.zeros(len(cells.kinds), bool)
        for kind, wanted in self._wanted.items():
            own = cells.kinds == kind
            if own.any():
                verdicts |= own & wanted.holds(cells.values)
        return verdicts

    def _containing(self, layer: Layer, start: int, stop: int) -> Array:
        """Among lists, a lone value counts as a list of one."""
        if self._field.path or layer.columns.get(self._field.column) != [Kind.OTHER.type_name]:
            verdicts = self._equal(layer.cells(self._field, start, stop))
        else:
            verdicts = np.zeros(stop - start, bool)
        owners, elements = layer.entries(self._field._replace(in_list=True), start, stop)
        for kind, wanted in self._wanted.items():
            places = np.flatnonzero(wanted.holds(elements.values))
            holders = owners.take(places[elements.kinds.take(places) == kind])
            verdicts[holders.astype(np.intp) - start] = True
        return verdicts

    def _in_order(self, cells: Cells, layer: Layer, start: int) -> Array:
        verdicts, order = np.zeros(len(cells.kinds), bool), _ORDERS[self._operator]
        for operand_kind, value in self._operands:
            for kind in NUMBERS if operand_kind in NUMBERS else [operand_kind]:
                own = cells.kinds == kind.value
                if not own.any():
                    continue
                if kind == Kind.STRING:
                    own &= self._texts_in_order(cells.values, own, value, layer, start)
                elif kind == Kind.FLOAT:
                    own &= _floats_in_order(cells.values.view(np.float64), order, value)
                else:
                    stored = cells.values.view(np.uint64 if kind == Kind.UNSIGNED else np.int64)
                    own &= _integers_in_order(stored, order, value)
                verdicts |= own
        return verdicts

    def _texts_in_order(
        self, hashes: Array, own: Array, text: str, layer: Layer, start: int
    ) -> Array:
        """Cells hold hashes, so strings are read to order them. A table remembers the verdicts."""
        if self._known_texts is None:
            # Each slot starts with a hash that belongs in another one.
            strangers = np.zeros(1 << _SLOT_BITS, np.int64)
            strangers[0] = 1
            self._known_texts = strangers, np.zeros(1 << _SLOT_BITS, bool)
        known, known_verdicts = self._known_texts
        slots = _slots(hashes)
        verdicts, unknown = known_verdicts.take(slots), own & (known.take(slots) != hashes)
        if unknown.any():
            places = np.flatnonzero(unknown)
            new, firsts, inverse = np.unique(hashes[places], return_index=True, return_inverse=True)
            if len(self._crowded_out) > _KEPT_TEXTS:
                self._crowded_out.clear()
            read, order = self._crowded_out, _ORDERS[self._operator]
            unread = ~np.fromiter(map(read.__contains__, new.tolist()), bool, len(new))
            texts = layer.texts(self._field, start + places[firsts[unread]])
            read.update(zip(new[unread].tolist(), (order(x, text) for x in texts), strict=True))
            new_verdicts = np.fromiter(map(read.__getitem__, new.tolist()), bool, len(new))
            verdicts[places] = new_verdicts[inverse]
            free, chosen = np.unique(_slots(new), return_index=True)
            known[free], known_verdicts[free] = new[chosen], new_verdicts[chosen]
        return verdicts


def _integers_in_order(stored: Array, order: Callable[[Any, Any], Any], value: Any) -> Any:
    """Exact, where NumPy would round both sides to floats."""
    limits = np.iinfo(stored.dtype)
    if not limits.min <= value <= limits.max:
        return order(0, 1) if value > limits.max else order(1, 0)
    bound = math.ceil(value) if order in (operator.lt, operator.ge) else math.floor(value)
    return order(stored, stored.dtype.type(bound))


def _floats_in_order(stored: Array, order: Callable[[Any, Any], Any], value: Any) -> Array:
    nearest = float(value)
    verdicts = order(stored, nearest)
    if nearest != value:
        verdicts[stored == nearest] = order(nearest, value)
    if (narrow := _as_float32(value)) is not None:
        verdicts[stored == narrow] = order(value, value)
    return verdicts
