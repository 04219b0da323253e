"""Times diskmips beside each peer's best settings, at equal measured recall, in one run.

The peers' settings come from `sweep`, which runs first where it has not run yet. diskmips is
built with its defaults, and only its `recall=` is fitted, on the same queries as the peers'.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import diskmips

from . import datasets, plot
from .datasets import Dataset
from .measure import answer, cheapest_knob, padded, scratch_index, take_turns
from .peers import BUILD_THREADS, Approximate, Search
from .report import Report, Row, note
from .sweep import BATCH, CASES, Case, Sweep, add_cases_option
from .truth import recall_of, truth_of

OURS, DEFAULT, TWO_THREADS = "diskmips", "default", "two threads"
HEADLINE = CASES["k10"]


@dataclass(eq=False)
class Entry:
    """One contender with one setting. It keeps its last answers, so the timed run is scored."""

    name: str
    setting: str
    case: Case
    queries: np.ndarray
    searcher: Callable[[], Search]
    variant: Approximate | None = None
    answers: Any = None
    speed: float = 0
    recall: float = 0

    @property
    def is_peer(self) -> bool:
        return self.variant is not None

    def run(self) -> None:
        self.answers = answer(self.searcher(), self.queries, self.case.single)


class Race:
    """Every contender in every case on one data set."""

    def __init__(self, data: Dataset, cases: list[Case], with_peers: bool) -> None:
        self.data = data
        self.queries, self.truth = data.queries[:BATCH], truth_of(data, 100)[:BATCH]
        self.entries: dict[Case, list[Entry]] = {case: [] for case in cases}
        self.build: Row = {"set": data.name}
        self.sweep = Sweep(data) if with_peers else None

    def run(self, rounds: int) -> None:
        if self.sweep:
            self.sweep.complete(list(self.entries))
            self._enter_peers(self.sweep)
        with scratch_index() as path:
            self._build(path)
            with diskmips.open(path) as index, threadpool_limits(1):
                for case, entries in self.entries.items():
                    entries += self._our_entries(index, case)
                self._time(rounds)
        for variant in self.sweep.variants.values() if self.sweep else ():
            column = f"{variant.peer}, s"
            self.build[column] = min(self.build.get(column, math.inf), variant.build_seconds())

    def best(self, case: Case, name: str | None = None) -> Entry | None:
        """The fastest entry of that name, or of any peer."""
        entries = [e for e in self.entries.get(case, []) if (e.name == name if name else e.is_peer)]
        return max(entries, key=lambda entry: entry.speed, default=None)

    def _build(self, path: Path) -> None:
        note(f"Building {self.data.name}")
        vectors = self.data.vectors
        start = time.process_time()
        diskmips.build(path, vectors, threads=BUILD_THREADS).close()
        self.build["diskmips, s"] = time.process_time() - start
        size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        self.build |= {"index, MB": size / 1e6, "index / raw": size / vectors.nbytes}

    def _enter_peers(self, sweep: Sweep) -> None:
        for case, entries in self.entries.items():
            for variant, point in sweep.finalists(case):
                setting = f"{variant.label}, effort {point.effort}, depth {point.depth}"
                searcher = partial(variant.searcher, case.k, point.effort, point.depth, case.single)
                entries.append(Entry(variant.peer, setting, case, self.queries, searcher, variant))

    def _our_entries(self, index: Any, case: Case) -> list[Entry]:
        def enter(name: str, index: Any, knob: float | None, threads: int = 1) -> Entry:
            def search(queries: np.ndarray) -> np.ndarray:
                return index.search(queries, case.k, recall=knob, threads=threads).ids

            setting = f"{index.info()['kernel']}, recall={knob and round(knob, 4)}"
            return Entry(name, setting, case, self.queries, lambda: search)

        def measure(knob: float) -> tuple[float, float]:
            found = answer(partial(index.search, k=case.k, recall=knob), self.queries, case.single)
            ids = [hits.ids for hits in found]
            return self._recall(ids, case), sum(int(hits.probed) for hits in found)

        knob = cheapest_knob(case.recall, measure)
        entries = [enter(OURS, index, knob)]
        if case.k == HEADLINE.k:
            entries += [enter(DEFAULT, index, None), enter(TWO_THREADS, index, knob, threads=2)]
        return entries

    def _time(self, rounds: int) -> None:
        """The peers' indexes are loaded one by one, and each takes turns with diskmips. Its speed
        is then scaled by how far diskmips's, in those turns, lay from that of the whole run."""
        note(f"Timing {self.data.name}")
        entries = [entry for own in self.entries.values() for entry in own]
        ours = {entry.case: entry for entry in entries if entry.name == OURS}
        groups: dict[Approximate | None, list[Entry]] = {}
        for entry in entries:
            groups.setdefault(entry.variant, []).append(entry)
        timings = []
        for variant, group in groups.items():
            for entry in group:
                entry.searcher()  # Loads the index, which is no part of a query's time.
            beside = [ours[entry.case] for entry in group]
            timings.append(take_turns({entry: entry.run for entry in group + beside}, rounds))
            if variant:
                variant.unload()
        usual = {
            case: statistics.median(seconds[entry] for seconds in timings if entry in seconds)
            for case, entry in ours.items()
        }
        for group, seconds in zip(groups.values(), timings, strict=True):
            for entry in group:
                pace = usual[entry.case] / seconds[ours[entry.case]]
                entry.speed = len(entry.queries) / (seconds[entry] * pace)
                entry.recall = self._recall(entry.answers, entry.case)
                del entry.searcher, entry.answers

    def _recall(self, answers: Any, case: Case) -> float:
        count = len(answers)
        ids = padded(answers, case.k)
        return recall_of(ids, self.data.vectors, self.queries[:count], self.truth[:count])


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
        row["diskmips / best peer"] = ours.speed / race.best(case).speed
    return row


def lead_row(race: Race, cases: list[Case]) -> Row:
    row: Row = {"set": race.data.name}
    for case in cases:
        peer = race.best(case)
        row[f"{case} / best peer"] = race.best(case, OURS).speed / peer.speed
        row[f"{case}: best peer"] = peer.name
    return row


def options_row(race: Race, case: Case) -> Row:
    ours, default, two = (race.best(case, name) for name in (OURS, DEFAULT, TWO_THREADS))
    row = {"set": race.data.name, "default recall": default.recall, DEFAULT: default.speed}
    return row | {"two threads / one": two.speed / ours.speed}


def entry_rows(race: Race) -> list[Row]:
    return [
        {"set": race.data.name, "case": str(case), "name": entry.name, "setting": entry.setting}
        | {"recall": entry.recall, "queries/s": entry.speed}
        for case, entries in race.entries.items()
        for entry in entries
    ]


def publish(report: Report, races: list[Race], cases: list[Case]) -> None:
    entries = [entry for race in races for each in race.entries.values() for entry in each]
    peers = sorted({entry.name for entry in entries if entry.is_peer}, key=plot.ORDER.index)
    for case in cases:
        rows = [case_row(race, case, peers) for race in races]
        report.table(f"Queries a second at {case}, one thread", with_geometric_mean(rows))
    for case in (case for case in cases if case.k == HEADLINE.k):
        rows = [options_row(race, case) for race in races]
        report.table(f"diskmips's default and threads at {case}", with_geometric_mean(rows))
    rows = [race.build for race in races]
    report.table(
        f"Processor seconds to build on {BUILD_THREADS} threads, and size",
        with_geometric_mean(rows),
    )
    report.table("Every entry", [row for race in races for row in entry_rows(race)], show=False)

    if peers:
        rows = [lead_row(race, cases) for race in races]
        report.table("Speed over each set's best peer", with_geometric_mean(rows))
        panels = {
            str(case): {
                name: {r.data.name: entry.speed for r in races if (entry := r.best(case, name))}
                for name in [OURS, *peers]
            }
            for case in cases
        }
        picture = report.path.with_suffix(".png")
        plot.speeds_by_set(panels, [race.data.name for race in races], picture)
        note(f"The plot is {picture}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser)
    add_cases_option(parser)
    parser.add_argument("--no-peers", action="store_true", help="time diskmips alone")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    cases = [CASES[name] for name in options.cases]
    report, races = Report("speed"), []
    for data in map(datasets.load, options.sets):
        races.append(Race(data, cases, with_peers=not options.no_peers))
        races[-1].run(options.rounds)
        races[-1].sweep = None
    publish(report, races, cases)


if __name__ == "__main__":
    main()
