"""What the benchmarks share: timing turn and turn about, and finding a setting for a recall."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from . import CACHE

Key = TypeVar("Key", bound=Hashable)

SHORTEST_TURN_SECONDS = 0.08
SECONDS_A_JOB = 2.0
QUIET_CPU_SHARE = 0.9
LOWEST_KNOB, HIGHEST_KNOB = 0.05, 0.9999


def seconds_of(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def take_turns(jobs: Mapping[Key, Callable[[], object]], rounds: int = 5) -> dict[Key, float]:
    """Each job's median seconds over rounds in which all take a turn, so that noise hits all.

    A short job repeats within its turn, since its first run finds the CPU's caches full of the
    last job's data. A slow job drops out once it has had its share of time.
    """
    turns: dict[Key, list[float]] = {key: [] for key in jobs}
    wall, cpu = time.perf_counter(), time.process_time()
    for _ in range(rounds):
        for key, job in jobs.items():
            if sum(turns[key]) < SECONDS_A_JOB:
                runs = [seconds_of(job)]
                while sum(runs) < SHORTEST_TURN_SECONDS:
                    runs.append(seconds_of(job))
                turns[key].append(statistics.median(runs))
    share = (time.process_time() - cpu) / (time.perf_counter() - wall)
    if share < QUIET_CPU_SHARE:
        print(f"\n**Timed on a busy machine, with {share:.0%} of a core: don't quote this run.**")
    return {key: statistics.median(seconds) for key, seconds in turns.items()}


def answer(search: Callable, queries: np.ndarray, single: bool) -> np.ndarray | list[np.ndarray]:
    """The ids for each query, from one call or from a call a query."""
    return [search(query) for query in queries] if single else search(queries)


def padded(answers: np.ndarray | list[np.ndarray], k: int) -> np.ndarray:
    """Ids as an (m, k) array, with -1 where a query got fewer than k."""
    ids = np.full((len(answers), k), -1, np.int64)
    for row, found in zip(ids, answers, strict=True):
        row[: len(found)] = found
    return ids


def least_enough(is_enough: Callable[[int], bool], low: int, high: int) -> int:
    """The least setting above `low` that is enough, to within 2%, given that `high` is."""
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def least_effort(is_enough: Callable[[int], bool], most: int, guess: int) -> int | None:
    """The least setting up to `most` that is enough, found by growing steps away from `guess`."""
    low = high = min(guess, most)
    step = 0.08
    if is_enough(high):
        while (low := int(high / (1 + step))) and is_enough(low):
            high, step = low, min(3 * step, 1)
    else:
        while low < most and not is_enough(high := min(math.ceil(low * (1 + step)), most)):
            low, step = high, min(3 * step, 1)
    return least_enough(is_enough, low, high) if low < most else None


def knob_for(target: float, recall_at: Callable[[float], float]) -> float:
    """The lowest `recall=` of diskmips whose measured recall is `target`, or else the highest."""
    low, high = -math.log1p(-LOWEST_KNOB), -math.log1p(-HIGHEST_KNOB)
    middle = -math.log1p(-target)
    while high - low > 0.02:
        low, high = (low, middle) if recall_at(-math.expm1(-middle)) >= target else (middle, high)
        middle = min((low + high) / 2, low + 1)
    return -math.expm1(-high)


def cheapest_knob(target: float, measure: Callable[[float], tuple[float, float]]) -> float:
    """The `recall=` that reaches `target` with the least probe. `measure` gives both figures.

    A batch judges itself from a sample, so its probe does not rise evenly with the knob. A few
    values around the crossing are tried, as a peer's settings are.
    """
    measure = cache(measure)
    crossing = knob_for(target, lambda knob: measure(knob)[0])
    near = [1 - (1 - crossing) * share for share in (0.88, 0.92, 0.96, 1.04, 1.08)]
    enough = [knob for knob in near if knob > 0 and measure(knob)[0] >= target]
    return min([crossing, *enough], key=lambda knob: measure(knob)[1])


@contextmanager
def scratch_index() -> Iterator[Path]:
    """A path for a throwaway index, on the cache's disk since /tmp may be held in memory."""
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=CACHE) as folder:
        yield Path(folder) / "bench.dmips"
