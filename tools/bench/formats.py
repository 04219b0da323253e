"""Measure how fast each format is read, and the peak memory of a build from a large file.

python -m tools.bench.formats speed     each text format, and tables of 100 metadata columns
python -m tools.bench.formats memory    a 2 GB Parquet file and a 1 GB GloVe file, memory="256MiB"
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from diskmips.formats.sources import open_source

from . import CACHE

DIM = 100
DISTINCT_ROWS = 20_000
BUDGET_MIB = 256

# File name: the first line, a row, and the spelling of a number with its separator.
TEXT_FORMATS = {
    "glove.txt": ("", "w{0} {1}\n", "%.5f "),
    "wide.csv": ("id," + ",".join(f"d{n}" for n in range(DIM)) + "\n", "w{0},{1}\n", "%.8g,"),
    "integer-ids.csv": ("id,embedding\n", '{0},"[{1}]"\n', "%.8g,"),
    "cell.tsv": ("id\tembedding\n", "w{0}\t[{1}]\n", "%r, "),
    "savetxt.txt": ("", "{1}\n", "%.18e "),
    "padded.txt": ("", "{1}\n", "%10.4f "),
    "rows.jsonl": ("", '{{"id": {0}, "embedding": [{1}]}}\n', "%r, "),
    "short-numbers.jsonl": ("", '{{"id": {0}, "embedding": [{1}]}}\n', "%.5f,"),
    "map.json": ("{", '"w{0}": [{1}],\n', "%r, "),
    "wrapped.json": ('{"data": [', '{{"id": {0}, "embedding": [{1}]}},\n', "%r, "),
    "array.json": ("[", '{{"id": {0}, "embedding": [{1}]}},\n', "%r, "),
}

# Prints the libraries' own footprint, then builds. The parent watches its memory.
BUILD = """
import sys, diskmips, diskmips.index, diskmips.formats.readers.files
if sys.argv[2].endswith(".parquet"):
    import pyarrow.parquet
print(open("/proc/self/status").read(), flush=True)
diskmips.build(sys.argv[1], sys.argv[2], memory=sys.argv[3])
"""


def write_text(path: Path, size: float) -> None:
    header, row, number = TEXT_FORMATS[path.name]
    vectors = np.random.default_rng(0).normal(0, 0.4, (DISTINCT_ROWS, DIM)).astype(np.float32)
    texts = [(number * DIM).rstrip(", ") % tuple(vector) for vector in vectors.tolist()]
    count = int(size / len(row.format(DISTINCT_ROWS, texts[0])))
    with path.open("w") as file:
        file.write(header)
        file.writelines(row.format(n, texts[n % DISTINCT_ROWS]) for n in range(count))
        if closing := {"[": "]", "{": "}", '{"data": [': "]}"}.get(header):
            file.write(row.format(count, texts[0]).rstrip(",\n") + closing)


def write_described(path: Path, size: float) -> None:
    """A short vector, and 100 columns of metadata: 50 of counts and 50 of prices."""
    rng, count = np.random.default_rng(0), int(size / 720)
    columns = {"id": np.arange(count)}
    for number in range(50):
        columns[f"count_{number}_a"] = rng.integers(100_000, size=count)
        columns[f"price_{number}_a"] = rng.uniform(0, 1000, count).round(2)
    vectors = rng.normal(size=(count, 8)).round(5).tolist()
    if path.suffix == ".csv":
        pyarrow.csv.write_csv(pa.table(columns | {"embedding": list(map(str, vectors))}), path)
    else:
        pq.write_table(pa.table(columns | {"embedding": vectors}), path)


def write_parquet(path: Path, size: float) -> None:
    """Row groups of 400 MB, which is more than the budget."""
    dim, group_rows = 256, 390_625
    rng = np.random.default_rng(0)
    schema = pa.schema([("id", pa.int64()), ("embedding", pa.list_(pa.float32()))])
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for start in range(0, int(size / (4 * dim)), group_rows):
            values = rng.standard_normal(group_rows * dim, np.float32)
            vectors = pa.ListArray.from_arrays(np.arange(group_rows + 1) * dim, values)
            writer.write_table(pa.table([np.arange(group_rows) + start, vectors], schema=schema))


def measure_speed(folder: Path, size: float) -> None:
    for name in [*TEXT_FORMATS, "described.csv", "described.parquet"]:
        path = folder / name
        (write_text if name in TEXT_FORMATS else write_described)(path, size)
        seconds = []
        for _ in range(3):
            # Processor time: the file is cached, and other work on the machine must not count.
            start = time.process_time()
            rows = sum(len(batch.vectors) for batch in open_source(path).batches)
            seconds.append(time.process_time() - start)
        speed = path.stat().st_size / 1e6 / np.median(seconds)
        print(f"{name:20} {rows:9,} rows {speed:6.0f} MB/s", flush=True)
        path.unlink()


def anonymous_mib(status: str) -> float:
    found = re.search(r"RssAnon:\s*(\d+) kB", status)
    return int(found[1]) / 1024 if found else 0


def measure_build(path: Path, write: Callable[[Path, float], None], size: float) -> None:
    write(path, size)
    command = [sys.executable, "-c", BUILD, f"{path}.dmips", path, f"{BUDGET_MIB}MiB"]
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as build:
        while build.poll() is None:
            peak = max(peak, anonymous_mib(Path(f"/proc/{build.pid}/status").read_text()))
            time.sleep(0.005)
        libraries = anonymous_mib(build.communicate()[0])
    if build.returncode:
        sys.exit(f"The build from {path.name} failed.")
    print(
        f"{path.name}: {path.stat().st_size / 1e9:.2f} GB built in "
        f"{time.perf_counter() - start:.0f} s; peak RssAnon {peak:.0f} MiB, of which libraries "
        f"{libraries:.0f} MiB; {peak - libraries:.0f} MiB against {1.25 * BUDGET_MIB:.0f} allowed",
        flush=True,
    )
    path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["speed", "memory"])
    parser.add_argument("--megabytes", type=float, default=100, help="of each file, for speed")
    options = parser.parse_args()
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        if options.measure == "speed":
            measure_speed(Path(folder), options.megabytes * 1e6)
        else:
            measure_build(Path(folder) / "items.parquet", write_parquet, 2e9)
            measure_build(Path(folder) / "glove.txt", write_text, 1e9)


if __name__ == "__main__":
    main()
