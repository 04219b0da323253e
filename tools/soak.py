#!/usr/bin/env python3
"""Kill a writer at random moments while a reader runs, and check that nothing is lost.

    python tools/soak.py --kills 500

The writes follow from the seed, so the items after each are known. A handle shows which write it
sees: its one negative id names the round, and its generation counts the commits in that round.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import diskmips
from diskmips.storage.manifest import read_manifest

DIM = 8
IDS = np.arange(4000)
ROUND = ("overwrite", "add", "upsert", "delete", "compact", "add", "add", "delete", "upsert", "add")
SCHEMES = ("learned", "range-lsh")
FORK = multiprocessing.get_context("fork")

State = dict[int, np.ndarray]


class History:
    """Write n is the same in every process. Each round starts afresh, so replaying is short."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def change(self, number: int, before: State) -> tuple[str, State]:
        """The kind of write, and the items that it writes or deletes."""
        rng, kind = np.random.default_rng([self.seed, number]), ROUND[number % len(ROUND)]
        known = np.isin(IDS, list(before))
        pool = {"add": IDS[~known], "delete": IDS[known]}.get(kind, IDS)
        # Sizes on both sides of the one at which a segment gets buckets.
        count = rng.choice([300, 1900, 2200]) if kind == "overwrite" else rng.integers(1, 150)
        ids = rng.choice(pool, count, replace=False).tolist()
        vectors = rng.standard_normal((count, DIM)) * rng.lognormal(0, 0.3, (count, 1))
        if kind == "overwrite":
            ids[0] = -1 - number // len(ROUND)
        return kind, {} if kind == "compact" else dict(
            zip(ids, vectors.astype(np.float32), strict=True)
        )

    def state(self, number: int) -> State:
        """The items after that write."""
        state: State = {}
        for step in range(number - number % len(ROUND), number + 1):
            kind, items = self.change(step, state)
            if kind == "delete":
                state = {id_: vector for id_, vector in state.items() if id_ not in items}
            else:
                state |= items
        return state

    def write(self, path: Path, number: int) -> None:
        kind, items = self.change(number, self.state(number - 1) if number else {})
        ids, vectors = list(items), np.array(list(items.values()))
        if kind == "overwrite":
            scheme = SCHEMES[number // len(ROUND) % len(SCHEMES)]
            diskmips.build(path, vectors, ids=ids, scheme=scheme, memory="256KiB", overwrite=True)
        elif kind == "compact":
            diskmips.open(path).compact()
        elif kind == "delete":
            diskmips.open(path).delete(ids)
        else:
            getattr(diskmips.open(path), kind)(vectors, ids=ids)


def require(condition: Any, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


def check(index: diskmips.Index, history: History) -> int:
    """The number of the write that the handle sees. All its answers must be that write's."""
    query = np.random.default_rng(len(index)).standard_normal(DIM).astype(np.float32)
    everything = index.search(query, k=len(index), exact=True)
    number = (-1 - int(everything.ids.min())) * len(ROUND) + index.info()["generation"] - 1
    state = history.state(number)
    require(sorted(everything.ids.tolist()) == sorted(state), f"wrong ids after write {number}")
    vectors = np.array(list(state.values()))
    require(np.array_equal(index.get(list(state)), vectors), f"wrong vectors after write {number}")
    scores = dict(zip(state, vectors.astype(np.float64) @ query, strict=True))
    for hits, count in ((everything, len(state)), (index.search(query, k=10, probe=100), 10)):
        expected = sorted((scores[id_] for id_ in set(hits.ids.tolist())), reverse=True)
        right = len(expected) == count and np.allclose(hits.scores, expected, rtol=0, atol=1e-9)
        require(right, f"wrong scores after write {number}")
    return number


def garbage(path: Path) -> set[Path]:
    """Whatever lies in the folder without being part of the index."""
    named = {path / file for file, _ in read_manifest(path).files()}
    named |= {file.parent for file in named}
    named |= {path / name for name in ("manifest.msgpack", "writer.lock", "segments")}
    return set(path.rglob("*")) - named


def keep_writing(path: Path, history: History, acknowledged: Any) -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        history.write(path, acknowledged.value + 1)
        acknowledged.value += 1


def keep_reading(path: Path, history: History, acknowledged: Any, reads: Any, stop: Any) -> None:
    parent, index = os.getppid(), diskmips.open(path)
    seen = check(index, history)
    while not (stop.value and reads.value) and os.getppid() == parent:
        require(check(index, history) == seen, "a handle lost its snapshot")
        least = max(seen, acknowledged.value)
        if reads.value % 2:
            index.refresh()
        else:
            index = diskmips.open(path)
        seen = check(index, history)
        require(seen >= least, f"the reader saw write {seen} after write {least} was done")
        reads.value += 1


def soak(path: Path, kills: int, seed: int) -> Counter[str]:
    history, rng, tally = History(seed), np.random.default_rng(seed), Counter[str]()
    # With no lock, which a killed writer could take with it.
    acknowledged, reads, stop = (FORK.RawValue("q", 0) for _ in range(3))
    # A whole round loads every module before the forks, and shows how long writes take here.
    started = time.monotonic()
    for acknowledged.value in range(len(ROUND) + 1):
        history.write(path, acknowledged.value)
    longest_life = (time.monotonic() - started) / 2
    reader = FORK.Process(target=keep_reading, args=(path, history, acknowledged, reads, stop))
    reader.start()
    try:
        for _ in range(kills):
            writer = FORK.Process(target=keep_writing, args=(path, history, acknowledged))
            writer.start()
            time.sleep(longest_life * rng.random() ** 2)
            writer.kill()
            writer.join()
            require(writer.exitcode == -signal.SIGKILL, "the writer failed before it was killed")
            require(reader.is_alive(), "the reader failed")
            index, done = diskmips.open(path), acknowledged.value
            index.verify()
            number = check(index, history)
            require(number in (done, done + 1), f"write {done} was done, but {number} is there")
            tally[f"kills during {ROUND[(done + 1) % len(ROUND)]}"] += 1
            tally["kills between a commit and its return"] += number - done
            tally["kills that left garbage"] += bool(garbage(path))
            # Half the time the next writer inherits the garbage, and may be killed removing it.
            if rng.random() < 0.5:
                number += 1
                history.write(path, number)
                require(not garbage(path), f"garbage outlived write {number}")
            acknowledged.value = number
    finally:
        stop.value = 1
        reader.join()
    require(reader.exitcode == 0, "the reader failed")
    history.write(path, acknowledged.value + 1)
    require(not garbage(path), "garbage outlived the last write")
    tally.update({"kills": kills, "commits": acknowledged.value + 2, "reads": reads.value})
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="where to make the index (default: the temporary folder)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        tally = soak(Path(folder).resolve() / "soak.dmips", options.kills, options.seed)
    for name, count in sorted(tally.items()):
        print(f"{count:8,} {name}")
    print("No commit lost, no wrong answer, no garbage left.")


if __name__ == "__main__":
    main()
