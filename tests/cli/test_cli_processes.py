"""What only a real process shows: pipes, signals, a terminal, and what is imported."""

import contextlib
import io
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pyarrow.parquet as pq
import pytest
from cli_samples import ITEMS, QUERIES

import diskmips

pytestmark = pytest.mark.usefixtures("catalogue", "cli")

# Buffered output fails later than unbuffered, when Python is already on its way out.
USUAL_SHELL = {"TERM": "xterm", "PYTHONUNBUFFERED": ""}


def start(*arguments, python=(), environment=(), **streams):
    package = str(Path(diskmips.__file__).parents[1])
    return subprocess.Popen(
        [sys.executable, *python, "-m", "diskmips", *arguments],
        env={**os.environ, "PYTHONPATH": package, **USUAL_SHELL, **dict(environment)},
        # A test run in the background of a shell would pass on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **{"stdout": PIPE, "stderr": PIPE, **streams},
    )


def finish(*arguments, **options):
    process = start(*arguments, **options)
    out, err = process.communicate()
    return process.returncode, out, err.decode()


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    screen = b""
    with start(*arguments, stdout=theirs, stderr=theirs), open(ours, "rb", 0) as terminal:
        os.close(theirs)
        with contextlib.suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := terminal.read(1 << 16):
                screen += piece
    return screen.decode()


def test_exit_codes():
    assert finish("--version") == (0, f"diskmips {diskmips.__version__}\n".encode(), "")
    assert finish("info", "absent.dmips")[0] == 1
    assert finish("info")[0] == 2


@pytest.mark.parametrize("command", ["info items.dmips", "query items.dmips queries.npy", "--help"])
def test_a_closed_pipe_ends_quietly(command):
    reading, writing = os.pipe()
    os.close(reading)
    outcome = finish(*command.split(), stdout=writing)
    os.close(writing)
    assert outcome == (141, None, "")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_one_line():
    with open("/dev/full", "wb") as full:
        outcome = finish("query", "items.dmips", "queries.npy", stdout=full)
    assert outcome == (1, None, "Error: No space left on device.\n")


def test_closed_standard_streams_are_no_fault():
    command = ["sh", "-c", '"$0" -m diskmips verify "$1" <&- >&- 2>&-', sys.executable]
    package = Path(diskmips.__file__).parents[1]
    assert subprocess.run([*command, Path("items.dmips").resolve()], cwd=package).returncode == 0


def test_parquet_goes_through_a_pipe():
    _, out, _ = finish("query", "items.dmips", "queries.npy", "--format", "parquet")
    assert pq.read_table(io.BytesIO(out)).num_rows == 10 * len(QUERIES)


@pytest.mark.parametrize(
    ("command", "trace", "number"),
    [
        ("build new.dmips - --memory 1MiB -q", "new.dmips/*", signal.SIGINT),
        ("query items.dmips - -k 1 -o new.csv", ".new.csv*", signal.SIGINT),
        ("query items.dmips - -k 1 -o new.csv", ".new.csv*", signal.SIGTERM),
    ],
)
def test_a_signal_leaves_nothing_behind(command, trace, number):
    before = set(Path().iterdir())
    with start(*command.split(), "--input-format", "fbin", stdin=PIPE) as process:
        # The header promises more rows than come, so the command is still at work for the signal.
        process.stdin.write(np.uint32([10**6, 4]).tobytes() + np.tile(ITEMS, (300, 1)).tobytes())
        process.stdin.flush()
        while not any(Path().glob(trace)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(number)
        # As in a shell, the writer ends too. A signal between two reads is seen after the second.
        process.stdin.close()
        assert process.wait() == 128 + number
        assert process.stderr.read() == (b"Interrupted.\n" if number == signal.SIGINT else b"")
    assert set(Path().iterdir()) == before


def test_a_terminal_gets_a_table_and_progress():
    table = on_a_terminal("query", "items.dmips", "queries.npy")
    assert table.split()[:4] == ["query", "rank", "id", "score"] and "\x1b" not in table
    assert "Searching" in on_a_terminal("query", "items.dmips", "queries.npy", "-o", "hits.csv")
    assert "not text" in on_a_terminal("query", "items.dmips", "queries.npy", "--format", "npz")


def test_completion():
    words = {"COMP_WORDS": "diskmips build a b --scheme range", "COMP_CWORD": "5"}
    _, out, _ = finish(environment={"_DISKMIPS_COMPLETE": "complete_bash", **words})
    assert out.split() == [b"range-lsh", b"range-l2-alsh"]


def test_info_imports_nothing_heavy():
    _, _, timings = finish("info", "items.dmips", python=["-X", "importtime"])
    imported = {line.rpartition("|")[2].strip() for line in timings.splitlines()}
    assert "numpy" in imported
    assert not imported & {"rich.console", "pyarrow", "pandas", "scipy", "matplotlib"}
