import io
import json
import shlex
import shutil
from contextlib import chdir
from typing import NamedTuple

import pytest
from cli_samples import write_catalogue

from diskmips.cli import run


class Outcome(NamedTuple):
    out: str
    err: str

    @property
    def rows(self):
        return [json.loads(line) for line in self.out.split("\n")[:-1]]

    @property
    def ids(self):
        return [row["ids"] for row in self.rows]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def invoke(command, *, code=0, stdin=b""):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        actual = run(shlex.split(command) if isinstance(command, str) else command)
        outcome = Outcome(*capsys.readouterr())
        assert actual == code, outcome.err
        return outcome

    return invoke


@pytest.fixture(scope="session")
def catalogue_master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    with chdir(folder):
        write_catalogue()
    return folder


@pytest.fixture
def catalogue(catalogue_master, tmp_path):
    shutil.copytree(catalogue_master, tmp_path, dirs_exist_ok=True)
