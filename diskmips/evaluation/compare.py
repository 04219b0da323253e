"""Builds the user's items under every scheme, and measures how many each has to probe."""

from __future__ import annotations

import math
import shutil
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diskmips.arguments import thread_count, whole_number
from diskmips.errors import DiskMipsError, InputError
from diskmips.evaluation.curves import (
    ProbeCurve,
    build_for_probing,
    colour_of,
    probe_curve,
    true_hits,
)
from diskmips.evaluation.report import Report, Section, new_figure, queries_used
from diskmips.evaluation.truth import sample_queries
from diskmips.formats.options import ReadOptions
from diskmips.formats.sources import open_source
from diskmips.items.arrays import Array, norms_of
from diskmips.items.batch import Source
from diskmips.progress import stage
from diskmips.query.summary import segment_info
from diskmips.schemes import SCHEMES, make_scheme
from diskmips.schemes.hashed.variants import SimpleLSH
from diskmips.schemes.scheme import Scheme
from diskmips.storage import disk
from diskmips.types import BucketSizes, SegmentInfo

TARGETS = (0.5, 0.8, 0.9, 0.95)
_HEADLINE_TARGET = 0.9
# A poor scheme probes most of the items for each query, so more items get fewer queries.
_SCORES, _FEWEST_QUERIES, _MOST_QUERIES = 50_000_000, 100, 1000
_BINS, _BINS_A_ROW, _BAR_WIDTH = 50, 5, 30


@dataclass(frozen=True)
class Norms:
    """`counts` is a histogram: equal bins from 0 to the largest norm."""

    smallest: float
    median: float
    largest: float
    counts: list[int]


@dataclass(frozen=True)
class SchemeResult:
    """`probed_for` maps each of `TARGETS`, as text, to the items probed for that recall."""

    name: str
    options: dict[str, Any]
    probed_for: dict[str, int]
    curve: ProbeCurve
    ranges: int
    buckets: BucketSizes


@dataclass(frozen=True)
class SchemeComparison(Report):
    count: int
    dim: int
    k: int
    bits: int
    seed: int
    queries: int
    queries_given: int
    norms: Norms
    schemes: list[SchemeResult]

    @property
    def _title(self) -> str:
        return (
            f"Items probed for recall@{self.k}: {self.count:,} items, {self.bits} bits, "
            + queries_used(self.queries, self.queries_given)
        )

    def tables(self) -> list[Section]:
        return [self._probe_table(), self._balance_table(), self._norm_table()]

    def _probe_table(self) -> Section:
        headline = {
            result.name: result.probed_for[str(_HEADLINE_TARGET)] for result in self.schemes
        }
        rows = [
            [
                result.name,
                *(f"{probed:,}" for probed in result.probed_for.values()),
                f"{headline[SimpleLSH.name] / headline[result.name]:.1f}x",
            ]
            for result in self.schemes
        ]
        gain = f"gain on {SimpleLSH.name} at {_HEADLINE_TARGET}"
        return Section(self._title, ["scheme", *map(str, TARGETS), gain], rows)

    def _balance_table(self) -> Section:
        rows = [
            [
                result.name,
                f"{result.ranges:,}",
                *(f"{result.buckets[key]:,}" for key in ("count", "median", "largest")),
                f"{result.buckets['largest'] / self.count:.1%}",
            ]
            for result in self.schemes
        ]
        headers = ["scheme", "ranges", "buckets", "median size", "largest", "of items"]
        return Section("Bucket balance", headers, rows)

    def _norm_table(self) -> Section:
        norms = self.norms
        counts = np.reshape(norms.counts, (-1, _BINS_A_ROW)).sum(axis=1)
        edges = np.linspace(0, norms.largest, len(counts) + 1)
        bars = ["#" * math.ceil(_BAR_WIDTH * count / counts.max()) for count in counts]
        rows = [
            [f"{low:.3g} to {high:.3g}", f"{count:,}", bar.ljust(_BAR_WIDTH)]
            for low, high, count, bar in zip(edges, edges[1:], counts, bars, strict=False)
        ]
        title = f"Norms: median {norms.median:.3g}, largest {norms.largest:.3g}"
        return Section(title, ["norm", "items", ""], rows)

    def figure(self) -> Any:
        figure = new_figure(11, 5)
        figure.suptitle(self._title)
        panels = figure.subplot_mosaic("cn;cb", width_ratios=(3, 2))
        curves, norms, balance = panels["c"], panels["n"], panels["b"]
        for result in self.schemes:
            result.curve.draw(curves, result.name, color=colour_of(result.name), marker=".")
        curves.set(xlabel="items probed", ylabel=f"recall@{self.k}")
        curves.legend()
        edges = np.linspace(0, self.norms.largest or 1, _BINS + 1)
        norms.stairs(self.norms.counts, edges, fill=True, color="grey")
        norms.set(xlabel="norm", ylabel="items")
        names = [result.name for result in self.schemes]
        largest = [result.buckets["largest"] for result in self.schemes]
        bars = balance.barh(names, largest, color=[colour_of(name) for name in names], log=True)
        balance.bar_label(bars, fmt="{:,.0f}", padding=3)
        balance.set(xlabel="items in the largest bucket", xlim=(0.5, 4 * max(largest)))
        balance.invert_yaxis()
        return figure


def compare(
    source: Any,
    queries: Any,
    *,
    k: int = 10,
    bits: int = 32,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    read_options: ReadOptions | None = None,
) -> SchemeComparison:
    """Measure every scheme, the paper's with codes of `bits` bits, on these items and queries.

    Both take what `build` takes, and are read once. No index is tuned on the queries. A copy of
    the vectors and one index at a time go to the temporary folder, which TMPDIR names.
    """
    k, seed = whole_number("k", k), whole_number("seed", seed, least=0)
    threads = thread_count(threads)
    schemes = [
        make_scheme(name, **({"bits": bits} if "bits" in kind.option_names() else {}))
        for name, kind in SCHEMES.items()
    ]
    items = open_source(source, options=read_options)
    if not items.dim or items.count == 0:
        raise InputError("The source has no rows, so there is nothing to compare.")
    asked = open_source(queries, options=read_options, role="queries", dim=items.dim)
    if asked.dim not in (None, items.dim):
        raise InputError(f"The queries have dimension {asked.dim}, and the items {items.dim}.")
    with tempfile.TemporaryDirectory(prefix="diskmips-compare-") as name:
        folder = Path(name)
        vectors, norms = _copied(items, folder)
        k = min(k, len(vectors))
        most = min(max(_SCORES // len(vectors), _FEWEST_QUERIES), _MOST_QUERIES)
        sample, given = sample_queries(asked, most, k, seed)
        truth, results = None, []
        with stage(progress, "Comparing", len(schemes), "schemes") as advance:
            for scheme in schemes:
                path = folder / scheme.name
                searcher = build_for_probing(path, vectors, scheme, seed, threads)
                truth = truth or true_hits(searcher, sample, k, threads)
                curve = probe_curve(searcher, sample, truth, threads)
                results.append(
                    _result(scheme, segment_info(searcher.snapshot.segments[0], scheme), curve)
                )
                del searcher  # Its maps hold the disk space.
                shutil.rmtree(path)
                advance(1)
    return SchemeComparison(
        len(vectors), items.dim, k, int(bits), seed, len(sample), given, norms, results
    )


def _copied(items: Source, folder: Path) -> tuple[Array, Norms]:
    """The vectors, mapped from a file, since each scheme reads them again."""
    try:
        with (folder / "vectors").open("wb") as vectors, (folder / "norms").open("wb") as lengths:
            for batch in items.batches:
                vectors.write(batch.vectors.data)
                lengths.write(norms_of(batch.vectors).data)
    except OSError as error:
        if isinstance(error, DiskMipsError):
            raise
        raise disk.refusal(error, "write", folder) from error
    norms = np.memmap(folder / "norms", np.float64, "r+")
    smallest, largest = float(norms.min()), float(norms.max())
    counts, _ = np.histogram(norms, _BINS, (0, largest or 1))
    median = float(np.median(norms, overwrite_input=True))
    copy = np.memmap(folder / "vectors", np.float32, "r").reshape(len(norms), -1)
    return copy, Norms(smallest, median, largest, counts.tolist())


def _result(scheme: Scheme, segment: SegmentInfo, curve: ProbeCurve) -> SchemeResult:
    return SchemeResult(
        name=scheme.name,
        options=asdict(scheme),
        probed_for={str(target): round(curve.probed_at(target)) for target in TARGETS},
        curve=curve,
        ranges=len(segment["ranges"]),
        buckets=segment["buckets"],
    )
