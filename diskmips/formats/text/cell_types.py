"""Types for what text files leave untyped: one for the ids, and one for each metadata column."""

from __future__ import annotations

import datetime as dt
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, repeat
from typing import Any

from diskmips.errors import InputError
from diskmips.formats.options import ReadRequest
from diskmips.formats.text.number_runs import NumberRun
from diskmips.items.batch import Batch, Ids, IdType, put_back
from diskmips.items.hints import hint, warn
from diskmips.items.ids import convert_ids, spelled_type, spells_integer
from diskmips.items.metadata import merged_rows
from diskmips.items.vectors import Place

POSTGRES_NULL = "\\N"
# These are missing values among numbers, dates or booleans. Among text, NA is Namibia.
_NULL_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)", "none", "nil")
_NULLS = frozenset(
    {"", "-", "--", "–", "—", "?", "NaN", "NaT", "N/a", POSTGRES_NULL, "#DIV/0!", "#VALUE!"}
    | {spell(word) for word in _NULL_WORDS for spell in (str.lower, str.upper, str.title)}
)
_TIME = r"[0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,9})?)?(Z|[-+][0-9]{2}(:?[0-9]{2})?)?"
_ISO_DATE = r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}"
_LOCAL_DATE = re.compile(
    r"([0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4})"
    r"(?:,? ([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?: ?([AaPp])[Mm])?)?"
)
_FIRST_ROWS = 32
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WHOLE_FLOAT = re.compile(r"(0|-?[1-9][0-9]{0,14})\.0")
# No leading zeros, and no more digits than a float holds: such cells are codes.
_FLOAT = r"-?(0|[1-9][0-9]{0,14})(%s[0-9]+)?([eE](\+?0*[0-9]{1,2}|-[0-9]+))?"


@dataclass(frozen=True)
class _Spelling:
    """One way to write values. `convert` raises ValueError for a cell that is not written so."""

    type_name: str
    convert: Callable[[str], Any]
    pattern: str = "(?s).*"
    number: type | None = None
    """int or float, if this spelling takes every number that JSON would read as one."""

    def parse(self, cells: Sequence[str]) -> list[Any] | None:
        """The values, with None for the missing ones, if every cell is written this way."""
        distinct = list(set(cells) - _NULLS)
        if not all(map(re.compile(self.pattern).fullmatch, distinct)):
            return None
        try:
            values = dict(zip(distinct, map(self.convert, distinct), strict=True))
        except ValueError:
            return None
        return list(map(values.get, cells))


def _integer(cell: str) -> int:
    return int(cell if spells_integer(cell) else "")


def _boolean(cell: str) -> bool:
    return bool(("false", "true").index(cell.lower()))


def _local_date(day_first: bool, with_time: bool) -> _Spelling:
    def convert(cell: str) -> dt.date:
        found = _LOCAL_DATE.fullmatch(cell)
        # No country that writes points puts the month first.
        if not found or (found[5] and not with_time) or (found[2] == "." and not day_first):
            raise ValueError
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        hour, minute, second = (int(found[n] or 0) for n in (5, 6, 7))
        hour = hour % 12 + 12 * (found[8] in "Pp") if found[8] else hour
        moment = dt.datetime(int(found[4]), int(month), int(day), hour, minute, second)
        return moment if with_time else moment.date()

    return _Spelling("date", convert)


def _float(point: str, thousands: str, number: type | None = None) -> _Spelling:
    """Thousands may be marked only in a number with a fraction: 1,250 could mean either."""
    marks = f"[{thousands} \xa0\u202f']"
    grouped = rf"-?[1-9][0-9]{{0,2}}({marks}[0-9]{{3}}){{1,4}}[{point}][0-9]+"
    plain = str.maketrans({point: ".", **dict.fromkeys(marks[1:-1])})
    return _Spelling(
        "number",
        lambda cell: float(cell.translate(plain)),
        f"{_FLOAT % f'[{point}]'}|{grouped}|-?(inf|Infinity)",
        number,
    )


def _named_month(cell: str) -> dt.date:
    """31 Jan 2024, 31-Jan-2024 or January 31, 2024."""
    first, second, year = re.split("[-, ]+", cell.lower())
    day, name = (first, second) if first.isdigit() else (second, first)
    month = [name in (known, known[:3]) for known in _MONTHS].index(True)
    return dt.date(int(year), month + 1, int(day))


_COMMA_FLOAT = _float(",", ".")
_DAY_FIRST = [_local_date(True, False), _local_date(True, True)]
_MONTH_FIRST = [_local_date(False, False), _local_date(False, True)]
_SPELLINGS = (
    _Spelling("number", _integer, number=int),
    _float(".", ",", float),
    _COMMA_FLOAT,
    _Spelling("boolean", _boolean),
    _Spelling("date", lambda cell: dt.date.fromisoformat(cell.replace("/", "-")), _ISO_DATE),
    _Spelling(
        "date",
        lambda cell: dt.datetime.fromisoformat(cell.replace("/", "-")),
        f"{_ISO_DATE}([T ]{_TIME})?",
    ),
    _Spelling("date", _named_month, r"\w{1,9}[- ]\w{1,9}(-|,? )[0-9]{4}"),
    *_DAY_FIRST,
    *_MONTH_FIRST,
)


@dataclass(frozen=True)
class TextBatch(Batch):
    """A batch whose metadata `cells`, and ids unless they are `typed`, are still spellings."""

    typed_ids: bool = False
    cells: dict[str, Sequence[str]] = field(default_factory=dict)
    decimal_comma: bool = False
    run: NumberRun | None = None
    """More cells, which are likely to be numbers."""


class CellType:
    """The narrowest type that all the cells seen so far have. Text is the widest.

    `stored` names the types that an index has in this column. If it has one, the cells follow it.
    """

    def __init__(
        self, decimal_comma: bool = False, stored: Sequence[str] = (), name: str = ""
    ) -> None:
        self._name = name
        self._stored = stored[0] if len(stored) == 1 and stored[0] != "other" else None
        self._spellings = [
            spelling
            for spelling in _SPELLINGS
            if self._stored in (None, spelling.type_name)
            and (decimal_comma or spelling is not _COMMA_FLOAT)
        ]
        self._has_values = self._stored is not None
        self._unordered_date: str | None = None
        self._has_warned = False

    @property
    def is_settled(self) -> bool:
        return not self._spellings

    @property
    def is_text(self) -> bool:
        """Text by its spelling, and not only for want of any value."""
        return self.is_settled or self._unordered_date is not None

    @property
    def number(self) -> type | None:
        """int or float, if the cells so far have been those."""
        return self._spellings[0].number if self._spellings and self._has_values else None

    def observe(self, cells: Sequence[str], place: Place = str) -> None:
        if not self._spellings or _NULLS.issuperset(cells):
            return
        self._has_values = True
        fitting = [spelling for spelling in self._spellings if spelling.parse(cells)]
        if not fitting and self._stored is not None:
            raise self._misfit(cells, place)
        self._spellings = fitting
        day_first, month_first = (
            next((one.parse(cells) for one in order if one in fitting), None)
            for order in (_DAY_FIRST, _MONTH_FIRST)
        )
        if day_first is None or month_first is None:
            self._unordered_date = None
        elif day_first != month_first:
            pairs = zip(cells, day_first, month_first, strict=True)
            self._unordered_date = next(cell for cell, one, other in pairs if one != other)

    def values(self, cells: Sequence[str], place: Place = str) -> list[Any]:
        if self._unordered_date is not None and self._stored is not None:
            raise InputError(
                f"The column {self._name!r} holds dates, but nothing shows whether the day or the "
                f"month comes first in {self._unordered_date!r}. Write the dates like 2024-12-31."
            )
        if self.is_text or not self._has_values:
            return [None if cell in ("", POSTGRES_NULL) else cell for cell in cells]
        for spelling in self._spellings:
            if values := spelling.parse(cells):
                return values
        # A misfit can only come from a pipe, which has no second pass.
        if self._stored is not None:
            raise self._misfit(cells, place)
        if not self._has_warned:
            self._has_warned = True
            warn(f"{self._misfit(cells, place)} It stays text. A file would be typed as a whole.")
        fits = ((one.parse([cell]) for one in self._spellings) for cell in cells)
        return [next(filter(None, fit), [cell])[0] for cell, fit in zip(cells, fits, strict=True)]

    def _misfit(self, cells: Sequence[str], place: Place) -> InputError:
        fits = (any(one.parse([cell]) for one in self._spellings) for cell in cells)
        row = next((row for row, fit in enumerate(fits) if not fit), 0)
        type_name = self._spellings[0].type_name
        advice = " Fix it, leave it empty, or build the index from all the files at once."
        return InputError(
            f"The column {self._name!r} holds {type_name}s, but has {cells[row][:60]!r} in "
            f"{place(row)}.{advice * (self._stored is not None)}"
        )


def spelled_ids(ids: Ids, id_type: IdType, place: Place) -> Ids:
    """Ids from text, as that type. pandas writes 7.0 for 7 once a column has had a gap."""
    if id_type == "int" and isinstance(ids, list) and ids and _WHOLE_FLOAT.fullmatch(ids[0]):
        ids = [id_[:-2] if _WHOLE_FLOAT.fullmatch(id_) else id_ for id_ in ids]
    return convert_ids(ids, id_type, place)


def with_settled_types(
    batches: Iterator[Batch],
    request: ReadRequest,
    reread: Callable[[], Iterator[Batch]] | None = None,
) -> Iterator[Batch]:
    """Type the ids and cells of each TextBatch.

    A million ids that look like integers say nothing about the next one. So where the first
    batches leave a type open, and the files can be read again, `reread` goes over them first.
    """
    types = _Types(request)
    first = list(islice(batches, 1))
    if first and isinstance(first[0], TextBatch):
        types.observe(first[0])
        if reread is not None and not types.are_settled:
            first.extend(islice(batches, 1))
            for batch in reread() if len(first) > 1 else ():
                types.observe(batch)
                if types.are_settled:
                    break
    for batch in put_back(first, batches):
        yield types.apply(batch) if isinstance(batch, TextBatch) else batch


class _Types:
    def __init__(self, request: ReadRequest) -> None:
        self._request = request
        # Ids that will be dropped may have any spelling.
        given = request.options.id_type or request.id_type
        self._id_type = given if request.wants_id_column else "str"
        self._ids_are_open = False
        self._columns: dict[str, CellType] = {}

    @property
    def are_settled(self) -> bool:
        return not self._ids_are_open and all(kind.is_settled for kind in self._columns.values())

    def observe(self, batch: Batch) -> None:
        if not isinstance(batch, TextBatch):
            return
        is_open = self._id_type is None or self._ids_are_open
        if is_open and isinstance(batch.ids, list) and not batch.typed_ids:
            if self._id_type is None and all(map(_WHOLE_FLOAT.fullmatch, batch.ids)):
                warn(
                    f"The ids in {batch.origin} are written like {batch.ids[0]}, and are kept as "
                    f"strings. For integers, pass {hint('id_type', 'int')}."
                )
            self._id_type = spelled_type(batch.ids)
            self._ids_are_open = self._id_type == "int"
        self._observe_cells(batch.cells, batch)
        if batch.run is not None:
            try:
                deque(self._run_values(batch.run, batch), maxlen=0)
            except ValueError:
                self._observe_cells(batch.run.cells(), batch)

    def _observe_cells(self, columns: Mapping[str, Sequence[str]], batch: TextBatch) -> None:
        for name, cells in columns.items():
            if name not in self._columns:
                stored = self._request.column_types.get(name, ())
                self._columns[name] = CellType(batch.decimal_comma, stored, name)
            self._columns[name].observe(cells, batch.place)

    def _run_values(self, run: NumberRun, batch: TextBatch) -> Iterator[tuple[Any, bool]]:
        """Raises ValueError unless the cells are numbers of the types that they have had so far."""
        if not self._columns.keys() >= set(run.names):
            self._observe_cells(run.cells(_FIRST_ROWS), batch)
        kinds = [kind for name in run.names if (kind := self._columns[name].number)]
        if len(kinds) < len(run.names):
            raise ValueError
        return run.values(kinds, _NULLS)

    def apply(self, batch: TextBatch) -> Batch:
        if self._id_type is None and batch.ids is not None:
            self._id_type = spelled_type(batch.ids)
        ids, metadata = batch.ids, batch.metadata
        if ids is not None and self._id_type is not None and not batch.typed_ids:
            ids = spelled_ids(ids, self._id_type, batch.place)
        if batch.cells or batch.run:
            metadata = merged_rows(self._rows(batch), metadata)
        return Batch(batch.vectors, ids, metadata, batch.origin, batch.first_row, batch.lines)

    def _rows(self, batch: TextBatch) -> list[dict[str, Any]]:
        run, cells, names = batch.run, batch.cells, list(batch.cells)
        if run is not None:
            names[run.place : run.place] = run.names
        new = [name for name in names if name not in self._columns]
        if run is not None:
            with suppress(ValueError):
                return self._dicts(names, new, cells, batch, self._run_values(run, batch))
            cells = cells | run.cells()
        return self._dicts(names, new, cells, batch, repeat(((), False)))

    def _dicts(
        self,
        names: list[str],
        new: list[str],
        cells: Mapping[str, Sequence[str]],
        batch: TextBatch,
        runs: Iterator[tuple[Any, bool]],
    ) -> list[dict[str, Any]]:
        """`runs` has each row's values for the names that `cells` lacks."""
        self._observe_cells({name: cells[name] for name in new if name in cells}, batch)
        columns = [self._columns[n].values(cells[n], batch.place) for n in names if n in cells]
        others = zip(*columns, strict=True) if columns else repeat(())
        at = batch.run.place if batch.run else 0
        # To fill a copy is faster than to grow a new dict.
        blank, rows = dict.fromkeys(names), []
        for own, (numbers, has_gaps) in zip(others, runs, strict=False):
            values = zip(names, own[:at] + numbers + own[at:] if own else numbers, strict=False)
            if (has_gaps or None in own) and self._request.role != "metadata":
                rows.append({name: value for name, value in values if value is not None})
            else:
                rows.append(blank.copy())
                rows[-1].update(values)
        return rows
