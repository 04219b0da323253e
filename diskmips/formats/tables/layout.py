"""Which columns of a table are the id, the vector and the metadata."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from diskmips.errors import InputError
from diskmips.formats.options import Request
from diskmips.items.hints import hint
from diskmips.limits import MAX_METADATA_COLUMNS

Kind = Literal["vector", "int", "float", "text", "other"]

JSON_SUFFIX = ":json"
"""Ends the name of a column whose cells are JSON, for values that the format can't hold."""

_VECTOR_NAME = re.compile(r"(.*[_ .-])?(vectors?|embeddings?|embs?|vecs?|features|factors)|values")
_ID_NAME_RANKS = (
    re.compile(r"_?ids?"),
    re.compile(r".*[_ .-]ids?|(item|user|doc|movie|product|query)id|[gu]uid|keys?|sku|query"),
    re.compile(r"words?|tokens?|terms?|vocab|items?|users?|index|idx"),
)
_PROSE_NAME = re.compile(r"texts?|content|documents?|description|body|sentences?|chunk|caption")
_INDEX_NAME = re.compile(r"|unnamed: 0|__index_level_0__")
_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})\]?")


@dataclass(frozen=True)
class Column:
    """What the first rows show. `unique` means that no value repeats among those `rows`."""

    name: str
    kind: Kind
    unique: bool = False
    is_index: bool = False
    rows: int = 0


@dataclass(frozen=True)
class Layout:
    """Positions of columns. If `packed`, the one vector column holds whole vectors."""

    names: list[str]
    id: int | None
    vector: list[int]
    packed: bool
    metadata: list[int]

    def describe(self, file_kind: str, notes: Sequence[str] = ()) -> str:
        first, last = self.names[self.vector[0]], self.names[self.vector[-1]]
        parts = [file_kind]
        if self.id is not None:
            parts.append(f"ids from {self.names[self.id]!r}")
        if len(self.vector) == 1:
            parts.append(f"vectors from {first!r}")
        else:
            parts.append(f"vectors from the {len(self.vector)} columns {first!r} to {last!r}")
        if self.metadata:
            parts.append(f"metadata from {listed([self.names[n] for n in self.metadata])}")
        return "; ".join([*parts, *notes])


def choose_layout(
    columns: Sequence[Column], origin: str, request: Request, named: bool = True
) -> Layout:
    """Take the one sensible reading, or raise an error that names the choices and the option.

    In a table that is not `named`, the columns' names are their positions.
    """
    table = _Table(columns, origin, request, named)
    options = request.options
    id_at = (
        None if options.id_column is None else find_column(table.names, options.id_column, origin)
    )
    vector = None if options.vector_column is None else table.select(options.vector_column, id_at)
    free = [n for n in range(len(columns)) if n != id_at and n not in (vector or ())]
    wants_id = id_at is None and not options.no_ids and not request.ids_given
    if wants_id:
        id_at = table.named_id(free)
    if vector is None:
        labels = {id_at, *table.ids_by_name(free), *table.index_columns(free)}
        vector = table.detect_vector([n for n in free if n not in labels], id_at is None)
    free = sorted(set(free) - {id_at, *vector})
    if wants_id and id_at is None:
        id_at = table.unnamed_id(free)
    ignored = {id_at, *table.index_columns(free)}
    metadata = [n for n in free if n not in ignored] if request.role == "items" else []
    if len(metadata) > MAX_METADATA_COLUMNS:
        raise InputError(
            f"{origin} has {len(metadata):,} metadata columns; the limit is "
            f"{MAX_METADATA_COLUMNS:,}. If they are dimensions, pass {hint('vector_column')}."
        )
    packed = len(vector) == 1 and columns[vector[0]].kind not in ("int", "float")
    return Layout(_distinct_names(table.names), id_at, vector, packed, metadata)


def find_column(names: Sequence[str], wanted: str | int, origin: str) -> int:
    """A column by its name, then by its name in any letter case, then by its position."""
    wanted = str(wanted)
    if wanted in names:
        return names.index(wanted)
    folded = list(map(_folded, names))
    if _folded(wanted) in folded:
        return folded.index(_folded(wanted))
    if re.fullmatch(r"[0-9]{1,9}", wanted) and int(wanted) < len(names):
        return int(wanted)
    raise InputError(f"{origin} has no column {wanted!r}. It has {listed(names)}.")


def id_name_rank(name: str) -> int | None:
    """How surely a name means ids: 0 is the surest, and None is not at all."""
    spaced = _folded(re.sub(r"(?<=[a-z])(?=I[dD]s?$)", "_", name.strip()))
    return next(
        (rank for rank, names in enumerate(_ID_NAME_RANKS) if names.fullmatch(spaced)), None
    )


def is_vector_name(name: str) -> bool:
    return _VECTOR_NAME.fullmatch(_folded(name)) is not None


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:60]) for name in (names if len(names) <= 12 else [*names[:8], names[-1]])]
    if len(shown) < len(names):
        shown.insert(-1, "...")
    return ", ".join(shown) or "none"


def _folded(name: str) -> str:
    return name.strip().casefold().removesuffix(JSON_SUFFIX)


def _distinct_names(names: Sequence[str]) -> list[str]:
    distinct: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"column {position}"
        while name in distinct:
            name = f"{name}.{position}"
        distinct[name] = None
    return list(distinct)


class _Table:
    def __init__(
        self, columns: Sequence[Column], origin: str, request: Request, named: bool
    ) -> None:
        self.columns = columns
        self.names = [column.name for column in columns]
        self.origin = origin
        self.request = request
        self.named = named

    def of_kind(self, among: Sequence[int], *kinds: Kind) -> list[int]:
        return [n for n in among if self.columns[n].kind in kinds]

    def select(self, wanted: str, id_at: int | None) -> list[int]:
        """The columns that a name, a list `a,b`, a range `a:z` or a pattern `a*` stands for."""
        wanted = str(wanted)
        if _folded(wanted) in map(_folded, self.names):
            return [find_column(self.names, wanted, self.origin)]
        chosen: list[int] = []
        for part in wanted.split(","):
            first, colon, last = part.partition(":")
            if colon:
                start = find_column(self.names, first, self.origin) if first else 0
                end = find_column(self.names, last, self.origin) if last else len(self.names) - 1
                found = [n for n in range(start, end + 1) if n != id_at]
            else:
                found = [
                    n
                    for n, name in enumerate(self.names)
                    if n != id_at and fnmatchcase(_folded(name), _folded(part))
                ]
            chosen += found or [find_column(self.names, part, self.origin)]
        return chosen

    def index_columns(self, among: Sequence[int]) -> list[int]:
        """pandas' unnamed index, which is neither a dimension nor metadata."""
        return [
            n
            for n in self.of_kind(among, "int", "text", "float")
            if _INDEX_NAME.fullmatch(_folded(self.names[n])) and (self.names[n] or n == 0)
        ]

    def ids_by_name(self, among: Sequence[int]) -> list[int]:
        """The columns with the most id-like names. Floats count, so as to be refused as ids."""
        ranks = {n: id_name_rank(self.names[n]) for n in among}
        typed = set(self.of_kind(among, "int", "text"))
        ranked = {n: rank for n, rank in ranks.items() if rank == 0 or (rank and n in typed)}
        best = min(ranked.values(), default=None)
        return [n for n, rank in ranked.items() if rank == best]

    def named_id(self, among: Sequence[int]) -> int | None:
        found = self.ids_by_name(among)
        if not found or id_name_rank(self.names[found[0]]) != 0:
            found = [n for n in among if self.columns[n].is_index and self.names[n]] or found
        if len(found) > 1:
            found = [n for n in found if self.columns[n].unique] or found
        if len(found) > 1:
            raise self.ambiguous_id(found)
        return found[0] if found else None

    def unnamed_id(self, among: Sequence[int]) -> int | None:
        """pandas' index, or a first column in which nothing repeats."""
        index = self.index_columns(among)
        labels = [n for n in self.of_kind(among, "int", "text") if n not in index]
        if not self.named:
            return labels[0] if labels else None
        if index and self.columns[index[0]].kind == "text":
            return index[0]
        unique = [
            n
            for n in labels
            if self.columns[n].unique and not _PROSE_NAME.fullmatch(_folded(self.names[n]))
        ]
        rest = [n for n in among if n not in index and self.columns[n].kind != "other"]
        if not unique or unique[0] != rest[0]:
            return index[0] if index else None
        # Integers after the vector are as likely a year or a count.
        if self.columns[unique[0]].kind == "int" and unique[0] > len(index):
            return index[0] if index else None
        if len(unique) > 1 or index:
            raise self.ambiguous_id(sorted(unique + index))
        return unique[0]

    def detect_vector(self, among: Sequence[int], lacks_id: bool) -> list[int]:
        packed = self.of_kind(among, "vector")
        well_named = [n for n in packed if is_vector_name(self.names[n])]
        choices = [[n] for n in well_named or packed]
        if self.named and not well_named:
            choices += self.numbered_families(among)
        if len(choices) > 1:
            raise self.ambiguous_vector(choices)
        if choices:
            return choices[0]
        # A column named like a vector but unlike one is taken, so that the error names its fault.
        broken = [n for n in self.of_kind(among, "text", "other") if is_vector_name(self.names[n])]
        return broken[:1] or self.plain_numbers(among, lacks_id)

    def numbered_families(self, among: Sequence[int]) -> list[list[int]]:
        """Columns such as d0, d1, d2, in the order of their numbers."""
        families: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for n in among:
            if match := _NUMBERED.fullmatch(_folded(self.names[n])):
                families[match[1]].append((int(match[2]), n))
        ordered = [[n for _, n in sorted(family)] for family in families.values()]
        return [
            family
            for family in ordered
            if len(family) > 1 and 2 * len(self.of_kind(family, "int", "float")) >= len(family)
        ]

    def plain_numbers(self, among: Sequence[int], lacks_id: bool) -> list[int]:
        """All the numeric columns, where nothing suggests that one of them is something else."""
        numbers = self.of_kind(among, "int", "float")
        if not numbers:
            raise InputError(
                f"Found no vectors in {self.origin}. Its columns are {listed(self.names)}. "
                f"Check the format, or name the column with {hint('vector_column')}."
            )
        lacks_id &= not self.of_kind(range(numbers[0]), "text") and self.names[0] != ""
        if lacks_id and len(numbers) > 1 and self.starts_with_id(numbers):
            numbers = numbers[1:]
        floats = self.of_kind(numbers, "float")
        if numbers[-1] - numbers[0] >= len(numbers):
            raise self.ambiguous_vector([numbers])
        is_axes = all(len(self.names[n]) == 1 for n in numbers)
        if self.named and not is_axes and 0 < len(floats) < len(numbers):
            raise self.ambiguous_vector([floats, numbers])
        # With no names to go by, a lone column of integers at either end may be a year or a label.
        is_stray = floats in (numbers[1:], numbers[:-1]) and self.columns[numbers[0]].rows >= 8
        is_settled = self.request.options.no_ids or self.request.dim == len(numbers)
        if len(floats) > 1 and is_stray and not is_settled:
            raise self.ambiguous_vector([floats, numbers])
        return numbers

    def starts_with_id(self, numbers: Sequence[int]) -> bool:
        first, dim = self.columns[numbers[0]], self.request.dim
        if first.kind != "int" or self.request.options.no_ids:
            return False
        if dim == len(numbers) - 1:
            return True
        among_floats = not self.of_kind(numbers[1:], "int")
        if self.request.role == "queries" or not (among_floats or (first.unique and dim is None)):
            return False
        raise InputError(
            f"The first column of {self.origin} holds integers, which could be ids or a dimension. "
            f"For ids, pass {hint('id_column', first.name)}; for a dimension, --no-ids."
        )

    def ambiguous_id(self, choices: Sequence[int]) -> InputError:
        names = [self.names[n] or str(n) for n in choices]
        return InputError(
            f"Several columns of {self.origin} could hold the ids: {listed(names)}. Choose with "
            f"{hint('id_column', names[0])}, or number the rows with --no-ids."
        )

    def ambiguous_vector(self, choices: Sequence[Sequence[int]]) -> InputError:
        spelled = [self.spell(choice) for choice in choices]
        return InputError(
            f"Can't tell which columns of {self.origin} hold the vectors: {listed(spelled)}? "
            f"Choose with {hint('vector_column', spelled[0])}."
        )

    def spell(self, positions: Sequence[int]) -> str:
        """The `--vector-column` value that selects these columns."""
        runs: list[list[int]] = []
        for n in positions:
            if runs and runs[-1][-1] == n - 1:
                runs[-1][1:] = [n]
            else:
                runs.append([n])
        return ",".join(":".join(self.names[n] for n in run) for run in runs)
