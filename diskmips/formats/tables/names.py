"""What a column's name says about its role, and finding a column by the name that a user gives."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from diskmips.errors import InputError

JSON_SUFFIX = ":json"
"""Ends the name of a column whose cells are JSON, for values that the format can't hold."""
NESTED_METADATA = "metadata"
"""A column of this name that holds dicts is spread out: its keys become the columns."""

_VECTOR = re.compile(r"(.*[_ .-])?(vectors?|embeddings?|embs?|vecs?|features|factors)|values")
_ID_RANKS = (
    re.compile(r"_?ids?"),
    re.compile(r".*[_ .-]ids?|(item|user|doc|movie|product|query)id|[gu]uid|keys?|sku|query"),
    re.compile(r"words?|tokens?|terms?|vocab|items?|users?|index|idx"),
)
_QUERY = re.compile(
    r"(query|q|u|user|customer|client|member|account|visitor|session|person|reader|viewer)"
    r"([_ .-]?(id|idx|index|name|key))?|queries|users"
)
_LIST = re.compile(r"(.*[_ .-])?(ids?|items?|seen|history|exclu\w+|allow(ed)?|block(ed)?)")
_PROSE = re.compile(r"texts?|content|documents?|description|body|sentences?|chunk|caption")
_REMARK = re.compile(r"(.*[_ .-])?(title|name|label|reason|notes?|comment|genre|category|tags)")
_MEASURE = re.compile(
    r"(.*[_ .-])?(year|price|count|rating|score|rank|time|timestamp|date|age|weight|size|dim"
    r"|popularity|views|label|cluster|norm)"
)
_ROW_INDEX = re.compile(r"|unnamed: 0|__index_level_0__")
_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})\]?")


def folded(name: str) -> str:
    return name.strip().casefold().removesuffix(JSON_SUFFIX)


def id_name_rank(name: str) -> int | None:
    """How surely a name means ids: 0 is the surest, and None is not at all."""
    spaced = folded(re.sub(r"(?<=[a-z])(?=I[dD]s?$)", "_", name.strip()))
    return next((rank for rank, names in enumerate(_ID_RANKS) if names.fullmatch(spaced)), None)


def best_id_names(names: Sequence[str], among: Iterable[int]) -> list[int]:
    ranks = {n: rank for n in among if (rank := id_name_rank(names[n])) is not None}
    return [n for n, rank in ranks.items() if rank == min(ranks.values())]


def is_vector_name(name: str) -> bool:
    return _VECTOR.fullmatch(folded(name)) is not None


def is_query_name(name: str) -> bool:
    return _QUERY.fullmatch(folded(name)) is not None


def is_id_list_name(name: str) -> bool:
    return _LIST.fullmatch(folded(name)) is not None


def is_prose_name(name: str) -> bool:
    return _PROSE.fullmatch(folded(name)) is not None


def is_measure_name(name: str) -> bool:
    """Such as `price` or `year`: a number that describes an item, and is no dimension."""
    return _MEASURE.fullmatch(folded(name)) is not None


def is_descriptive_name(name: str) -> bool:
    return any(names.fullmatch(folded(name)) for names in (_PROSE, _REMARK, _MEASURE))


def is_row_index_name(name: str) -> bool:
    """What pandas calls an index that has no name."""
    return _ROW_INDEX.fullmatch(folded(name)) is not None


def numbered_families(names: Sequence[str], among: Iterable[int]) -> list[list[int]]:
    """Columns such as d0, d1, d2, in the order of their numbers."""
    families: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for n in among:
        if match := _NUMBERED.fullmatch(folded(names[n])):
            families[match[1]].append((int(match[2]), n))
    return [[n for _, n in sorted(family)] for family in families.values()]


def find_column(names: Sequence[str], wanted: str | int, origin: str) -> int:
    """A column by its name, then by its name in any letter case, then by its position."""
    wanted = str(wanted)
    if wanted in names:
        return names.index(wanted)
    spellings = list(map(folded, names))
    if folded(wanted) in spellings:
        return spellings.index(folded(wanted))
    if re.fullmatch(r"[0-9]{1,9}", wanted) and int(wanted) < len(names):
        return int(wanted)
    if wanted == "index" and "" in names:
        return names.index("")
    raise InputError(f"{origin} has no column {wanted!r}. It has {listed(names)}.")


def distinct_names(names: Iterable[str]) -> list[str]:
    distinct: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"column {position}"
        while name in distinct:
            name = f"{name}.{position}"
        distinct[name] = None
    return list(distinct)


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:60]) for name in (names if len(names) <= 12 else [*names[:8], names[-1]])]
    if len(shown) < len(names):
        shown.insert(-1, "...")
    return ", ".join(shown) or "none"
