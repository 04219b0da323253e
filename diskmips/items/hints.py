"""Advice in an error or a warning, worded for the shell and for Python."""

from __future__ import annotations

import shlex
import warnings


def hint(field: str, value: object = "...") -> str:
    """How to set an option, on the command line and in Python."""
    flag = "input-format" if field == "format" else field.replace("_", "-")
    if isinstance(value, bool):
        spelled = f"--{flag}" if value else f"--no-{flag}"
    else:
        spelled = f"--{flag} {shlex.quote(str(value))}"
    argument = value if value == "..." else repr(value)
    return f"{spelled} (in Python, read_options=ReadOptions({field}={argument}))"


class InputWarning(UserWarning):
    """Input was read in a way that may not be the one that was meant."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
