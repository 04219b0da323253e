"""Times diskmips beside each peer's best settings, at equal measured recall, in one run.

The peers' settings come from `sweep`, which runs first where it has not run yet. diskmips is
built with its defaults, and only its `recall=` is fitted, on the same queries as the peers'.
"""

import argparse
import os
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import diskmips

from . import datasets, plot
from .datasets import Dataset
from .measure import answer, knob_for, padded, scratch_index, seconds_of, sketch_bytes, take_turns
from .peers import BUILD_THREADS, Search, Variant, exact_variants
from .report import Report, Row, note
from .sweep import BATCH, CASES, Case, Sweep, add_cases_option
from .truth import recall_of, truth_of

OURS, DEFAULT, AVX2, TWO_THREADS = "diskmips", "default", "AVX2 forced", "two threads"
HEADLINE = CASES["0.95"]
# A full scan a query is slow, and takes the same time for every query.
SINGLE_EXACT_QUERIES = 20


@dataclass(eq=False)
class Entry:
    """One contender with one setting. It keeps its last answers, so the timed run is scored."""

    name: str
    setting: str
    case: Case
    queries: np.ndarray
    searcher: Callable[[], Search]
    is_peer: bool = False
    probed: float = 0
    answers: Any = None
    speed: float = 0
    recall: float = 0

    def run(self) -> None:
        self.answers = answer(self.searcher(), self.queries, self.case.single)


class Race:
    """Every contender in every case on one data set."""

    def __init__(self, data: Dataset, cases: list[Case], with_peers: bool) -> None:
        self.data = data
        self.queries, self.truth = data.queries[:BATCH], truth_of(data)[:BATCH]
        self.entries: dict[Case, list[Entry]] = {case: [] for case in cases}
        self.build: Row = {"set": data.name}
        self.sweep = Sweep(data) if with_peers else None

    def run(self, rounds: int, rebuild_scann: bool) -> None:
        if self.sweep:
            self.sweep.complete(list(self.entries))
            self._enter_peers(self.sweep)
        with scratch_index() as path:
            self._build(path)
            with (
                diskmips.open(path) as index,
                _open_with_kernel(path, "avx2" if _has_avx2() else "") as avx2_index,
                threadpool_limits(1),
            ):
                for case, entries in self.entries.items():
                    entries += self._our_entries(index, avx2_index, case)
                self._time(rounds)
        scann = self.best(HEADLINE, "ScaNN")
        if rebuild_scann and self.sweep and scann:
            variant = next(
                v for v, _ in self.sweep.finalists(HEADLINE) if v.label in scann.setting.split(", ")
            )
            seconds = seconds_of(variant.build)
            self.build |= {"ScaNN build, s": seconds, "ScaNN variant": variant.label}
            self.build["ScaNN / diskmips"] = seconds / self.build["build, s"]

    def best(self, case: Case, name: str | None = None) -> Entry | None:
        """The fastest entry of that name, or of any peer."""
        entries = [e for e in self.entries.get(case, []) if (e.name == name if name else e.is_peer)]
        return max(entries, key=lambda entry: entry.speed, default=None)

    def _build(self, path: Path) -> None:
        note(f"Building {self.data.name}")
        vectors = self.data.vectors
        self.build["build, s"] = seconds_of(
            lambda: diskmips.build(path, vectors, threads=BUILD_THREADS).close()
        )
        size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        self.build |= {"index, MB": size / 1e6, "index / raw": size / vectors.nbytes}

    def _enter_peers(self, sweep: Sweep) -> None:
        exact_peers = exact_variants(self.data)
        # An exact peer does the same work at every recall, so those cases share its entry.
        exact: dict[tuple[int, bool], list[Entry]] = {}
        for case, entries in self.entries.items():
            for variant, point in sweep.finalists(case):
                setting = f"{variant.label}, effort {point.effort}, depth {point.depth}"
                entries.append(self._peer(variant, case, setting, point.effort, point.depth))
            fresh = [self._peer(variant, case, "exact", 0, 0) for variant in exact_peers]
            entries += exact.setdefault((case.k, case.single), fresh)

    def _peer(self, variant: Variant, case: Case, setting: str, effort: int, depth: int) -> Entry:
        searcher = partial(variant.searcher, case.k, effort, depth, case.single)
        searcher()  # Loads the index, which is no part of a query's time.
        count = SINGLE_EXACT_QUERIES if variant.is_exact and case.single else BATCH
        return Entry(variant.peer, setting, case, self.queries[:count], searcher, is_peer=True)

    def _our_entries(self, index: Any, avx2_index: Any, case: Case) -> list[Entry]:
        def enter(name: str, index: Any, knob: float | None, threads: int = 1) -> Entry:
            def search(queries: np.ndarray) -> np.ndarray:
                return index.search(queries, case.k, recall=knob, threads=threads).ids

            setting = f"{index.info()['kernel']}, recall={knob and round(knob, 4)}"
            probed = index.search(self.queries, case.k, recall=knob).probed.mean()
            return Entry(name, setting, case, self.queries, lambda: search, probed=float(probed))

        def fit(index: Any) -> float:
            def recall_at(knob: float) -> float:
                search = partial(index.search, k=case.k, recall=knob)
                return self._recall(
                    answer(lambda q: search(q).ids, self.queries, case.single), case
                )

            return knob_for(case.recall, recall_at)

        knob = fit(index)
        entries = [enter(OURS, index, knob)]
        if case == HEADLINE:
            entries += [enter(DEFAULT, index, None), enter(TWO_THREADS, index, knob, threads=2)]
            if avx2_index.info()["kernel"] == "avx2":
                entries.append(enter(AVX2, avx2_index, fit(avx2_index)))
        return entries

    def _time(self, rounds: int) -> None:
        note(f"Timing {self.data.name}")
        jobs = {entry: entry.run for entries in self.entries.values() for entry in entries}
        for entry, seconds in take_turns(jobs, rounds).items():
            entry.speed = len(entry.queries) / seconds
            entry.recall = self._recall(entry.answers, entry.case)
            # The searcher holds an index, and all five sets' would not fit in a small machine.
            del entry.searcher, entry.answers

    def _recall(self, answers: Any, case: Case) -> float:
        count = len(answers)
        ids = padded(answers, case.k)
        return recall_of(ids, self.data.vectors, self.queries[:count], self.truth[:count])


def _has_avx2() -> bool:
    cpuinfo = Path("/proc/cpuinfo")
    return cpuinfo.exists() and "avx2" in cpuinfo.read_text().split()


def _open_with_kernel(path: Path, kernel: str) -> Any:
    with mock.patch.dict(os.environ, DISKMIPS_KERNEL=kernel):
        return diskmips.open(path)


def memory_bandwidth() -> float:
    """Bytes a second that one thread reads from an array far larger than any cache."""
    array = np.ones(2**28, np.int32)
    return array.nbytes / min(seconds_of(array.max) for _ in range(5))


def with_geometric_mean(rows: list[Row]) -> list[Row]:
    """Adds a row with the mean of each ratio, a column named "a / b", that every set has."""
    ratios = [name for name in rows[0] if " / " in name and all(row.get(name) for row in rows)]
    if len(rows) == 1 or not ratios:
        return rows
    means = {name: statistics.geometric_mean(row[name] for row in rows) for name in ratios}
    return [*rows, {"set": "geometric mean", **means}]


def case_row(race: Race, case: Case, peers: list[str]) -> Row:
    ours = race.best(case, OURS)
    row = {"set": race.data.name, OURS: ours.speed, "its recall": ours.recall}
    best = {peer: race.best(case, peer) for peer in peers}
    row |= {peer: entry and entry.speed for peer, entry in best.items()}
    if peers:
        row["diskmips / ScaNN"] = best["ScaNN"] and ours.speed / best["ScaNN"].speed
        row["diskmips / best peer"] = ours.speed / race.best(case).speed
    return row


def options_row(race: Race) -> Row:
    ours, default, two, avx2 = (
        race.best(HEADLINE, name) for name in (OURS, DEFAULT, TWO_THREADS, AVX2)
    )
    row = {"set": race.data.name, "default recall": default.recall, DEFAULT: default.speed}
    row |= {TWO_THREADS: two.speed, "two threads / one": two.speed / ours.speed}
    row[AVX2] = avx2 and avx2.speed
    if peer := race.best(HEADLINE):
        row["AVX2 / best peer"] = avx2 and avx2.speed / peer.speed
    return row


def scan_row(race: Race, bandwidth: float) -> Row:
    row: Row = {"set": race.data.name}
    for label, case in ("batch", HEADLINE), ("single", CASES["single"]):
        if ours := race.best(case, OURS):
            row["items probed"] = ours.probed
            scanned = ours.probed * sketch_bytes(race.data.vectors.shape[1])
            row[f"{label}, GB/s"] = scanned * ours.speed / 1e9
    return row | {"memory read, GB/s": bandwidth / 1e9}


def entry_rows(race: Race) -> list[Row]:
    return [
        {"set": race.data.name, "case": str(case), "name": entry.name, "setting": entry.setting}
        | {"recall": entry.recall, "queries/s": entry.speed, "probed": entry.probed or None}
        for case, entries in race.entries.items()
        for entry in entries
    ]


def publish(report: Report, races: list[Race], cases: list[Case]) -> None:
    entries = [entry for race in races for each in race.entries.values() for entry in each]
    peers = sorted({entry.name for entry in entries if entry.is_peer}, key=plot.ORDER.index)
    for case in cases:
        rows = [case_row(race, case, peers) for race in races]
        report.table(f"Queries a second at {case}, one thread", with_geometric_mean(rows))
    if HEADLINE in cases:
        rows = [options_row(race) for race in races]
        report.table(
            f"diskmips's options, queries a second at {HEADLINE}", with_geometric_mean(rows)
        )
        bandwidth = memory_bandwidth()
        rows = [scan_row(race, bandwidth) for race in races]
        report.table("Sketch bytes scanned over the whole call's time, one thread", rows)
    rows = [race.build for race in races]
    report.table(f"Build on {BUILD_THREADS} threads, and size", with_geometric_mean(rows))
    report.table("Every entry", [row for race in races for row in entry_rows(race)], show=False)

    on_curve = [case for case in cases if (case.k, case.single) == (HEADLINE.k, False)]
    if len(on_curve) > 1:
        panels = {
            race.data.name: {
                name: [(e.recall, e.speed) for case in on_curve if (e := race.best(case, name))]
                for name in [OURS, *peers]
            }
            for race in races
        }
        picture = report.path.with_suffix(".png")
        plot.recall_against_speed(panels, picture)
        note(f"The plot is {picture}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser)
    add_cases_option(parser)
    parser.add_argument("--no-peers", action="store_true", help="time diskmips alone")
    parser.add_argument("--no-rebuild", action="store_true", help="don't time ScaNN's build")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    cases = [CASES[name] for name in options.cases]
    report, races = Report("speed"), []
    for data in map(datasets.load, options.sets):
        races.append(Race(data, cases, with_peers=not options.no_peers))
        races[-1].run(options.rounds, rebuild_scann=not options.no_rebuild)
        races[-1].sweep = None
    publish(report, races, cases)


if __name__ == "__main__":
    main()
