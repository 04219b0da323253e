"""Converts the words of a command line to values.

Typer would import pydantic for this, which takes longer than importing all of diskmips. A Typer
that lacks the hook used here converts the values itself, and only the start is slower.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args

import typer

_NUMBERS = {int: "a whole number", float: "a number"}


class _Converter:
    """For str, int, float, bool and list[str], each with or without `| None`."""

    def __init__(self, declared: Any) -> None:
        self._number = next((x for x in (declared, *get_args(declared)) if x in _NUMBERS), None)

    def coerce(self, value: Any, param: Any, ctx: Any) -> Any:
        if param.multiple or param.nargs == -1:
            return list(value or ())
        if value is None or self._number is None:
            return value
        try:
            return self._number(value)
        except ValueError:
            message = f"{value!r} is not {_NUMBERS[self._number]}."
            raise typer.BadParameter(message, ctx, param) from None


def convert_plainly(command: Any, function: Callable[..., None], settings: Any) -> None:
    """`command` is what Typer made of `function`, and `settings` are those of its context."""
    own = inspect.signature(function).parameters
    for param in command.get_params(typer.Context(command, **settings)):
        # The parameters that Typer adds, such as --help, are flags.
        declared = get_args(own[param.name].annotation)[0] if param.name in own else bool
        param._runtime_param = _Converter(declared)
