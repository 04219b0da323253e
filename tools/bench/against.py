"""Times this tree beside an earlier checkout, at equal measured recall, on one thread.

    python -m tools.bench.against EARLIER_CHECKOUT

The checkout needs its extension built in place. Each tree builds an index of its own.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from . import ROOT, datasets
from .measure import knob_for, padded, scratch_index
from .report import Report, Row
from .truth import recall_of, truth_of

QUERIES, TARGET, SHORTEST_SECONDS = 1000, 0.95, 0.05


def _use(tree: Path) -> None:
    sys.path.insert(0, str(tree))


@lru_cache(maxsize=1)
def _opened(name: str) -> tuple[Any, np.ndarray]:
    import diskmips

    items, queries = datasets.files(name)
    # An open index outlives its files.
    with scratch_index() as path:
        return diskmips.build(path, items), np.load(queries)[:QUERIES]


def _answers(name: str, k: int, single: bool, knob: float) -> Any:
    index, queries = _opened(name)
    if single:
        return [index.search(query, k, recall=knob, threads=1).ids for query in queries]
    return index.search(queries, k, recall=knob, threads=1).ids


def _seconds(*arguments: Any) -> float:
    runs: list[float] = []
    while sum(runs) < SHORTEST_SECONDS:
        start = time.thread_time()
        _answers(*arguments)
        runs.append(time.thread_time() - start)
    return statistics.median(runs)


def rows(
    name: str, trees: dict[str, ProcessPoolExecutor], ks: list[int], rounds: int
) -> Iterator[Row]:
    data = datasets.load(name)
    queries, truth = data.queries[:QUERIES], truth_of(data, 100)[:QUERIES]

    def recall_at(tree: ProcessPoolExecutor, k: int, single: bool, knob: float) -> float:
        ids = padded(tree.submit(_answers, name, k, single, knob).result(), k)
        return recall_of(ids, data.vectors, queries, truth)

    for k in ks:
        for single in (False, True):
            knobs = {x: knob_for(TARGET, partial(recall_at, trees[x], k, single)) for x in trees}
            times: dict[str, list[float]] = {label: [] for label in trees}
            for _ in range(rounds):
                for label, tree in trees.items():
                    times[label].append(
                        tree.submit(_seconds, name, k, single, knobs[label]).result()
                    )
            speeds = {label: QUERIES / statistics.median(own) for label, own in times.items()}
            yield {
                "set": name,
                "k": k,
                "calls": "single" if single else "batch",
                **speeds,
                "now / earlier": speeds["now"] / speeds["earlier"],
                "recall now": recall_at(trees["now"], k, single, knobs["now"]),
                "recall= now": knobs["now"],
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    datasets.add_sets_option(parser)
    parser.add_argument("--ks", nargs="+", type=int, default=[10])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    report, spawn = Report("against"), multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, _use, (options.earlier,)) as earlier,
        ProcessPoolExecutor(1, spawn, _use, (ROOT,)) as now,
    ):
        trees = {"earlier": earlier, "now": now}
        found = [
            row for name in options.sets for row in rows(name, trees, options.ks, options.rounds)
        ]
    report.table(f"Queries a second at a measured recall of {TARGET}", found)


if __name__ == "__main__":
    main()
