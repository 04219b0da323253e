"""What many small commits do to recall and speed, and what one costs on a large index."""

import argparse
import os
import shutil
import statistics
from collections import defaultdict
from functools import partial

import numpy as np

import diskmips

from . import datasets
from .blend import Blend
from .datasets import Dataset
from .measure import answer, scratch_index, seconds_of, take_turns
from .on_disk import Diskmips
from .report import Report, Row, note
from .truth import recall_of, truth_of

COMMIT_ITEMS = 100
QUERY_COUNT = 1000


def drift(data: Dataset, adds: int) -> list[Row]:
    """An index that got random rows in small adds, beside a fresh build of the same items."""
    vectors, queries = data.vectors, data.queries[:QUERY_COUNT]
    adds = min(adds, len(vectors) // COMMIT_ITEMS // 2)
    order = np.random.default_rng(0).permutation(len(vectors))
    later, first = np.split(order, [adds * COMMIT_ITEMS])
    note(f"Adding to {data.name} {adds:,} times")
    with (
        scratch_index() as fresh_path,
        scratch_index() as grown_path,
        diskmips.build(fresh_path, vectors) as fresh,
        diskmips.build(grown_path, vectors[first], ids=first) as grown,
    ):
        add_seconds = [
            seconds_of(partial(grown.add, vectors[ids], ids=ids)) for ids in np.split(later, adds)
        ]
        rows, jobs = [], {}
        for number, (name, index) in enumerate([("fresh", fresh), (f"{adds:,} adds", grown)]):
            recall = recall_of(
                index.search(queries).ids, vectors, queries, truth_of(data)[:QUERY_COUNT]
            )
            row = {"set": data.name, "index": name, "segments": index.info()["segments"]}
            rows.append(row | {"recall@10": recall})
            for mode, single in ("batch", False), ("single", True):
                jobs[number, mode] = partial(
                    answer, partial(index.search, threads=1), queries, single
                )
        seconds = take_turns(jobs)
    for (number, mode), taken in seconds.items():
        rows[number][f"{mode}, queries/s"] = len(queries) / taken
        rows[number][f"{mode} time / fresh"] = taken / seconds[0, mode]
    rows[1] |= {
        "median add, ms": 1000 * statistics.median(add_seconds),
        "longest add, ms": 1000 * max(add_seconds),
        "all adds, s": sum(add_seconds),
    }
    return rows


def latency(size: str, commits: int) -> list[Row]:
    """The same adds and as many deletes on glove and on a copy of a blend's index, in turn."""
    blend, store = Blend(size), Diskmips(size)
    store.ready()
    new_rows = blend.queries(commits * COMMIT_ITEMS).reshape(commits, COMMIT_ITEMS, -1)
    random = np.random.default_rng(0)
    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    with (
        scratch_index() as small_path,
        scratch_index() as large_path,
        diskmips.build(small_path, datasets.load("glove").vectors) as small,
        diskmips.open(shutil.copytree(store.path, large_path)) as large,
    ):
        os.sync()  # Or the first commits would wait for the copy to reach the disk.
        indexes = {"glove": small, f"{blend.name} (synthetic)": large}
        counts = {name: len(index) for name, index in indexes.items()}
        doomed = {
            name: random.choice(count, (commits, COMMIT_ITEMS), replace=False)
            for name, count in counts.items()
        }
        for commit, rows in enumerate(new_rows):
            for name, index in indexes.items():
                # Given ids, so that the check for duplicates is part of the time.
                ids = counts[name] + commit * COMMIT_ITEMS + np.arange(COMMIT_ITEMS)
                seconds[name, "add"].append(seconds_of(partial(index.add, rows, ids=ids)))
                seconds[name, "delete"].append(
                    seconds_of(partial(index.delete, doomed[name][commit]))
                )
    medians = {key: statistics.median(taken) for key, taken in seconds.items()}
    return [
        {"set": name, "write": write, "median, ms": 1000 * median}
        | {"longest, ms": 1000 * max(seconds[name, write])}
        | {"median / glove": median / medians["glove", write]}
        for (name, write), median in medians.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser, default=("glove",))
    parts = "drift", "latency"
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--adds", type=int, default=1000, help="for drift (default: 1000)")
    parser.add_argument("--blend", default="10M", help="the size, for latency (default: 10M)")
    parser.add_argument("--commits", type=int, default=100, help="for latency (default: 100)")
    options = parser.parse_args()
    report = Report("updates")
    if "drift" in options.parts:
        rows = [row for name in options.sets for row in drift(datasets.load(name), options.adds)]
        report.table(f"After adds of {COMMIT_ITEMS} items; default queries on one thread", rows)
    if "latency" in options.parts:
        report.table(f"Commits of {COMMIT_ITEMS} items", latency(options.blend, options.commits))


if __name__ == "__main__":
    main()
