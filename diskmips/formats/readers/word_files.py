"""word2vec (text and binary), fastText .vec and GloVe: a token, then its numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from diskmips.errors import InputError
from diskmips.formats.arrays import vector_column
from diskmips.formats.options import ReadRequest
from diskmips.formats.readers.csv_files import delimited_table
from diskmips.formats.streams import InputFile
from diskmips.formats.tables.table import Column, ColumnLayout, Kind, Part, Table, empty_table
from diskmips.formats.text.decoding import Line, Text, grouped_lines, sample_lines
from diskmips.formats.text.vector_text import is_integer, is_number, parse_rows
from diskmips.items.ids import spells_integer
from diskmips.items.vectors import Place, check_shape, checked_vectors, rows_of, wrong_length
from diskmips.limits import MAX_DIMENSION, MAX_ID_BYTES

HEADER = re.compile(r"[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,18})[ \t]*\r?")

# Only ASCII white space separates: a no-break space is a real token.
_BLANKS = " \t\r"
_GAP = re.compile(r"[ \t]+")
_SPACED_CELL = re.compile(r'(?:"(?:[^"\\]|\\.)*")+|[^ \t]+')
_TOKENS = Column("token", "text", is_text=True, is_index=True, is_implicit=True)


def read_word_text(file: InputFile, request: ReadRequest, has_tokens: bool = True) -> Table:
    text = Text(file, request.options.encoding, keep_odd_bytes=True)
    origin = file.origin
    stripped = ((number, line.rstrip(_BLANKS)) for number, line in text.lines())
    sample, lines = sample_lines(line for line in stripped if line[1])
    if not sample:
        return empty_table(origin, "text")
    header = _header(sample, request)
    if header is None:
        # np.savetxt writes its header as a comment. `#` alone is also a common token.
        skipped = _leading_comments(sample)
        rows = [_fields(line) for _, line in sample[skipped:]]
        if not has_tokens and _names_columns(rows, request):
            return _spaced_table(islice(lines, skipped, None), True, origin, request, text.notes)
        width = Counter(map(len, rows)).most_common(1)[0][0]
        if not has_tokens and not _starts_with_tokens(rows):
            return _numbers_table(islice(lines, skipped, None), rows, width, origin, text.notes)
        if not has_tokens and _has_integer_column(rows, width):
            return _spaced_table(islice(lines, skipped, None), False, origin, request, text.notes)
        count, dim, kind = None, width - 1, "GloVe text"
    else:
        (count, dim), skipped, kind = header, 1, "word2vec text"
        _check_claim(count, dim, 2 * dim, file)
    check_shape((0, dim), origin)

    def parts(layout: ColumnLayout, step: int) -> Iterator[Part]:
        done = 0
        for numbers, rows in grouped_lines(islice(lines, skipped, None), step):
            place = rows_of(origin, done, numbers)
            if request.skip_numbers or not layout.vector:
                yield Part(len(rows), [_split_tokens(rows, dim, place)[0]].__getitem__, numbers)
            else:
                yield _words_part(*_parse_words(rows, dim, origin, place), numbers)
            done += len(rows)
        if count not in (None, done):
            raise _wrong_count(origin, count, f"{done:,}")

    known = None if file.size is None else count
    return Table(origin, kind, [_TOKENS, vector_column(dim)], parts, known, notes=text.notes)


def read_spaced_text(file: InputFile, request: ReadRequest) -> Table:
    """Text that is not known to be word vectors, so its first field may be a dimension."""
    return read_word_text(file, request, has_tokens=False)


def _words_part(
    tokens: list[str], vectors: NDArray[np.float32], lines: list[int] | None = None
) -> Part:
    return Part(len(tokens), lambda _: tokens, lines, lambda _: vectors)


def _numbers_table(
    lines: Iterator[Line], sample: list[list[str]], width: int, origin: str, notes: list[str]
) -> Table:
    """Records of numbers, of which the first or the last may still be ids or metadata."""
    check_shape((0, width), origin)
    cells = list(zip(*(row for row in sample if len(row) == width), strict=True))
    may_be_id = all(map(is_integer, cells[0]))
    kinds: list[Kind] = ["int" if may_be_id and all(map(is_integer, c)) else "float" for c in cells]
    columns = [Column(str(n), kinds[n], cells[n], is_text=True) for n in range(width)]

    def part(layout: ColumnLayout, numbers: list[int], rows: list[str], place: Place) -> Part:
        if layout.labels == [0] and list(layout.vector) == list(range(1, width)):
            return _words_part(*_parse_words(rows, width - 1, origin, place), numbers)
        matrix = parse_rows(rows, width, " ", origin, place)
        if len(layout.vector) < width or layout.vector[0]:
            matrix = np.ascontiguousarray(matrix[:, layout.vector])
        fields = list(map(_fields, rows)) if layout.labels else []
        return Part(len(rows), lambda n: [row[n] for row in fields], numbers, lambda _: matrix)

    def parts(layout: ColumnLayout, step: int) -> Iterator[Part]:
        done = 0
        for numbers, rows in grouped_lines(lines, step):
            yield part(layout, numbers, rows, rows_of(origin, done, numbers))
            done += len(rows)

    return Table(origin, "rows of numbers", columns, parts, named=False, notes=notes)


def _names_columns(rows: Sequence[list[str]], request: ReadRequest) -> bool:
    """Whether the first line is a header, as R's write.table and pandas write with spaces."""
    if request.options.header is not None:
        return request.options.header
    if all(re.fullmatch(r'"[^"]*"', field) for field in rows[0]):
        return len(rows) > 1 and len(rows[0]) > 1
    has_names = len(rows) > 1 and len(rows[0]) > 1 and not any(map(is_number, rows[0]))
    return has_names and len(rows[1]) - len(rows[0]) in (0, 1)


def _has_integer_column(rows: Sequence[list[str]], width: int) -> bool:
    """Whether a year or a count may lie between the token and the vector, or after it."""
    if width < 4 or any(len(row) != width or '"' in row[0] for row in rows):
        return False
    has_fractions = not all(map(is_integer, rows[0][1:]))
    return has_fractions and any(all(is_integer(row[n]) for row in rows) for n in (1, -1))


def _spaced_table(
    lines: Iterator[Line], header: bool, origin: str, request: ReadRequest, notes: list[str]
) -> Table:
    def with_tabs(line: str) -> str:
        return "\t".join(_SPACED_CELL.findall(line) if header and '"' in line else _fields(line))

    request = replace(request, options=replace(request.options, header=header))
    tabbed = ((number, with_tabs(line)) for number, line in lines)
    table = delimited_table(tabbed, "\t", origin, request, notes)
    return replace(table, kind="columns between spaces")


def read_word_binary(file: InputFile, request: ReadRequest) -> Table:
    origin = file.origin
    header = HEADER.fullmatch(file.stream.readline(64).decode("latin-1").removesuffix("\n"))
    if header is None:
        raise InputError(f"{origin} is not word2vec: its first line is not `count dimension`.")
    count, dim = int(header[1]), int(header[2])
    check_shape((count, dim), origin)
    _check_claim(count, dim, 4 * dim + 1, file)
    rows = _binary_rows(file, count, 4 * dim)

    def parts(_: ColumnLayout, step: int) -> Iterator[Part]:
        done = 0
        while group := list(islice(rows, step)):
            values = np.frombuffer(b"".join(data for _, data in group), "<f4").reshape(-1, dim)
            tokens = [_decode(token, request.options.encoding, origin) for token, _ in group]
            yield _words_part(tokens, checked_vectors(values, origin, rows_of(origin, done)))
            done += len(group)

    known = None if file.size is None else count
    return Table(origin, "word2vec binary", [_TOKENS, vector_column(dim)], parts, known)


def _binary_rows(file: InputFile, count: int, row_bytes: int) -> Iterator[tuple[bytes, bytes]]:
    longest = MAX_ID_BYTES + row_bytes + 2
    buffer, start = b"", 0
    for row in range(count):
        if len(buffer) - start < longest and (more := file.stream.read(4 * longest)):
            buffer, start = buffer[start:] + more, 0
        space = buffer.find(b" ", start, start + MAX_ID_BYTES + 2)
        if space < 0 and len(buffer) - start >= longest:
            raise InputError(f"The token in row {row} of {file.origin} has no end. It is damaged.")
        end = space + 1 + row_bytes
        if space < 0 or end > len(buffer):
            raise _wrong_count(file.origin, count, f"{row:,}")
        # Some writers end each row with a newline, and some don't.
        yield buffer[start:space].removeprefix(b"\n"), buffer[space + 1 : end]
        start = end
    if (buffer[start:] + file.stream.read(longest)).strip():
        raise _wrong_count(file.origin, count, "more")


def _decode(token: bytes, encoding: str | None, origin: str) -> str:
    # word2vec cuts long tokens in the middle of a character. Escapes keep them distinct.
    try:
        return token.decode(encoding or "utf-8", "surrogateescape")
    except UnicodeError:
        raise InputError(f"The token {token[:40]!r} in {origin} is not {encoding}.") from None


def _fields(line: str) -> list[str]:
    return _GAP.split(line.lstrip(_BLANKS), MAX_DIMENSION + 1)


def _header(sample: Sequence[Line], request: ReadRequest) -> tuple[int, int] | None:
    found = HEADER.fullmatch(sample[0][1])
    if found is None or request.options.header is False:
        return None
    count, dim = int(found[1]), int(found[2])
    # Two integers are also a row of a file that has two columns all the way down.
    two_columns = len(sample) > 1 and all(len(_fields(line)) == 2 for _, line in sample[1:])
    is_declared = request.options.header or request.options.format == "word2vec"
    return None if two_columns and dim != 1 and not is_declared else (count, dim)


def _leading_comments(sample: Sequence[Line]) -> int:
    width = len(_fields(sample[-1][1]))
    for skipped, (_, line) in enumerate(sample[:-1]):
        fields = _fields(line)
        if not line.startswith("#") or (len(fields) == width and is_number(fields[-1])):
            return skipped
    return len(sample) - 1


def _starts_with_tokens(rows: Sequence[list[str]]) -> bool:
    firsts = [row[0] for row in rows]
    decimals = sum(is_number(field) and not is_integer(field) for field in firsts)
    return 2 * decimals <= len(firsts) and (
        not all(map(is_number, firsts))
        or any(is_integer(f) and not spells_integer(f) and f != "-0" for f in firsts)
    )


def _parse_words(
    lines: list[str], dim: int, origin: str, place: Place
) -> tuple[list[str], NDArray[np.float32]]:
    # Counting each line's fields is slow, so first assume that every token ends at a space.
    tokens, _, rows = zip(*(line.partition(" ") for line in lines), strict=True)
    if all(tokens) and "\t" not in "".join(tokens):
        with suppress(InputError):
            return list(tokens), parse_rows(rows, dim, " ", origin, place)
    odd_tokens, odd_rows = _split_tokens(lines, dim, place)
    return odd_tokens, parse_rows(odd_rows, dim, " ", origin, place)


def _split_tokens(lines: list[str], dim: int, place: Place) -> tuple[list[str], list[str]]:
    tokens: list[str] = []
    rows: list[str] = []
    for line in lines:
        token, _, numbers = line.partition(" ")
        if not token or "\t" in token or numbers.count(" ") != dim - 1:
            token, numbers = _split_odd_line(line, dim, place(len(rows)))
        tokens.append(token)
        rows.append(numbers)
    return tokens, rows


def _split_odd_line(line: str, dim: int, place: str) -> tuple[str, str]:
    """The last `dim` fields are the vector, so a token may hold spaces, or be one."""
    fields = [field for field in line.replace("\t", " ").split(" ", 4 * MAX_DIMENSION) if field]
    words, numbers = fields[:-dim], fields[-dim:]
    if not words and len(numbers) == dim and line[:2] in ("  ", "\t "):
        return line[0], " ".join(numbers)
    # "route 66" is a token, but "route 0.66" is a row with a number too many.
    is_extra = (
        len(words) > 1
        and is_number(words[-1])
        and (not is_integer(words[-1]) or all(map(is_integer, numbers)))
    )
    if not words or is_extra:
        raise wrong_length(place, len(fields) - 1, dim)
    return " ".join(words), " ".join(numbers)


def _check_claim(count: int, dim: int, least_row_bytes: int, file: InputFile) -> None:
    if file.size is not None and count * least_row_bytes > file.size:
        raise InputError(
            f"{file.origin} is cut short: its header says {count:,} vectors of {dim:,} dimensions, "
            f"which can't fit in its {file.size:,} bytes."
        )


def _wrong_count(origin: str, claimed: int | None, found: str) -> InputError:
    return InputError(
        f"The header of {origin} says {claimed:,} vectors, but the file holds {found}. "
        "It is cut short or damaged, or its first line needs correcting."
    )
