"""The public interface: `build`, `open` and `Index`. It validates, then delegates."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diskmips.errors import ClosedIndexError, InputError, InputTypeError
from diskmips.formats.changes import changes_beside, changes_in_table
from diskmips.formats.options import ReadOptions
from diskmips.formats.search_input import query_count, read_filter, read_queries
from diskmips.formats.sources import open_source, with_id_type
from diskmips.items.batch import Ids, IdType, Source
from diskmips.items.ids import as_ids, is_one_id, join_ids
from diskmips.kernels import select_kernel
from diskmips.kernels.interface import Array, Kernel
from diskmips.query import items as stored
from diskmips.query.conditions import Where
from diskmips.query.exclusions import IdLists
from diskmips.query.hits import Hits
from diskmips.query.request import check_request, whole_number
from diskmips.query.searcher import Searcher
from diskmips.query.summary import summarize
from diskmips.remote.publication import DEFAULT_GRACE, Publication
from diskmips.remote.urls import StorageOptions, Url, is_url, without_credentials
from diskmips.schemes.options import Scheme, make_scheme
from diskmips.storage.home import Folder, Home
from diskmips.storage.manifest import DTYPES, METRICS
from diskmips.storage.snapshot import Snapshot
from diskmips.write import operations, updates
from diskmips.write.draft import Draft
from diskmips.write.merging import worth_compacting
from diskmips.write.settings import DEFAULT_LOCK_TIMEOUT, DEFAULT_MEMORY, Settings

if TYPE_CHECKING:
    from diskmips.evaluation.recall import Evaluation

PathLike = str | os.PathLike[str]
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_EXPORT_BATCH_BYTES = 8 << 20
_DELETED_AT_ONCE = 1 << 18


def index_root(path: PathLike) -> Path:
    """The real path, so that a handle keeps its index when the working folder or a link changes."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"An index's path must be a string or a Path, not {type(path).__name__}."
        )
    text = os.fsdecode(path)
    if _URL.match(text):
        raise InputError(
            f"{without_credentials(text)} is a URL, where an index is read-only. Work on a local "
            "copy and publish it. To read it, give the URL as a string."
        )
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path.")
    return Path(os.path.realpath(os.path.expanduser(text)))


def checked_choices(metric: Any, dtype: Any, scheme: Any, seed: Any) -> dict[str, Any]:
    """What is fixed for the life of an index, as `operations.creating` takes it."""
    with contextlib.suppress(TypeError, ValueError):
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    for name, value, choices in (("metric", metric, METRICS), ("dtype", dtype, DTYPES)):
        if value not in choices:
            raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    seed = whole_number("seed", seed, least=0)
    if seed >= 1 << 64:
        raise InputError(f"seed must be below 2**64, not {seed}.")
    return {"metric": metric, "dtype": dtype, "scheme": make_scheme(scheme), "seed": seed}


def build(
    path: PathLike,
    source: Any,
    *,
    ids: Any = None,
    metadata: Any = None,
    metric: str = "ip",
    scheme: str | Scheme = "learned",
    dtype: Any = "float32",
    memory: str | int = DEFAULT_MEMORY,
    sample_queries: Any = None,
    seed: int = 0,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    read_options: ReadOptions | None = None,
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT,
) -> Index:
    """Build an index in the folder `path`, as one commit, and return it open.

    `source` is an (n, dim) array, a file, a folder or list of files, a table, or an iterable of
    batches, which is read once. `ids` are int64 values or strings; by default the source's own,
    else row numbers. `metadata` maps column names to values, or holds one dict a row.
    `sample_queries` are real queries on which to calibrate the recall.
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
    a fork, and its pickle holds the path.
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
        return self._searcher.snapshot.manifest.dim

    @property
    def id_type(self) -> IdType | None:
        """Either "int" or "str", or None until the first item is added."""
        return self._searcher.snapshot.manifest.id_type

    def search(
        self,
        queries: Any,
        k: int | None = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: Any = None,
        allow: Any = None,
        where: Any = None,
        min_score: float | None = None,
        threads: int | None = None,
    ) -> Hits:
        """The k items of largest inner product with a query (dim,), or with each of (n, dim).

        Effort, one at most: `recall` is the mean recall@k to reach (0.95 by default), `probe` a
        number of items to score, and `exact` asks for the true answer.

        `exclude` is one collection of ids for all queries, one for each, a mapping from a query's
        row to its ids, or a SciPy sparse matrix whose columns are ids. `allow` holds the only ids
        that may be returned. `where` holds conditions on metadata, as in
        `{"genre": "jazz", "year": {">=": 1990}}`. `min_score` keeps scores at or above it; with
        `k=None`, all of them.
        """
        request = check_request(k, recall, probe, exact, min_score, threads)
        if type(queries) is np.ndarray and exclude is None and allow is None:
            return self._searcher.search(queries, request, None, None, where)
        vectors, names = read_queries(queries, self.dim)
        count = query_count(vectors)
        exclude = self._id_lists(exclude, "exclude", count, names)
        allow = self._id_lists(allow, "allow", count, names)
        hits = self._searcher.search(vectors, request, exclude, allow, where)
        hits.query_ids = names
        return hits

    def search_batches(
        self,
        source: Any,
        k: int | None = 10,
        *,
        recall: float | None = None,
        probe: int | None = None,
        exact: bool = False,
        exclude: Any = None,
        allow: Any = None,
        where: Any = None,
        min_score: float | None = None,
        threads: int | None = None,
        read_options: ReadOptions | None = None,
    ) -> Iterator[Hits]:
        """Like `search`, for a source of queries of any size. All batches see one snapshot.

        The rows of `exclude` run over the whole source. A mapping's keys are the queries' own ids
        where they have them.
        """
        request = check_request(k, recall, probe, exact, min_score, threads)
        queries, query_type = with_id_type(self._queries(source, read_options))
        exclude = self._id_lists(exclude, "exclude", queries.count, query_type)
        allow = self._id_lists(allow, "allow", queries.count, query_type)
        return self._searcher.search_batches(queries, request, exclude, allow, where)

    def _id_lists(
        self, given: Any, argument: str, count: int | None, names: Ids | IdType | None
    ) -> IdLists | Ids | None:
        lists = read_filter(given, argument, self.id_type, self.__contains__, count, names)
        return lists if lists is None or lists.shared is None else lists.shared

    def _queries(self, source: Any, read_options: ReadOptions | None) -> Source:
        return open_source(source, options=read_options, role="queries", dim=self.dim)

    def get(self, ids: Any) -> Array:
        """The stored vectors as float32, (n, dim); (dim,) for a lone id."""
        vectors = stored.vectors_of(self._searcher.snapshot, ids)
        return vectors[0] if is_one_id(ids) else vectors

    def metadata(self, ids: Any) -> Any:
        """A dict for each id, in a list; one dict for a lone id."""
        rows = stored.metadata_of(self._searcher.snapshot, ids)
        return rows[0] if is_one_id(ids) else rows

    def ids(self, where: Where | None = None) -> Array:
        """The ids of the items that meet a condition, or of all."""
        snapshot = self._searcher.snapshot
        return _id_array(list(stored.ids_where(snapshot, where)), snapshot.manifest.id_type)

    def count(self, where: Where | None = None) -> int:
        """The number of items that meet a condition, or of all."""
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

    def add(
        self,
        source: Any,
        *,
        ids: Any = None,
        metadata: Any = None,
        memory: str | int = DEFAULT_MEMORY,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
        return_ids: bool = True,
    ) -> Any:
        """Add items, as one commit, and return their ids. An id that exists is refused.

        With `return_ids=False` it returns their number, which takes no memory.
        """
        with self._writing(memory, threads, progress) as draft:
            return _insert(draft, source, ids, metadata, read_options, return_ids, replacing=False)

    def upsert(
        self,
        source: Any,
        *,
        ids: Any = None,
        metadata: Any = None,
        memory: str | int = DEFAULT_MEMORY,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
        return_ids: bool = True,
    ) -> Any:
        """Like `add`, but an id that exists gets the new vector and the new metadata."""
        with self._writing(memory, threads, progress) as draft:
            return _insert(draft, source, ids, metadata, read_options, return_ids, replacing=True)

    def update(
        self,
        ids: Any,
        metadata: Any = None,
        *,
        skip_unknown: bool = False,
        memory: str | int = DEFAULT_MEMORY,
        read_options: ReadOptions | None = None,
    ) -> int:
        """Change some metadata keys of some items, as one commit, and return how many items."""
        with self._writing(memory) as draft:
            id_type, columns = draft.snapshot.manifest.id_type, draft.snapshot.columns
            if metadata is None:
                changes = changes_in_table(ids, read_options, id_type, columns)
            else:
                changes = changes_beside(ids, metadata, id_type, columns)
            return updates.update(draft, changes, skip_unknown=skip_unknown)

    def delete(self, ids: Any = None, *, where: Where | None = None) -> int:
        """Delete items, as one commit, and return how many. Unknown ids are passed over."""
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
        """Rewrite the live items as one segment, as one commit."""
        with self._writing(memory, threads, progress) as draft:
            operations.compact(draft)

    def tune(
        self,
        queries: Any,
        *,
        threads: int | None = None,
        progress: bool = False,
        read_options: ReadOptions | None = None,
    ) -> None:
        """Recalibrate the recall on real queries, as one commit. A thousand or more is best."""
        with self._writing(threads=threads, progress=progress) as draft:
            operations.tune(draft, self._queries(queries, read_options))

    def evaluate(
        self,
        queries: Any,
        k: int = 10,
        *,
        threads: int | None = None,
        read_options: ReadOptions | None = None,
    ) -> Evaluation:
        """Measure recall, probe and speed at several targets, against exact search."""
        from diskmips.evaluation.recall import evaluate

        return evaluate(self, self._queries(queries, read_options), k, threads=threads)

    def verify(self, *, progress: bool = False) -> None:
        """Check every byte on disk. Damage raises DamagedIndexError, which names the file."""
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
            overwrite: Whether to replace later commits of this same index.
            progress: Whether to show progress, if standard error is a terminal.

        Returns:
            How much was uploaded and removed.

        Raises:
            IndexExistsError: The URL holds something else, or commits that this handle lacks.
            IndexLockedError: Another publisher got there first.
            DamagedIndexError: A local file is damaged, and so was not uploaded.
            StorageError: The store refused, or can't be reached. Calling again is safe.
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
        """Write the live items to a file, whose extension gives the format."""
        from diskmips.formats.export import write_items

        snapshot = self._searcher.snapshot
        batches = snapshot.live_items(_EXPORT_BATCH_BYTES)
        path = Url(os.fsdecode(path), storage_options) if is_url(path) else path
        write_items(
            path, Source(batches, snapshot.count, snapshot.manifest.dim), format=format, raw=raw
        )

    def info(self) -> dict[str, Any]:
        """Counts, sizes, norm ranges, bucket balance and the calibrated curve."""
        snapshot = self._searcher.snapshot
        records = snapshot.manifest.segments
        return summarize(snapshot) | {
            "path": str(self.path),
            "format_version": snapshot.manifest.version,
            "columns": {name: list(types) for name, types in snapshot.columns.items()},
            "kernel": self._kernel.name,
            "compaction_helps": worth_compacting(records),
        }

    def refresh(self) -> None:
        """Take up what other handles and processes have committed, following a moved link."""
        while True:
            before = self._searcher
            if self._move_to(self._home.latest(before.snapshot), before):
                return

    def close(self) -> None:
        """Let go of the files. Searches in progress finish, and returned arrays stay valid."""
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
    source: Any,
    ids: Any,
    metadata: Any,
    read_options: ReadOptions | None,
    return_ids: bool,
    *,
    replacing: bool,
) -> Any:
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


def _id_array(pieces: list[Ids], id_type: IdType | None) -> Array:
    ids = join_ids(pieces, id_type)
    return np.array(ids, object) if isinstance(ids, list) else ids
