"""`--where 'year>=1990'` to the `where` of a search. A column's type says how a value is read."""

import contextlib
import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import Any

from diskmips.cli.parameters import UsageError
from diskmips.errors import InputTypeError

Columns = Mapping[str, Sequence[str]]

_TEST = r"(?:\s*(?P<sign>[<>!=]=|[<>=])|\s+(?P<words>(?i:not\s+in|in|is\s+not|is))(?=[\s(\[]))"
_LIST_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,]*?)\s*(?:,|\Z)""")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf)", re.IGNORECASE)
_LISTS = {"=": "in", "==": "in", "is": "in", "!=": "not in", "is not": "not in"}
_EXAMPLES = {"number": "1990 or 0.5", "boolean": "true or false", "date": "2024-12-31"}


def parse_conditions(texts: Sequence[str], columns: Columns) -> dict[str, dict[str, Any]]:
    where: dict[str, dict[str, Any]] = {}
    for text in texts:
        column, operator, operand = _condition(text.strip(), columns)
        tests = where.setdefault(column, {})
        if operator in tests:
            operand = _both(column, operator, tests[operator], operand)
        tests[operator] = operand
    return where


def _condition(text: str, columns: Columns) -> tuple[str, str, Any]:
    # Known names are tried first, since one may hold a sign or the word "in".
    known = "|".join(map(re.escape, sorted(columns, key=len, reverse=True))) or "(?!)"
    match = re.fullmatch(rf"(?P<column>{known}|.+?){_TEST}\s*(?P<value>.+)", text, re.DOTALL)
    if match is None or match["value"] == "=":
        raise UsageError(
            f"Can't read --where {text!r}. Write it in quotes, like 'year>=1990', 'genre=jazz', "
            "'lang in en,fr' or 'price is missing'."
        )
    column, value = match["column"], match["value"]
    operator = match["sign"] or " ".join(match["words"].lower().split())
    if re.search(rf"(?:\s(?i:and|or)\s|[&|,])\s*(?:{known}){_TEST}", _QUOTED.sub("", value)):
        raise UsageError(
            f"--where {text!r} holds several conditions. Give --where once for each, and all of "
            "them must hold. For one of several values, write 'lang in en,fr'."
        )
    if operator in ("is", "is not"):
        if value.lower() not in ("missing", "null"):
            raise UsageError(f"In --where {text!r}, only 'missing' can follow '{operator}'.")
        return column, _LISTS[operator], [None]
    types = columns.get(column, ())
    if operator in ("in", "not in"):
        inner = value[1:-1] if value[0] + value[-1] in ("()", "[]") else value
        items = filter(None, _LIST_ITEM.findall(inner))
        return column, operator, [_typed(item, column, types) for item in items]
    operand = _typed(value, column, types)
    return (
        (column, _LISTS[operator], [operand]) if operator in _LISTS else (column, operator, operand)
    )


def _typed(text: str, column: str, types: Sequence[str]) -> Any:
    """In a column of mixed types, quotes ask for the string."""
    if _QUOTED.fullmatch(text):
        text = text[1:-1]
        if "string" in types:
            return text
    if "number" in types and _DECIMAL.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    if "boolean" in types and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if "date" in types:
        with contextlib.suppress(ValueError):
            moment = dt.datetime.fromisoformat(text)
            return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
    expected = [f"{name}s, such as {_EXAMPLES[name]}" for name in types if name in _EXAMPLES]
    if expected and "string" not in types:
        raise InputTypeError(f"{column!r} holds {', and '.join(expected)}; {text!r} is not one.")
    return text


def _both(column: str, operator: str, first: Any, second: Any) -> Any:
    """The one operand that stands for two conditions with the same column and operator."""
    if operator == "not in":
        return first + second
    if operator == "in":
        # To Python, True equals 1.
        others = {(isinstance(value, bool), value) for value in second}
        return [value for value in first if (isinstance(value, bool), value) in others]
    try:
        return min(first, second) if operator.startswith("<") else max(first, second)
    except TypeError:
        raise UsageError(f"The two '{operator}' on {column!r} compare different types.") from None
