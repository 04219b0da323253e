"""Publishing to a real S3 server, and to the other kinds of store."""

import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import fsspec
import numpy as np
import pyarrow.fs
import pytest
from fsspec.implementations.arrow import ArrowFSWrapper
from life.writes import no_fsync, state_of, tree  # noqa: F401
from oracle import factors

import diskmips
from diskmips.remote import retiring

pytestmark = pytest.mark.usefixtures("no_fsync")


@pytest.fixture
def index(index_path):
    ids = [f"item-{row}" for row in range(50)]
    return diskmips.build(index_path, factors(50), ids=ids, metadata={"row": range(50)})


def at(s3):
    return diskmips.open(s3.url, storage_options=s3.options)


def send(index, s3, **options):
    return index.publish(s3.url, storage_options=s3.options, **options)


def test_an_add_of_one_percent_uploads_under_five(s3, index_path):
    index = diskmips.build(index_path, factors(10_000, 64))
    first = send(index, s3)
    puts = s3.take("PUT")
    assert puts[-1].key.endswith("/manifest.msgpack")
    assert sum(put.size for put in puts) == first.uploaded_bytes == index.info()["bytes"]
    reader, queries = at(s3), factors(20, 64, seed=1)
    assert np.array_equal(reader.search(queries).ids, index.search(queries).ids)
    assert send(index, s3).uploaded_files == len(s3.take("PUT")) == 0

    index.add(factors(100, 64, seed=2))
    second = send(index, s3)
    assert sum(put.size for put in s3.take("PUT")) == second.uploaded_bytes
    assert second.uploaded_bytes < 0.05 * second.total_bytes
    assert len(reader) == 10_000
    reader.refresh()
    assert sum(get.size for get in s3.take("GET")) == second.uploaded_bytes
    assert len(reader) == 10_100


@pytest.mark.parametrize("lost", ["vectors.npy", "manifest.msgpack"])
def test_a_publish_that_is_cut_off_loses_nothing(s3, index, lost):
    send(index, s3)
    old = state_of(index)
    index.upsert(factors(30, seed=1), ids=[f"item-{row}" for row in range(30, 60)])
    s3.refuse(lambda method, key: method == "PUT" and key.endswith(lost))
    with pytest.raises(diskmips.StorageError, match=f"Can't write {s3.url}/.*{lost}"):
        send(index, s3, grace=0)
    assert state_of(at(s3)) == old
    arrived = {put.key for put in s3.take("PUT") if "deleted" in put.key}
    s3.refuse(lambda method, key: False)
    send(index, s3)
    assert arrived and not arrived & {put.key for put in s3.take("PUT")}
    assert state_of(at(s3)) == state_of(index)


def test_a_killed_publish_loses_nothing(s3, index, monkeypatch):
    def kill_at_the_vectors(method, key):
        if method == "PUT" and key.endswith("vectors.npy"):
            child.kill()
        return method == "PUT" and key.endswith("vectors.npy")

    send(index, s3)
    old = state_of(index)
    new = diskmips.build(index.path, factors(9), overwrite=True)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    s3.refuse(kill_at_the_vectors)
    child = subprocess.Popen([sys.executable, "-m", "diskmips", "publish", new.path, s3.url])
    assert child.wait() == -signal.SIGKILL
    assert state_of(at(s3)) == old
    s3.refuse(lambda method, key: False)
    send(new, s3, grace=0)
    assert state_of(at(s3)) == state_of(new)
    assert len(list(s3.folder.glob("segments/*/vectors.npy"))) == 1


def test_old_files_stay_for_the_grace_period_from_when_they_were_replaced(s3, index, monkeypatch):
    def send_after(hours, handle):
        monkeypatch.setattr(retiring, "time", type("Clock", (), {"time": lambda: 3600.0 * hours}))
        return send(handle, s3, overwrite=True).removed_files

    earlier = diskmips.open(index.path)
    send_after(0, earlier)
    files = len(list(s3.folder.glob("segments/*/*")))
    s3.put("segments/notes.txt", b"precious")
    index.delete(["item-0"])
    index.compact()
    assert [send_after(hours, index) for hours in (100, 120)] == [0, 0]
    # Going back puts the files to use again, so their period starts afresh.
    assert send_after(121, earlier) == 0
    assert [send_after(hours, index) for hours in (122, 145, 146)] == [0, 0, files]
    assert (s3.folder / "segments" / "notes.txt").exists()
    at(s3).verify()


def test_a_handle_publishes_its_own_state_after_the_files_are_gone(s3, index_path):
    index = diskmips.build(index_path, factors(2_000, 64))
    diskmips.build(index_path, np.eye(2), overwrite=True)
    send(index, s3)
    assert np.array_equal(at(s3).get(range(2_000)), factors(2_000, 64))


@pytest.mark.parametrize("first", [True, False], ids=["first publish", "later publish"])
@pytest.mark.parametrize("moment", ["vectors.npy", "manifest.msgpack"])
def test_a_second_publisher_is_noticed(s3, index, tmp_path, first, moment):
    def rival_goes_first(method, key):
        if method == "PUT" and key.endswith(moment) and once.acquire(blocking=False):
            send(rival, s3)

    rival, once = diskmips.build(tmp_path / "rival", np.eye(3)), threading.Lock()
    if not first:
        send(diskmips.build(tmp_path / "old", np.eye(2)), s3)
    s3.refuse(rival_goes_first)
    with pytest.raises(diskmips.IndexLockedError, match="Another publisher"):
        send(index, s3)
    assert state_of(at(s3)) == state_of(rival)


@pytest.fixture(params=["s3", "file", "memory", "arrow"])
def place(request, s3, tmp_path):
    """An object store, a folder, and two stores that rename files into place."""

    class LikeHdfs(ArrowFSWrapper):
        def __init__(self):
            super().__init__(pyarrow.fs.LocalFileSystem())

    fsspec.register_implementation("arrow", LikeHdfs, clobber=True)
    urls = {
        "s3": s3.url,
        "file": (tmp_path / "a b%" / "é").as_uri(),
        "memory": f"memory{s3.url[2:]}",
        "arrow": f"arrow://{tmp_path}/store",
    }
    return urls[request.param], s3.options if request.param == "s3" else None


@pytest.mark.parametrize("place", ["memory", "arrow"], indirect=True)
@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_files_go_to_other_stores_and_back(place, index, tmp_path, name):
    url, _ = place
    index.export(f"{url}/folder/{name}")
    assert state_of(diskmips.build(tmp_path / "again", f"{url}/folder")) == state_of(index)


def test_a_copy_is_changed_and_published_and_a_stale_one_refused(place, index, tmp_path):
    url, options = place
    index.publish(url, storage_options=options)
    reader = diskmips.open(url, storage_options=options)
    reader.publish(tmp_path / "copy")
    copy = diskmips.open(tmp_path / "copy")
    copy.delete(["item-1"])
    copy.compact()
    assert copy.publish(url, storage_options=options, grace=0).removed_files > 0
    assert state_of(reader) == state_of(index)
    reader.refresh()
    reader.verify()
    assert state_of(reader) == state_of(copy)

    index.delete(["item-2"])
    with pytest.raises(diskmips.IndexExistsError, match="changes that this copy"):
        index.publish(url, storage_options=options)
    index.publish(url, storage_options=options, overwrite=True)
    reader.refresh()
    assert state_of(reader) == state_of(index)


@pytest.mark.parametrize("name", ["notes.txt", "segments/mine.txt", "manifest.msgpack"])
def test_a_place_that_is_not_an_index_is_left_alone(s3, index, name):
    s3.put(name, b"precious")
    before = tree(s3.folder)
    for url in (s3.url, f"{s3.url}/{name}", s3.folder):
        with pytest.raises((diskmips.IndexExistsError, diskmips.StorageError), match="left alone"):
            index.publish(url, storage_options=s3.options, overwrite=True, grace=0)
    assert tree(s3.folder) == before


def test_a_folder_with_another_index_is_replaced_only_on_request(index, tmp_path):
    other = diskmips.build(tmp_path / "other", np.eye(3))
    with pytest.raises(diskmips.IndexExistsError, match="already holds another index"):
        index.publish(other.path)
    index.publish(other.path, overwrite=True)
    other.refresh()
    assert state_of(other) == state_of(index)


def test_local_damage_is_not_published(s3, index_path):
    index = diskmips.build(index_path, factors(2_000, 64))
    with next(index_path.glob("segments/*/vectors.npy")).open("r+b") as file:
        file.seek(100_000)
        file.write(b"rot")
    with pytest.raises(diskmips.DamagedIndexError, match=r"vectors\.npy"):
        send(index, s3)
    assert not s3.take("PUT")


@pytest.mark.parametrize(
    ("url", "options", "message"),
    [
        ("nowhere://bucket/x", {}, "no kind of store"),
        ("http://127.0.0.1:0/x", {}, "can only be read"),
        ("s3://", {}, "names no place"),
        ("s3:/bucket/x", {}, "neither a URL nor a path"),
        ("memory://x", {"grace": -1}, "grace must be"),
        ("memory://x", {"storage_options": "anon"}, "must be a dict"),
    ],
)
def test_mistakes(index, url, options, message):
    with pytest.raises(diskmips.InputError, match=message):
        index.publish(url, **options)


@pytest.mark.parametrize("module", ["fsspec", "s3fs"])
def test_a_missing_package_names_the_extra(module):
    code = f"import sys, diskmips; sys.modules['{module}'] = None; diskmips.open('s3://bucket/x')"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'diskmips[s3]'" in result.stderr.splitlines()[-1]


def test_the_example_in_the_docs(s3, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "object-stores.md").read_text()
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example.replace("s3://bucket", s3.url), names := {})
    assert len(names["reader"]) == 5
