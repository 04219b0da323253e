"""Which columns of a table are the id, the vector and the metadata."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import compress

import numpy as np

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.tables.names import (
    NESTED_METADATA,
    best_id_names,
    find_column,
    folded,
    id_name_rank,
    is_measure_name,
    is_prose_name,
    is_vector_name,
    listed,
    numbered_families,
)
from diskmips.formats.tables.nested import field_at, nested_vectors
from diskmips.formats.tables.table import Column, ColumnLayout, Kind, Table, row_indexes
from diskmips.items.hints import hint, warn
from diskmips.limits import MAX_METADATA_COLUMNS


def choose_layout(table: Table, request: ReadRequest) -> ColumnLayout:
    """Take the one sensible reading, or raise an error that names the choices and the option."""
    chooser = Chooser(table, request)
    layout, earlier = chooser.layout(), request.earlier
    if earlier.origin is None:
        earlier.origin, earlier.names = table.origin, set(chooser.names)
        if layout.id is not None:
            earlier.id_name = chooser.names[layout.id] if table.named else ""
        earlier.vector_names = [chooser.names[n] for n in layout.vector if table.named]
        for doubt in chooser.doubts:
            warn(doubt)
    return layout


class Chooser:
    """The rules. `doubts` collects the guesses that may well be wrong."""

    def __init__(self, table: Table, request: ReadRequest) -> None:
        self.columns = list(table.columns)
        self.names = [column.name for column in self.columns]
        self.origin, self.named, self.request = table.origin, table.named, request
        self.within = table.within
        self.index = row_indexes(self.columns)
        self.doubts: list[str] = []

    def layout(self) -> ColumnLayout:
        request, own = self.request, range(len(self.columns))
        options, wants_id = request.options, request.wants_id_column
        if all(column.is_implicit or column.constant for column in self.columns):
            options = replace(options, id_column=None, vector_column=None)
        id_at = None if options.id_column is None else self.find(options.id_column)
        vector: Sequence[int] | None = ()
        if request.wants_vectors and options.vector_column not in (None, self.within):
            vector = self.select(str(options.vector_column), id_at)
        elif request.wants_vectors:
            vector = None
        vector = self.like_earlier(vector)
        kept = list(map(self.kept, request.keep_columns))
        free = sorted(set(own) - {id_at, *(vector or ())})
        if wants_id and id_at is None:
            id_at = self.earlier_id()
            id_at = self.named_id(free) if id_at is None else id_at
        if vector is None:
            labels = {id_at, *kept, *self.ids_by_name(free), *self.index}
            labels |= {n for n in self.of_kind(free, "int") if id_name_rank(self.names[n])}
            free = [n for n in free if not self.columns[n].constant]
            among = [n for n in free if n not in labels and not self.columns[n].is_index]
            vector = self.detect_vector(among, id_at is None)
        free = sorted(set(own) - {id_at, *vector})
        if wants_id and id_at is None:
            id_at = self.id_beside(vector)
        if wants_id and id_at is None:
            id_at = self.unnamed_id([n for n in free if n not in kept or n in self.index])
            self.explain_row_numbers(id_at, free)
        if request.role != "queries":
            kept = [
                n
                for n in free
                if n != id_at and n not in self.index and not self.columns[n].is_implicit
            ]
        if len(kept) > MAX_METADATA_COLUMNS:
            raise InputError(
                f"{self.origin} has {len(kept):,} metadata columns; the limit is "
                f"{MAX_METADATA_COLUMNS:,}. If they are dimensions, pass {hint('vector_column')}."
            )
        return ColumnLayout(self.columns, id_at, vector, kept)

    def add(self, column: Column) -> int:
        self.columns.append(column)
        self.names.append(column.name)
        return len(self.columns) - 1

    def find(self, wanted: str | int) -> int:
        """A column by its name or position, or a nested field by its dotted path."""
        if self.within and wanted not in self.names:
            wanted = str(wanted).removeprefix(f"{self.within}.")
        is_own = folded(str(wanted)) in map(folded, self.names)
        field = None if is_own else field_at(self.columns, str(wanted))
        return find_column(self.names, wanted, self.origin) if field is None else self.add(field)

    def kept(self, name: str) -> int:
        """A metadata column, which may lie in a record that a build would spread out."""
        outers = [] if name in self.names else [NESTED_METADATA, *self.names]
        fields = (field_at(self.columns, f"{outer}.{name}") for outer in outers)
        field = next(filter(None, fields), None)
        return self.find(name) if field is None else self.add(replace(field, name=name))

    def of_kind(self, among: Iterable[int], *kinds: Kind) -> list[int]:
        return [n for n in among if self.columns[n].kind in kinds]

    def select(self, wanted: str, id_at: int | None) -> list[int]:
        """The columns that a name, a list `a,b`, a range `a:z` or a pattern `a*` stands for."""
        if folded(wanted) in map(folded, self.names):
            return [self.find(wanted)]
        own = [
            n
            for n, column in enumerate(self.columns)
            if n != id_at and not (column.constant or column.path or column.is_implicit)
        ]
        chosen: list[int] = []
        for part in wanted.split(","):
            first, colon, last = part.partition(":")
            if colon:
                start, end = self.find(first or 0), self.find(last) if last else len(self.names)
                found = [n for n in own if start <= n <= end]
            else:
                found = [n for n in own if fnmatchcase(folded(self.names[n]), folded(part))]
            chosen += found or [self.find(part)]
        return chosen

    def like_earlier(self, chosen: Sequence[int] | None) -> Sequence[int] | None:
        """The first shard's dimensions, by name. Other names altogether are taken afresh."""
        wanted = list(map(folded, self.request.earlier.vector_names))
        places = {folded(name): n for n, name in enumerate(self.names)}
        missing = [name for name in wanted if name not in places]
        if not self.named or len(missing) == len(wanted) or len(set(wanted)) < len(wanted):
            return chosen
        if missing:
            raise InputError(
                f"{self.origin} lacks the columns {listed(missing)}, which are dimensions in "
                f"{self.request.earlier.origin}. Give every part the same columns."
            )
        found = [places[name] for name in wanted]
        families = numbered_families(self.names, range(len(self.names)))
        # A shard with a further dimension must fail, and not have it turned into metadata.
        longer = [family for family in families if len(found) > 1 and {*family} > {*found}]
        return longer[0] if longer and chosen is None else found

    def earlier_id(self) -> int | None:
        name, spellings = self.request.earlier.id_name, list(map(folded, self.names))
        return spellings.index(folded(name)) if name and folded(name) in spellings else None

    def id_beside(self, vector: Sequence[int]) -> int | None:
        """The `id` of the nested record that holds the vector."""
        if not vector or not self.columns[vector[0]].path:
            return None
        field = field_at(self.columns, self.names[vector[0]].rpartition(".")[0] + ".id")
        return None if field is None else self.add(field)

    def ids_by_name(self, among: Sequence[int]) -> list[int]:
        """The columns with the most id-like names. Floats count, so as to be refused as ids."""
        typed = set(self.of_kind(among, "int", "text", "binary"))
        return best_id_names(
            self.names, [n for n in among if n in typed or id_name_rank(self.names[n]) == 0]
        )

    def can_be_id(self, n: int) -> bool:
        """Not a column that repeats, such as a foreign key. But a query may be asked twice."""
        column, earlier = self.columns[n], self.request.earlier
        if id_name_rank(column.name) == 0:
            return True
        if column.constant or (column.name in earlier.names and earlier.id_name is None):
            return False
        return self.request.role == "queries" or not column.repeats

    def named_id(self, among: Sequence[int]) -> int | None:
        found = self.ids_by_name(
            [n for n in among if id_name_rank(self.names[n]) is not None and self.can_be_id(n)]
        )
        if not found or id_name_rank(self.names[found[0]]) != 0:
            levels = [n for n in among if self.columns[n].is_index]
            if len(levels) > 1:
                typed = self.of_kind(levels, "int", "text", "binary")
                levels = [n for n in typed if not self.columns[n].repeats]
                levels = best_id_names(self.names, levels) or levels
            found = levels or found
        if len(found) > 1:
            found = [n for n in found if self.columns[n].is_unique] or found
        if len(found) > 1:
            raise self.ambiguous_id(found)
        return found[0] if found else None

    def unnamed_id(self, among: Sequence[int]) -> int | None:
        """pandas' index, or a first column in which nothing repeats."""
        among = [n for n in among if not self.columns[n].constant]
        index = [n for n in self.index if n in among]
        labels = [n for n in self.of_kind(among, "int", "text") if n not in index]
        if not self.named:
            return labels[0] if labels else next(iter(index), None)
        earlier = self.request.earlier
        is_like_earlier = all(self.names[n] in earlier.names for n in labels)
        if earlier.vector_names and earlier.id_name is None and is_like_earlier:
            # The slices of one frame: the first counts from 0, and the others go on from there.
            starts = {n: list(self.columns[n].sample[:1]) for n in index}
            return next((n for n in index if starts[n] not in ([], [earlier.rows])), None)
        if index and self.columns[index[0]].kind == "text":
            return index[0]
        unique = [
            n for n in labels if self.columns[n].is_unique and not is_prose_name(self.names[n])
        ]
        rest = [n for n in among if n not in index and self.columns[n].kind != "other"]
        if not unique or unique[0] != rest[0]:
            return index[0] if index else None
        # Integers after the vector are as likely a year or a count.
        if self.columns[unique[0]].kind == "int" and set(range(unique[0])) - set(index):
            return index[0] if index else None
        index = [n for n in index if not self.columns[n].is_implicit]
        if len(unique) > 1 or index:
            raise self.ambiguous_id(sorted(unique + index))
        return unique[0]

    def explain_row_numbers(self, id_at: int | None, among: Sequence[int]) -> None:
        passed = [n for n in self.ids_by_name(among) if self.columns[n].repeats]
        if passed and (id_at is None or id_at in self.index):
            self.doubts.append(
                f"Values repeat in the column {self.names[passed[0]]!r} of {self.origin}, so it "
                f"was not taken for the ids, and the rows are numbered. Name the ids' column with "
                f"{hint('id_column')}, or confirm the numbering with --no-ids."
            )

    def detect_vector(self, among: Sequence[int], lacks_id: bool) -> list[int]:
        numbers = self.of_kind(among, "int", "float")
        families = [
            family
            for family in numbered_families(self.names, among if self.named else ())
            if len(family) > 1 and 2 * len(self.of_kind(family, "int", "float")) >= len(family)
        ]
        packed = self.of_kind(among, "vector")
        well_named = [n for n in packed if is_vector_name(self.names[n])]
        # Lists of integers may be tags, and are no reason to overlook a nested vector.
        if not well_named and not families and all(map(self.holds_integers, packed)):
            nested = nested_vectors(self.columns)
            is_named = [any(map(is_vector_name, field.name.split("."))) for field in nested]
            if any(is_named):
                packed += map(self.add, compress(nested, is_named))
            elif not packed and len(self.of_kind(among, "float")) < 2:
                packed += map(self.add, nested)
        choices = [[n] for n in well_named or packed] + families * (not well_named)
        # An index's dimension shows a frame of queries to be all numbers, whatever their names.
        is_bare = self.request.role == "queries" and len(among) == len(numbers) == self.request.dim
        if is_bare and self.named and [len(numbers)] != list(map(len, choices)):
            return numbers
        if len(choices) > 1:
            raise self.ambiguous_vector(choices)
        if choices:
            return choices[0]
        # A column named like a vector but unlike one is taken, so that the error names its fault.
        broken = [n for n in self.of_kind(among, "text", "other") if is_vector_name(self.names[n])]
        return broken[:1] or self.plain_numbers(among, lacks_id)

    def holds_integers(self, n: int) -> bool:
        return not any("." in str(vector) for vector in self.columns[n].sample[:3])

    def plain_numbers(self, among: Sequence[int], lacks_id: bool) -> list[int]:
        """All the numeric columns, where nothing suggests that one of them is something else."""
        numbers = self.of_kind(among, "int", "float")
        for n in self.of_kind(among, "binary"):
            if not self.of_kind(numbers, "float")[1:] or is_vector_name(self.names[n]):
                raise InputError(
                    f"The column {self.names[n]!r} of {self.origin} holds bytes, which don't say "
                    "what numbers they are. Decode them, as with np.frombuffer(cell, np.float32), "
                    f"or name another column with {hint('vector_column')}."
                )
        if not numbers or (len(numbers) == 1 and not self.may_be_one_dimension(numbers[0], among)):
            raise InputError(
                f"Found no vectors in {self.origin}. Its columns are {listed(self.names)}. "
                f"Check the format, or name the column with {hint('vector_column')}."
            )
        lacks_id &= not self.of_kind(range(numbers[0]), "text") and not self.index
        if lacks_id and len(numbers) > 1 and self.starts_with_id(numbers):
            numbers = numbers[1:]
        floats = self.of_kind(numbers, "float")
        if numbers[-1] - numbers[0] >= len(numbers):
            raise self.ambiguous_vector([numbers])
        is_axes = all(len(self.names[n]) == 1 for n in numbers)
        if self.named and not is_axes and 0 < len(floats) < len(numbers):
            raise self.ambiguous_vector([floats, numbers])
        if self.request.dim == len(numbers):
            return numbers
        # With no names to go by, a lone column of integers at either end may be a year or a label.
        is_stray = floats in (numbers[1:], numbers[:-1]) and len(self.columns[0].sample) >= 8
        if len(floats) > 1 and is_stray and not self.request.options.no_ids:
            raise self.ambiguous_vector([floats, numbers])
        self.doubt_odd_dimensions(numbers, lacks_id)
        return numbers

    def may_be_one_dimension(self, n: int, among: Sequence[int]) -> bool:
        name = self.names[n]
        is_axis = len(name) == 1 or numbered_families(self.names, [n]) or is_vector_name(name)
        if (is_axis and (self.named or len(among) < 3)) or self.request.dim == 1:
            return True
        self.doubts.append(
            f"The only number in each row of {self.origin} is {name!r}, so the vectors have one "
            f"dimension. If that is meant, confirm it with {hint('vector_column', name)}."
        )
        return len(among) == 1 and not is_measure_name(name)

    def doubt_odd_dimensions(self, numbers: Sequence[int], lacks_id: bool) -> None:
        """Whole numbers at either end of fractions, or a name such as `price`."""
        rest = list(numbers)
        while rest and self.is_out_of_place(rest[0], numbers):
            rest.pop(0)
        while rest and self.is_out_of_place(rest[-1], numbers):
            rest.pop()
        rest = [n for n in rest if not is_measure_name(self.names[n])]
        odd = sorted(set(numbers) - set(rest))
        could_be_id = lacks_id and odd[:1] == numbers[:1] and not self.named
        if odd and rest and not (could_be_id and odd == [0] and self.request.options.no_ids):
            as_id = f" For ids in the first, pass {hint('id_column', self.names[odd[0]])}."
            self.doubts.append(
                f"In {self.origin}, {listed([self.names[n] for n in odd])} became dimensions, but "
                "look unlike the other columns. To leave them out of the vectors, pass "
                f"{hint('vector_column', self.spell(rest))}.{as_id * could_be_id} To keep them, "
                f"pass --vector-column {self.spell(numbers)}."
            )

    def is_out_of_place(self, n: int, numbers: Sequence[int]) -> bool:
        own = _sample_numbers(self.columns[n])
        if not len(own) or (own % 1).any():
            return False
        others = (_sample_numbers(self.columns[m]) for m in numbers)
        fractions = next((values for values in others if (values % 1).any()), None)
        if fractions is None:
            return False
        counts = len(own) > 2 and (np.diff(own) == 1).all()
        return bool(counts or len(own) >= 8 or abs(own).max() > 8 * abs(fractions).max())

    def starts_with_id(self, numbers: Sequence[int]) -> bool:
        first, dim = self.columns[numbers[0]], self.request.dim
        if self.request.options.no_ids:
            return False
        if dim == len(numbers) - 1:
            if first.is_text and numbers[0] == 0 and self.is_out_of_place(0, numbers):
                self.columns[0] = first = replace(first, kind="int")
            return first.kind == "int"
        among_floats = not self.of_kind(numbers[1:], "int")
        is_likely = first.kind == "int" and (among_floats or (first.is_unique and dim is None))
        if self.request.role == "queries" or not is_likely:
            return False
        raise InputError(
            f"The first column of {self.origin} holds integers, which could be ids or a dimension. "
            f"For ids, pass {hint('id_column', first.name)}; for a dimension, --no-ids."
        )

    def ambiguous_id(self, choices: Sequence[int]) -> InputError:
        names = [self.names[n] or "index" for n in choices]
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

        def name(n: int) -> str:
            is_plain = self.names.count(self.names[n]) == 1 and not {*",:*?["} & {*self.names[n]}
            return self.names[n] if is_plain and self.names[n] else str(n)

        return ",".join(":".join(map(name, run)) for run in runs)


def _sample_numbers(column: Column) -> np.ndarray:
    try:
        values = np.array([str(value).replace(",", ".") for value in column.sample], float)
    except ValueError:
        return np.empty(0)
    return values[np.isfinite(values)]
