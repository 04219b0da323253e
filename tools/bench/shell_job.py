"""The whole job from the shell beside the bare search, and the cost of a long file of exclusions.

python -m tools.bench.shell_job speed [--sets SET...] [--threads N]
python -m tools.bench.shell_job exclusions
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import diskmips

from . import CACHE, datasets

USERS, SEEN = 200_000, 20
PAIRS = 5_000_000
# The parent's memory would count towards a child's ru_maxrss, so the child reports its own.
COMMAND = """
import atexit, time
from diskmips.cli import main
atexit.register(lambda: print(open("/proc/self/status").read(), "CPU:", time.process_time()))
main()
"""


def named(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def shell(*arguments: object) -> tuple[float, str]:
    """The seconds that a command takes, and what it says of itself at its end."""
    start = time.perf_counter()
    report = subprocess.check_output([sys.executable, "-c", COMMAND, *map(str, arguments), "-q"])
    return time.perf_counter() - start, report.decode()


def write_job(folder: Path, users: np.ndarray, seen: np.ndarray) -> list[list[object]]:
    """The files of two jobs: with the pairs grouped by user, and in random order as in a log."""
    folder.mkdir(exist_ok=True)
    vectors = pa.FixedSizeListArray.from_arrays(users.ravel(), users.shape[1])
    table = pa.table({"user_id": named("user-", np.arange(len(users))), "embedding": vectors})
    pq.write_table(table, folder / "users.parquet")
    owners = np.arange(seen.size) // SEEN
    pairs = pa.table({"user_id": named("user-", owners), "item_id": named("item-", seen.ravel())})
    pq.write_table(pairs, folder / "grouped.parquet")
    shuffled = pairs.take(np.random.default_rng(0).permutation(seen.size))
    pq.write_table(shuffled, folder / "shuffled.parquet")
    names = ("grouped.parquet", "shuffled.parquet")
    return [[folder / "users.parquet", "--exclude", folder / name] for name in names]


def check_hits(path: Path, expected: np.ndarray, seen: np.ndarray) -> None:
    """The effort depends a little on the size of a batch, so a few hits may differ."""
    written = pq.read_table(path, columns=["id"])["id"]
    found = pc.utf8_slice_codeunits(written, len("item-")).cast(pa.int64()).to_numpy()
    found = found.reshape(expected.shape)[::50, :, None]
    if (found == seen[::50, None]).any() or (found == expected[::50, None]).any(2).mean() < 0.98:
        sys.exit("The shell's hits are not those of the bare search.")


def measure_speed(name: str, folder: Path, threads: int, runs: int, ks: list[int]) -> None:
    data, rng = datasets.load(name), np.random.default_rng(0)
    # Each user is a real query, moved a little towards another, so that no two are the same.
    first, second = (data.queries[rng.integers(len(data.queries), size=USERS)] for _ in range(2))
    users = first + rng.uniform(0, 0.2, (USERS, 1)).astype(np.float32) * second
    items = len(data.vectors)
    bare = diskmips.build(folder / "integers", data.vectors, overwrite=True)
    ids = named("item-", np.arange(items)).to_pylist()
    index = diskmips.build(folder / "strings", data.vectors, ids=ids, overwrite=True)
    # A user has seen two of their best items, and others at random.
    seen = np.hstack([bare.search(users, 2).ids, rng.integers(items, size=(USERS, SEEN - 2))])
    jobs = [write_job(folder / "one", users[:1], seen[:1])[0], *write_job(folder, users, seen)]
    for k in ks:
        options = ["-k", k, "--threads", threads, "-o", folder / "hits.parquet"]
        times = []
        for _ in range(runs):
            start = time.perf_counter()
            hits = bare.search(users, k, exclude=seen, threads=threads)
            times.append([time.perf_counter() - start])
            times[-1] += [shell("query", index.path, *job, *options)[0] for job in jobs]
        check_hits(folder / "hits.parquet", hits.ids, seen)
        searched, start_up, *wholes = np.median(times, axis=0)
        cells = [f"{x - start_up:.1f} ({(x - start_up) / searched:.2f}x)" for x in wholes]
        print(
            "",
            data.name,
            k,
            f"{searched:.1f}",
            f"{start_up:.1f}",
            *cells,
            "",
            sep=" | ",
            flush=True,
        )


def measure_exclusions(folder: Path, items: int) -> None:
    rng, users = np.random.default_rng(0), PAIRS // SEEN
    ids = named("i", np.arange(items)).to_pylist()
    index = diskmips.build(folder / "index", rng.normal(size=(items, 8)), ids=ids, overwrite=True)
    np.savez(folder / "q.npz", ids=[f"u{n}" for n in range(users)], v=rng.normal(size=(users, 8)))
    for count in (PAIRS // 5, PAIRS):
        path = folder / "seen.csv"
        pairs = zip(*(rng.integers(n, size=count).tolist() for n in (users, items)), strict=True)
        with path.open("w") as file:
            file.writelines(f"u{user},i{item}\n" for user, item in pairs)
        output = folder / "hits.jsonl"
        _, report = shell("query", index.path, folder / "q.npz", "--exclude", path, "-o", output)
        peak, seconds = (
            float(re.search(rf"{x}:\s*([0-9.]+)", report)[1]) for x in ("VmHWM", "CPU")
        )
        size = path.stat().st_size / 1e6
        print(f"| {items:,} | {count:,} | {size:.0f} | {peak * 1024 / 1e6:.0f} | {seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["speed", "exclusions"])
    datasets.add_sets_option(parser, ("books", "glosses"))
    parser.add_argument("--threads", type=int, default=1, help="for the search (1)")
    parser.add_argument("--runs", type=int, default=3, help="of which the median is taken (3)")
    parser.add_argument("-k", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--items", type=int, default=100_000, help="for exclusions (100,000)")
    options = parser.parse_args()
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        if options.measure == "speed":
            print(
                "| set | k | bare search, s | start-up, s | pairs grouped, s | pairs shuffled, s |",
                "|---" * 6 + "|",
                sep="\n",
            )
            for name in options.sets:
                measure_speed(name, Path(folder), options.threads, options.runs, options.k)
        else:
            print("| items | pairs | file, MB | peak, MB | CPU, s |", "|---" * 5 + "|", sep="\n")
            measure_exclusions(Path(folder), options.items)


if __name__ == "__main__":
    main()
