"""A user's program passes mypy's strict checks, and common mistakes fail them."""

import os
import subprocess
import sys
from pathlib import Path
from typing import get_args

import diskmips
from diskmips.schemes import SCHEMES
from diskmips.types import Info, SchemeName, SegmentInfo

# A line that should be refused ignores its error, and strict mode reports an ignore that is unused.
PROGRAM = """
from pathlib import Path
from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import diskmips
from diskmips.types import Info

vectors = np.zeros((4, 2), np.float32)
index = diskmips.build(Path("a"), vectors, ids=range(4), metadata={"year": [1, 2, 3, 4]})
index = diskmips.build("a", ["a.npy"], metric="cosine", dtype=np.float16, scheme="range-lsh")
index = diskmips.build("a", iter([vectors]), scheme=diskmips.RangeLSH(partition="uniform"))

hits = index.search(vectors, exclude={0: [1, 2]}, allow=[1, 2], where={"year": {">": 1}})
assert_type(hits[0].counts, int)
for batch in index.search_batches("queries.parquet", where=["year > 1", None]):
    assert_type(batch.probed, NDArray[Any])
assert_type(index.add(vectors, ids=[5, 6, 7, 8]), NDArray[Any])
assert_type(index.upsert(vectors, return_ids=False), int)
assert_type(index.metadata("blue"), dict[str, Any])
assert_type(index.metadata([1, 2]), list[dict[str, Any]])
assert_type(index.info(), Info)
assert_type(index.info()["segment_details"][0]["buckets"]["median"], int)
assert_type(index.evaluate(vectors).recall, float)

diskmips.build("a", vectors, metric="l2")  # type: ignore[arg-type]
diskmips.build("a", vectors, dtype=np.float64)  # type: ignore[arg-type]
diskmips.build("a", vectors, scheme="hnsw")  # type: ignore[arg-type]
diskmips.build("a", 3)  # type: ignore[arg-type]
index.search(vectors, where=1990)  # type: ignore[arg-type]
index.search(vectors, exclude=1.5)  # type: ignore[arg-type]
index.add(vectors, threads="2")  # type: ignore[call-overload]
index.info()["size"]  # type: ignore[typeddict-item]
"""


def test_a_program_is_checked(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    options = ["--strict", "--follow-imports=silent", "--ignore-missing-imports"]
    # The large libraries add nothing to this check but time.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\n[mypy-pyspark.*,matplotlib.*,polars.*,rich.*,typer.*]\nfollow_imports = skip\n"
    )
    environment = os.environ | {"MYPYPATH": str(Path(diskmips.__file__).parents[1])}
    command = [sys.executable, "-m", "mypy", *options, "program.py"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_types_name_what_there_is(index_path):
    info = diskmips.build(index_path, [[1, 2]]).info()
    assert list(info) == list(Info.__annotations__)
    assert list(info["segment_details"][0]) == list(SegmentInfo.__annotations__)
    assert get_args(SchemeName) == tuple(SCHEMES)
