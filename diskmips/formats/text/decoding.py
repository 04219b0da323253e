"""Bytes to text and to numbered lines: the one place that knows about encodings and line ends.

Charset guessers are not used, since they misjudge a file that is nearly all digits.
"""

from __future__ import annotations

import codecs
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.streams import InputFile
from diskmips.items.hints import hint
from diskmips.limits import MAX_LINE_BYTES

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""

_CHUNK_BYTES = 1 << 20
_MAX_GROUP_CHARS = 4 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What other code pages look like when they are read as Windows-1252: runs of accented letters,
# a capital or a symbol inside a word, and bytes that it has no character for.
_NOT_WESTERN = re.compile(
    r"[\x80-\uffff]{4}|[À-ÿ]{3}|[a-z][À-Þ](?<!×)|[a-z][¡-¬¯±³¶¸¹»-¿ƒˆ‡‰][a-z]|\ufffd"
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero in every other byte, shows."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:1024:2], head[1:1024:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


class Text:
    """A file's decoded text, read once, with its start on show as `sample`.

    Text that is not UTF-8 is taken as Windows-1252 if it looks Western, and `notes` or a warning
    says so. Otherwise it is refused or, with `keep_odd_bytes`, escaped as file names are.
    """

    def __init__(self, file: InputFile, encoding: str | None, keep_odd_bytes: bool = False) -> None:
        self.origin = file.origin
        self.notes: list[str] = []
        self._stream = file.stream
        self._keep_odd_bytes = keep_odd_bytes
        known = marked_encoding(file.head) or encoding
        self._encoding = known or "utf-8"
        self._may_switch = known is None
        self._decoder = codecs.getincrementaldecoder(self._encoding)()
        self._all_ascii = True
        self._lines_done = 0
        self._sampled = False
        self._rest = self._decoded_chunks()
        self.sample = next(self._rest, "")
        self._sampled = True

    def chunks(self) -> Iterator[str]:
        return chain([self.sample], self._rest)

    def lines(self) -> Iterator[Line]:
        """Every line, blank ones too. The \\r of a CRLF stays, since it may be inside a quote."""
        only_returns = "\r" in self.sample and self.sample.count("\n") * 2 < self.sample.count("\r")
        number, partial = 1, ""
        for chunk in self.chunks():
            lines = (chunk.replace("\r", "\n") if only_returns else chunk).split("\n")
            lines[0] = partial + lines[0]
            if len(lines[0]) > MAX_LINE_BYTES:
                raise too_long(number, self.origin)
            partial = lines.pop()
            yield from enumerate(lines, number)
            number += len(lines)
        if partial := partial.removesuffix("\x1a"):  # DOS tools end a file with Ctrl-Z.
            yield number, partial

    def _decoded_chunks(self) -> Iterator[str]:
        while True:
            data = self._stream.read(_CHUNK_BYTES)
            chunk = self._decode(data, final=len(data) < _CHUNK_BYTES)
            self._lines_done += _count_newlines(chunk)
            self._all_ascii &= chunk.isascii()
            yield chunk
            if len(data) < _CHUNK_BYTES:
                return

    def _decode(self, data: bytes, final: bool) -> str:
        pending = self._decoder.getstate()[0]
        try:
            return self._decoder.decode(data, final)
        except UnicodeError as error:
            data = pending + data
            good = data[: getattr(error, "start", 0)].decode(self._encoding, "replace")
            line = self._lines_done + good.count("\n") + 1
        if self._may_switch and self._all_ascii and _looks_western(data):
            self._switch("cp1252", "strict", f"line {line} is not UTF-8, so read as Windows-1252")
        elif self._may_switch and self._keep_odd_bytes:
            note = f"bytes that are not UTF-8, first on line {line}, kept as escapes"
            self._switch("utf-8", "surrogateescape", note)
        else:
            raise InputError(
                f"Line {line} of {self.origin} is not valid {self._encoding}. Save the file as "
                f"UTF-8, or name its encoding (cp1251, shift_jis, ...) with {hint('encoding')}."
            )
        return self._decode(data, final)

    def _switch(self, encoding: str, errors: str, note: str) -> None:
        self._encoding, self._may_switch = encoding, False
        self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        self.notes.append(f"{note} (see --encoding)")
        if self._sampled:  # The description that holds the notes has been shown already.
            warnings.warn(f"{self.origin}: {self.notes[-1]}", UnicodeWarning, stacklevel=2)


def grouped_lines(
    lines: Iterable[Line], max_lines: int, max_chars: int = _MAX_GROUP_CHARS
) -> Iterator[tuple[list[int], list[str]]]:
    """Groups of line numbers and of their texts, bounded in both count and size."""
    numbers: list[int] = []
    texts: list[str] = []
    size = 0
    for number, text in lines:
        numbers.append(number)
        texts.append(text)
        size += len(text)
        if len(texts) >= max_lines or size >= max_chars:
            yield numbers, texts
            numbers, texts, size = [], [], 0
    if texts:
        yield numbers, texts


def sample_lines(lines: Iterator[Line]) -> tuple[list[Line], Iterator[Line]]:
    """The first lines, to detect a layout from, and all the lines again."""
    sample: list[Line] = []
    size = 0
    for line in lines:
        sample.append(line)
        size += len(line[1])
        if (
            len(sample) >= 200
            or (len(sample) >= 24 and size > 128 << 10)
            or size > _MAX_GROUP_CHARS
        ):
            break
    return sample, chain(sample, lines)


def too_long(line: int, origin: str) -> InputError:
    return InputError(
        f"The row that starts on line {line} of {origin} is longer than the limit of "
        f"{MAX_LINE_BYTES >> 20} MiB. Check the format, and look for an unclosed quote or bracket."
    )


def _count_newlines(chunk: str) -> int:
    """Several times faster than str.count."""
    data = np.frombuffer(chunk.encode(errors="replace"), np.uint8)
    return int(np.count_nonzero(data == ord("\n")))


def _looks_western(data: bytes) -> bool:
    holds_utf8 = not data.decode("utf-8", "ignore").isascii()
    return not holds_utf8 and not _NOT_WESTERN.search(data.decode("cp1252", "replace"))
