"""`where` in any of its forms, as a tree that has been checked against the index's columns."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from diskmips.errors import InputError, InputTypeError
from diskmips.query.condition_checks import checked_clause
from diskmips.query.condition_text import parse_text
from diskmips.query.condition_tree import (
    MAX_CONDITION_DEPTH,
    ORDERINGS,
    AllOf,
    AnyOf,
    Clause,
    Comparison,
    Condition,
    Not,
)
from diskmips.storage.columns import Columns
from diskmips.storage.metadata_fields import Field

__all__ = ["OPERATORS", "Condition", "Where", "parse_where"]

Where = str | Mapping[str, object]
"""One condition on metadata, as text or as a mapping."""

OPERATORS = ("==", "!=", *ORDERINGS, "in", "not in", "contains", "contains any", "contains all")
_SPELLINGS = {
    "=": "==",
    "<>": "!=",
    "$eq": "==",
    "$ne": "!=",
    "$lt": "<",
    "$lte": "<=",
    "$gt": ">",
    "$gte": ">=",
    "$in": "in",
    "$nin": "not in",
    "$contains": "contains",
    "$contains_any": "contains any",
    "$all": "contains all",
}
_JOINTS = ("$and", "$or", "$nor", "$not")


def parse_where(where: Any, columns: Mapping[str, list[str]]) -> tuple[Condition, ...]:
    """The conditions that must all hold. A tree that was checked before passes unchanged."""
    known = columns if isinstance(columns, Columns) else Columns(columns)
    tree = _checked(_tree(where, known, 0), known)
    return tree.parts if isinstance(tree, AllOf) else (tree,)


def _checked(condition: Condition, columns: Columns) -> Condition:
    if isinstance(condition, Clause) and columns.is_blank:
        return Comparison(Field(str(condition.name)), "in", ())
    if isinstance(condition, Clause):
        return checked_clause(condition, columns)
    if isinstance(condition, Not):
        return Not(_checked(condition.part, columns))
    if isinstance(condition, AllOf | AnyOf):
        parts: list[Condition] = []
        for part in condition.parts:
            part = _checked(part, columns)
            alike = isinstance(part, AllOf | AnyOf) and type(part) is type(condition)
            parts += part.parts if alike else [part]  # type: ignore[union-attr]
        return parts[0] if len(parts) == 1 else type(condition)(tuple(parts))
    return condition


def _tree(where: Any, columns: Columns, depth: int) -> Condition:
    if isinstance(where, Condition):
        return where
    if isinstance(where, str):
        return parse_text(where)
    if not isinstance(where, Mapping):
        raise InputTypeError(
            "A condition must be text, as in \"genre = 'jazz' and year >= 1990\", or map column "
            "names to conditions, as in {'genre': 'jazz', 'year': {'>=': 1990}}, "
            f"not {reprlib.repr(where)}."
        )
    _check_depth(depth)
    parts: list[Condition] = []
    for name, tests in where.items():
        if name in _JOINTS and not (name in columns.names and _suits_a_column(tests)):
            parts.append(_joint(name, tests, columns, depth + 1))
        else:
            parts += _clauses(name, tests, depth)
    return AllOf(tuple(parts))


def _check_depth(depth: int) -> None:
    if depth > MAX_CONDITION_DEPTH:
        raise InputError(f"The condition is nested more than {MAX_CONDITION_DEPTH} deep.")


def _suits_a_column(tests: Any) -> bool:
    """Where a column is called `$or` or `$not`, the shape of the value says which is meant."""
    if isinstance(tests, Mapping):
        return all(_SPELLINGS.get(key, key) in OPERATORS for key in tests)
    return not isinstance(tests, list | tuple)


def _joint(name: str, inner: Any, columns: Columns, depth: int) -> Condition:
    if name == "$not":
        return Not(_tree(inner, columns, depth))
    if not isinstance(inner, list | tuple):
        raise InputTypeError(f"{name} takes a list of conditions, not {reprlib.repr(inner)}.")
    if not inner:
        raise InputError(f"The list of conditions after {name} is empty.")
    parts = tuple(_tree(part, columns, depth) for part in inner)
    return AllOf(parts) if name == "$and" else AnyOf(parts) if name == "$or" else Not(AnyOf(parts))


def _clauses(name: Any, tests: Any, depth: int) -> Iterator[Condition]:
    if isinstance(tests, Mapping) and not tests:
        raise InputError(f"The condition on {name!r} is empty.")
    for spelling, operand in tests.items() if isinstance(tests, Mapping) else [("==", tests)]:
        operator = _SPELLINGS.get(spelling, spelling)
        if operator == "$not":
            _check_depth(depth + 1)
            yield Not(AllOf(tuple(_clauses(name, operand, depth + 1))))
        elif operator == "$exists":
            if not isinstance(operand, bool | np.bool_):
                raise InputTypeError(f"$exists on {name!r} takes True or False, not {operand!r}.")
            yield Clause(name, "not in" if operand else "in", (None,))
        elif operator not in OPERATORS:
            nested = f" For a nested key, write '{name}.{spelling}'." * str(spelling).isidentifier()
            raise InputError(
                f"The condition on {name!r} uses {spelling!r}. The operators are: "
                f"{', '.join(OPERATORS)}; or {', '.join(x for x in _SPELLINGS if x[0] == '$')}, "
                f"$exists and $not.{nested}"
            )
        elif operator == "contains all":
            yield from (Clause(name, "contains", (x,)) for x in _listed(name, spelling, operand))
        elif operator in ("in", "not in", "contains any"):
            yield Clause(name, operator.removesuffix(" any"), _listed(name, spelling, operand))
        else:
            yield Clause(name, {"==": "in", "!=": "not in"}.get(operator, operator), (operand,))


def _listed(name: Any, operator: str, operand: Any) -> tuple[Any, ...]:
    if isinstance(operand, str | bytes | Mapping) or not isinstance(operand, Iterable):
        raise InputTypeError(f"{operator!r} on {name!r} takes a list of values, not {operand!r}.")
    return tuple(operand)
