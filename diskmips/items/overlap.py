"""Reading and writing on a second thread, while the search, which frees the GIL, has the first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import Queue
from typing import Any, TypeVar

T = TypeVar("T")
_END, _FAILED = object(), object()


class _Abandoned(Exception):
    """Unwinds a writer whose rows will not come, so that it leaves no half of a file."""


def read_ahead(values: Iterator[T]) -> Iterator[T]:
    """The same values, each made while the one before it is in use."""
    value: Any = next(values, _END)
    with ThreadPoolExecutor(1) as pool:
        while value is not _END:
            following = pool.submit(next, values, _END)
            yield value
            value = following.result()


def write_behind(write: Callable[[Iterator[T]], None], values: Iterable[T]) -> None:
    """`write(values)`, with the values made on this thread, which Ctrl-C reaches."""
    waiting: Queue[Any] = Queue(1)
    has_ended = False

    def received() -> Iterator[T]:
        nonlocal has_ended
        while not has_ended:
            value = waiting.get()
            has_ended = value is _END or value is _FAILED
            if value is _FAILED:
                raise _Abandoned
            if not has_ended:
                yield value

    faults: list[BaseException] = []

    def work() -> None:
        try:
            write(received())
        except BaseException as fault:
            faults.append(fault)
        for _ in received():  # Lets a sender that is waiting go on, and notice.
            pass

    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        ending = _FAILED
        try:
            for value in values:
                waiting.put(value)
                if faults:
                    break
            ending = _END
        finally:
            waiting.put(ending)
    if faults:
        raise faults[0]
