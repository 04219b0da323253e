"""Tasks run by hand, with no cluster, so that a fault can be put at an exact place."""

import errno
import os
import pickle

import pyarrow as pa
import pytest

import diskmips
from diskmips.query.filters import Choice
from diskmips.query.request import check_request
from diskmips.remote.urls import Url
from diskmips.settings import Settings
from diskmips.spark import build_task, executor, plans, search_task, sites
from diskmips.storage import disk
from diskmips.storage.manifest import encode_manifest, read_manifest
from diskmips.write import operations
from diskmips.write.operations import checked_choices


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(build_task, "task_cores", lambda: 1)


def creating(path):
    choices = checked_choices("ip", "float32", "learned", 0)
    return operations.creating(path, Settings.checked(), dim=2, overwrite=False, **choices)


def task_for(draft):
    site, manifest = sites.FolderSite(draft.snapshot.root), draft.snapshot.manifest
    return build_task.BuildTask(site, manifest, draft.settings.memory, [])


@pytest.fixture
def task(index_path):
    with creating(index_path) as draft:
        yield task_for(draft)


def rows(*ids, last=(1.0, 2.0)):
    vectors = pa.array([*[(1.0, 2.0)] * (len(ids) - 1), last], pa.list_(pa.float64()))
    return pa.record_batch({"id": pa.array(ids), "vector": vectors})


def outcome_of(task, batches):
    (result,) = task.run(batches)
    return pickle.loads(result["outcome"][0].as_py())


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([rows(None, 1)], "The id in a row of the DataFrame is missing"),
        ([rows(1, 7, last=None)], "vector in the row with id 7 of the DataFrame is missing"),
        ([rows("a", last=[1, float("nan")])], "in the row with id 'a' of the DataFrame is NaN"),
        ([rows(1, 7, last=[None, 1])], "Dimension 0 in the row with id 7 of the DataFrame is null"),
        ([rows(1, 7, last=[1])], "row with id 7 of the DataFrame has 1 dimensions"),
        ([rows(1), rows(7, last=[1])], "id 7 of the DataFrame is 1, but the index's is 2"),
        ([rows(1, 7, 7)], "The id 7 is in more than one row"),
        ([rows("a", "b"), rows("b", "c")], "The id 'b' is in more than one row"),
    ],
)
def test_a_bad_row_is_named_and_stops_the_other_tasks(task, batches, message):
    error = outcome_of(task, batches)
    assert isinstance(error, diskmips.InputError) and message in str(error)
    assert "no build in progress" in str(outcome_of(task, [rows(100)]))


def test_only_a_fault_that_may_pass_is_left_to_a_retry(task, monkeypatch):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(disk, "write", fail)
    code = errno.ENOSPC
    error = outcome_of(task, [rows(1)])
    assert isinstance(error, diskmips.StorageError) and "the disk is full" in str(error)
    code = errno.ENOMEM
    assert "spark.executor.pyspark.memory" in str(outcome_of(task, [rows(1)]))
    code = errno.EIO
    with pytest.raises(OSError, match="Input/output error"):
        outcome_of(task, [rows(1)])


def test_attempts_that_outlive_the_commit_leave_nothing(index_path):
    def rows_around_the_commit():
        yield rows(1)
        assert os.listdir(index_path / "segments")
        draft.commit()
        transaction.__exit__(None, None, None)
        yield rows(2)

    transaction = creating(index_path)
    draft = transaction.__enter__()
    task = task_for(draft)
    for batches in (rows_around_the_commit(), [rows(3)]):
        assert "no build in progress" in str(outcome_of(task, batches))
        assert not os.listdir(index_path / "segments")
    assert diskmips.open(index_path).add([[1, 2]]).tolist() == [0]


def test_a_task_fetches_only_its_own_segments(index_path, tmp_path, cache):
    index = diskmips.build(index_path, [[1, 2]])
    index.add([[3, 4]])
    url = Url(index.publish(tmp_path / "published").url)
    part, _ = plans.split(read_manifest(index_path), "segments", 0)
    assert executor.searcher_of(executor.Share(url, encode_manifest(part))).snapshot.count == 1
    assert [path.name for path in cache.glob("*/index/segments/*")] == [part.segments[0].name]


def test_a_search_that_runs_out_of_address_space_names_the_setting(index_path, monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    diskmips.build(index_path, [[1, 2]])
    share = executor.Share(index_path, (index_path / "manifest.msgpack").read_bytes())
    request = check_request(1, None, None, False, None, None)
    monkeypatch.setattr(search_task, "task_cores", lambda: 1)
    monkeypatch.setattr(executor.Searcher, "search_batches", fail)
    with pytest.raises(diskmips.StorageError, match=r"spark\.executor\.pyspark\.memory"):
        list(search_task.SearchTask(share, request, Choice(), None, ()).run([rows(1)]))


def test_damage_is_told_from_a_folder_that_is_not_there(index_path):
    diskmips.build(index_path, [[1, 2]])
    manifest = (index_path / "manifest.msgpack").read_bytes()
    next(index_path.glob("segments/*/vectors.npy")).unlink()
    with pytest.raises(diskmips.DamagedIndexError, match=r"vectors\.npy is missing"):
        executor.searcher_of(executor.Share(index_path, manifest))
    with pytest.raises(diskmips.IndexNotFoundError, match="must see one shared file system"):
        executor.searcher_of(executor.Share(index_path.with_name("unmounted"), manifest))
