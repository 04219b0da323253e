"""Conditions as hashable trees: clauses as a user wrote them, and comparisons once checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from diskmips.storage.metadata_fields import Field
from diskmips.storage.metadata_values import Kind

MAX_CONDITION_DEPTH = 32
ORDERINGS = ("<", "<=", ">", ">=")


class Word(str):
    """A value written without quotes. The type of its column says how it is read."""


class QuotedWord(str):
    """A string where its column holds strings, and elsewhere a `Word`."""


@dataclass(frozen=True)
class Clause:
    """`operator` is an ordering, "in", "not in" or "contains", which asks for any of the values."""

    name: str
    operator: str
    values: tuple[Any, ...]


class Operand(NamedTuple):
    kind: Kind
    value: Any
    """A number, a string, None, or the cell of a boolean or a date."""


@dataclass(frozen=True)
class Comparison:
    """A clause whose field exists, and whose operands it can be compared with."""

    field: Field
    operator: str
    operands: tuple[Operand, ...]


@dataclass(frozen=True)
class AllOf:
    parts: tuple[Condition, ...]


@dataclass(frozen=True)
class AnyOf:
    parts: tuple[Condition, ...]


@dataclass(frozen=True)
class Not:
    part: Condition


Condition = Clause | Comparison | AllOf | AnyOf | Not


def foregone(condition: Condition) -> bool | None:
    """The verdict that a condition has on every item because parts of it are empty, if any."""
    if isinstance(condition, Not):
        verdict = foregone(condition.part)
        return None if verdict is None else not verdict
    if not isinstance(condition, AllOf | AnyOf):
        return None
    deciding, verdicts = isinstance(condition, AnyOf), set(map(foregone, condition.parts))
    return deciding if deciding in verdicts else None if None in verdicts else not deciding
