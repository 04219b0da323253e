"""Builds and queries beyond RAM, on the synthetic blend-N. Indexes stay in `.cache/scale/`.

Every cold query gets a fresh process and evicted files, since pages that a process maps are not
evicted and LanceDB keeps a cache of its own. The process times three things: opening; first use,
which is the smallest search in the opposite direction and loads what any query would need; and,
after another eviction, the query itself.
"""

import argparse
import importlib
import shutil
import time
from functools import partial
from typing import Any

import numpy as np

from .blend import Blend
from .isolation import bytes_read, disk_bytes, evict, in_fresh_process
from .measure import answer, seconds_of, take_turns
from .on_disk import MIB, QUERY_COUNT, Diskmips, FaissMapped, FaissMappedInPlace, K, Lance, Store
from .report import Report, Row, note

TARGET = 0.95


def build(options: argparse.Namespace, report: Report) -> None:
    """Time, peak memory, peak disk and size of a streamed build."""
    report.table("Streamed build", [Diskmips(options.size, options.memory).build()])


def strings(options: argparse.Namespace, report: Report) -> None:
    """The same with string ids and little memory. The index is removed afterwards."""
    store = Diskmips(options.size, options.memory, string_ids=True)
    try:
        report.table("Streamed build with string ids", [store.build()])
    finally:
        shutil.rmtree(store.folder, ignore_errors=True)


def query(options: argparse.Namespace, report: Report) -> None:
    """Opening, recall, cold and warm latency, memory and bytes read, with no options."""
    store = Diskmips(options.size)
    store.ready()
    report.table(f"Queries on blend-{store.size} (synthetic)", _race({store: None}, options.cold))


def peers(options: argparse.Namespace, report: Report) -> None:
    """Cold queries beside LanceDB and mapped FAISS, each at a measured recall of 0.95."""
    stores: list[Store] = [peer(options.size) for peer in (FaissMapped, FaissMappedInPlace, Lance)]
    if not options.prepare:
        stores.insert(0, Diskmips(options.size))
    efforts = {}
    for store in stores:
        in_fresh_process(store.ready)
        effort = in_fresh_process(store.effort_for, TARGET).value
        note(f"{store.label} reaches recall {TARGET} at effort {effort}")
        if effort is not None:
            efforts[store] = effort
    if options.prepare:
        return
    rows = _race(efforts, options.cold)
    for row in rows:
        row["cold p50 / diskmips"] = row["cold p50, ms"] / rows[0]["cold p50, ms"]
        row["from open / diskmips"] = row["open to answer, ms"] / rows[0]["open to answer, ms"]
    report.table(f"Queries on blend-{options.size} (synthetic) at recall {TARGET}", rows)


def growth(options: argparse.Namespace, report: Report) -> None:
    """How build time, and warm query time at a measured recall of 0.95, grow with the items."""
    import diskmips

    stores = [Diskmips(size, options.memory) for size in (options.start, options.size)]
    rows = [store.build() for store in stores]
    queries = Blend(options.size).queries(QUERY_COUNT)
    jobs = {}
    for number, (store, row) in enumerate(zip(stores, rows, strict=True)):
        knob = store.effort_for(TARGET)
        row["recall"] = store.recall_at(knob)
        search = partial(diskmips.open(store.path).search, k=K, recall=knob, threads=1)
        for column, single in ("warm query, ms", True), ("in a batch, ms", False):
            jobs[number, column] = partial(answer, search, queries, single)
    for (number, column), seconds in take_turns(jobs).items():
        rows[number][column] = 1000 * seconds / len(queries)
    small, large = rows
    grown = {name: large[name] / small[name] for name in ("build, s", *(name for _, name in jobs))}
    report.table("Growth; queries on one thread", [*rows, {"set": "growth, times", **grown}])


def clean(options: argparse.Namespace, report: Report) -> None:
    """Removes every library's index of this size."""
    shutil.rmtree(Diskmips(options.size).folder.parent, ignore_errors=True)


def _race(efforts: dict[Store, Any], cold_count: int) -> list[Row]:
    """A row for each store. The stores take turns at each cold query."""
    blend = Blend(next(iter(efforts)).size)
    note(f"Reading or finding the true answers on {blend.name}")
    blend.truth(QUERY_COUNT)
    queries = blend.queries(QUERY_COUNT)[:cold_count]
    note("Timing cold queries")
    colds: dict[Store, list[Row]] = {store: [] for store in efforts}
    for one_query in queries:
        for store, effort in efforts.items():
            colds[store].append(in_fresh_process(_cold_query, store, one_query, effort).value)
    rows = []
    for store, effort in efforts.items():
        cold = {name: np.array([each[name] for each in colds[store]]) for name in colds[store][0]}
        warm = in_fresh_process(_warm_queries, store, queries, effort)
        rows.append(
            {
                "index": store.label,
                "size, GB": disk_bytes(store.folder) / 1e9,
                "effort": effort or "default",
                "recall@10": in_fresh_process(store.recall_at, effort).value,
                "cold open, ms": 1000 * np.median(cold["open"]),
                "first use, ms": 1000 * np.median(cold["first use"]),
                "open to answer, ms": 1000
                * np.median(cold["open"] + cold["first use"] + cold["query"]),
                "cold queries": len(colds[store]),
                **_percentiles("cold", cold["query"]),
                **_percentiles("warm", warm.value),
                "read a cold query, MiB": cold["read"].mean() / MIB,
                "peak anonymous, MiB": warm.peak_anonymous_bytes / MIB,
            }
        )
    return rows


def _percentiles(name: str, seconds: np.ndarray) -> Row:
    return {f"{name} p{rank}, ms": 1000 * np.percentile(seconds, rank) for rank in (50, 99)}


def _cold_query(store: Store, query: np.ndarray, effort: Any) -> Row:
    importlib.import_module(store.module)
    evict(store.folder)
    start = time.perf_counter()
    search = store.open()
    row = {"open": time.perf_counter() - start}
    row["first use"] = seconds_of(partial(search, -query, store.primer_effort))
    evict(store.folder)
    read_before, start = bytes_read(), time.perf_counter()
    search(query, effort)
    row["query"] = time.perf_counter() - start
    return row | {"read": bytes_read() - read_before}


def _warm_queries(store: Store, queries: np.ndarray, effort: Any) -> np.ndarray:
    search = store.open()
    for query in queries:
        search(query, effort)
    return np.array([seconds_of(partial(search, query, effort)) for query in queries])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    parsers = {}
    for command in build, strings, query, peers, growth, clean:
        parsers[command] = commands.add_parser(command.__name__, help=command.__doc__)
        parsers[command].add_argument("size", help="N of blend-N, such as 200K, 10M or 80M")
        parsers[command].set_defaults(command=command)
    for command, memory in (build, "1GiB"), (growth, "1GiB"), (strings, "256MiB"):
        parsers[command].add_argument("--memory", default=memory, help=f"default: {memory}")
    for command, count in (query, QUERY_COUNT), (peers, 20):
        parsers[command].add_argument(
            "--cold",
            type=int,
            default=count,
            help=f"queries to time, cold and warm (default: {count})",
        )
    parsers[peers].add_argument(
        "--prepare", action="store_true", help="only build and fit the peers"
    )
    parsers[growth].add_argument("--start", default="1M", help="the smaller size (default: 1M)")
    options = parser.parse_args()
    options.command(options, Report("scale", options.command.__name__))


if __name__ == "__main__":
    main()
