import os

import pytest
from hypothesis import settings
from s3_server import DUMMY_ACCOUNT, S3, running_s3

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Whatever a test does with a URL, no client leaves this machine or finds real credentials.
for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
    del os.environ[name]
os.environ.update(DUMMY_ACCOUNT)


@pytest.fixture
def index_path(tmp_path):
    return tmp_path / "items.dmips"


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with running_s3(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DISKMIPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("DISKMIPS_CACHE_SIZE", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def s3(s3_server, cache):
    """An empty place in the bucket, and an empty cache."""
    return S3(s3_server)
