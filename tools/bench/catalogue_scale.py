"""What a first condition and an update of metadata cost on a large synthetic index."""

import argparse
import os
import shutil
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import diskmips
from diskmips.items.batch import Batch, Source

from . import CACHE
from .measure import scratch_index, seconds_of, take_turns
from .report import Report, Row, note

DIM, CLUSTERS, PIECE = 32, 1000, 20_000
UPDATED = 100_000
BRANDS = np.array([f"brand{number}" for number in range(5000)], object)
TAGS = np.array([f"tag{number}" for number in range(200)], object)
CONDITIONS = {
    "number, half pass": "price < 500",
    "number, 1% pass": "price >= 990",
    "string": "brand = 'brand7'",
    "one of 100 strings": f"brand in ({', '.join(BRANDS[:100])})",
    "string, by order": "brand < 'brand3'",
    "tag list": "tags contains 'tag0'",
    "tag list, any of 10": f"tags contains any ({', '.join(TAGS[5:15])})",
    "nested number": "info.year >= 2000",
    "all three kinds": "price < 500 and brand != 'brand7' and not (tags contains 'tag0')",
}


def vectors(count: int, seed: int) -> np.ndarray:
    centres = np.random.default_rng(0).standard_normal((CLUSTERS, DIM), np.float32)
    rng = np.random.default_rng([1, seed])
    return centres[rng.integers(CLUSTERS, size=count)] + rng.standard_normal((count, DIM), "f4")


def items(count: int) -> Iterator[Batch]:
    """Each has a price, one of 5,000 brands, one to five skewed tags, and a nested year."""
    for start in range(0, count, PIECE):
        size, rng = min(PIECE, count - start), np.random.default_rng([2, start])
        tags = TAGS[(len(TAGS) * rng.random((size, 5)) ** 2).astype(int)].tolist()
        metadata = {
            "price": rng.uniform(0, 1000, size).round(2).tolist(),
            "brand": rng.choice(BRANDS, size).tolist(),
            "tags": [x[:n] for x, n in zip(tags, rng.integers(1, 6, size).tolist(), strict=True)],
            "info": [{"year": year} for year in rng.integers(1950, 2025, size).tolist()],
        }
        rows = [
            dict(zip(metadata, row, strict=True)) for row in zip(*metadata.values(), strict=True)
        ]
        yield Batch(vectors(size, start + 1), np.arange(start, start + size), rows)


def built(count: int) -> Path:
    path = CACHE / "catalogue" / f"scale-{count}.dmips"
    if not (path / "manifest.msgpack").exists():
        note(f"Building {count:,} items into {path}")
        diskmips.build(path, Source(items(count), count, DIM)).close()
    return path


def first_search(path: Path, where: str | None) -> float:
    """On a new handle, which has mapped no page and remembers no condition."""
    with diskmips.open(path) as index:
        return seconds_of(partial(index.search, vectors(1, 0)[0], where=where, threads=1))


def conditions(path: Path, rounds: int) -> list[Row]:
    rows = []
    for name, where in CONDITIONS.items():
        with diskmips.open(path) as index:
            share = index.count(where) / len(index)
        seconds = [first_search(path, where) for _ in range(rounds)]
        rows.append(
            {"condition": name, "share that passes": share}
            | {"median, s": statistics.median(seconds), "longest, s": max(seconds)}
        )
    return rows


def updates(path: Path, rounds: int) -> tuple[list[Row], list[Row]]:
    """Updates of a copy, one after another, and then its searches beside the original's."""
    rng, queries, commits = np.random.default_rng(3), vectors(200, 0), []
    with scratch_index() as copy_path:
        # No file of an index is ever changed, so links make a true copy.
        copy = diskmips.open(shutil.copytree(path, copy_path, copy_function=os.link))
        for number in range(rounds):
            ids = rng.choice(len(copy), min(UPDATED, len(copy)), replace=False)
            changes = {
                "price": rng.uniform(0, 1000, len(ids)),
                "stock": rng.integers(9, size=len(ids)),
            }
            taken = seconds_of(partial(copy.update, ids, changes))
            commits.append({"update": number + 1, "seconds": taken})
        jobs = {}
        for side, index in ("before", diskmips.open(path)), ("after", copy):
            search = partial(index.search, queries, threads=1)
            jobs["no condition", side] = search
            jobs["a known condition on price", side] = partial(search, where="price < 500")
            jobs["a first condition on price", side] = partial(
                first_search, index.path, "price < 500"
            )
        seconds = take_turns(jobs)
    searches = [
        {"search": name, "time after / before": seconds[name, "after"] / seconds[name, "before"]}
        for name, side in seconds
        if side == "before"
    ]
    return commits, searches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=5, help="timings and updates (default: 5)")
    options = parser.parse_args()
    path, report = built(options.items), Report("catalogue-scale")
    if not options.rounds:
        return
    title = f"One query with a new condition, on {options.items:,} items"
    report.table(title, conditions(path, options.rounds))
    commits, searches = updates(path, options.rounds)
    report.table(f"Updates of two keys of {UPDATED:,} random items", commits)
    report.table("Searches after those updates", searches)


if __name__ == "__main__":
    main()
