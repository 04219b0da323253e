"""The commands that commit: `build`, `add`, `upsert`, `update`, `delete`, `compact`, `tune`."""

import time
from typing import Annotated, cast

import diskmips
from diskmips.cli import inputs
from diskmips.cli.parameters import (
    Command,
    IdArguments,
    IdFile,
    IndexPath,
    LockTimeout,
    Memory,
    Queries,
    Quiet,
    Seed,
    Sources,
    Threads,
    UsageError,
    argument,
    check_one_standard_input,
    option,
    takes_read_options,
    takes_scheme,
    usage_checks,
)
from diskmips.cli.terminal import counted, note, size_text
from diskmips.cli.where import Filters, WhereTests, check_filters, given_condition
from diskmips.formats.sources import open_source, with_id_type
from diskmips.index import index_root
from diskmips.items.batch import Source
from diskmips.items.ids import as_list
from diskmips.schemes.scheme import Scheme
from diskmips.settings import DEFAULT_LOCK_TIMEOUT, DEFAULT_MEMORY, Settings
from diskmips.storage.manifest import DTYPES, METRICS
from diskmips.types import Data
from diskmips.write.operations import checked_choices


@takes_read_options
@takes_scheme
def build(
    path: IndexPath,
    sources: Sources,
    *,
    ids: IdFile = None,
    metric: Annotated[str, option("--metric NAME", "The score.", choices=METRICS)] = "ip",
    dtype: Annotated[
        str, option("--dtype NAME", "How vectors are stored.", choices=DTYPES)
    ] = "float32",
    sample_queries: Annotated[
        str | None, option("--sample-queries FILE", "Real queries to calibrate the recall on.")
    ] = None,
    overwrite: Annotated[bool, option("--overwrite", "Replace an index that exists.")] = False,
    memory: Memory = DEFAULT_MEMORY,
    threads: Threads = None,
    seed: Seed = 0,
    lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
    quiet: Quiet = False,
    scheme: Scheme,
    read_options: diskmips.ReadOptions,
) -> None:
    """Build an index from files of vectors.

    Columns other than the ids and the vectors become metadata.

    \b
    Examples:
      diskmips build new.dmips items.npy
      diskmips build new.dmips items.parquet --id-column id --memory 256MiB --overwrite
      diskmips build paper.dmips items.npy --scheme range-lsh --bits 32 --ranges 64
    """
    check_one_standard_input(*sources, ids, sample_queries)
    with usage_checks():
        choices = checked_choices(metric, dtype, scheme, seed)
    settings, started = _checked_settings(lock_timeout, memory, threads, quiet), time.monotonic()
    index = diskmips.build(
        path,
        cast(Data, _announced(sources, ids, read_options, settings)),
        **choices,
        memory=memory,
        sample_queries=sample_queries,
        threads=threads,
        overwrite=overwrite,
        progress=not quiet,
        lock_timeout=lock_timeout,
    )
    note(
        f"Built {path} in {time.monotonic() - started:.1f} s: {counted(len(index), 'item')} of "
        f"dimension {index.dim:,}, scheme {scheme.name}, {size_text(index.info()['bytes'])}.",
        quiet,
    )


def _inserting(name: str, help: str) -> Command:
    """`add` and `upsert` differ only in what they do with an id that exists."""

    def insert(
        path: IndexPath,
        sources: Sources,
        *,
        ids: IdFile = None,
        memory: Memory = DEFAULT_MEMORY,
        threads: Threads = None,
        lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
        quiet: Quiet = False,
        read_options: diskmips.ReadOptions,
    ) -> None:
        check_one_standard_input(*sources, ids)
        settings = _checked_settings(lock_timeout, memory, threads, quiet)
        index = diskmips.open(index_root(path), lock_timeout=lock_timeout)
        items, id_type = with_id_type(_announced(sources, ids, read_options, settings, index))
        count = getattr(index, name)(
            items, memory=memory, threads=threads, progress=not quiet, return_ids=False
        )
        numbered = ""
        if count and id_type is None:
            next_id = index.info()["next_id"]
            numbered = f", numbered {next_id - count}" + f" to {next_id - 1}" * (count > 1)
        done = f"{name.capitalize()}ed {counted(count, 'item')}{numbered}."
        note(f"{done} {path} holds {len(index):,}.", quiet)

    insert.__name__, insert.__doc__ = name, help
    return takes_read_options(insert)


add = _inserting(
    "add",
    """Add items. An id that exists is refused.

    \b
    Example:
      diskmips add items.dmips new.parquet
    """,
)
upsert = _inserting(
    "upsert",
    """Add items, and replace those whose ids exist.

    \b
    Example:
      diskmips upsert items.dmips changed.parquet
    """,
)


@takes_read_options
def update(
    path: IndexPath,
    tables: Annotated[
        list[str], argument("TABLE", "Files of ids and the columns to change; - is standard input.")
    ],
    *,
    skip_unknown: Annotated[
        bool, option("--skip-unknown", "Pass over ids that the index does not hold.")
    ] = False,
    memory: Memory = DEFAULT_MEMORY,
    lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
    quiet: Quiet = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Change items' metadata, and leave their vectors alone.

    Keys that the table has no column for are kept. An empty cell removes its key.

    \b
    Example:
      diskmips update items.dmips prices.csv
    """
    check_one_standard_input(*tables)
    _checked_settings(lock_timeout, memory)
    index = diskmips.open(index_root(path), lock_timeout=lock_timeout)
    count = index.update(
        tables, skip_unknown=skip_unknown, memory=memory, read_options=read_options
    )
    note(f"Updated {counted(count, 'item')} of the {len(index):,} in {path}.", quiet)


def delete(
    path: IndexPath,
    texts: IdArguments = None,
    *,
    ids: IdFile = None,
    where: WhereTests = None,
    filters: Filters = None,
    lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
    quiet: Quiet = False,
) -> None:
    """Delete items, by id or by a condition. Unknown ids are passed over.

    \b
    Examples:
      diskmips delete items.dmips 7 8
      diskmips delete items.dmips --ids sold.txt
      diskmips delete items.dmips --filter "year < 1972 and genre = 'soul'"
    """
    if bool(texts or ids is not None) == bool(where or filters):
        raise UsageError("Give one or more ids, or --ids FILE; or else --where or --filter.")
    check_filters(filters)
    _checked_settings(lock_timeout)
    index = diskmips.open(index_root(path), lock_timeout=lock_timeout)
    if where or filters:
        count, unknown = index.delete(where=given_condition(index, where, filters)), 0
    else:
        doomed = inputs.given_ids(index, texts, ids)
        count = index.delete(doomed)
        unknown = 0 if count == len(doomed) else len(set(as_list(doomed))) - count
    passed_over = f" and passed over {counted(unknown, 'unknown id')}" if unknown else ""
    note(f"Deleted {counted(count, 'item')}{passed_over}. {path} holds {len(index):,}.", quiet)


def compact(
    path: IndexPath,
    *,
    memory: Memory = DEFAULT_MEMORY,
    threads: Threads = None,
    lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
    quiet: Quiet = False,
) -> None:
    """Merge segments, and free the space of deleted items.

    \b
    Example:
      diskmips compact items.dmips
    """
    _checked_settings(lock_timeout, memory, threads)
    index = diskmips.open(index_root(path), lock_timeout=lock_timeout)
    before = index.info()
    index.compact(memory=memory, threads=threads, progress=not quiet)
    after = index.info()
    if after["generation"] == before["generation"]:
        note(f"{path} is compact already.", quiet)
        return
    old, new = (
        f"{size_text(info['bytes'])} in {counted(info['segments'], 'segment')}"
        for info in (before, after)
    )
    note(f"Compacted {path} from {old} to {new}.", quiet)


@takes_read_options
def tune(
    path: IndexPath,
    queries: Queries,
    *,
    threads: Threads = None,
    lock_timeout: LockTimeout = DEFAULT_LOCK_TIMEOUT,
    quiet: Quiet = False,
    read_options: diskmips.ReadOptions,
) -> None:
    """Recalibrate the recall on real queries.

    A thousand queries or more is best.

    \b
    Example:
      diskmips tune items.dmips queries.npy
    """
    _checked_settings(lock_timeout, threads=threads)
    index = diskmips.open(index_root(path), lock_timeout=lock_timeout)
    before = _default_probe(index)
    index.tune(queries, threads=threads, progress=not quiet, read_options=read_options)
    note(
        f"Tuned {path} on {counted(index.info()['tuned_on'], 'query')}. Recall 0.95 at k = 10 "
        f"now probes {counted(_default_probe(index), 'item')}; before, {before:,}.",
        quiet,
    )


def _default_probe(index: diskmips.Index) -> int:
    probes = {(point["k"], point["recall"]): point["probe"] for point in index.info()["curve"]}
    return int(probes[10, 0.95])


def _checked_settings(
    lock_timeout: float,
    memory: str = DEFAULT_MEMORY,
    threads: int | None = None,
    quiet: bool = True,
) -> Settings:
    if not lock_timeout >= 0:
        raise UsageError(f"--lock-timeout must be 0 or more seconds, not {lock_timeout}.")
    with usage_checks():
        return Settings.checked(memory, threads, not quiet, lock_timeout)


def _announced(
    sources: list[str],
    ids: str | None,
    read_options: diskmips.ReadOptions,
    settings: Settings,
    index: diskmips.Index | None = None,
) -> Source:
    """Open the items, and say how they are being read while there is still time to stop."""
    items = open_source(
        sources,
        ids=ids,
        options=read_options,
        batch_bytes=settings.batch_bytes,
        id_type=None if index is None else index.id_type,
        dim=None if index is None else index.dim,
        column_types=None if index is None else index.info()["columns"],
    )
    note(f"Reading {items.description}.", quiet=not settings.progress)
    return items
