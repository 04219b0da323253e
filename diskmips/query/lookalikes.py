"""Text that looks like numbers or dates sorts unlike them, so comparing it gets a word."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Any

from diskmips.errors import ConditionWarning, InputTypeError
from diskmips.query.condition_tree import ORDERINGS, Comparison, Word
from diskmips.storage.columns import Columns
from diskmips.storage.metadata_values import Kind

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_LOOKS = {
    "date": re.compile(
        rf"\s*([a-z]{{3,9}},? )?(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}-\d\d(?!\d)"
        rf"|\d{{1,2}}[-/ ]{_MONTH}[-/ ]\d{{2,4}}|{_MONTH} (\d{{1,2}}\w{{0,2}},? )?\d{{4}})"
        r"([T ,].*)?",
        re.IGNORECASE,
    ),
    # With a sign, a currency, separators or a short unit.
    "number": re.compile(r"\s*[^\w\s]{0,2} ?\d[\d,.' ]{0,40}(e[-+]?\d+)?\s*\S{0,3}\s*", re.I),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+(Z|\+00:00)?)?)?")
_UNSIGNED = re.compile(r"(\d+)(\.\d+)?")
_REMEDY = "Store the column as {0}s, in a new build or by an update from Python or Parquet"


def _looks_like(text: str) -> str | None:
    return next((kind for kind, look in _LOOKS.items() if look.fullmatch(text[:200])), None)


def _sort_alike(first: str, second: str) -> bool:
    """Whether the order of two texts is that of the dates or numbers that they spell."""
    if _ISO_DATE.fullmatch(first) and _ISO_DATE.fullmatch(second):
        return len({first[10:11], second[10:11]} - {""}) <= 1
    one, other = _UNSIGNED.fullmatch(first), _UNSIGNED.fullmatch(second)
    return bool(one and other and len(one[1]) == len(other[1]))


def check_lookalikes(comparison: Comparison, given: Sequence[Any], columns: Columns) -> None:
    """For a field that holds strings. `given` are the values as the user wrote them."""
    kinds = {operand.kind for operand in comparison.operands}
    if Kind.STRING not in kinds:
        _check_passed_over(comparison, {kind.type_name for kind in kinds}, columns)
    elif comparison.operator in ORDERINGS and (look := _looks_like(given[0])):
        _check_text_order(comparison, given[0], look, columns)


def _check_passed_over(comparison: Comparison, types: set[str], columns: Columns) -> None:
    if types.isdisjoint(_LOOKS):
        return
    for text in columns.texts(comparison.field):
        if (look := _looks_like(text)) in types:
            _warn(
                f"{comparison.field.name!r} holds {look}s, and also text such as {text!r}, which "
                f"this condition does not read as a {look}. {_REMEDY.format(look)}."
            )
            return


def _check_text_order(comparison: Comparison, value: str, look: str, columns: Columns) -> None:
    name, texts = comparison.field.name, columns.texts(comparison.field)
    unlike = [text for text in texts if _looks_like(text) and not _sort_alike(text, value)]
    remedy = _REMEDY.format(look)
    if unlike:
        cause = (
            f"{name!r} holds text such as {unlike[0]!r}, and not {look}s. Text is ordered by its "
            f"characters, so comparing it with {str(value)!r} does not order {look}s."
        )
        if look == "date":
            remedy += " (written like 2024-12-31, since 01/02/2024 can be read in two ways)"
        if isinstance(value, Word):
            raise InputTypeError(f"{cause} {remedy}, or put the value in quotes to order text.")
        _warn(f"{cause} {remedy}.")
    elif isinstance(value, Word):
        _warn(
            f"{name!r} holds text, so {value} is compared with it as text, and not as a {look}. "
            "Put the value in quotes if that is meant."
        )


def _warn(message: str) -> None:
    warnings.warn(message, ConditionWarning, stacklevel=2)
