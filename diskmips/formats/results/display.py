"""Text for a person to read. Nothing in it can move the cursor, recolour or reorder a terminal."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from diskmips.formats.text import tagged_json
from diskmips.formats.text.escapes import printable, printable_json

__all__ = ["Grid", "printable", "printable_json", "shortened", "value_text"]

_NUMERIC = re.compile(r"-?|[-+<>]?[0-9][0-9,.]*(e[-+]?[0-9]+)?( ?(%|x|[kMGT]?B|m?s))?")
# One very long cell sticks out, and does not widen its column for every row.
_WIDEST_COLUMN = 48


def value_text(value: Any) -> str:
    """A metadata value as one cell."""
    if isinstance(value, bool | list | dict | bytes):
        return tagged_json.dumps(value)
    return "" if value is None else str(value)


def shortened(text: str) -> str:
    return text if len(text) <= _WIDEST_COLUMN else text[: _WIDEST_COLUMN - 3] + "..."


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


class Grid:
    """Aligned columns, numbers to the right. Rows may come in parts, and columns only widen."""

    def __init__(self, headers: Sequence[str]) -> None:
        self._headers = list(map(printable, headers))
        self._widths = list(map(_width, self._headers))
        self._to_the_right: list[bool] | None = None

    def lines(self, rows: Sequence[Sequence[str]]) -> list[str]:
        """The first call also gives the header."""
        cells = [list(map(printable, row)) for row in rows]
        columns = list(zip(*cells, strict=True)) or [("",)] * len(self._headers)
        self._widths = [
            max(width, min(_WIDEST_COLUMN, max(map(_width, column))))
            for width, column in zip(self._widths, columns, strict=True)
        ]
        if self._to_the_right is None:
            self._to_the_right = [all(map(_NUMERIC.fullmatch, column)) for column in columns]
            cells[:0] = [self._headers, ["-" * width for width in self._widths]]
        return [self._line(row, self._to_the_right) for row in cells]

    def _line(self, row: Sequence[str], to_the_right: Sequence[bool]) -> str:
        padded = []
        for cell, width, is_right in zip(row, self._widths, to_the_right, strict=True):
            padding = " " * (width - _width(cell))
            padded.append(padding + cell if is_right else cell + padding)
        return "  ".join(padded).rstrip()
