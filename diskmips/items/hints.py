"""Advice in an error, worded for the shell and for Python."""

from __future__ import annotations


def hint(field: str, value: object = "...") -> str:
    """How to set an option, on the command line and in Python."""
    flag = "input-format" if field == "format" else field.replace("_", "-")
    if isinstance(value, bool):
        spelled = f"--{flag}" if value else f"--no-{flag}"
    else:
        spelled = f"--{flag} {value}"
    argument = value if value == "..." else repr(value)
    return f"{spelled} (in Python, read_options=ReadOptions({field}={argument}))"
