"""The list of commands, and what all of them share: the help and the order of arguments."""

import inspect
import re
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import diskmips
from diskmips.cli import changing, inspecting, measuring, publishing, searching

_COMMANDS = (
    changing.build,
    searching.query,
    searching.similar,
    measuring.explain,
    inspecting.info,
    changing.add,
    changing.upsert,
    changing.update,
    changing.delete,
    inspecting.count,
    inspecting.ids,
    inspecting.get,
    inspecting.export,
    publishing.publish,
    changing.compact,
    inspecting.verify,
    changing.tune,
    measuring.evaluate,
    measuring.compare,
)
_OPTION = re.compile(r"-[^0-9].*", re.DOTALL)


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Move the arguments behind a `--`, so that a negative id is not taken for an option."""
        with_values = {
            name
            for param in self.params
            if not getattr(param, "is_flag", True)
            for name in param.opts
        }
        options: list[str] = []
        arguments: list[str] = []
        words = iter(args)
        for word in words:
            if word == "--":
                arguments += words
            elif word not in with_values:
                (options if _OPTION.fullmatch(word) else arguments).append(word)
            elif (value := next(words, None)) is not None:
                options += [word, value]
            else:
                return super().parse_args(ctx, args)  # It says which value is missing.
        return super().parse_args(ctx, [*options, "--", *arguments] if arguments else options)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer groups options only in its rich help, which takes twice as long to show."""
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for param in self.get_params(ctx):
            kind = "Arguments" if param.param_type_name == "argument" else "Options"
            if record := param.get_help_record(ctx):
                title = getattr(param, "rich_help_panel", None) or kind
                name, text = record
                sections.setdefault(title, []).append((name.partition(" <")[0], text))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """A persistent on-disk index for maximum inner product search.

    \b
    Example:
      diskmips build items.dmips items.npy
      diskmips query items.dmips queries.npy -k 10
    """
    if version:
        print(f"diskmips {diskmips.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(2)


def make_command() -> Any:
    settings = {"help_option_names": ["--help", "-h"], "max_content_width": 100}
    app = typer.Typer(name="diskmips", rich_markup_mode=None, context_settings=settings)
    app.callback(invoke_without_command=True)(_overview)
    for command in _COMMANDS:
        summary = (inspect.getdoc(command) or "").partition("\n")[0]
        app.command(cls=_Command, short_help=summary)(command)
    return typer.main.get_command(app)
