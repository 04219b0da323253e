"""docs/python.md says what the code does."""

import builtins
import doctest
import inspect
import re
from pathlib import Path

import pytest

import diskmips

PAGE = Path(__file__).parents[2] / "docs" / "python.md"


@pytest.mark.parametrize("name", ["python.md", "conditions.md"])
def test_the_examples_run(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    page = str(PAGE.with_name(name))
    failed, attempted = doctest.testfile(page, module_relative=False, encoding="utf-8")
    assert attempted and not failed


def test_every_method_and_argument_is_named():
    named = set(re.findall(r"`(?:index\.|diskmips\.)?(\w+)", PAGE.read_text("utf-8")))
    members = {*vars(diskmips.Index), *vars(diskmips.Hits)} - {"query_ids"}
    for function in (diskmips.build, diskmips.Index.search):
        members.update(inspect.signature(function).parameters)
    assert {name for name in members if name[0] != "_"} - named <= {"self", "queries"}


def test_every_error_is_listed_with_its_built_in():
    listed = dict(re.findall(r"\| `(\w+Error)` \| `(\w+)` \|", PAGE.read_text("utf-8")))
    assert {*listed, "DiskMipsError"} == {x for x in diskmips.__all__ if x.endswith("Error")}
    for name, built_in in listed.items():
        error = getattr(diskmips, name)
        assert issubclass(error, diskmips.DiskMipsError)
        assert issubclass(error, getattr(builtins, built_in))
