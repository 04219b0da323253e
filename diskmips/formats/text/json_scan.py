"""Cuts a JSON file into the texts of its rows, without parsing it or holding it whole.

ijson is not used because it refuses NaN and integers beyond int64, and changes lone surrogates.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from diskmips.errors import InputError
from diskmips.formats.text import tagged_json
from diskmips.formats.text.decoding import Line, Text, too_long
from diskmips.limits import MAX_LINE_BYTES, MAX_METADATA_DEPTH

Shape = Literal["lines", "array", "object"]

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"', re.S)
_STRUCTURE = re.compile(r'["\[\]{},]')
_NESTING = re.compile(r'["\[\]{}]')
_KEY = re.compile(rf"\s*({_STRING.pattern})\s*:\s*(?=[\[{{])", re.S)
_LONG_MEMBER = 2 << 20


class LongMember(NamedTuple):
    """A member of an object that is too long to hold. Its own members must be read at once."""

    key: str
    is_object: bool
    members: Iterator[Line | LongMember]


class _MemberIsLong(Exception):
    pass


def json_rows(text: Text, is_lines: bool) -> tuple[Shape, Iterator[Any]]:
    """The lines of JSON Lines, the elements of an array, or the `"key": value` of an object.

    The content decides, since the two extensions are often mixed up. `is_lines` breaks a tie.
    """
    start = text.sample.lstrip()
    first, _, rest = start.replace("\r", "\n").partition("\n")
    is_lines &= not re.match(r"\[\s*[\[{]", first)
    try:
        tagged_json.loads(first, lambda _: text.origin)
        is_lines = bool(rest.strip()) or (is_lines and first.startswith("["))
    except InputError:
        is_lines &= len(first.strip()) > 1
    if is_lines or not start.startswith(("[", "{")):
        return "lines", ((number, line) for number, line in text.lines() if line.strip())
    return ("array" if start[0] == "[" else "object"), _Scanner(text).document()


class _Scanner:
    def __init__(self, text: Text) -> None:
        self._chunks = text.chunks()
        self._origin = text.origin
        self._buffer = next(self._chunks)
        self._line = 1
        self._start = 0  # Of the member being scanned. `_line` is the line that it is on.
        self._position = 0
        self._opens_long_members = False

    def document(self) -> Iterator[Line | LongMember]:
        yield from self._members(0)
        if self._buffer[self._position :].strip() or any(map(str.strip, self._chunks)):
            raise self._invalid("there is more after the closing bracket")

    def _members(self, level: int) -> Iterator[Line | LongMember]:
        closing = "]" if self._next_mark(_STRUCTURE) == "[" else "}"
        self._cut()
        mark = ","
        while mark == ",":
            self._opens_long_members = closing == "}" and level < MAX_METADATA_DEPTH
            try:
                mark = self._end_of_member()
                line, member = self._cut()
                if member or mark == ",":
                    yield line, member
            except _MemberIsLong:
                found = _KEY.match(self._buffer, self._start)
                assert found is not None
                self._position = found.end()
                key = tagged_json.loads(found[1], lambda _: self._origin)
                yield LongMember(key, self._buffer[found.end()] == "{", self._members(level + 1))
                self._opens_long_members = False
                mark = self._next_mark(_STRUCTURE)
                if self._cut()[1]:
                    raise self._invalid("a comma is missing") from None
        if mark != closing:
            raise self._invalid("there is more after the closing bracket")

    def _end_of_member(self) -> str:
        depth = 0
        while True:
            mark = self._next_mark(_NESTING if depth else _STRUCTURE)
            if mark in "[{":
                depth += 1
                self._skip_flat_list(mark)
            elif depth:
                depth -= 1
            else:
                return mark

    def _invalid(self, reason: str) -> InputError:
        return InputError(
            f"Invalid JSON on line {self._line} of {self._origin}: {reason}. "
            "Write one array, or one object a line."
        )

    def _skip_flat_list(self, mark: str) -> None:
        """Jump over a list of numbers: str.find is many times faster than a regular expression."""
        end = self._buffer.find("]", self._position) if mark == "[" else -1
        if end > 0 and all(self._buffer.find(other, self._position, end) < 0 for other in '"[{'):
            self._position = end

    def _next_mark(self, marks: re.Pattern[str]) -> str:
        """Step past the next bracket or comma that is not inside a string."""
        while True:
            found = marks.search(self._buffer, self._position)
            if found is None:
                self._position = len(self._buffer)
                self._refill()
            elif found[0] != '"':
                self._position = found.end()
                return found[0]
            elif string := _STRING.match(self._buffer, found.start()):
                self._position = string.end()
            else:
                self._position = found.start()
                self._refill()

    def _refill(self) -> None:
        is_long = self._opens_long_members and len(self._buffer) - self._start > _LONG_MEMBER
        if is_long and _KEY.match(self._buffer, self._start):
            raise _MemberIsLong
        if len(self._buffer) - self._start > MAX_LINE_BYTES:
            raise too_long(self._line, self._origin)
        chunk = next(self._chunks, None)
        if chunk is None:
            raise InputError(
                f"{self._origin} is cut short: a bracket or quote from line {self._line} on "
                "is never closed."
            )
        self._buffer = self._buffer[self._start :] + chunk
        self._position -= self._start
        self._start = 0

    def _cut(self) -> Line:
        """The text up to the mark that was just passed, and the line that it starts on."""
        raw = self._buffer[self._start : self._position - 1]
        member = raw.lstrip()
        line = self._line + raw.count("\n", 0, len(raw) - len(member))
        self._line += raw.count("\n")
        self._start = self._position
        return line, member.rstrip()
