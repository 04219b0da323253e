"""How much longer the command line takes than importing numpy and typer.

Usage: python tools/bench_startup.py [RUNS]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import diskmips

ITEMS, DIM = 20_000, 32
BASELINE = "import numpy, typer"


def seconds(arguments: list[str]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def main(runs: int = 21) -> None:
    with tempfile.TemporaryDirectory() as folder:
        index = str(Path(folder, "items.dmips"))
        diskmips.build(index, np.random.default_rng(0).standard_normal((ITEMS, DIM))).close()
        # An installed package has its bytecode cached, whatever this shell says.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = folder
        commands = {
            BASELINE: ["-c", BASELINE],
            "diskmips --help": ["-m", "diskmips", "--help"],
            "diskmips info": ["-m", "diskmips", "info", index],
            "diskmips query --id 0": ["-m", "diskmips", "query", index, "--id", "0"],
        }
        # In turns, so that a busy moment slows all alike. The first round fills the caches.
        rounds = [list(map(seconds, commands.values())) for _ in range(runs + 1)][1:]
    medians = dict(zip(commands, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    print(f"| Command | Median of {runs} runs | Over the imports |\n|---|---|---|")
    for name, median in medians.items():
        print(f"| `{name}` | {median:.3f} s | {median - medians[BASELINE]:.3f} s |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
