"""`help()` on anything public names each parameter and the result, and has a working example."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import diskmips
from diskmips.evaluation.explanation import Explanation
from diskmips.evaluation.recall import Evaluation

PAGE = Path(__file__).parents[2] / "docs" / "python.md"


def public_things():
    things = [Evaluation, Explanation]
    for module in (diskmips, diskmips.spark, diskmips.theory):
        things += [getattr(module, name) for name in module.__all__]
    for owner in (diskmips.Index, diskmips.Hits):
        things += [x for name, x in vars(owner).items() if name[0] != "_" and inspect.isfunction(x)]
    return [x for x in things if not (inspect.isclass(x) and issubclass(x, Exception))]


def name_of(thing):
    return f"{thing.__module__}.{thing.__qualname__}"


@pytest.mark.parametrize("thing", public_things(), ids=name_of)
def test_a_docstring_is_complete(thing):
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    described = {
        x for names in re.findall(r"^    (\w[\w, ]*):", text, re.M) for x in names.split(", ")
    }
    if inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or issubclass(thing, tuple):
        assert set(signature.parameters) - {"self"} <= described
    if inspect.isfunction(thing):
        assert ("Returns:" in text) == (signature.return_annotation != "None")
        assert not any(x.annotation == "Any" for x in signature.parameters.values())
        assert signature.return_annotation != "Any"
    assert ">>> " in text


@pytest.mark.parametrize(
    "thing", [x for x in public_things() if "spark" not in x.__module__], ids=name_of
)
def test_its_example_runs(tmp_path, monkeypatch, thing):
    """Each starts from the index of the Python page's first example. The Spark tests run theirs."""
    monkeypatch.chdir(tmp_path)
    names, parser = vars(diskmips) | vars(diskmips.theory), doctest.DocTestParser()
    for example in parser.get_examples(PAGE.read_text("utf-8"))[:3]:
        exec(example.source, names)
    found = parser.get_doctest(inspect.getdoc(thing), names, name_of(thing), None, None)
    assert not doctest.DocTestRunner().run(found).failed


def test_every_error_is_exported():
    errors = {
        x for x in vars(diskmips.errors).values() if inspect.isclass(x) and issubclass(x, Exception)
    }
    assert {error.__name__ for error in errors} <= set(diskmips.__all__)
