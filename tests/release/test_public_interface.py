"""A program written against a release keeps working, so public_interface.txt only ever grows.

Its lines are facts that callers rely on. Run this file as a script to add the new ones.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import diskmips
from diskmips.cli.app import make_command
from diskmips.evaluation.explanation import Explanation
from diskmips.evaluation.recall import Evaluation

PINNED = Path(__file__).with_name("public_interface.txt")


def call_facts(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} needs {[p.name for p in parameters if p.default is p.empty]}"
    for place, parameter in enumerate(parameters):
        where = "by keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"at {place}"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name} takes {parameter.name}{default} {where}"


def class_facts(name, cls):
    if issubclass(cls, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in cls.__mro__[1:-2])
        return
    if dataclasses.is_dataclass(cls) and cls not in (Evaluation, Explanation):
        yield from call_facts(name, cls)
        return
    protocols = {"__len__", "__contains__", "__getitem__", "__iter__", "__enter__", "__reduce__"}
    for member, value in vars(cls).items():
        if member in protocols or not member.startswith("_"):
            yield f"{name} has {member}"
            if inspect.isfunction(value) and member not in protocols:
                yield from call_facts(f"{name}.{member}", value)


def python_facts():
    things = {"Evaluation": Evaluation, "Explanation": Explanation}
    for module in (diskmips, diskmips.spark, diskmips.theory):
        things |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, thing in things.items():
        yield from (class_facts if inspect.isclass(thing) else call_facts)(name, thing)


def command_facts():
    program = make_command()
    for name, command in {"": program, **program.commands}.items():
        prefix = f"diskmips {name}".strip()
        yield f"{prefix} needs {[param.name for param in command.params if param.required]}"
        for param in command.params:
            flags = [flag for flag in [*param.opts, *param.secondary_opts] if flag.startswith("-")]
            yield from (f"{prefix} takes {flag}" for flag in flags)


def facts():
    return {*python_facts(), *command_facts()}


def is_relaxed(fact, current):
    """An argument that callers had to give may gain a default."""
    if match := re.fullmatch(r"(.+ needs )(\[.*\])", fact):
        now = [
            ast.literal_eval(x.removeprefix(match[1])) for x in current if x.startswith(match[1])
        ]
        return any(set(needed) <= set(ast.literal_eval(match[2])) for needed in now)
    match = re.fullmatch(r"(.+ takes \w+)( at \d+| by keyword)", fact)
    return match and any(x.startswith(f"{match[1]}=") and x.endswith(match[2]) for x in current)


def test_nothing_public_has_changed_or_gone():
    current = facts()
    gone = set(PINNED.read_text().splitlines()) - current
    assert sorted(fact for fact in gone if not is_relaxed(fact, current)) == []


def test_everything_public_is_pinned():
    assert sorted(facts() - set(PINNED.read_text().splitlines())) == []


if __name__ == "__main__":
    pinned = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    PINNED.write_text("".join(f"{fact}\n" for fact in sorted(pinned | facts())))
