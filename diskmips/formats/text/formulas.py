"""Keeps text from becoming a formula when a spreadsheet opens our CSV, and gives it back."""

from __future__ import annotations

import re
from collections.abc import Callable

# A spreadsheet skips leading blanks, and some take the full-width signs too. The apostrophe is
# here so that dropping one leading apostrophe always gives the original back.
_FORMULA = re.compile(r"['\t\r\n]|\s*[=+\-@＝＋－＠]")
# An export with guarded text quotes its first name and not its second, which no other writer does
# and no CSV parser notices. So a user's own `'=x`, or that of a raw export, is never changed.
_GUARDED_HEADER = re.compile(r'"id(:json)?"[,\t]vector\b|query[,\t]rank[,\t]id[,\t]score\b')


def looks_like_formula(text: str) -> bool:
    return _FORMULA.match(text) is not None


def guarded(text: str) -> str:
    return "'" + text if looks_like_formula(text) else text


def unguarding(header: str) -> Callable[[str], str] | None:
    """What undoes `guarded`, if the first line shows that we wrote the file and used it."""
    return _unguarded if _GUARDED_HEADER.match(header) else None


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and looks_like_formula(cell[1:]) else cell
