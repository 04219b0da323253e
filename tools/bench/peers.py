"""The in-memory peers behind one interface, built once into `.cache/peers/`.

A peer has variants, which are built differently. A variant has two search settings: `effort`
(leaves, lists or beam width) and `depth` (how many candidates are scored exactly).
"""

import argparse
import json
import math
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import faiss
import lorann
import numpy as np
import rabitqlib
import scann
from threadpoolctl import threadpool_limits

from . import CACHE, datasets
from .datasets import Dataset
from .truth import brute_force

BUILD_THREADS = 2
DEPTHS_OVER_K = (60, 24, 10, 5, 2.5, 1.5)

# Takes a batch (m, d) or one query (d,), as it was set up to, and returns the ids.
Search = Callable[[np.ndarray], np.ndarray]


class Variant(ABC):
    peer: str
    label: str

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.lists = round(2 * math.sqrt(len(data.vectors)))

    @abstractmethod
    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        """Applies the settings, which hold until the next call."""


class Approximate(Variant):
    """A variant with an index, which is kept on disk with the time that it took to build."""

    @abstractmethod
    def build(self) -> Any: ...

    @abstractmethod
    def write(self, index: Any, folder: Path) -> None: ...

    @abstractmethod
    def read(self, folder: Path) -> Any: ...

    def efforts(self, k: int) -> tuple[int, int]:
        """The least and the most effort worth trying."""
        return 1, self.lists

    def depths(self, k: int) -> list[int]:
        """The depths worth trying, deepest first."""
        return [round(k * factor) for factor in DEPTHS_OVER_K if k * factor <= 2000]

    @cached_property
    def folder(self) -> Path:
        return CACHE / "peers" / self.data.key / self.label.replace(" ", "_")

    @cached_property
    def index(self) -> Any:
        self.build_once()
        return self.read(self.folder / "index")

    def build_once(self) -> float:
        """Builds the index unless it is cached, and returns its build's processor seconds."""
        record, folder = self.folder / "build.json", self.folder / "index"
        if not (record.exists() and folder.exists()):
            record.unlink(missing_ok=True)
            with threadpool_limits(BUILD_THREADS):
                start = time.process_time()
                index = self.build()
                seconds = time.process_time() - start
            folder.mkdir(parents=True, exist_ok=True)
            self.write(index, folder)
            record.write_text(json.dumps({"seconds": seconds}))
        return self.build_seconds()

    def build_seconds(self) -> float:
        """The record outlives an index that was discarded."""
        return json.loads((self.folder / "build.json").read_text())["seconds"]

    def unload(self) -> None:
        """All the indexes of a large set would not fit in memory together."""
        vars(self).pop("index", None)

    def discard(self) -> None:
        shutil.rmtree(self.folder / "index", ignore_errors=True)


class Scann(Approximate):
    peer = "ScaNN"

    def __init__(self, data: Dataset, soar: bool, threshold: float, scaled: bool) -> None:
        super().__init__(data)
        self.soar, self.threshold, self.scaled = soar, threshold, scaled
        self.label = f"ScaNN threshold={threshold}" + " scaled" * scaled + " SOAR" * soar

    def build(self) -> Any:
        vectors = self.data.vectors
        if self.scaled:
            vectors = vectors / np.median(np.linalg.norm(vectors, axis=1))
        builder = scann.scann_ops_pybind.builder(vectors, 10, "dot_product")
        builder.set_n_training_threads(BUILD_THREADS)
        builder.tree(self.lists, 1, quantize_centroids=True, soar_lambda=1.5 if self.soar else None)
        return builder.score_ah(2, self.threshold).reorder(100).build()

    def write(self, index: Any, folder: Path) -> None:
        index.serialize(str(folder), relative_path=True)

    def read(self, folder: Path) -> Any:
        return scann.scann_ops_pybind.load_searcher(str(folder))

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        search = self.index.search if single else self.index.search_batched
        return lambda queries: search(queries, k, depth, effort)[0]


class FaissIndex(Approximate):
    def write(self, index: Any, folder: Path) -> None:
        faiss.write_index(index, str(folder / "faiss"))

    def read(self, folder: Path) -> Any:
        return faiss.read_index(str(folder / "faiss"))


class FaissFastScan(FaissIndex):
    peer = "FAISS IVF"

    def __init__(self, data: Dataset, residual: bool) -> None:
        super().__init__(data)
        self.residual = residual
        self.label = "FAISS IVF fast scan" + " of residuals" * residual

    def build(self) -> Any:
        vectors = self.data.vectors
        dim = vectors.shape[1]
        parts = dim if dim % 2 else dim // 2
        recipe = f"IVF{self.lists},PQ{parts}x4fs{'r' * self.residual},RFlat"
        index = faiss.index_factory(dim, recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(vectors)
        index.add(vectors)
        return index

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        faiss.extract_index_ivf(self.index).nprobe = effort
        self.index.k_factor = depth / k
        return faiss_search(self.index, k, single)


class SymphonyQg(Approximate):
    peer = "SymphonyQG"

    def __init__(self, data: Dataset, degree: int) -> None:
        super().__init__(data)
        self.degree, self.label = degree, f"SymphonyQG degree={degree}"

    def build(self) -> Any:
        index = rabitqlib.SymqgIndex(
            self.data.vectors.shape[1],
            max_degree=self.degree,
            ef_construction=400,
            metric="ip",
            seed=0,
        )
        index.add(self.data.vectors, num_threads=BUILD_THREADS)
        return index

    def write(self, index: Any, folder: Path) -> None:
        index.save(str(folder / "graph"))

    def read(self, folder: Path) -> Any:
        return rabitqlib.SymqgIndex.load(str(folder / "graph"))

    def efforts(self, k: int) -> tuple[int, int]:
        return k, 4096

    def depths(self, k: int) -> list[int]:
        return [k]

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        search = partial(self.index.search, k=k, ef_search=max(effort, k), num_threads=1)
        if single:
            return lambda query: search(query[None])[0][0]
        return lambda queries: search(queries)[0]


class Lorann(Approximate):
    peer = label = "LoRANN"

    def build(self) -> Any:
        vectors = self.data.vectors
        # Its manual's advice.
        reduced = None if vectors.shape[1] < 200 else 128 if vectors.shape[1] <= 1000 else 256
        index = lorann.LorannIndex(vectors, self.lists, reduced, 8, 32, distance=lorann.IP)
        index.build(n_threads=BUILD_THREADS)
        return index

    def write(self, index: Any, folder: Path) -> None:
        index.save(str(folder / "lorann"))

    def read(self, folder: Path) -> Any:
        return lorann.LorannIndex.load(str(folder / "lorann"))

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        search = self.index.search
        return lambda queries: search(queries, k, effort, depth, n_threads=1)


class FaissFlat(Variant):
    peer = label = "FAISS flat"

    @cached_property
    def index(self) -> Any:
        index = faiss.IndexFlatIP(self.data.vectors.shape[1])
        index.add(self.data.vectors)
        return index

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        return faiss_search(self.index, k, single)


class BlockedNumpy(Variant):
    peer = label = "NumPy"

    def searcher(self, k: int, effort: int, depth: int, single: bool) -> Search:
        vectors = self.data.vectors
        if single:
            return lambda query: np.argpartition(vectors @ query, -k)[-k:]
        return lambda queries: brute_force([vectors], queries, k).ids


def faiss_search(index: Any, k: int, single: bool) -> Search:
    if single:
        return lambda query: index.search(query[None], k)[1][0]
    return lambda queries: index.search(queries, k)[1]


def approximate_variants(data: Dataset) -> list[Approximate]:
    # ScaNN's anisotropic threshold takes the vectors to be of about unit length.
    return [
        *(SymphonyQg(data, degree) for degree in (32, 64)),
        Lorann(data),
        Scann(data, soar=True, threshold=0.2, scaled=True),
        Scann(data, soar=False, threshold=math.nan, scaled=False),
        FaissFastScan(data, residual=True),
    ]


def exact_variants(data: Dataset) -> list[Variant]:
    return [FaissFlat(data), BlockedNumpy(data)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the peers' indexes ahead of the sweep.")
    datasets.add_sets_option(parser)
    parser.add_argument("--match", default="", help="only the variants whose name contains this")
    options = parser.parse_args()
    print("| set | variant | build, processor seconds |\n|---|---|---|")
    for data in map(datasets.load, options.sets):
        for variant in approximate_variants(data):
            if options.match in variant.label:
                print(f"| {data.name} | {variant.label} | {variant.build_once():.1f} |", flush=True)


if __name__ == "__main__":
    main()
