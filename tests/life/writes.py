"""Each kind of commit, with the whole state before and after it, and ways to judge an index."""

import multiprocessing
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from oracle import factors

import diskmips

DIM = 6
FORK = multiprocessing.get_context("fork")


@pytest.fixture
def no_fsync(monkeypatch):
    """For tests of many commits. Only a power cut could tell the difference."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def items(numbers, version=0):
    """A state: id to (vector, metadata)."""
    vectors = factors(len(numbers), DIM, version).tolist()
    return {
        f"item-{number}": (vector, {"version": version})
        for number, vector in zip(numbers, vectors, strict=True)
    }


def arguments(state):
    vectors, metadata = zip(*state.values(), strict=True)
    return {"source": np.array(vectors, np.float32), "ids": list(state), "metadata": list(metadata)}


def state_of(index):
    everything = index.search(np.ones(index.dim), k=len(index) + 1, exact=True).ids.tolist()
    assert len(set(everything)) == len(everything) == len(index)
    rows = zip(index.get(everything).tolist(), index.metadata(everything), strict=True)
    return dict(zip(everything, rows, strict=True))


def stored(path):
    """The verified state on disk, or None where there is no index."""
    try:
        index = diskmips.open(path)
    except diskmips.IndexNotFoundError:
        return None
    index.verify()
    return state_of(index)


def tree(path):
    return {
        str(file.relative_to(path)): file.is_file() and file.read_bytes()
        for file in path.rglob("*")
    }


def in_child(function, *args):
    """Run it in a forked process, and return the exit code."""
    child = FORK.Process(target=function, args=args)
    child.start()
    child.join()
    return child.exitcode


def without(state, ids):
    return {id_: item for id_, item in state.items() if id_ not in ids}


_FIRST, _SECOND, _FRESH = items(range(40)), items(range(40, 50), 1), items(range(100, 110), 2)
_CHANGED = items([1, 2, 41, 200], 4)
_DOOMED = ["item-5", *_SECOND]
OLD = without(_FIRST | _SECOND, ["item-0"])


class Write(NamedTuple):
    run: Callable
    new: dict
    old: dict | None = OLD
    small_segments: int = 1
    earlier_updates: int = 0

    def prepare(self, path, scheme):
        if self.old:
            with diskmips.build(path, scheme=scheme, **arguments(_FIRST)) as index:
                for ids in np.array_split(list(_SECOND), self.small_segments):
                    index.add(**arguments({id_: _SECOND[id_] for id_ in ids.tolist()}))
                index.delete(["item-0"])
                for _ in range(self.earlier_updates):
                    index.update("item-1", {"version": 0})


_RELABELLED = ["item-1", "item-2", "item-3", "item-44"]
_LABELS = {"version": None, "tags": [["new"]] * 4}


def _relabelled():
    return OLD | {id_: (OLD[id_][0], {"tags": ["new"]}) for id_ in _RELABELLED}


def _build(overwrite):
    return lambda path, scheme: diskmips.build(
        path, scheme=scheme, overwrite=overwrite, **arguments(_FRESH)
    )


def _call(method, **options):
    return lambda path, scheme: getattr(diskmips.open(path), method)(**options)


WRITES = {
    "build": Write(_build(overwrite=False), _FRESH, old=None),
    "overwrite": Write(_build(overwrite=True), _FRESH),
    "add": Write(_call("add", **arguments(_FRESH)), OLD | _FRESH),
    "upsert": Write(_call("upsert", **arguments(_CHANGED)), OLD | _CHANGED),
    "merging add": Write(_call("add", **arguments(_FRESH)), OLD | _FRESH, small_segments=4),
    "delete": Write(_call("delete", ids=_DOOMED), without(OLD, _DOOMED)),
    "delete where": Write(_call("delete", where="version = 1"), without(OLD, _SECOND)),
    "update": Write(_call("update", ids=_RELABELLED, metadata=_LABELS), _relabelled()),
    "merging update": Write(
        _call("update", ids=_RELABELLED, metadata=_LABELS), _relabelled(), earlier_updates=1
    ),
    "compact": Write(_call("compact"), OLD),
    "tune": Write(_call("tune", queries=factors(5, DIM)), OLD),
}
