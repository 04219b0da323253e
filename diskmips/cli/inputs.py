"""Ids and vectors from the command line and from files, in the form that the library takes."""

from collections.abc import Sequence
from typing import Any

from diskmips.cli.parameters import UsageError
from diskmips.cli.terminal import counted
from diskmips.errors import InputError
from diskmips.formats.id_sources import read_id_lists
from diskmips.formats.options import ReadOptions
from diskmips.formats.sources import read_ids
from diskmips.formats.text.vector_text import parse_cells
from diskmips.index import Index
from diskmips.items.batch import Ids, IdType
from diskmips.items.hints import warn
from diskmips.items.ids import (
    as_ids,
    as_list,
    join_ids,
    spells_integer,
    type_of,
)
from diskmips.items.packed_lists import PackedLists
from diskmips.write.id_lookup import show_id

_CHECKED_IDS = 1000


def typed_ids(index: Index, texts: Sequence[str]) -> Ids:
    """`7` is a number or a string, as the index's ids are."""
    for text in texts:
        if index.id_type == "int" and not spells_integer(text):
            raise InputError(f"The ids of {index.path} are integers, and {show_id(text)} is not.")
    return as_ids(list(texts), index.id_type, from_text=True)


def check_ids_given(texts: Sequence[str] | None, path: str | None) -> None:
    if not texts and path is None:
        raise UsageError("Give one or more ids, or --ids FILE.")


def given_ids(index: Index, texts: Sequence[str] | None, path: str | None) -> Ids:
    """The ids on the command line, then those in the file."""
    ids = typed_ids(index, texts or [])
    if path is None:
        return ids
    return join_ids([ids, read_ids(path, type_of(ids))])


def parse_vectors(texts: Sequence[str]) -> Any:
    return parse_cells(texts, None, "--vector", lambda row: f"--vector number {row + 1}")


def id_lists(
    index: Index, path: str | None, query_type: IdType, options: ReadOptions | None = None
) -> Ids | PackedLists | None:
    """The file of `--exclude` or `--allow`: ids for all queries, or a list for each."""
    if path is None:
        return None
    # An index that never held an item has no id type, and any id can be read as a string.
    lists = read_id_lists(path, index.id_type or "str", query_type, index.__contains__, options)
    # Pairs with an odd delimiter would pass for plain string ids, and match nothing.
    first = [] if isinstance(lists, PackedLists) else as_list(lists[:_CHECKED_IDS])
    if first and not any(item in index for item in first):
        warn(
            f"{path} starts with {counted(len(first), 'id')} that the index does not hold. "
            "If these are pairs, put a comma or a tab between query and id."
        )
    return lists
