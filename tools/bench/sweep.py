"""Finds each peer's fastest settings for each case, for `speed` to time again beside diskmips.

1. Screen: every variant runs a grid of depths and efforts on a quarter of the queries.
2. Fit: for each peer's most promising variants and depths, bisect to the least effort that
   reaches the recall on all the queries, so that no peer pays for recall it wasn't asked for.
3. Play off: time those turn and turn about, and keep the fastest few.

Each step is cached, so a sweep that was stopped goes on where it left off. Afterwards only the
indexes that have a finalist stay on disk. To sweep a set afresh, delete its `sweep.json` under
`.cache/peers/`.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from itertools import groupby, islice, pairwise
from typing import Any

from threadpoolctl import threadpool_limits

from . import CACHE, datasets
from .datasets import Dataset
from .measure import answer, least_effort, least_enough, padded
from .peers import Approximate, approximate_variants
from .report import Report, Row, note
from .truth import recall_of, truth_of

BATCH = 1000
SCREEN_QUERIES = 250
EFFORT_STEP = 1.7
PLAYOFF_ROUNDS = 2
FITTED_A_PEER, FINALISTS_A_PEER = 3, 2
# Timings are noisy, so settings with this share of a peer's best speed stay in the running.
CLOSE_IN_SCREEN, CLOSE_IN_PLAYOFF = 0.7, 0.8
# A peer is given up on once it is this many times slower than the best, and still short of recall.
HOPELESS = 6


@dataclass(frozen=True)
class Case:
    k: int
    recall: float
    single: bool = False

    def __str__(self) -> str:
        mode = "one query a call" if self.single else f"batches of {BATCH:,}"
        return f"recall@{self.k} {self.recall:.2f}, {mode}"


CASES = {
    "k10": Case(10, 0.95),
    "k100": Case(100, 0.95),
    "k10-single": Case(10, 0.95, single=True),
    "k100-single": Case(100, 0.95, single=True),
}


@dataclass(frozen=True)
class Point:
    label: str
    k: int
    single: bool
    depth: int
    effort: int
    recall: float = 0
    speed: float = 0


class Sweep:
    """Every variant of every peer on one data set."""

    def __init__(self, data: Dataset) -> None:
        self.data, self.truth = data, truth_of(data, 100)
        self.variants = {variant.label: variant for variant in approximate_variants(data)}
        self.path = CACHE / "peers" / data.key / "sweep.json"
        saved = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.steps = {step: [Point(*row) for row in rows] for step, rows in saved.items()}

    def complete(self, cases: list[Case], deadline: float = math.inf) -> None:
        """Runs the steps that are not cached, or raises `TimeoutError` at the deadline."""
        steps = {
            f"screen {label}": partial(self._screen, variant)
            for label, variant in self.variants.items()
        }
        steps |= {str(case): partial(self._play_off, case) for case in cases}
        for name, step in steps.items():
            if name not in self.steps:
                if time.monotonic() > deadline:
                    raise TimeoutError
                note(f"Sweeping {self.data.name}: {name}")
                with threadpool_limits(1):
                    self.steps[name] = []
                    # One at a time, as a screen is cut short by its own earlier points.
                    for point in step():
                        self.steps[name].append(point)
                saved = {step: list(map(astuple, points)) for step, points in self.steps.items()}
                self.path.write_text(json.dumps(saved))

    def finalists(self, case: Case) -> list[tuple[Approximate, Point]]:
        """Each peer's fastest few settings that reach the recall, its fastest first."""
        return [
            (self.variants[point.label], point)
            for points in self._by_peer(self.steps[str(case)]).values()
            for point in _fastest(points, FINALISTS_A_PEER, CLOSE_IN_PLAYOFF)
        ]

    def discard_losers(self) -> None:
        if all(str(case) in self.steps for case in CASES.values()):
            kept = {variant for case in CASES.values() for variant, _ in self.finalists(case)}
            for variant in set(self.variants.values()) - kept:
                variant.discard()

    def rows(self, case: Case) -> Iterator[Row]:
        for best, *_ in self._by_peer(self.steps[str(case)]).values():
            row = {"set": self.data.name, "case": str(case), "variant": best.label}
            row |= {"effort": best.effort, "depth": best.depth, "recall": best.recall}
            yield row | {"queries/s": best.speed}

    def _screen(self, variant: Approximate) -> Iterator[Point]:
        """In batches only: what suits a batch is fitted and timed for single queries too."""
        for case in (case for case in CASES.values() if not case.single):
            effort, _ = variant.efforts(case.k)
            for depth in variant.depths(case.k):
                for point in self._climb(Point(variant.label, case.k, False, depth, effort), case):
                    yield point
                    # Recall falls with depth, so the next climb need not start any lower.
                    if point.recall < case.recall:
                        effort = point.effort
        variant.unload()

    def _climb(self, setting: Point, case: Case) -> Iterator[Point]:
        """Raises the effort until the recall is reached, stops rising, or comes too dear."""
        variant = self.variants[setting.label]
        _, most = variant.efforts(case.k)
        best = {peer: points[0].speed for peer, points in self._estimates(case).items()}
        slowest = max(
            CLOSE_IN_SCREEN * best.get(variant.peer, 0), max(best.values(), default=0) / HOPELESS
        )
        recalls = [-1.0, -1.0]
        while True:
            yield (point := self._measure(setting, SCREEN_QUERIES))
            stalled = point.recall < recalls[-2] + 0.001 or point.effort == most
            if point.recall >= case.recall or stalled or point.speed < slowest:
                return
            recalls.append(point.recall)
            setting = replace(setting, effort=min(math.ceil(point.effort * EFFORT_STEP), most))

    def _estimates(self, case: Case) -> dict[str, list[Point]]:
        """Where each screened variant and depth crosses the recall: by peer, fastest first."""
        screened = [
            point
            for label in self.variants
            for point in self.steps.get(f"screen {label}", [])
            if point.k == case.k
        ]
        crossings = []
        for _, climb in groupby(screened, lambda point: (point.label, point.depth)):
            points = list(climb)
            for low, high in pairwise([points[0], *points]):
                if high.recall >= case.recall:
                    share = (case.recall - low.recall) / (high.recall - low.recall or math.inf)
                    effort = round(low.effort * (high.effort / low.effort) ** share)
                    speed = low.speed * (high.speed / low.speed) ** share
                    crossings.append(replace(high, single=case.single, effort=effort, speed=speed))
                    break
        return self._by_peer(crossings)

    def _play_off(self, case: Case) -> Iterator[Point]:
        estimates = self._estimates(case)
        for points in estimates.values():
            # A peer at under half the best's speed won't be the best, however it is fitted.
            far_behind = any(others[0].speed > 2 * points[0].speed for others in estimates.values())
            close = _fastest(points, 1 if far_behind else FITTED_A_PEER, CLOSE_IN_SCREEN)
            fits = [fit for point in close if (fit := self._fit(point, case))]
            # The screen's queries may have been the easier ones: a deeper list has more room.
            deeper = (self._fit(point, case) for point in points if point.depth > close[0].depth)
            yield from self._timed(fits or list(islice(filter(None, deeper), 1)))
            for point in points:
                self.variants[point.label].unload()

    def _timed(self, fitted: list[Point]) -> Iterator[Point]:
        # Two depths can be trimmed to one setting, which then runs once.
        speeds = {replace(point, speed=0): point.speed for point in fitted}
        # The best of several turns, since noise only ever slows a run.
        for point in list(speeds) * PLAYOFF_ROUNDS if len(speeds) > 1 else ():
            speeds[point] = max(speeds[point], self._time(point, BATCH)[1])
        return (replace(point, speed=speed) for point, speed in speeds.items())

    def _fit(self, estimate: Point, case: Case) -> Point | None:
        @cache
        def at(effort: int, depth: int = estimate.depth) -> Point:
            return self._measure(replace(estimate, effort=effort, depth=depth), BATCH)

        _, most = self.variants[estimate.label].efforts(case.k)
        effort = least_effort(
            lambda effort: at(effort).recall >= case.recall,
            most=min(most, 3 * estimate.effort),
            guess=estimate.effort,
        )
        if effort is None or effort > 30:
            return effort and at(effort)
        # One more leaf is a big step here, so a shallower list gives back what it overshot.
        shallow = max(case.k - 1, estimate.depth // 2)
        depth = least_enough(
            lambda depth: at(effort, depth).recall >= case.recall, shallow, estimate.depth
        )
        return at(effort, depth)

    def _time(self, point: Point, count: int) -> tuple[Any, float]:
        """Answers, and queries a second of CPU time, which other work disturbs less."""
        variant, queries = self.variants[point.label], self.data.queries[:count]
        search = variant.searcher(point.k, point.effort, point.depth, point.single)
        start = time.process_time()
        answers = answer(search, queries, point.single)
        return answers, len(queries) / (time.process_time() - start)

    def _measure(self, setting: Point, count: int) -> Point:
        answers, speed = self._time(setting, count)
        ids, queries = padded(answers, setting.k), self.data.queries[:count]
        recall = recall_of(ids, self.data.vectors, queries, self.truth[:count])
        return replace(setting, recall=recall, speed=speed)

    def _by_peer(self, points: list[Point]) -> dict[str, list[Point]]:
        peers: dict[str, list[Point]] = {}
        for point in sorted(points, key=lambda point: -point.speed):
            peers.setdefault(self.variants[point.label].peer, []).append(point)
        return peers


def _fastest(points: list[Point], most: int, share_of_best: float) -> list[Point]:
    return [point for point in points[:most] if point.speed >= share_of_best * points[0].speed]


def add_cases_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        help="; ".join(f"{name}: {case}" for name, case in CASES.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_sets_option(parser)
    add_cases_option(parser)
    parser.add_argument("--stop-after", type=float, default=math.inf, metavar="SECONDS")
    options = parser.parse_args()
    cases = [CASES[name] for name in options.cases]
    deadline = time.monotonic() + options.stop_after
    report, rows = Report("sweep"), []
    for data in map(datasets.load, options.sets):
        sweep = Sweep(data)
        try:
            sweep.complete(cases, deadline)
        except TimeoutError:
            raise SystemExit("Out of time: run the same command again to go on.") from None
        sweep.discard_losers()
        rows += [row for case in cases for row in sweep.rows(case)]
    report.table("Each peer's fastest setting in the sweep, one thread", rows)


if __name__ == "__main__":
    main()
