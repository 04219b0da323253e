"""The README's examples run, and the docs' links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import factors, recall

from diskmips.cli import run

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = sorted(ROOT.glob("docs/*.md"))


def test_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], names)
    items, users = (names[name].astype(np.float32) for name in ("items", "users"))
    assert recall(names["hits"][:500], items, users[:500], 10) >= 0.94


def test_the_shell_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    years = 1950 + np.arange(100)
    pq.write_table(pa.table({"vector": factors(100).tolist(), "year": years}), "items.parquet")
    np.save("queries.npy", factors(3, seed=1))
    for command in re.findall(r"^diskmips (.+)", README, re.MULTILINE):
        assert run(shlex.split(command)) == 0
    ids = np.genfromtxt("hits.csv", int, delimiter=",", names=True)["id"]
    assert len(ids) == 30
    assert years[ids].min() >= 1990


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in README] == []


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
