"""diskmips and the peers that search from disk, on a blend, built into `.cache/scale/`.

Each library is imported where it is used, so that a measured process holds only its own.
"""

import json
import math
import mmap
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import CACHE
from .blend import Blend
from .isolation import disk_bytes, in_fresh_process
from .measure import knob_for, padded, seconds_of
from .report import Row, note

K = 10
QUERY_COUNT = 200
MIB = 2**20
# Peak disk over the finished index, times the index over the raw vectors.
DISK_NEEDED = 1.3 * 1.3
TRAINING_ROWS_A_LIST = 64
REFINE_FACTOR = 3
FIRST_SHARE_OF_LISTS, MOST_TRIALS, SHORTFALL_ALLOWED = 0.27, 6, 0.01


class Store(ABC):
    """One library's index of a blend. It pickles as its size, to be opened in another process."""

    label: str
    module: str
    primer_effort: float

    def __init__(self, size: str) -> None:
        self.size = size
        self.folder = CACHE / "scale" / Blend(size).name / self.module

    @abstractmethod
    def ready(self) -> None:
        """Builds the index if it is not there."""

    @abstractmethod
    def open(self) -> Callable[[np.ndarray, Any], np.ndarray]:
        """A function from one query and an effort to the ids of its hits."""

    @abstractmethod
    def effort_for(self, target: float) -> Any:
        """The least effort whose measured recall is `target`, or None if there is none."""

    def recall_meter(self) -> Callable[[Any], float]:
        """A function from an effort to its recall on the blend's queries."""
        blend, search = Blend(self.size), self.open()
        queries, truth = blend.queries(QUERY_COUNT), blend.truth(QUERY_COUNT)
        return lambda effort: blend.recall(padded([search(q, effort) for q in queries], K), truth)

    def recall_at(self, effort: Any) -> float:
        return self.recall_meter()(effort)

    def make_room(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        needed, free = DISK_NEEDED * Blend(self.size).raw_bytes, shutil.disk_usage(self.folder).free
        if needed > free:
            fits = int(Blend(self.size).count * free / needed / 1e6)
            raise SystemExit(
                f"blend-{self.size} needs {needed / 1e9:.1f} GB and {free / 1e9:.1f} GB are free. "
                f"The largest size that fits is {fits}M."
            )
        note(f"Building {self.label} on blend-{self.size}")


class Diskmips(Store):
    """An effort is a `recall=`, None for the default, or 0 for the smallest probe."""

    label = module = "diskmips"
    primer_effort = 0

    def __init__(self, size: str, memory: str = "1GiB", string_ids: bool = False) -> None:
        super().__init__(size)
        self.memory, self.string_ids = memory, string_ids
        if string_ids:
            self.folder = self.folder.with_name("diskmips-strings")
        self.path = self.folder / "index.dmips"

    def build(self) -> Row:
        """Builds afresh from a stream that can be read once, and measures the build."""
        self.make_room()
        blend = Blend(self.size)
        outcome = in_fresh_process(self._stream, folder=self.folder)
        size = disk_bytes(self.folder)
        return {
            "set": f"{blend.name} (synthetic)",
            "ids": "strings" if self.string_ids else "integers",
            "memory=": self.memory,
            "build, s": outcome.value,
            "peak anonymous, MiB": outcome.peak_anonymous_bytes / MIB,
            "index, GB": size / 1e9,
            "index / raw": size / blend.raw_bytes,
            "peak disk / index": outcome.peak_disk_bytes / size,
        }

    def ready(self) -> None:
        if not (self.path / "manifest.msgpack").exists():
            self.build()

    def open(self) -> Callable[[np.ndarray, Any], np.ndarray]:
        import diskmips

        index = diskmips.open(self.path)

        def search(query: np.ndarray, effort: float | None) -> np.ndarray:
            return index.search(
                query, K, **({"probe": K} if effort == 0 else {"recall": effort})
            ).ids

        return search

    def effort_for(self, target: float) -> float:
        return knob_for(target, self.recall_meter())

    def _stream(self) -> float:
        import diskmips

        batches = _with_string_ids(Blend(self.size)) if self.string_ids else iter(Blend(self.size))
        return seconds_of(lambda: diskmips.build(self.path, batches, memory=self.memory).close())


class Peer(Store):
    """An effort is a number of lists to probe. The build and the efforts found are cached."""

    primer_effort = 1
    lists_per_root = 2

    def __init__(self, size: str) -> None:
        super().__init__(size)
        self.record = self.folder / "record.json"
        self.lists = round(self.lists_per_root * math.sqrt(Blend(size).count))

    @abstractmethod
    def build(self, blend: Blend) -> None: ...

    def ready(self) -> None:
        if not self.record.exists():
            self.make_room()
            start = time.perf_counter()
            self.build(Blend(self.size))
            self.record.write_text(json.dumps({"build, s": time.perf_counter() - start}))

    def recall_at(self, effort: int) -> float:
        record, name = json.loads(self.record.read_text()), f"recall at {effort}"
        if name not in record:
            record[name] = super().recall_at(effort)
            self.record.write_text(json.dumps(record))
        return record[name]

    def effort_for(self, target: float) -> int | None:
        """A trial takes minutes, so this stops once it is close, erring in the peer's favour."""
        effort = max(1, round(self.lists * FIRST_SHARE_OF_LISTS))
        for _ in range(MOST_TRIALS):
            recall = self.recall_at(effort)
            if target - SHORTFALL_ALLOWED <= recall <= target + 0.001:
                return effort
            # Misses fall about in proportion to the lists probed.
            step = max(0.3, (1 - recall) / (1 - target + SHORTFALL_ALLOWED / 2)) ** 0.75
            effort = min(max(1, round(effort * step)), self.lists)
        return effort if self.recall_at(effort) >= target - SHORTFALL_ALLOWED else None


class FaissMapped(Peer):
    """8-bit lists: a cold query reads a quarter of the bytes that flat lists would take.

    Their rounding alone keeps recall under 0.95, so the best few are scored again from a raw file.
    """

    label, module = "FAISS IVF,SQ8, refined (IO_FLAG_MMAP)", "faiss"
    flag = "IO_FLAG_MMAP"

    def build(self, blend: Blend) -> None:
        import faiss

        index = faiss.index_factory(blend.dim, f"IVF{self.lists},SQ8", faiss.METRIC_INNER_PRODUCT)
        index.train(blend.rows(np.arange(min(blend.count, TRAINING_ROWS_A_LIST * self.lists))))
        with (self.folder / "vectors.f32").open("wb") as raw:
            for batch in blend:
                index.add(batch)
                raw.write(batch)
        faiss.write_index(index, str(self.folder / "index.faiss"))

    def open(self) -> Callable[[np.ndarray, Any], np.ndarray]:
        import faiss

        flags = getattr(faiss, self.flag) | faiss.IO_FLAG_READ_ONLY
        index = faiss.read_index(str(self.folder / "index.faiss"), flags)
        raw = np.memmap(self.folder / "vectors.f32", np.float32, "r")
        raw.base.madvise(mmap.MADV_RANDOM)
        vectors = raw.reshape(-1, index.d)

        def search(query: np.ndarray, effort: int) -> np.ndarray:
            index.nprobe = effort
            ids = index.search(query[None], REFINE_FACTOR * K)[1][0]
            ids = ids[ids >= 0]
            return ids[np.argsort(-(vectors[ids] @ query))[:K]]

        return search


class FaissMappedInPlace(FaissMapped):
    """The same file through FAISS's other way to map, which starts no prefetching threads."""

    label = "FAISS IVF,SQ8, refined (IO_FLAG_MMAP_IFC)"
    flag = "IO_FLAG_MMAP_IFC"


class Lance(Peer):
    label, module = "LanceDB IvfSq, refined", "lancedb"
    # LanceDB's default number of partitions, since it pays more for each than FAISS does.
    lists_per_root = 1

    def build(self, blend: Blend) -> None:
        import lancedb
        import pyarrow as pa
        from lancedb.index import IvfSq

        schema = pa.schema({"id": pa.int64(), "vector": pa.list_(pa.float32(), blend.dim)})
        batches = (
            pa.record_batch(
                [ids, pa.FixedSizeListArray.from_arrays(rows.ravel(), blend.dim)], schema
            )
            for ids, rows in _numbered(blend)
        )
        table = lancedb.connect(self.folder).create_table("items", batches, schema=schema)
        config = IvfSq("dot", self.lists, max_iterations=15, sample_rate=TRAINING_ROWS_A_LIST)
        table.create_index("vector", config=config)

    def open(self) -> Callable[[np.ndarray, Any], np.ndarray]:
        import lancedb

        table = lancedb.connect(self.folder).open_table("items")

        def search(query: np.ndarray, effort: int) -> np.ndarray:
            request = table.search(query).distance_type("dot").nprobes(effort).limit(K)
            request = request.refine_factor(REFINE_FACTOR).select(["id", "_distance"])
            return request.to_arrow()["id"].to_numpy()

        return search


def _numbered(blend: Blend) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    first = 0
    for rows in blend:
        yield np.arange(first, first + len(rows)), rows
        first += len(rows)


def _with_string_ids(blend: Blend) -> Iterator[tuple[list[str], np.ndarray]]:
    """Distinct ids in no order, as real ones come: an odd multiplier permutes the numbers."""
    for ids, rows in _numbered(blend):
        yield [f"item-{n * 0x9E3779B97F4B % 2**48:012x}" for n in ids.tolist()], rows
