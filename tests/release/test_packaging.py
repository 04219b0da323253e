import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_source_distribution_lists_every_file_of_the_extension():
    """The extension is optional, so with a header missing it would quietly not be built."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    (extension,) = project["tool"]["setuptools"]["ext-modules"]
    present = (path.relative_to(ROOT) for path in ROOT.glob("diskmips/kernels/csrc/*.[ch]"))
    listed = extension["sources"] + extension["depends"]
    assert sorted(listed) == sorted([*map(str, present), "tools/wheel_command.py"])
