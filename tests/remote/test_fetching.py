"""Opening a published index: the download, the cache, and what can go wrong with either."""

import collections
import functools
import http.server
import os
import pickle
import signal
import threading
import traceback
from dataclasses import replace

import numpy as np
import pytest
from life.writes import FORK, in_child, no_fsync, tree  # noqa: F401
from oracle import factors
from s3_server import KEY, SECRET

import diskmips
from diskmips.remote import download
from diskmips.remote.urls import Url, without_credentials
from diskmips.storage.manifest import encode_manifest, read_manifest

pytestmark = pytest.mark.usefixtures("no_fsync")
VECTORS = factors(2_000, 64)
RANGE = 64 << 10


@pytest.fixture
def index(s3, index_path, monkeypatch):
    monkeypatch.setattr(download, "RANGE_BYTES", RANGE)
    index = diskmips.build(index_path, VECTORS)
    index.publish(s3.url, storage_options=s3.options)
    s3.take("GET")
    return index


def at(s3):
    return diskmips.open(s3.url, storage_options=s3.options)


def check(index):
    assert np.array_equal(index.get(range(len(VECTORS))), VECTORS)


def fetched_bytes(s3):
    sizes = collections.Counter()
    for get in s3.take("GET"):
        sizes[os.path.basename(get.key)] += get.size
    del sizes["manifest.msgpack"]
    return sizes


def cached(cache, name="vectors.npy"):
    return sorted(cache.glob(f"*/index/segments/*/{name}"))


def test_eight_processes_download_it_once(s3, index):
    def use():
        together.wait()
        check(at(s3))

    together = FORK.Barrier(8)
    children = [FORK.Process(target=use) for _ in range(8)]
    for child in children:
        child.start()
    assert [child.join() or child.exitcode for child in children] == [0] * 8
    files = read_manifest(index.path).files()
    assert fetched_bytes(s3) == {record.name: record.size for _, record in files}


@pytest.mark.parametrize("ending", ["cut off", "killed", "spoiled meanwhile"])
def test_a_download_resumes(s3, index, cache, monkeypatch, ending):
    def stop_at_the_fourth_range(method, key):
        stopping = key.endswith("vectors.npy") and next(ranges, None) is None
        if stopping and ending == "killed":
            child.kill()
        return stopping

    monkeypatch.setattr(download, "REQUESTS_AT_ONCE", 1)
    ranges = iter(range(3))
    s3.refuse(stop_at_the_fourth_range)
    if ending == "killed":
        child = FORK.Process(target=at, args=(s3,))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    else:
        with pytest.raises(diskmips.StorageError, match=r"Can't read s3://.*vectors\.npy"):
            at(s3)
    (partial,) = cache.glob("*/partial/segments/*/vectors.npy")
    if ending == "spoiled meanwhile":
        partial.write_bytes(bytes(RANGE))
    s3.refuse(lambda method, key: False)
    s3.take("GET")
    check(at(s3))
    if ending != "spoiled meanwhile":
        assert fetched_bytes(s3) == {"vectors.npy": cached(cache)[0].stat().st_size - 3 * RANGE}


@pytest.mark.parametrize(
    ("spoil", "symptom"),
    [
        (lambda data: data[:300_000] + b"rot" + data[300_003:], "does not match its checksum"),
        (lambda data: data[:300_000], "has 300,000 bytes"),
        (lambda data: data[: 2 * RANGE], "has 131,072 bytes"),
        (lambda data: data + b"more", "has 512,260 bytes"),
        (lambda data: b"", "has 0 bytes"),
        (lambda data: None, "is missing"),
    ],
)
def test_a_damaged_object_is_refused_by_name(s3, index, cache, spoil, symptom):
    (path,) = s3.folder.glob("segments/*/vectors.npy")
    s3.put(path, spoil(path.read_bytes()))
    with pytest.raises(diskmips.DamagedIndexError) as caught:
        at(s3)
    assert f"{s3.url}/{path.relative_to(s3.folder)} {symptom}" in str(caught.value)
    assert not cached(cache)
    s3.put(path, None)
    assert index.publish(s3.url, storage_options=s3.options).uploaded_files == 1
    check(at(s3))


def rot(path, keep_time=False):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(300)
        file.write(b"rot")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + (not keep_time)))


def test_damage_in_the_cache_is_fetched_again_and_verify_sees_the_store(s3, index, cache):
    at(s3)
    for name, unseen in (("vectors.npy", False), ("rows.npy", True)):
        rot(*cached(cache, name), keep_time=unseen)
        s3.take("GET")
        check(at(s3))
        assert list(fetched_bytes(s3)) == [name]
    rot(*cached(cache), keep_time=True)
    with pytest.raises(diskmips.DamagedIndexError, match=r"vectors\.npy .* the cached copy"):
        at(s3).verify()
    reader = at(s3)
    check(reader)
    rot(*s3.folder.glob("segments/*/vectors.npy"))
    with pytest.raises(diskmips.DamagedIndexError, match=rf"{s3.url}/segments/\w+/vectors\.npy"):
        reader.verify()


@pytest.mark.parametrize("name", ["..", "../../../escaped", "{}/escaped"])
def test_no_name_in_a_manifest_leads_out_of_the_cache(s3, index, cache, name):
    name = name.format(cache.parent)
    manifest = read_manifest(index.path)
    (segment,) = manifest.segments
    for changed in (
        replace(manifest, segments=[replace(segment, name=name)]),
        replace(
            manifest, segments=[replace(segment, files=[segment.files[0]._replace(name=name)])]
        ),
        replace(manifest, transform=manifest.transform._replace(name=name)),
    ):
        s3.put("manifest.msgpack", encode_manifest(changed))
        with pytest.raises(diskmips.DamagedIndexError, match=f"{s3.url}/manifest.msgpack"):
            at(s3)
    assert not cache.exists() and not fetched_bytes(s3)


def test_a_state_that_goes_during_its_download_gives_way_to_the_next(s3, index):
    def replace_it(method, key):
        if key.endswith("vectors.npy") and once.acquire(blocking=False):
            new = diskmips.build(index.path, np.eye(3), overwrite=True)
            new.publish(s3.url, storage_options=s3.options, grace=0)

    once = threading.Lock()
    s3.refuse(replace_it)
    assert len(at(s3)) == 3


def test_the_cache_keeps_to_its_limit(s3, index, cache, tmp_path, monkeypatch):
    first, second, third = ((tmp_path / name).as_uri() for name in "abc")
    for url in (first, second, third):
        index.publish(url)
    size = index.info()["bytes"]
    monkeypatch.setenv("DISKMIPS_CACHE_SIZE", str(2 * size))
    diskmips.open(first)
    (kept,) = cached(cache)
    (cache / "notes.txt").write_text("precious")
    evicted = diskmips.open(second)
    for url in (first, third):
        diskmips.open(url)
    assert kept in cached(cache) and len(cached(cache)) == 2 and (cache / "notes.txt").exists()
    assert sum(path.stat().st_size for path in cache.glob("*/index/**/*.*")) <= 2 * size
    check(evicted)
    for limit, error in ((size // 2, diskmips.StorageError), ("lots", diskmips.InputError)):
        monkeypatch.setenv("DISKMIPS_CACHE_SIZE", str(limit))
        with pytest.raises(error, match="DISKMIPS_CACHE_SIZE"):
            diskmips.open(second)


def test_a_handle_is_read_only_and_survives_a_pickle_and_a_fork(s3, index, cache):
    reader = at(s3)
    assert reader.path == reader.info()["path"] == s3.url
    before = tree(cache)
    for write in (reader.compact, lambda: reader.add(VECTORS), lambda: reader.delete([1])):
        with pytest.raises(diskmips.StorageError, match="Work on a local copy and publish it"):
            write()
    assert tree(cache) == before
    check(pickle.loads(pickle.dumps(reader)))
    assert in_child(reader.refresh) == 0
    with pytest.raises(diskmips.IndexNotFoundError, match=f"{s3.url}/other is not an index"):
        diskmips.open(f"{s3.url}/other", storage_options=s3.options)


def test_a_plain_web_server_will_do(s3, index):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=s3.folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        reader = diskmips.open(f"{url}?signature=hunter2")
        server.shutdown()
    check(reader)
    assert reader.path == url


def test_credentials_appear_nowhere(s3, index, cache):
    index.publish(f"{s3.url}/copy", storage_options=s3.options)
    reader = at(s3)
    stored = b"".join(filter(None, [*tree(cache).values(), *tree(s3.folder).values()]))
    shown = [repr(reader), str(reader.info()), *tree(cache), stored.decode("latin-1")]
    host = s3.endpoint.removeprefix("http://")
    for url, options in (
        (s3.url, s3.options | {"secret": "hunter2"}),
        (s3.url, s3.options | {"endpoint_url": "http://ann:hunter2@127.0.0.1:port"}),
        (f"s3://{KEY}:{SECRET}@bucket/x", s3.options),
        (f"http://ann:hunter2@{host}/bucket/x", None),
        (f"http://{host}/bucket/x?signature=hunter2", None),
    ):
        for attempt in (diskmips.open, index.publish):
            with pytest.raises(diskmips.DiskMipsError) as caught:
                attempt(url, storage_options=options)
            shown += traceback.format_exception(caught.value)
    assert not [text for text in shown for secret in (KEY, SECRET, "hunter2") if secret in text]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://ann:p@ss@host:22/a@b", "sftp://host:22/a@b"),
        ("https://token@host/a?sig=x&b=y", "https://host/a"),
        ("http://host:80/a@b", None),
        ("abfs://container@account.example/a", None),
        ("s3://bucket/day=1/part-?.npy", None),
        ("file:///a:b@c", None),
    ],
)
def test_only_credentials_are_left_out_of_a_url(url, shown):
    assert Url(url) == (shown or url) and Url(url).full == url


def test_an_id_that_is_a_url_stays_whole_in_a_message():
    message = "The id 'https://shop/item?n=1' is twice in https://host/a.csv{}"
    assert without_credentials(message.format("?sig=x")) == message.format("")
