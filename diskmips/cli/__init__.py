"""The command line: parse, call, print. Here, how each way of ending becomes an exit code."""

import contextlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import typer

from diskmips.cli.app import make_command
from diskmips.cli.terminal import note
from diskmips.errors import DiskMipsError

_FAILED = 1
_BY_SIGNAL = 128
_INTERRUPTED = _BY_SIGNAL + signal.SIGINT
_PYTHON_HINT = re.compile(r" \(in Python, read_options=ReadOptions\(.*?\)\)")


def main() -> NoReturn:
    # As an exception, a scheduler's SIGTERM clears away partial files just as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_BY_SIGNAL + number))
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # A daemon may start us with it closed.
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    # After each native call, a search waits this long for a reader or a writer to give up the GIL.
    sys.setswitchinterval(0.0002)
    code = run(sys.argv[1:])
    # Python flushes once more on its way out, and would complain of a closed pipe or a full disk.
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit code."""
    try:
        return _invoke(arguments)
    except KeyboardInterrupt:
        _say("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        return _BY_SIGNAL + signal.SIGPIPE
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "diskmips"
        _report(error.format_message(), f"See '{command} --help'.")
        return error.exit_code
    except DiskMipsError as error:
        _report(str(error))
    except OSError as error:
        _report(f"{error.filename}: " * bool(error.filename) + f"{error.strerror or error}.")
    except MemoryError:
        _report("Out of memory. Lower --memory or -k, or free some.")
    return _FAILED


def _invoke(arguments: Sequence[str]) -> int:
    """Typer turns Ctrl-C and a closed pipe into exits of its own, which this turns back."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
        try:
            code = make_command().main(arguments, "diskmips", standalone_mode=False)
        except SystemExit as ending:
            if isinstance(ending.__context__, BrokenPipeError):
                raise ending.__context__ from None
            raise
    if code == _INTERRUPTED:
        raise KeyboardInterrupt
    sys.stdout.flush()
    return code or 0


def _report(message: str, *advice: str) -> None:
    _say(f"Error: {_PYTHON_HINT.sub('', message)}", *advice)


def _say(*lines: str) -> None:
    """Standard error may be closed too, and the exit code still has to be right."""
    with contextlib.suppress(OSError):
        for line in lines:
            note(line)
