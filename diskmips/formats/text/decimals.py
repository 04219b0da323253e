"""Decimal text to numbers.

np.loadtxt takes over twice as long, and so does msgspec on short numbers.

No step is taken per number. The separators, points and exponents of a whole block are located at
once. Then eight digits at a time are loaded as one 64-bit word and folded into their value by
three multiplications. The result is within a few float64 ulps, so float32 values survive exactly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Positions = NDArray[np.intp]

_SPACE, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO, _E = b" \n-+.0e"
_LOWER_CASE = 0x20
_WORD = 8
_MAX_FRACTION_DIGITS = 3 * _WORD
_MAX_EXPONENT = 99
# Words are loaded on both sides of a number, so a block is padded with more than their reach.
_PADDING = "\0" * (_MAX_FRACTION_DIGITS + _WORD)
# Indexed by a number of digits: keeps the digits' values in the first or the last bytes of a word.
_FIRST_DIGITS = np.array([int.from_bytes(b"\x0f" * n, "little") for n in range(9)], np.uint64)
_LAST_DIGITS = _FIRST_DIGITS.byteswap()
_POWERS_OF_TEN = np.array([float(f"1e{n}") for n in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1)])


def parse_plain_decimals(
    rows: Sequence[str], dim: int, separator: str
) -> NDArray[np.float64] | None:
    """Records of `dim` numbers such as -1.5e-3, or None if the text holds anything else.

    Spaces may come before a number. None says nothing about the text: ask a general parser.
    """
    text = "\n".join(rows)
    if not text.isascii() or not separator.isascii():
        return None
    data = f"{_PADDING}{text}\n{_PADDING}".encode()
    chars = np.frombuffer(data, np.uint8)
    words = np.ndarray((len(data) - _WORD + 1,), "<u8", data, strides=(1,))
    bounds = _number_bounds(chars, len(rows), dim, ord(separator))
    if bounds is None:
        return None
    starts, ends = bounds

    negative = chars[starts] == _MINUS
    starts += negative
    has_exponents = "e" in text or "E" in text
    marks = _one_in_each((chars | _LOWER_CASE) == _E, ends, ends) if has_exponents else ends
    # Embeddings mostly have one digit before the point, which saves a search and a fold.
    points = starts + 1
    one_whole_digit = (chars[points] == _POINT).all()
    if not one_whole_digit:
        points = _one_in_each(chars == _POINT, ends, marks)
    whole_digits = points - starts
    fraction_digits = marks - points - (points != marks)
    longest_fraction = int(fraction_digits.max())
    if not (1 <= whole_digits.min() <= whole_digits.max() <= _WORD):
        return None
    if not (0 <= fraction_digits.min() <= longest_fraction <= _MAX_FRACTION_DIGITS):
        return None

    whole = (
        chars[starts] - _ZERO if one_whole_digit else _digits_before(words, points, whole_digits)
    )
    values = whole.astype(np.float64)
    for done in range(0, longest_fraction, _WORD):
        longer = fraction_digits > done
        at = np.flatnonzero(longer) if 3 * np.count_nonzero(longer) < len(ends) else slice(None)
        mask = _FIRST_DIGITS.take(fraction_digits[at] - done, mode="clip")
        values[at] += _fold(words[points[at] + (done + 1)] & mask) / 10.0 ** (done + _WORD)
    digits = whole_digits.sum() + fraction_digits.sum()

    scaled = np.flatnonzero(marks != ends)
    if len(scaled):
        signs = chars[marks[scaled] + 1]
        lengths = ends[scaled] - marks[scaled] - 1 - ((signs == _MINUS) | (signs == _PLUS))
        if not (1 <= lengths.min() <= lengths.max() <= _WORD):
            return None
        exponents = _digits_before(words, ends[scaled], lengths).astype(np.intp)
        if exponents.max() > _MAX_EXPONENT:
            return None
        values[scaled] *= _POWERS_OF_TEN[
            np.where(signs == _MINUS, -exponents, exponents) + _MAX_EXPONENT
        ]
        digits += lengths.sum()

    # Every byte that was not taken for a digit is known to be none, so the counts agree only if
    # every byte that was taken for one is one.
    if np.count_nonzero(chars - _ZERO < 10) != digits:
        return None
    return np.copysign(values, 0.5 - negative).reshape(len(rows), dim)


def _number_bounds(
    chars: NDArray[np.uint8], rows: int, dim: int, separator: int
) -> tuple[_Positions, _Positions] | None:
    """Where each number starts and ends, if every row has `dim` of them."""
    is_end = chars == separator
    if separator == _SPACE:
        is_end[1:] &= chars[:-1] > _SPACE
    is_newline = chars == _NEWLINE
    ends = np.flatnonzero(is_end | is_newline)
    if len(ends) != rows * dim or np.count_nonzero(is_newline) != rows:
        return None
    if not is_newline[ends[dim - 1 :: dim]].all():
        return None
    starts = np.concatenate(([len(_PADDING)], ends[:-1] + 1))
    for _ in range(2 * _WORD):
        indented = chars[starts] == _SPACE
        if not indented.any():
            return starts, ends
        starts += indented
    return None


def _one_in_each(found: NDArray[np.bool_], ends: _Positions, default: _Positions) -> _Positions:
    """For each number, the position of a found byte in it. A second one fails the digit count."""
    positions = np.flatnonzero(found)
    if (
        len(positions) == len(ends)
        and (positions < ends).all()
        and (positions[1:] > ends[:-1]).all()
    ):
        return positions
    result = default.copy()
    result[np.searchsorted(ends, positions)] = positions
    return result


def _digits_before(
    words: NDArray[np.uint64], ends: _Positions, lengths: _Positions
) -> NDArray[np.int64]:
    return _fold(words[ends - _WORD] & _LAST_DIGITS[lengths])


def _fold(digits: NDArray[np.uint64]) -> NDArray[np.int64]:
    """Eight digits, a byte each, to their value: first pairs, then fours, then all eight."""
    for width, keep in ((1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF)):
        digits *= (10**width << 8 * width) + 1
        digits >>= 8 * width
        digits &= keep
    digits *= (10**4 << 32) + 1
    digits >>= 32
    return digits.view(np.int64)
