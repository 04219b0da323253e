"""The text form of a condition, such as `shop < 20 and not (tags contains 'live')`.

any    = all {"or" all}
all    = part {"and" part}
part   = "not" part | "(" any ")" | name [test]
test   = sign value | "is" ["not"] "missing" | ["not"] listed
listed = "in" list | "between" value "and" value | "contains" (value | ("any" | "all") list)
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from diskmips.errors import InputError
from diskmips.query.condition_tree import (
    MAX_CONDITION_DEPTH,
    ORDERINGS,
    AllOf,
    AnyOf,
    Clause,
    Condition,
    Not,
    Word,
)

MAX_CONDITION_LENGTH = 100_000

_TOKEN = re.compile(
    r"""(?P<quoted>'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    | (?P<name>`(?:[^`]|``)*+`)
    | (?P<sign>[<>=!~&|]+)
    | (?P<mark>[()\[\],])
    | (?P<word>[^\s'"`<>=!~&|()\[\],]+)
    | (?P<unclosed>\S)""",
    re.VERBOSE,
)
_SIGNS = {"=": "in", "==": "in", "!=": "not in", "<>": "not in"} | {x: x for x in ORDERINGS}
_BRACKETS = {"(": ")", "[": "]"}
_RESERVED = ("and", "or", "not")
# What a bare value may hold. Anything else is likely an expression or a pattern, which a silent
# comparison as text would get wrong.
_BARE_VALUE = re.compile(r"[\w.:/@+-]+")
_SHOWN = 30


class _Token(NamedTuple):
    kind: str
    text: str
    start: int

    @property
    def keyword(self) -> str:
        """Quotes keep a word from being one."""
        return self.text.lower() if self.kind in ("word", "mark", "sign") else ""

    @property
    def unquoted(self) -> str:
        return self.text[1:-1].replace(2 * self.text[0], self.text[0])


@functools.lru_cache(maxsize=256)
def parse_text(text: str) -> Condition:
    """The tree of a condition's text. It needs no index, so any error here is one of syntax."""
    if len(text) > MAX_CONDITION_LENGTH:
        raise InputError(
            f"The condition has {len(text):,} characters, and the limit is "
            f"{MAX_CONDITION_LENGTH:,}. Give a long list of ids as an allow list."
        )
    if not text.strip():
        raise InputError("The condition is empty. Write one like: year >= 1990")
    return _Parser(text).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = self._scan()
        self._next = next(self._tokens)

    def _scan(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self._text):
            token = _Token(match.lastgroup or "", match[0], match.start())
            if token.kind == "unclosed":
                raise self._error(token, "this quote is never closed")
            yield token
        while True:
            yield _Token("end", "", len(self._text))

    def _error(self, token: _Token, problem: str) -> InputError:
        """The place is marked within the line, so that it survives logs and wrapping."""
        start, text = token.start, self._text
        before = "..." * (start > _SHOWN) + text[max(0, start - _SHOWN) : start]
        after = text[start : start + _SHOWN] + "..." * (len(text) > start + _SHOWN)
        return InputError(
            f"Can't read the condition at character {start + 1}: {problem}. "
            f"The place is marked here: {before}>>>{after}"
        )

    def _expected(self, what: str) -> InputError:
        found = self._next.text[:_SHOWN]
        return self._error(self._next, f"expected {what}, but " + (
            f"found {found!r}" if found else "it ends"
        ))  # fmt: skip

    def _advance(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _takes(self, *keywords: str) -> bool:
        return self._next.keyword in keywords and bool(self._advance())

    def _require(self, keyword: str, described: str | None = None) -> None:
        if not self._takes(keyword):
            raise self._expected(described or repr(keyword))

    def whole(self) -> Condition:
        condition = self._any(0)
        if self._next.kind != "end":
            raise self._expected("'and', 'or' or the end")
        return condition

    def _any(self, depth: int) -> Condition:
        parts = [self._all(depth)]
        while self._takes("or"):
            parts.append(self._all(depth))
        return AnyOf(tuple(parts)) if parts[1:] else parts[0]

    def _all(self, depth: int) -> Condition:
        parts = [self._part(depth)]
        while self._takes("and"):
            parts.append(self._part(depth))
        return AllOf(tuple(parts)) if parts[1:] else parts[0]

    def _part(self, depth: int) -> Condition:
        if self._next.keyword in ("not", "(") and depth >= MAX_CONDITION_DEPTH:
            raise self._error(self._next, f"it is nested more than {MAX_CONDITION_DEPTH} deep")
        if self._takes("not"):
            return Not(self._part(depth + 1))
        if self._takes("("):
            inner = self._any(depth + 1)
            self._require(")", "'and', 'or' or ')'")
            return inner
        token = self._next
        if token.kind == "name" or token.text.startswith('"'):
            return self._test(self._advance().unquoted)
        if token.kind != "word" or token.keyword in _RESERVED:
            raise self._expected("a column's name")
        return self._test(self._advance().text)

    def _test(self, name: str) -> Condition:
        if self._next.kind == "end" or self._next.keyword in ("and", "or", ")"):
            return Clause(name, "in", (True,))
        if self._next.keyword in _SIGNS:
            return Clause(name, _SIGNS[self._advance().text], (self._value(),))
        if self._takes("is"):
            operator = "not in" if self._takes("not") else "in"
            if not self._takes("missing", "null"):
                raise self._expected("'missing'")
            return Clause(name, operator, (None,))
        negated = self._takes("not")
        if self._takes("in"):
            return Clause(name, "not in" if negated else "in", self._list())
        if self._takes("between"):
            low = self._value()
            self._require("and")
            high = self._value()
            if negated:
                return AnyOf((Clause(name, "<", (low,)), Clause(name, ">", (high,))))
            return AllOf((Clause(name, ">=", (low,)), Clause(name, "<=", (high,))))
        if self._takes("contains"):
            return Not(self._contains(name)) if negated else self._contains(name)
        raise self._expected("one of =, !=, <, <=, >, >=, in, between, contains and is")

    def _contains(self, name: str) -> Condition:
        if self._takes("any"):
            return Clause(name, "contains", self._list())
        if self._takes("all"):
            return AllOf(tuple(Clause(name, "contains", (value,)) for value in self._list()))
        return Clause(name, "contains", (self._value(),))

    def _list(self) -> tuple[Any, ...]:
        if self._next.keyword not in _BRACKETS:
            raise self._expected("a list, such as ('a', 'b')")
        closing, values = _BRACKETS[self._advance().text], []
        while not self._takes(closing):
            values.append(self._value())
            if self._next.keyword != closing:
                self._require(",", f"',' or {closing!r}")
        return tuple(values)

    def _value(self) -> Any:
        token = self._next
        if token.kind == "quoted":
            return self._advance().unquoted
        if token.kind != "word" or token.keyword in _RESERVED:
            raise self._expected("a value")
        if not _BARE_VALUE.fullmatch(token.text):
            raise self._expected("a number, a date or text in quotes")
        self._advance()
        return None if token.keyword == "null" or token.text == "None" else Word(token.text)
