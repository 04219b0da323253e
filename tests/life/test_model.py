"""Random operations on an index and on a dict, which must always agree."""

import math
import random
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from condition_model import as_text, meets, random_changes, random_condition, random_row
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from life.writes import DIM, no_fsync, state_of  # noqa: F401
from oracle import factors, recall

import diskmips
from tools.soak import garbage

SEEDS = st.integers(0, 1_000)
# Two adds of 1,100 merge into a segment with buckets, and 2,049 is the least that gets them.
SIZES = st.sampled_from([1, 3, 40, 1_100, 2_049])


class Life(RuleBasedStateMachine):
    def __init__(self, scheme, id_type, reached):
        super().__init__()
        self.folder, self.id_type, self.reached = Path(tempfile.mkdtemp()), id_type, reached
        self.index = diskmips.build(self.folder / "index", np.empty((0, DIM)), scheme=scheme)
        self.model, self.gone, self.next_id = {}, set(), 0
        # Whether the index has had every column and type that a condition can name.
        self.described = False
        self.conditions = random.Random(scheme)

    def teardown(self):
        shutil.rmtree(self.folder)

    def some_ids(self, count, seed):
        """From a pool small enough that they are often live, or were once."""
        numbers = np.random.default_rng(seed).choice(4_000, count, replace=False) - 500
        return [number if self.id_type is int else f"é{number}" for number in numbers.tolist()]

    def write(self, method, ids, count, seed):
        vectors = factors(count, DIM, seed) * np.float32(2 ** (seed % 5))
        rng = random.Random(seed)
        rows = [random_row(rng) if seed % 2 else {} for _ in range(count)]
        self.described = self.described or (seed % 2 and count > 1000)
        written = method(vectors, ids=ids, metadata=rows if seed % 2 else None).tolist()
        assert written == (ids or list(range(self.next_id, self.next_id + count)))
        if self.id_type is int:
            self.next_id = max(self.next_id, max(written) + 1)
        self.model |= zip(written, zip(vectors.tolist(), rows, strict=True), strict=True)

    @initialize(empty=st.booleans(), seed=SEEDS)
    def begin(self, empty, seed):
        if not empty:
            self.upsert(1_100, 2 * seed + 1)

    @rule(count=SIZES, seed=SEEDS, automatic=st.booleans())
    def add(self, count, seed, automatic):
        ids = None if automatic and self.id_type is int else self.some_ids(count, seed)
        if any(id_ in self.model for id_ in ids or ()):
            with pytest.raises(diskmips.DuplicateIdError):
                self.write(self.index.add, ids, count, seed)
            ids = [id_ for id_ in ids if id_ not in self.model]
            count = len(ids)
        if count:
            self.write(self.index.add, ids, count, seed)

    @rule(count=SIZES, seed=SEEDS)
    def upsert(self, count, seed):
        self.write(self.index.upsert, self.some_ids(count, seed), count, seed)

    @rule(share=st.sampled_from([0.001, 0.02, 0.5, 1]), seed=SEEDS)
    def delete(self, share, seed):
        lots = np.random.default_rng(seed).random(len(self.model))
        ids = [id_ for id_, lot in zip(self.model, lots, strict=True) if lot < share]
        ids += ids[:1] + self.some_ids(3, seed)
        assert self.index.delete(ids) == len(self.model.keys() & ids)
        for id_ in ids:
            self.model.pop(id_, None)
        self.gone.update(ids[-20:])

    def meeting(self, where):
        return [id_ for id_, (_, row) in self.model.items() if meets(row, where)]

    @precondition(lambda self: self.model)
    @rule(share=st.sampled_from([0.001, 0.05, 1]), seed=SEEDS, times=st.integers(1, 4))
    def update(self, share, seed, times):
        rng = random.Random(seed)
        for _ in range(times if share < 1 else 1):
            ids = rng.sample(list(self.model), math.ceil(share * len(self.model)))
            changes = [random_changes(rng) for _ in ids]
            assert self.index.update(ids, changes) == len(ids)
            for id_, change in zip(ids, changes, strict=True):
                vector, row = self.model[id_]
                self.model[id_] = vector, {k: v for k, v in (row | change).items() if v is not None}
        self.reached.add("updates")

    @precondition(lambda self: self.described)
    @rule(seed=SEEDS)
    def delete_where(self, seed):
        where = random_condition(random.Random(seed))
        doomed = self.meeting(where)
        assert self.index.delete(where=where) == len(doomed)
        for id_ in doomed:
            del self.model[id_]
        self.gone.update(doomed[-20:])
        self.reached.add("deletes by condition")

    @rule()
    def compact(self):
        self.index.compact()
        info = self.index.info()
        assert (info["segments"], info["deleted"]) == (bool(self.model), 0)

    @rule()
    def reopen(self):
        self.index.close()
        self.index = diskmips.open(self.index.path)
        self.index.verify()

    @rule(k=st.sampled_from([1, 10, 60]), seed=SEEDS, filtered=st.booleans())
    def search(self, k, seed, filtered):
        queries = factors(4, DIM, seed)
        vectors = np.reshape([vector for vector, _ in self.model.values()], (-1, DIM))
        where = random_condition(random.Random(seed)) if filtered and self.described else None
        qualifying = np.array([meets(row, where or {}) for _, row in self.model.values()], bool)
        for effort in ({"probe": 100}, {}, {"exact": True}):
            hits = self.index.search(queries, k, where=where, **effort)
            found = recall(hits, vectors, queries, k, self.model, qualifying if where else None)
        assert found == 1

    @invariant()
    def agrees_with_the_dict(self):
        assert state_of(self.index) == self.model
        assert not any(id_ in self.index for id_ in self.gone - self.model.keys())
        if self.described:
            where = random_condition(self.conditions)
            meeting = sorted(self.meeting(where))
            assert sorted(self.index.ids(where).tolist()) == meeting
            assert self.index.count(as_text(where)) == len(meeting)
        assert not garbage(self.index.path)
        details = self.index.info()["segment_details"]
        if any(part["count"] + part["deleted"] > 2_048 for part in details):
            self.reached.add("buckets")
        if len(details) > 1 and any(part["deleted"] for part in details):
            self.reached.add("deletions across segments")


@pytest.mark.usefixtures("no_fsync")
@pytest.mark.filterwarnings("ignore::diskmips.InputWarning")
@pytest.mark.parametrize(
    ("scheme", "id_type"), [("learned", int), ("learned", str), ("range-lsh", int)]
)
def test_an_index_agrees_with_a_dict(scheme, id_type):
    reached = set()
    # One set life first, so that what is covered does not rest on the draw.
    life = Life(scheme, id_type, reached)
    for step, *arguments in [
        (life.upsert, 2_049, 1),
        (life.add, 40, 3, False),
        (life.update, 0.05, 0, 4),
        (life.delete_where, 2),
        (life.search, 10, 5, True),
        (life.compact,),
    ]:
        step(*arguments)
        life.agrees_with_the_dict()
    life.teardown()
    run_state_machine_as_test(
        lambda: Life(scheme, id_type, reached),
        settings=settings(
            max_examples=4, stateful_step_count=16, suppress_health_check=list(HealthCheck)
        ),
    )
    assert reached == {"buckets", "deletions across segments", "updates", "deletes by condition"}
