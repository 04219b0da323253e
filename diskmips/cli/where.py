"""`--where 'year>=1990'` and `--filter` as the `where` of a search.

`--where` holds one test, and its value needs no quotes of its own. `--filter` holds any condition.
"""

import functools
import re
from collections.abc import Collection, Sequence
from typing import Annotated, Any, cast

from diskmips.cli.parameters import UsageError, option, usage_checks
from diskmips.index import Index
from diskmips.query.condition_text import parse_text
from diskmips.query.condition_tree import AllOf, Clause, Condition, QuotedWord, Word
from diskmips.query.conditions import Where

filter_option = functools.partial(option, section="Filters")
WhereTests = Annotated[
    list[str] | None,
    filter_option(
        "--where CONDITION",
        "One test of metadata: 'year>=1990', 'genre=jazz', 'lang in en,fr', 'tags contains live', "
        "'price is missing'. Repeatable; all must hold.",
    ),
]
Filters = Annotated[
    list[str] | None,
    filter_option(
        "--filter CONDITION",
        "A condition with and, or and not: \"shop < 20 and not (tags contains 'live')\". "
        "Repeatable; all must hold.",
    ),
]

_WORDS = r"not\s+in|in|is\s+not|is|contains\s+any|contains\s+all|contains"
_TEST = rf"(?:\s*(?P<sign>[<>!=]=|<>|[<>=])|\s+(?P<words>(?i:{_WORDS}))(?=[\s(\[]))"
_LIST_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,]*?)\s*(?:,|\Z)""")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
# What is left over, on either side, of a sign such as =>, !== or ~=.
_STRAY_AFTER, _STRAY_BEFORE = re.compile(r"[<>=]|(?<!\s)(!|~(?!/))"), re.compile(r"[!~^*+:-]$")
_SIGNS = {"=": "in", "==": "in", "is": "in", "!=": "not in", "<>": "not in", "is not": "not in"}


def check_filters(filters: Sequence[str] | None) -> None:
    """Their syntax, which can be judged before the index is opened."""
    with usage_checks():
        for text in filters or ():
            parse_text(text)


def given_condition(
    index: Index, tests: Sequence[str] | None, filters: Sequence[str] | None
) -> Where | None:
    """All the `--where` and `--filter` options as one condition, which the library checks."""
    check_filters(filters)
    columns = index.info()["columns"] if tests else ()
    parts = [_test(text.strip(), columns) for text in tests or ()]
    parts += map(parse_text, filters or ())
    return cast(Where, AllOf(tuple(parts))) if parts else None


def _test(text: str, columns: Collection[str]) -> Condition:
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
    stray = _STRAY_AFTER.match(text, match.start("value")) or (
        column not in columns and _STRAY_BEFORE.search(column)
    )
    if match["sign"] and stray:
        raise UsageError(
            f"--where {text!r} has no operator that is known. Use =, !=, <, <=, > or >=. "
            "Put quotes around a value that starts with such a sign."
        )
    joined = rf"(?:\s(?i:and|or)\s|[&|,])[\s(]*(?i:not[\s(]+)?(?:{known})(?:\.\w+)*{_TEST}"
    if re.search(joined, _QUOTED.sub("", value)):
        raise UsageError(
            f"--where {text!r} holds several conditions. Give them to --filter, or give --where "
            "once for each. For one of several values, write 'lang in en,fr'."
        )
    if operator in ("is", "is not"):
        if value.lower() not in ("missing", "null"):
            raise UsageError(f"In --where {text!r}, only 'missing' can follow '{operator}'.")
        return Clause(column, _SIGNS[operator], (None,))
    if operator not in ("in", "not in", "contains any", "contains all"):
        return Clause(column, _SIGNS.get(operator, operator), (_value(value),))
    inner = value[1:-1] if value[0] + value[-1] in ("()", "[]") else value
    values = tuple(map(_value, filter(None, _LIST_ITEM.findall(inner))))
    if operator == "contains all":
        return AllOf(tuple(Clause(column, "contains", (each,)) for each in values))
    return Clause(column, operator.removesuffix(" any"), values)


def _value(text: str) -> Any:
    return QuotedWord(text[1:-1]) if _QUOTED.fullmatch(text) else Word(text)
