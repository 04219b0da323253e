"""How much longer the command line takes than importing numpy and typer.

python -m tools.bench.startup [RUNS]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import diskmips

ITEMS, DIM = 20_000, 32
BASELINE = "import numpy, typer"


def clocks() -> np.ndarray:
    """Elapsed time, and the processor time of children, which a busy machine distorts less."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])


def seconds(arguments: list[str]) -> np.ndarray:
    started = clocks()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return clocks() - started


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
    medians = np.median(rounds, axis=0)
    print(f"| Median of {runs} runs | Elapsed | Over the imports | CPU | Over the imports |")
    print("|---|---|---|---|---|")
    for name, own in zip(commands, medians, strict=True):
        cells = (f"{x:.3f} s | {x - base:.3f} s" for x, base in zip(own, medians[0], strict=True))
        print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
