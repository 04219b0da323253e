"""The public interface: `build`, `open` and `Index`. It validates, then delegates."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import numpy as np

from diskmips.arguments import whole_number
from diskmips.errors import ClosedIndexError, InputError, InputTypeError
from diskmips.formats.changes import changes_beside, changes_in_table
from diskmips.formats.options import ReadOptions
from diskmips.formats.search_input import query_count, read_filter, read_queries
from diskmips.formats.sources import open_source, with_id_type
from diskmips.items import batch
from diskmips.items.arrays import Array
from diskmips.items.batch import IdType, Source
from diskmips.items.ids import as_ids, is_one_id, join_ids
from diskmips.kernels import select_kernel
from diskmips.kernels.interface import Kernel
from diskmips.query import items as stored
from diskmips.query.conditions import Where
from diskmips.query.exclusions import IdLists
from diskmips.query.filters import Choice
from diskmips.query.hits import Hits
from diskmips.query.own_conditions import match_columns, match_types
from diskmips.query.request import check_request
from diskmips.query.searcher import Searcher
from diskmips.query.summary import summarize
from diskmips.remote.publication import DEFAULT_GRACE, Publication
from diskmips.remote.urls import StorageOptions, Url, is_url, without_credentials
from diskmips.schemes.scheme import Scheme
from diskmips.settings import DEFAULT_LOCK_TIMEOUT, DEFAULT_MEMORY, Settings
from diskmips.storage.home import Folder, Home
from diskmips.storage.snapshot import Snapshot
from diskmips.types import (
    Data,
    Dtype,
    Id,
    IdFilter,
    Ids,
    Info,
    Metadata,
    Metric,
    PathLike,
    SchemeName,
    Vector,
)
from diskmips.write import operations, updates
from diskmips.write.draft import Draft
from diskmips.write.merging import worth_compacting
from diskmips.write.operations import checked_choices

if TYPE_CHECKING:
    from diskmips.evaluation.explanation import Explanation
    from diskmips.evaluation.recall import Evaluation

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_EXPORT_BATCH_BYTES = 8 << 20
_DELETED_AT_ONCE = 1 << 18


class _AddOptions(TypedDict, total=False):
    ids: Data | None
    metadata: Data | None
    memory: str | int
    threads: int | None
    progress: bool
    read_options: ReadOptions | None


def index_root(path: PathLike) -> Path:
    """The real path, so that a handle keeps its index when the working folder or a link changes."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"An index's path must be a string or a Path, not {type(path).__name__}."
        )
    text = os.fsdecode(path)
    if _URL.match(text):
        url = without_credentials(text)
        advice = "To read it, give the URL as a string."
        if isinstance(path, str):
            advice = f"To get a copy: diskmips publish {url} FOLDER"
        raise InputError(
            f"{url} is a URL, where an index is read-only. Work on a local copy and publish it. "
            + advice
        )
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path.")
    return Path(os.path.realpath(os.path.expanduser(text)))


def build(
    path: PathLike,
    source: Data,
    *,
    ids: Data | None = None,
    metadata: Data | None = None,
    metric: Metric = "ip",
    scheme: SchemeName | Scheme = "learned",
    dtype: Dtype = "float32",
    memory: str | int = DEFAULT_MEMORY,
    sample_queries: Data | None = None,
    seed: int = 0,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    read_options: ReadOptions | None = None,
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
) -> Index:
    """Build an index in a folder, as one commit.

    Args:
        path: The folder to make.
        source: The vectors: an (n, dim) array, a file, a folder or list of files, a table, or an
            iterable of batches, which is read once.
        ids: Integers or strings. By default the source's own, or else its row numbers.
        metadata: A mapping of column names to values, a table, or a dict for each row.
        metric: "ip" for the inner product, or "cosine".
        scheme: How items are put in buckets: a name, or an object such as `RangeLSH(bits=32)`.
        dtype: How vectors are stored: "float32", "float16" or "int8".
        memory: The memory to work in, in bytes or as text such as "512MiB".
        sample_queries: Real queries on which to calibrate the search.
        seed: Seeds every random choice.
        threads: How many threads to use. By default, one for each core.
        overwrite: Whether to replace an index that is there. Any other folder is left alone.
        progress: Whether to show progress, if standard error is a terminal.
        read_options: Names the format or the columns of a file, where they can't be detected.
        lock_timeout: How many seconds a write waits for another writer.

    Returns:
        The new index, open.

    Raises:
        InputError: A value, row or file can't be taken. The message says where it is.
        IndexExistsError: Something is at `path` already.
        StorageError: The file system refused, as when the disk is full.

    Example:
        >>> index = build("new.dmips", [[1, 0], [4, 4]], ids=["blue", "voodoo"])
        >>> len(index)
        2
    """
    root, choices = index_root(path), checked_choices(metric, dtype, scheme, seed)
    settings = Settings.checked(memory, threads, progress, lock_timeout)
    items = open_source(
        source, ids=ids, metadata=metadata, options=read_options, batch_bytes=settings.batch_bytes
    )
    if not items.dim:
        raise InputError(
            "The source has no rows, so the dimension is unknown. "
            "For an empty index, pass an array of shape (0, dim)."
        )
    with operations.creating(
        root, settings, dim=items.dim, overwrite=overwrite, **choices
    ) as draft:
        if sample_queries is not None:
            operations.keep_queries(
                draft, open_source(sample_queries, role="queries", dim=items.dim)
            )
        draft.insert(items)
        return Index(draft.commit(), settings.kernel, lock_timeout, Folder(path))


def open(
    path: PathLike,
    *,
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
    storage_options: StorageOptions | None = None,
    progress: bool = False,
) -> Index:
    """Open the index in a folder, or one that has been published at a URL.

    Args:
        path: A folder, or a URL such as `s3://bucket/items.dmips`. A published index is fetched
            into the local cache and checked, and its handle is read-only.
        lock_timeout: How many seconds a write waits for another writer.
        storage_options: Keyword arguments for the URL's fsspec file system, such as an endpoint.
        progress: Whether to show a download's progress, if standard error is a terminal.

    Returns:
        A handle on the last commit.

    Raises:
        IndexNotFoundError: There is no index there.
        DamagedIndexError: A file is missing or changed. The message names it.
        StorageError: The store can't be reached, or the index does not fit in the cache.

    Example:
        >>> with open(index.path) as again:
        ...     len(again)
        4
    """
    home: Home
    if is_url(path):
        from diskmips.remote.published import Published

        home = Published(Url(os.fsdecode(path), storage_options), progress)
    else:
        index_root(path)
        home = Folder(path)
    return Index(home.latest(), select_kernel(), lock_timeout, home)


def _reopen(path: str, lock_timeout: float, home: Home | None = None) -> Index:
    home = home or Folder(path)
    return Index(home.reopened(path), select_kernel(), lock_timeout, home)


class Index:
    """A handle on one committed state of an index. Get one from `build` or `open`.

    It sees its own writes, and those of others after `refresh`. Threads may share it, it survives
    a fork, and its pickle holds the path. `len(index)` counts the items, and `id in index` looks
    one up.

    Example:
        >>> len(index), "blue" in index, index.dim, index.id_type
        (4, True, 2, 'str')
    """

    def __init__(
        self, snapshot: Snapshot, kernel: Kernel, lock_timeout: float, home: Home | None = None
    ) -> None:
        self._home = home or Folder(snapshot.root)
        self.path = self._home.place(snapshot)
        """The folder, with links followed; or the URL, as a string without credentials."""
        self._kernel, self._lock_timeout = kernel, lock_timeout
        # Replaced whole and never changed, so a search in progress keeps the state it began with.
        self._current: Searcher | None = Searcher(snapshot, kernel)

    @property
    def _searcher(self) -> Searcher:
        searcher = self._current
        if searcher is None:
            raise ClosedIndexError(f"This handle on {self.path} is closed. Open the index again.")
        return searcher

    def _move_to(self, snapshot: Snapshot, expected: Searcher | None = None) -> bool:
        """False if another thread has moved the handle on from `expected`."""
        current = self._current
        searcher = (
            current
            if current and current.snapshot is snapshot
            else Searcher(snapshot, self._kernel)
        )
        # No call lies between these tests and the store, so no other thread runs there.
        if self._current is None or (expected is not None and self._current is not expected):
            return False
        self._current = searcher
        self.path = self._home.place(snapshot)
        return True

    @property
    def dim(self) -> int:
        """How many numbers a vector has."""
        return self._searcher.snapshot.manifest.dim

    @property
    def id_type(self) -> IdType | None:
        """Either "int" or "str", or None until the first item is added."""
        return self._searcher.snapshot.manifest.id_type

    def search(
        self,
        queries: Data,
        k: int | None = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: IdFilter | None = None,
        allow: IdFilter | None = None,
        where: Where | Sequence[Where | None] | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
        threads: int | None = None,
    ) -> Hits[Any]:
        """Find the k items of largest inner product with a query, or with each of a batch.

        Give one of `recall`, `probe` and `exact` at most.

        Args:
            queries: One vector (dim,), a batch (n, dim), or a table of queries.
            k: How many hits a query gets. With `min_score`, None asks for all of them.
            recall: The mean share of the true hits to find. The default is 0.95.
            probe: How many items to score for each query.
            exact: Whether to give the true answer.
            exclude: Ids to leave out: one collection for all queries, or one for each. The latter
                may be a list, a mapping, a table of pairs or a SciPy sparse matrix.
            allow: The only ids that may be returned, in any form that `exclude` takes.
            where: A condition on metadata, such as `"year >= 1990"` or `{"genre": "jazz"}`; or a
                list with a condition, or None, for each query.
            min_score: The lowest score to keep.
            group_by: A column, of whose values each may have only `group_size` of the hits.
            group_size: How many hits may share a value of `group_by`.
            threads: How many threads may search. By default, one for each core.

        Returns:
            The hits, best first, with their exact scores. A query gets fewer than k only if fewer
            items qualify.

        Raises:
            InputError: A query, an option or a condition is wrong.

        Example:
            >>> index.search([1, 0], k=2, where="year < 1995", group_by="genre").ids.tolist()
            ['giant', 'nevermind']
        """
        request = check_request(k, recall, probe, exact, min_score, threads)
        if type(queries) is np.ndarray and exclude is None and allow is None:
            searcher = self._current or self._searcher
            is_lone = queries.ndim == 1 and where is None and group_by is None and group_size == 1
            if is_lone and (hits := searcher.by_shortcut(queries, request)) is not None:
                return hits
            return searcher.search(queries, request, None, None, where, group_by, group_size)
        vectors, names = read_queries(queries, self.dim)
        count = query_count(vectors)
        lists = self._id_lists(exclude, allow, count, names)
        hits = self._searcher.search(vectors, request, *lists, where, group_by, group_size)
        hits.query_ids = names
        return hits

    def search_batches(
        self,
        source: Data,
        k: int | None = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: IdFilter | None = None,
        allow: IdFilter | None = None,
        where: Where | Sequence[Where | None] | None = None,
        match: str | Sequence[str] | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
        threads: int | None = None,
        read_options: ReadOptions | None = None,
    ) -> Iterator[Hits[Array]]:
        """Search for any number of queries, a batch at a time, in one state of the index.

        Args:
            source: The queries, in any form that `build` reads.
            k, recall, probe, exact, min_score, group_by, group_size, threads: As in `search`.
            exclude, allow, where: As in `search`. Lists run over the whole source, and the keys of
                a mapping are the queries' own ids where they have them.
            match: A column, or several, that the source and the index both have. Each query gets
                only the items whose value equals its own.
            read_options: Names the format or the columns of a file.

        Returns:
            The hits of one batch after another. Their `query_ids` name the queries.

        Raises:
            InputError: A query, an option or a condition is wrong.

        Example:
            >>> queries = [{"id": "ann", "vector": [1, 0], "genre": "soul"}]
            >>> for hits in index.search_batches(queries, match="genre"):
            ...     print(hits.query_ids, hits[0].ids)
            ['ann'] ['voodoo']
        """
        request = check_request(k, recall, probe, exact, min_score, threads)
        searcher, match = self._searcher, match_columns(match)
        queries, query_type = with_id_type(self._queries(source, read_options, match))
        lists = self._id_lists(exclude, allow, queries.count, query_type)
        return searcher.search_batches(queries, request, *lists, where, group_by, group_size, match)

    def similar(
        self,
        ids: Ids | None = None,
        k: int | None = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: IdFilter | None = None,
        allow: IdFilter | None = None,
        where: Where | Sequence[Where | None] | None = None,
        match: str | Sequence[str] | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
        threads: int | None = None,
    ) -> Iterator[Hits[Array]]:
        """Find the best other items for stored items, a batch at a time.

        Args:
            ids: The items that serve as queries. By default all of them, in the order of `ids()`.
            k, recall, probe, exact, group_by, group_size, threads: As in `search`.
            exclude, allow, where: As in `search`. They choose the hits, and not the queries. The
                keys of a mapping are the ids of the items that serve as queries.
            match: A column, or several, in which a hit must have the item's own value.
            min_score: The lowest score to keep. With `k=None`, this finds near-duplicates.

        Returns:
            The hits of one batch after another. Their `query_ids` are the items' ids.

        Raises:
            UnknownIdError: One of `ids` is not in the index.
            InputError: An option or a condition is wrong.

        Example:
            >>> for hits in index.similar(["blue", "voodoo"], k=1, exclude=["giant"]):
            ...     print(hits.query_ids, hits.ids.tolist())
            ['blue', 'voodoo'] [['voodoo'], ['blue']]
        """
        request = check_request(k, recall, probe, exact, min_score, threads)
        searcher, id_type = self._searcher, self.id_type or "int"
        known = None if ids is None else stored.known_ids(searcher.snapshot, ids)
        lists = self._id_lists(exclude, allow, None, id_type)
        choice = Choice(*lists, where, match_columns(match), group_by, group_size)
        return searcher.similar(known, request, choice)

    def explain(
        self,
        query: Vector,
        k: int = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: Ids | None = None,
        allow: Ids | None = None,
        where: Where | None = None,
    ) -> Explanation:
        """Show how one query is searched, and where its true hits lie. It is far slower.

        Args:
            query: One vector.
            k, recall, probe, exact, exclude, allow, where: As in `search`.

        Returns:
            The buckets in the order in which they were read, the reason for stopping, and the
            place of each true hit. It can be printed, drawn, or turned into a dict.

        Raises:
            InputError: There is not exactly one query, or an option is wrong.

        Example:
            >>> explanation = index.explain([1, 0], k=2)
            >>> explanation.stop, [hit.id for hit in explanation.true_hits]
            ('scan', ['giant', 'voodoo'])
        """
        from diskmips.evaluation.explanation import explain

        request = check_request(whole_number("k", k), recall, probe, exact, None, 1)
        vectors, names = read_queries(query, self.dim)
        choice = Choice(*self._id_lists(exclude, allow, 1, names), where)
        return explain(self._searcher, vectors, request, choice)

    def _id_lists(
        self, exclude: object, allow: object, count: int | None, names: batch.Ids | IdType | None
    ) -> tuple[IdLists | batch.Ids | None, IdLists | batch.Ids | None]:
        def read(given: object, argument: str) -> IdLists | batch.Ids | None:
            lists = read_filter(given, argument, self.id_type, self.__contains__, count, names)
            return lists if lists is None or lists.shared is None else lists.shared

        return read(exclude, "exclude"), read(allow, "allow")

    def _queries(
        self, source: object, read_options: ReadOptions | None, match: Sequence[str] = ()
    ) -> Source:
        types = match_types(match, self._searcher.snapshot.schema)
        return open_source(
            source,
            options=read_options,
            role="queries",
            dim=self.dim,
            keep_columns=match,
            column_types=types,
        )

    def get(self, ids: Ids) -> Array:
        """Read stored vectors.

        Args:
            ids: An id, or a collection of them.

        Returns:
            The vectors as float32: (n, dim), or (dim,) for a lone id.

        Raises:
            UnknownIdError: An id is not in the index.

        Example:
            >>> index.get("voodoo").tolist()
            [4.0, 4.0]
        """
        vectors = stored.vectors_of(self._searcher.snapshot, ids)
        return vectors[0] if is_one_id(ids) else vectors

    @overload
    def metadata(self, ids: Id) -> Metadata: ...  # type: ignore[overload-overlap]
    @overload
    def metadata(self, ids: Ids) -> list[Metadata]: ...
    def metadata(self, ids: Ids) -> Metadata | list[Metadata]:
        """Read stored metadata.

        Args:
            ids: An id, or a collection of them.

        Returns:
            A list with a dict for each id, or one dict for a lone id. Missing keys are left out.

        Raises:
            UnknownIdError: An id is not in the index.

        Example:
            >>> index.metadata("blue")
            {'genre': 'jazz', 'year': 1959}
        """
        rows = stored.metadata_of(self._searcher.snapshot, ids)
        return rows[0] if is_one_id(ids) else rows

    def ids(self, where: Where | None = None) -> Array:
        """List the items that meet a condition.

        Args:
            where: A condition on metadata. Without one, every item is listed.

        Returns:
            An array of their ids, segment by segment, in the order in which they were added.

        Raises:
            InputError: The condition is wrong.

        Example:
            >>> index.ids("genre = 'jazz'").tolist()
            ['blue', 'giant']
        """
        snapshot = self._searcher.snapshot
        return _id_array(list(stored.ids_where(snapshot, where)), snapshot.manifest.id_type)

    def count(self, where: Where | None = None) -> int:
        """Count the items that meet a condition.

        Args:
            where: A condition on metadata. Without one, every item counts.

        Returns:
            Their number.

        Raises:
            InputError: The condition is wrong.

        Example:
            >>> index.count({"year": None})
            1
        """
        return stored.count_where(self._searcher.snapshot, where)

    @contextlib.contextmanager
    def _writing(
        self, memory: str | int = DEFAULT_MEMORY, threads: int | None = None, progress: bool = False
    ) -> Iterator[Draft]:
        settings = Settings.checked(memory, threads, progress, self._lock_timeout, self._kernel)
        read = self._searcher.snapshot
        self._home.before_write()
        with operations.changing(read, settings) as draft:
            self._home.check_same(read, draft.snapshot)
            yield draft
            self._move_to(draft.commit())

    @overload
    def add(
        self, source: Data, *, return_ids: Literal[True] = True, **options: Unpack[_AddOptions]
    ) -> Array: ...
    @overload
    def add(
        self, source: Data, *, return_ids: Literal[False], **options: Unpack[_AddOptions]
    ) -> int: ...
    @overload
    def add(
        self, source: Data, *, return_ids: bool, **options: Unpack[_AddOptions]
    ) -> Array | int: ...
    def add(
        self,
        source: Data,
        *,
        ids: Data | None = None,
        metadata: Data | None = None,
        memory: str | int = DEFAULT_MEMORY,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
        return_ids: bool = True,
    ) -> Array | int:
        """Add items, as one commit.

        Args:
            source, ids, metadata, memory, threads, progress, read_options: As in `build`. Items
                without ids get numbers above any that the index has held.
            return_ids: Whether to return the ids. Their number takes no memory.

        Returns:
            An array of the new items' ids, or their number.

        Raises:
            DuplicateIdError: An id is given twice, or is in the index already.
            InputError: A value, row or file can't be taken.

        Example:
            >>> index.add([[2, 2]], ids=["kid"], metadata={"genre": ["rock"]}).tolist()
            ['kid']
        """
        with self._writing(memory, threads, progress) as draft:
            return _insert(draft, source, ids, metadata, read_options, return_ids, replacing=False)

    @overload
    def upsert(
        self, source: Data, *, return_ids: Literal[True] = True, **options: Unpack[_AddOptions]
    ) -> Array: ...
    @overload
    def upsert(
        self, source: Data, *, return_ids: Literal[False], **options: Unpack[_AddOptions]
    ) -> int: ...
    @overload
    def upsert(
        self, source: Data, *, return_ids: bool, **options: Unpack[_AddOptions]
    ) -> Array | int: ...
    def upsert(
        self,
        source: Data,
        *,
        ids: Data | None = None,
        metadata: Data | None = None,
        memory: str | int = DEFAULT_MEMORY,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
        return_ids: bool = True,
    ) -> Array | int:
        """Add items, and replace the vector and all the metadata of those that exist.

        Args:
            source, ids, metadata, memory, threads, progress, read_options, return_ids: As in `add`.

        Returns:
            An array of the items' ids, or their number.

        Raises:
            InputError: The items have no ids, or a value, row or file can't be taken.

        Example:
            >>> index.upsert([[5, 5]], ids=["voodoo"]).tolist(), index.metadata("voodoo")
            (['voodoo'], {})
        """
        with self._writing(memory, threads, progress) as draft:
            return _insert(draft, source, ids, metadata, read_options, return_ids, replacing=True)

    def update(
        self,
        ids: Ids | Data,
        metadata: Data | None = None,
        *,
        skip_unknown: bool = False,
        memory: str | int = DEFAULT_MEMORY,
        read_options: ReadOptions | None = None,
    ) -> int:
        """Change some keys of items' metadata and keep the rest, as one commit.

        The vectors are not touched. None removes a key, and a dotted name such as `info.year`
        changes a key inside a column of maps.

        Args:
            ids: An id or a collection of them. Without `metadata`, a table or its files, which
                hold the ids and a column for each key to change.
            metadata: A dict for each id, a table, or a mapping from each key to a value for each
                id or to a lone value for all. For a lone id, it is that item's dict.
            skip_unknown: Whether to pass over ids that the index does not hold.
            memory: The memory to work in.
            read_options: Names the format or the id column of a file.

        Returns:
            The number of items updated.

        Raises:
            UnknownIdError: An id is not in the index.
            DuplicateIdError: An id is given twice.
            InputError: A value, row or file can't be taken.

        Example:
            >>> index.update(["blue", "giant"], metadata={"price": [9, 12], "year": None})
            2
            >>> index.metadata("blue")
            {'genre': 'jazz', 'price': 9}
        """
        with self._writing(memory) as draft:
            id_type, columns = draft.snapshot.manifest.id_type, draft.snapshot.columns
            if metadata is None:
                changes = changes_in_table(ids, read_options, id_type, columns)
            else:
                changes = changes_beside(ids, metadata, id_type, columns)
            return updates.update(draft, changes, skip_unknown=skip_unknown)

    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> int:
        """Delete items, by id or by a condition, as one commit.

        Args:
            ids: An id or a collection of them. Unknown ids are passed over.
            where: In place of ids, a condition on metadata.

        Returns:
            The number of items deleted.

        Raises:
            InputError: Neither or both are given, or the condition is empty or wrong.

        Example:
            >>> index.delete(where="year < 1970"), index.delete(["voodoo", "unknown"])
            (2, 1)
        """
        if (ids is None) == (where is None):
            raise InputTypeError("Give either the ids to delete or a condition, where=.")
        with self._writing() as draft:
            if where is not None:
                return draft.delete_rows(stored.doomed_rows(draft.snapshot, where))
            doomed = as_ids(ids, draft.snapshot.manifest.id_type)
            starts = range(0, len(doomed), _DELETED_AT_ONCE)
            return draft.delete(doomed[start : start + _DELETED_AT_ONCE] for start in starts)

    def compact(
        self,
        *,
        memory: str | int = DEFAULT_MEMORY,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        """Rewrite the index as one segment, without deleted items and replaced metadata.

        Args:
            memory, threads, progress: As in `build`.

        Raises:
            StorageError: The disk has no room for the new segment beside the old ones.

        Example:
            >>> index.compact()
        """
        with self._writing(memory, threads, progress) as draft:
            operations.compact(draft)

    def tune(
        self,
        queries: Data,
        *,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
    ) -> None:
        """Calibrate on real queries, as one commit, so that searches start nearer their goal.

        Args:
            queries: Real queries, in any form that `build` reads. A thousand or more is best.
            threads, progress, read_options: As in `build`.

        Raises:
            InputError: There are no queries, or they can't be read.

        Example:
            >>> index.tune([[1, 0], [0, 1]])
        """
        with self._writing(threads=threads, progress=progress) as draft:
            operations.tune(draft, self._queries(queries, read_options))

    def evaluate(
        self,
        queries: Data,
        k: int = 10,
        *,
        exclude: IdFilter | None = None,
        allow: IdFilter | None = None,
        where: Where | Sequence[Where | None] | None = None,
        threads: int | None = None,
        read_options: ReadOptions | None = None,
    ) -> Evaluation:
        """Measure recall, probe and speed at several targets, against exact search.

        Args:
            queries: Real queries, in any form that `build` reads. Of many, 2,000 are sampled.
            k, exclude, allow, where, threads, read_options: As in `search_batches`. A query that
                no item qualifies for does not count towards the recall.

        Returns:
            The measurements, which can be printed, drawn, or turned into a dict.

        Raises:
            InputError: There are no queries or no qualifying items, or an option is wrong.

        Example:
            >>> index.evaluate([[1, 0], [0, 1]], k=2, where="year > 1900").recall
            1.0
        """
        from diskmips.evaluation.recall import evaluate

        source, query_type = with_id_type(self._queries(queries, read_options))
        lists = self._id_lists(exclude, allow, source.count, query_type)
        return evaluate(self._searcher, source, k, Choice(*lists, where), threads=threads)

    def verify(self, *, progress: bool = False) -> None:
        """Check every byte on disk against its checksum.

        Args:
            progress: Whether to show progress, if standard error is a terminal.

        Raises:
            DamagedIndexError: A file is missing or changed. The message names it.

        Example:
            >>> index.verify()
        """
        self._home.verify(self._searcher.snapshot, progress)

    def publish(
        self,
        url: PathLike,
        *,
        storage_options: StorageOptions | None = None,
        grace: float = DEFAULT_GRACE,
        overwrite: bool = False,
        progress: bool = False,
    ) -> Publication:
        """Make this handle's state the one at a URL, uploading only the files that are not there.

        Readers see the old state or the new one. There must be one publisher at a time.

        Args:
            url: Where to, such as `s3://bucket/items.dmips`. A folder gets an ordinary copy.
            storage_options: Keyword arguments for the URL's fsspec file system.
            grace: For how many seconds the files of earlier states are kept. The first publish
                after that removes them.
            overwrite: Whether to replace later commits of this same index, or another index in
                a folder that is given as a plain path.
            progress: Whether to show progress, if standard error is a terminal.

        Returns:
            How much was uploaded and removed.

        Raises:
            IndexExistsError: The URL holds something else, or commits that this handle lacks.
            IndexLockedError: Another publisher got there first.
            DamagedIndexError: A local file is damaged, and so was not uploaded.
            StorageError: The store refused, or can't be reached. Calling again is safe.

        Example:
            >>> index.publish("copy.dmips").uploaded_files > 0
            True
        """
        from diskmips.remote.publishing import publish, target_url

        snapshot, target = self._searcher.snapshot, target_url(url, storage_options)
        return publish(snapshot, target, grace=grace, overwrite=overwrite, progress=progress)

    def export(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        raw: bool = False,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Write the items, with their ids and metadata, to a file that `build` can read.

        Args:
            path: The file or its URL. It appears whole or not at all.
            format: Such as "parquet", "jsonl" or "csv". By default, the extension's.
            raw: In CSV and TSV, text that a spreadsheet would run as a formula gets a ' before it,
                which `build` removes again. This leaves that out.
            storage_options: Keyword arguments for a URL's fsspec file system.

        Raises:
            InputError: The format is unknown.
            MissingExtraError: The format needs a library that is not installed.

        Example:
            >>> index.export("albums.jsonl")
        """
        from diskmips.formats.export import write_items

        snapshot = self._searcher.snapshot
        batches = snapshot.live_items(_EXPORT_BATCH_BYTES)
        path = Url(os.fsdecode(path), storage_options) if is_url(path) else path
        write_items(
            path, Source(batches, snapshot.count, snapshot.manifest.dim), format=format, raw=raw
        )

    def info(self) -> Info:
        """Describe the index: its counts, sizes, segments, norm ranges and calibration.

        Returns:
            A dict of plain values, which can be written as JSON. `diskmips.types.Info` lists them.

        Example:
            >>> info = index.info()
            >>> info["count"], info["metric"], info["columns"]["year"]
            (4, 'ip', ['number'])
        """
        snapshot = self._searcher.snapshot
        helps = worth_compacting(snapshot.manifest.segments)
        return summarize(snapshot, str(self.path), self._kernel.name, compaction_helps=helps)

    def refresh(self) -> None:
        """Take up what other handles and processes have committed, following a moved link.

        Raises:
            IndexNotFoundError: The index is no longer there.
            DamagedIndexError: A new file is missing or changed. The handle keeps its old state.

        Example:
            >>> _ = open(index.path).delete("blue")
            >>> "blue" in index, index.refresh(), "blue" in index
            (True, None, False)
        """
        while True:
            before = self._searcher
            if self._move_to(self._home.latest(before.snapshot), before):
                return

    def close(self) -> None:
        """Let go of the files. Searches in progress finish, and returned arrays stay valid.

        Any later use of the handle raises ClosedIndexError. A `with` block closes it at its end.

        Example:
            >>> index.close()
        """
        self._current = None

    def __len__(self) -> int:
        return self._searcher.snapshot.count

    def __contains__(self, item: object) -> bool:
        snapshot = self._searcher.snapshot
        try:
            wanted = as_ids([item], snapshot.manifest.id_type)
        except InputError:
            return False
        return any(snapshot.locate(wanted))

    def __enter__(self) -> Index:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        place = self._home.place(self._searcher.snapshot)
        return _reopen, (str(place), self._lock_timeout, self._home)

    def __repr__(self) -> str:
        searcher = self._current
        state = f"{searcher.snapshot.count:,} items" if searcher else "closed"
        return f"<diskmips.Index {self.path}: {state}>"


def _insert(
    draft: Draft,
    source: Data,
    ids: Any,
    metadata: Any,
    read_options: ReadOptions | None,
    return_ids: bool,
    *,
    replacing: bool,
) -> Array | int:
    manifest = draft.snapshot.manifest
    items = open_source(
        source,
        ids=ids,
        metadata=metadata,
        options=read_options,
        id_type=manifest.id_type,
        batch_bytes=draft.settings.batch_bytes,
        dim=manifest.dim,
        column_types=draft.snapshot.columns,
    )
    written = operations.add(draft, items, replacing=replacing)
    if not return_ids:
        return sum(segment.record.count for segment in written)
    pieces = [piece for segment in written for _, piece in segment.ids.pieces(1 << 30)]
    return _id_array(pieces, draft.snapshot.manifest.id_type)


def _id_array(pieces: list[batch.Ids], id_type: IdType | None) -> Array:
    ids = join_ids(pieces, id_type)
    return np.array(ids, object) if isinstance(ids, list) else ids
