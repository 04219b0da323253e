"""Times queries that find nothing in the page cache, beside DiskANN, at equal measured recall.

Both indexes are open, as in a running service, and they take turns at each query. DiskANN reads
past the page cache, and keeps its compressed vectors in memory. Before each of its queries,
diskmips's buckets and vectors are unmapped and evicted. Its centroids stay in memory.
"""

import argparse
import json
import mmap
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import diskmips

from . import CACHE, datasets
from .datasets import Dataset
from .isolation import bytes_read, evict
from .measure import knob_for, least_effort, padded, scratch_index
from .report import Report, Row, note
from .truth import recall_of, truth_of

K, TARGET, QUERIES, BEAMS = 10, 0.95, 300, (4, 8, 16, 32)
ENVIRONMENT, WORKER = CACHE / "diskann-env", Path(__file__).with_name("diskann_worker.py")


class DiskAnn:
    def __init__(self, data: Dataset, vectors_file: Path) -> None:
        python, folder = ENVIRONMENT / "bin" / "python", CACHE / "peers" / data.key / "DiskANN"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
            subprocess.run([python, "-m", "pip", "install", "diskannpy==0.7.0"], check=True)
        if not (folder / "seconds.json").exists():
            note(f"Building DiskANN on {data.name}")
            folder.mkdir(parents=True, exist_ok=True)
            command = [python, "-I", WORKER, "build", vectors_file, folder]
            subprocess.run(command, check=True, stdout=sys.stderr)
        self.build_seconds = json.loads((folder / "seconds.json").read_text())
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.worker = subprocess.Popen([python, "-I", WORKER, "serve", folder], **pipes)

    def search(self, query: np.ndarray, effort: int, beam: int) -> tuple[list[int], float]:
        """The ids, and the seconds that the call took in the worker."""
        print(
            json.dumps([query.tolist(), K, max(effort, K), beam]),
            file=self.worker.stdin,
            flush=True,
        )
        return json.loads(self.worker.stdout.readline())


def chill(index: diskmips.Index) -> None:
    """A page that is mapped can't be evicted, so the maps let go of theirs first."""
    for segment in index._searcher.snapshot.segments:
        for name in ("buckets.lmdb", "vectors.npy"):
            segment.file(name).map.madvise(mmap.MADV_DONTNEED)
    evict(Path(index.path))


def race(data: Dataset, index: diskmips.Index, peer: DiskAnn) -> list[Row]:
    queries, truth = data.queries[:QUERIES], truth_of(data, 100)[:QUERIES]

    def recall(answers: list[Any]) -> float:
        return recall_of(padded(answers, K), data.vectors, queries, truth)

    def reaches(beam: int, effort: int) -> bool:
        return recall([peer.search(query, effort, beam)[0] for query in queries]) >= TARGET

    def ours(query: np.ndarray) -> tuple[Any, float]:
        chill(index)
        before, start = bytes_read(), time.perf_counter()
        ids = index.search(query, K, recall=knob, threads=1).ids
        seconds = time.perf_counter() - start
        reads.append(bytes_read() - before)
        return ids, seconds

    reads: list[int] = []
    knob = knob_for(TARGET, lambda x: recall([index.search(q, K, recall=x).ids for q in queries]))
    contenders = {f"diskmips, recall={knob:.3f}": ours}
    for beam in BEAMS:
        if effort := least_effort(partial(reaches, beam), most=2000, guess=50):
            contenders[f"DiskANN, list {effort}, beam {beam}"] = partial(
                peer.search, effort=effort, beam=beam
            )
    turns = [[search(query) for search in contenders.values()] for query in queries]
    rows: list[Row] = []
    for name, own in zip(contenders, zip(*turns, strict=True), strict=True):
        answers, seconds = zip(*own, strict=True)
        p50, p99 = 1000 * np.percentile(seconds, [50, 99])
        rows.append(
            {"index": name, "recall": recall(list(answers)), "p50, ms": p50, "p99, ms": p99}
        )
        rows[-1]["p50 / diskmips"] = p50 / rows[0]["p50, ms"]
    rows[0]["read, MiB"] = np.mean(reads) / 2**20
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="context", choices=datasets.NAMES)
    name, report = parser.parse_args().set, Report("cold")
    data = datasets.load(name)
    peer = DiskAnn(data, datasets.files(name)[0])
    with peer.worker, scratch_index() as path, diskmips.build(path, data.vectors) as index:
        os.sync()
        report.table(f"Cold queries on {name}", race(data, index, peer))
    note(f"DiskANN's build took {peer.build_seconds:.0f} processor seconds")


if __name__ == "__main__":
    main()
