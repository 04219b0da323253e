"""What a small change costs in an index of many equal segments, as Spark builds them.

python -m tools.bench.many_segments FOLDER [--url URL]

The index is built in FOLDER on the first run. It is published to a folder unless a URL is given.
"""

import argparse
import shutil
import statistics
import time
from pathlib import Path
from unittest import mock

import numpy as np

import diskmips
from diskmips.write import operations

SEGMENTS, SEGMENT_ITEMS, DIM = 20, 25_000, 64


def build_once(path: Path, rng: np.random.Generator) -> None:
    if path.exists():
        return
    index = diskmips.build(path.with_suffix(".partial"), np.empty((0, DIM)), overwrite=True)
    with mock.patch.object(operations, "due_for_merging", return_value=set()):
        for _ in range(SEGMENTS):
            index.add(rng.standard_normal((SEGMENT_ITEMS, DIM), np.float32))
    path.with_suffix(".partial").rename(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url")
    given, rng = parser.parse_args(), np.random.default_rng(0)
    original, working, mirror = (given.folder / name for name in ("built", "working", "mirror"))
    build_once(original, rng)
    for old in (working, mirror):
        shutil.rmtree(old, ignore_errors=True)
    shutil.copytree(original, working)
    index, url = diskmips.open(working), given.url or mirror
    index.publish(url, overwrite=True)

    seconds = []
    for _ in range(20):
        started = time.perf_counter()
        diskmips.open(working).add(rng.standard_normal((1, DIM)))
        seconds.append(time.perf_counter() - started)
    print(f"{SEGMENTS} segments of {SEGMENT_ITEMS:,} items of {DIM} dimensions")
    print(f"Open and add one item: median {statistics.median(seconds):.3f} s, ", end="")
    print(f"slowest of {len(seconds)} {max(seconds):.3f} s")

    index.add(rng.standard_normal((len(index) // 100, DIM)))
    done = index.publish(url)
    print(f"Publish after adding 1%: {done.uploaded_bytes / done.total_bytes:.1%} of the bytes")


if __name__ == "__main__":
    main()
