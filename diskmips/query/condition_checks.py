"""One clause against the index's columns: which field it names, and how its values are read."""

from __future__ import annotations

import contextlib
import datetime as dt
import difflib
import re
import reprlib
from collections.abc import Collection, Iterator
from typing import Any

from diskmips.errors import InputError, InputTypeError
from diskmips.items.metadata import plain_rows
from diskmips.query.condition_tree import ORDERINGS, Clause, Comparison, Operand, QuotedWord, Word
from diskmips.query.lookalikes import check_lookalikes
from diskmips.storage.columns import Columns
from diskmips.storage.metadata_fields import Field
from diskmips.storage.metadata_values import NUMBERS, Kind, cell_of

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf)", re.IGNORECASE)
_EXAMPLES = {"number": "1990 or 0.5", "boolean": "true or false", "date": "2024-12-31"}
_PLAIN = (str, int, bool, Word, QuotedWord)
_LISTED_NAMES = 40


def field_named(name: Any, columns: Columns) -> Field:
    """A column of that very name, or else the key at that dotted path inside one."""
    if name in columns.names:
        return Field(name)
    holders = [
        column
        for column in columns.names
        if str(name).startswith(f"{column}.") and Kind.OTHER.type_name in columns.ever_held(column)
    ]
    known = list(columns.names)
    for column in sorted(holders, key=len, reverse=True):
        field = Field(column, name[len(column) :])
        inner = dict.fromkeys(each.name for each in columns.fields(field))
        if name in inner or not columns.knows_fields:
            return field
        known += inner
    close = difflib.get_close_matches(str(name), known, 1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"There is no column {name!r}.{guess} {_listing(columns)}")


def types_of(field: Field, columns: Columns) -> set[str]:
    """Every type that a field has held. Empty where that is not known."""
    if not field.path and not field.in_list:
        return columns.ever_held(field.column)
    return columns.fields(field).get(field, set())


def holds_lists(field: Field, columns: Columns) -> bool:
    return field._replace(in_list=True) in columns.fields(field)


def _listing(columns: Columns) -> str:
    if not columns:
        return "This index has no metadata."
    described = [f"{name} ({' or '.join(types) or 'empty'})" for name, types in columns.items()]
    more = f", and {len(described) - _LISTED_NAMES:,} more" * (len(described) > _LISTED_NAMES)
    return f"The columns are: {', '.join(described[:_LISTED_NAMES])}{more}."


def checked_clause(clause: Clause, columns: Columns) -> Comparison:
    field, operator = field_named(clause.name, columns), clause.operator
    values = [_plain(value) for value in clause.values]
    types = types_of(field, columns)
    if operator == "contains":
        types = _element_types(field, types, columns)
    elif any(value is not None for value in values):
        _refuse_lists(field, types, columns)
    if operator in (*ORDERINGS, "contains") and None in values:
        raise InputTypeError(
            f"{operator!r} on {field.name!r} needs a value. Use == None for missing ones."
        )
    operands = dict.fromkeys(
        operand for value in values for operand in _operands(field, value, types, columns)
    )
    comparison = Comparison(field, operator, tuple(operands))
    if "string" in types and operator != "contains":
        check_lookalikes(comparison, values, columns)
    return comparison


def _plain(value: Any) -> Any:
    """Converted as stored values are, so that whatever was given to `build` finds itself."""
    if type(value) in _PLAIN:
        return value
    return plain_rows([{"value": value}], lambda _: "the condition")[0].get("value")


def _element_types(field: Field, own: set[str], columns: Columns) -> set[str]:
    if not columns.knows_fields:
        return set()
    if own and not holds_lists(field, columns):
        raise InputTypeError(
            f"'contains' looks in lists, and {field.name!r} holds none. It does not search within "
            f"a string. Use == or 'in' for whole values. {_listing(columns)}"
        )
    return (own | types_of(field._replace(in_list=True), columns)) - {Kind.OTHER.type_name}


def _refuse_lists(field: Field, types: set[str], columns: Columns) -> None:
    if types <= {Kind.OTHER.type_name} and holds_lists(field, columns):
        raise InputTypeError(
            f"{field.name!r} holds lists, which can't be compared with a value. To look in them, "
            "use 'contains' or 'contains any'."
        )


def _operands(field: Field, value: Any, types: set[str], columns: Columns) -> Iterator[Operand]:
    name = field.name
    if isinstance(value, Word) or (isinstance(value, QuotedWord) and "string" not in types):
        value = _read(str(value), name, types)
    if isinstance(value, str) and "date" in types:
        with contextlib.suppress(ValueError):
            yield Operand(*cell_of(dt.datetime.fromisoformat(value)))
            if "string" not in types:
                return
        if "string" not in types:
            raise InputTypeError(
                f"{name!r} holds dates, and {value!r} is not one. Write it like 2024-12-31."
            )
    try:
        kind, cell = cell_of(value)
    except OverflowError:
        raise InputError(f"The number in the condition on {name!r} is too large.") from None
    if kind == Kind.OTHER:
        raise InputTypeError(
            f"Can't compare {name!r} with {reprlib.repr(value)}: filters take numbers, strings, "
            "booleans, dates and None, or {'in': [...]} and {'contains any': [...]} for several. "
            f"{_listing(columns)}"
        )
    if kind != Kind.MISSING and types and kind.type_name not in types:
        raise InputTypeError(
            f"Can't compare {name!r} with the {kind.type_name} {value!r}: it holds values of type "
            f"{' or '.join(sorted(types))}. {_listing(columns)}"
        )
    yield Operand(kind, value if kind in (*NUMBERS, Kind.STRING, Kind.MISSING) else cell)


def _read(text: str, name: str, types: Collection[str]) -> Any:
    """In a column of mixed types, only quotes ask for the string."""
    if (not types or "number" in types) and _DECIMAL.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    if (not types or "boolean" in types) and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if "date" in types:
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    expected = [f"{x}s, such as {_EXAMPLES[x]}" for x in sorted(types) if x in _EXAMPLES]
    if expected and "string" not in types:
        raise InputTypeError(f"{name!r} holds {', and '.join(expected)}; {text!r} is not one.")
    return text
