"""Spells out what could move the cursor, recolour or reorder a terminal."""

from __future__ import annotations

import re

# Persian, Indic scripts and emoji need the joiners, and they are harmless.
_JOINERS = "\u200c\u200d"
# JSON leaves these as they are: C1 controls, line separators, direction marks, lone surrogates.
_LEFT_BY_JSON = re.compile("[\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Control characters as Python would spell them: `\\x1b`, `\\n`."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _JOINERS else ascii(c)[1:-1] for c in text)


def printable_json(text: str) -> str:
    """The same JSON value, with every control character escaped."""
    return _LEFT_BY_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
