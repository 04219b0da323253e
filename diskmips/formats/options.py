"""What a user can say about a source, and what a reader is asked for."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from diskmips.errors import InputError
from diskmips.formats.registry import FORMATS, format_named
from diskmips.items.batch import IdType
from diskmips.remote.urls import StorageOptions

Role = Literal["items", "queries", "metadata", "ids", "lists"]
"""What a table is read for. "lists" are ids for all queries, or for each."""

INPUT_FORMATS = tuple(known.name for known in FORMATS)


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file or a table leaves open. Whatever is not given is detected.

    A column is given by its name in any letter case, by its position from 0, or by a dotted path
    into nested records. Each option has a flag of the same name in the shell.

    Args:
        format: The file format, such as "csv" or "parquet". Its flag is `--input-format`.
        id_column: The column or array of ids.
        vector_column: The column or array of vectors, or several: `x,y`, `d0:d63` or `emb_*`.
        encoding: The encoding of text that has no byte-order mark, such as cp1251.
        delimiter: The character between the cells of a CSV file, or `tab`.
        header: Whether a text file starts with a header line.
        no_ids: Whether to number the rows, because no column holds ids.
        id_type: "int" or "str", to convert the ids.
        storage_options: Keyword arguments for the fsspec file system of a source that is a URL.

    Raises:
        InputError: A value is not allowed.

    Example:
        >>> options = ReadOptions(id_column="key", vector_column="reply.values")
        >>> index.add([{"key": "kid", "reply": {"values": [2, 2]}}], read_options=options).tolist()
        ['kid']
    """

    format: str | None = None
    id_column: str | None = None
    vector_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    no_ids: bool = False
    id_type: IdType | None = None
    storage_options: StorageOptions | None = field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        if self.format is not None and format_named(self.format) is None:
            raise InputError(
                f"Unknown input format {self.format!r}. Choose one of: {', '.join(INPUT_FORMATS)}."
            )
        if self.id_type not in (None, "int", "str"):
            raise InputError(f"Unknown id type {self.id_type!r}. Choose int or str.")
        if self.no_ids and self.id_column is not None:
            raise InputError("Give --id-column or --no-ids, not both.")
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"The delimiter must be one character or tab, not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Examples: utf-8, cp1252, shift_jis."
                ) from None


@dataclass
class EarlierShards:
    """What the tables of one source have shown so far, to which the next one is held."""

    rows: int = 0
    origin: str | None = None
    """That of the first table. None until its columns have been chosen."""
    names: Container[str] = ()
    id_name: str | None = None
    vector_names: Sequence[str] = ()


@dataclass(frozen=True)
class ReadRequest:
    """The user's options, and what the caller knows besides."""

    options: ReadOptions = ReadOptions()
    role: Role = "items"
    id_type: IdType | None = None
    dim: int | None = None
    batch_bytes: int = 8 << 20
    ids_given: bool = False
    skip_numbers: bool = False
    """This is a first pass, which settles the types of ids and metadata and needs no vectors."""
    column_types: Mapping[str, Sequence[str]] = field(default_factory=dict)
    keep_columns: Sequence[str] = ()
    query_type: IdType | None = None
    holds: Callable[[str], bool] | None = None
    """Whether the index has an item with this string as its id."""
    earlier: EarlierShards = field(default_factory=EarlierShards)

    @property
    def wants_vectors(self) -> bool:
        return self.role in ("items", "queries")

    @property
    def wants_only_ids(self) -> bool:
        return self.role in ("ids", "lists")

    @property
    def wants_id_column(self) -> bool:
        return not self.options.no_ids and not self.ids_given

    def batch_rows(self, dim: int) -> int:
        # The floor stands for a row's Python objects, which outweigh a very short vector.
        return max(1, self.batch_bytes // max(4 * dim, 128))
