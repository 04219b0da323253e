"""DiskANN's side of `cold`. It runs in an environment of its own, since it needs NumPy 1.25.

python diskann_worker.py build VECTORS.npy FOLDER
python diskann_worker.py serve FOLDER     # one JSON request a line, and one answer a line
"""

import json
import os
import sys
import time
from pathlib import Path

import diskannpy
import numpy as np

DEGREE, COMPLEXITY, THREADS = 48, 75, 2
# Its compressed vectors stay in memory. They get this share of the size of the raw ones.
CODES_SHARE = 1 / 16


def build(vectors_file: str, folder: str) -> None:
    vectors, start = np.load(vectors_file), time.process_time()
    codes = CODES_SHARE * vectors.nbytes / 2**30
    diskannpy.build_disk_index(vectors, "mips", folder, COMPLEXITY, DEGREE, codes, 16, THREADS)
    for name in ("ann_vectors.bin", "ann_prepped_base.bin"):
        Path(folder, name).unlink(missing_ok=True)
    Path(folder, "seconds.json").write_text(json.dumps(time.process_time() - start))


def serve(folder: str) -> None:
    # The library prints its progress to standard output.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # It hangs if it is opened with one thread. A lone query still uses one.
    index = diskannpy.StaticDiskIndex(folder, THREADS, 0)
    for line in sys.stdin:
        query, k, effort, beam = json.loads(line)
        query, start = np.array(query, np.float32), time.perf_counter()
        found = index.search(query, k, effort, beam)
        print(json.dumps([found.identifiers.tolist(), time.perf_counter() - start]), file=answers)


if __name__ == "__main__":
    {"build": build, "serve": serve}[sys.argv[1]](*sys.argv[2:])
