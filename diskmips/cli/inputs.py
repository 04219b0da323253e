"""Ids and vectors from the command line and from files, in the form that the library takes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from diskmips.cli.parameters import UsageError
from diskmips.errors import InputError
from diskmips.formats.sources import read_id_pairs, read_ids
from diskmips.formats.text.vector_text import parse_cells
from diskmips.index import Index
from diskmips.items.batch import Ids, IdType, Source, put_back
from diskmips.items.ids import (
    as_ids,
    as_list,
    join_ids,
    spells_integer,
    type_of,
)
from diskmips.write.id_lookup import show_id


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


def with_id_type(source: Source) -> tuple[Source, IdType | None]:
    """The source, still unread, and the type of its own ids if it has any."""
    head = list(islice(source.batches, 1))
    id_type = type_of(head[0].ids) if head and head[0].ids is not None else None
    return replace(source, batches=put_back(head, source.batches)), id_type


def read_exclusions(path: str, query_type: IdType, id_type: IdType) -> Ids | dict[Any, Ids]:
    """The ids for all queries from a file of one column; those of each query from pairs."""
    queries, ids = read_id_pairs(path, query_type, id_type)
    if queries is None or not len(ids):
        return ids
    if isinstance(queries, list):
        numbers: dict[str, int] = defaultdict(lambda: len(numbers))
        keys = np.fromiter(map(numbers.__getitem__, queries), np.int64, len(queries))
    else:
        keys = queries
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.append(True, keys[order[1:]] != keys[order[:-1]]))
    names = list(numbers) if isinstance(queries, list) else as_list(keys[order[starts]])
    if isinstance(ids, list):
        groups = [part.tolist() for part in np.split(np.array(ids, object)[order], starts[1:])]
        return dict(zip(names, groups, strict=True))
    return dict(zip(names, np.split(ids[order], starts[1:]), strict=True))
