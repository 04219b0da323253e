"""Usage: python tools/smoke_test.py [KERNEL...]

Builds and queries an index with the diskmips that is installed, and fails unless one of the named
kernels answers with the promised recall. By default any kernel for SIMD instructions will do.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SIMD_KERNELS = ["avx512", "avx2", "neon-dot", "neon"]


def check(folder: Path, kernels: list[str]) -> None:
    def diskmips(*words: str) -> subprocess.CompletedProcess[str]:
        command = [Path(sys.executable).with_name("diskmips"), *words]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)

    rng = np.random.default_rng(0)
    items, queries = rng.standard_normal((20_000, 32)), rng.standard_normal((200, 32))
    np.save(folder / "items.npy", items)
    np.save(folder / "queries.npy", queries)
    diskmips("build", "built.dmips", "items.npy")
    diskmips("publish", "built.dmips", "items.dmips")
    answer = diskmips("query", "items.dmips", "queries.npy")
    truth = np.argsort(-queries @ items.T)[:, :10]
    hits = [json.loads(line)["ids"] for line in answer.stdout.splitlines()]
    recall = np.mean([np.isin(found, best) for found, best in zip(hits, truth, strict=True)])
    kernel = json.loads(diskmips("info", "items.dmips", "--json").stdout)["kernel"]
    print(f"kernel {kernel}, recall {recall:.3f}")
    assert kernel in kernels and recall >= 0.94
    assert answer.stderr.count("slow") == (kernel == "numpy"), answer.stderr


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch), sys.argv[1:] or SIMD_KERNELS)
