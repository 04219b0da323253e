"""Arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, cast

import typer

from diskmips.errors import InputError
from diskmips.formats.options import INPUT_FORMATS, ReadOptions
from diskmips.items.batch import IdType
from diskmips.schemes import SCHEMES, make_scheme
from diskmips.schemes.hashed.scheme import PARTITIONS, PROBINGS
from diskmips.schemes.scheme import Scheme

Command = Callable[..., None]


class UsageError(typer.BadParameter):
    """A command line that is wrong whatever the index and the files hold."""

    def format_message(self) -> str:
        return self.message


@contextmanager
def usage_checks() -> Iterator[None]:
    """What the library refuses in this block is wrong usage, and not a failure."""
    try:
        yield
    except InputError as error:
        raise UsageError(str(error)) from None


def check_one_standard_input(*paths: str | None) -> None:
    if paths.count("-") > 1:
        raise UsageError("Only one input can come from standard input (-).")


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


def option(names: str, help: str, section: str | None = None, choices: Sequence[str] = ()) -> Any:
    """`names` as the help shows them: `--output -o FILE`. The library checks the choices."""
    *flags, last = names.split()
    has_value = not last.startswith("-")
    return typer.Option(
        *(flags if has_value else [*flags, last]),
        metavar=last if has_value else None,
        help=f"{help} One of: {', '.join(choices)}." if choices else help,
        rich_help_panel=section,
        autocompletion=(lambda: list(choices)) if choices else None,
    )


IndexPath = Annotated[str, argument("INDEX", "The index's folder or, for reading, its URL.")]
Sources = Annotated[
    list[str], argument("SOURCE", "Files, folders or globs of vectors; - is standard input.")
]
QUERIES_HELP = "A file, folder or glob of queries; - is standard input."
Queries = Annotated[str, argument("QUERIES", QUERIES_HELP)]
IdArguments = Annotated[
    list[str] | None, argument("ID", "Ids. Put -- before a string id that starts with a dash.")
]
IdFile = Annotated[
    str | None, option("--ids FILE", "A file of ids: one a line, .npy, or a table's id column.")
]
Memory = Annotated[str, option("--memory SIZE", "The memory to work in, such as 512MiB.")]
Threads = Annotated[int | None, option("--threads N", "Threads to use. All cores by default.")]
Seed = Annotated[int, option("--seed N", "Seeds every random choice.")]
LockTimeout = Annotated[
    float, option("--lock-timeout SECONDS", "How long to wait for another writer.")
]
Quiet = Annotated[bool, option("--quiet -q", "Show no progress and no summary.")]
Raw = Annotated[
    bool, option("--raw", "In CSV and TSV, put no ' before text that looks like a formula.")
]
AsJson = Annotated[bool, option("--json", "Print JSON.")]


def option_group(name: str, make: Callable[..., Any]) -> Callable[[Command], Command]:
    """A decorator that gives a command the options of `make`, and their outcome as `name`."""
    members = inspect.signature(make).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_group(**given: Any) -> None:
            with usage_checks():
                given[name] = make(**{member: given.pop(member) for member in members})
            command(**given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != name]
        cast(Any, with_group).__signature__ = inspect.Signature([*own, *members.values()])
        return with_group

    return decorate


_reading = functools.partial(option, section="Reading files (detected unless given)")
_scheme = functools.partial(option, section="Scheme (learned takes no options)")


def _read_options(
    *,
    input_format: Annotated[
        str | None, _reading("--input-format NAME", "The format.", choices=INPUT_FORMATS)
    ] = None,
    id_column: Annotated[
        str | None, _reading("--id-column C", "The column of ids, by name or position from 0.")
    ] = None,
    vector_column: Annotated[
        str | None,
        _reading("--vector-column C", "The column of vectors, or several: x,y or d0:d63 or emb_*."),
    ] = None,
    no_ids: Annotated[bool, _reading("--no-ids", "No column holds ids: number the rows.")] = False,
    id_type: Annotated[
        str | None, _reading("--id-type TYPE", "Convert the ids.", choices=("int", "str"))
    ] = None,
    encoding: Annotated[
        str | None, _reading("--encoding NAME", "The encoding of text, such as cp1251.")
    ] = None,
    delimiter: Annotated[
        str | None, _reading("--delimiter CHAR", "The character between CSV cells, or tab.")
    ] = None,
    header: Annotated[
        bool | None, _reading("--header/--no-header", "Whether text starts with a header line.")
    ] = None,
) -> ReadOptions:
    return ReadOptions(
        format=input_format,
        id_column=id_column,
        vector_column=vector_column,
        no_ids=no_ids,
        id_type=cast(IdType | None, id_type),
        encoding=encoding,
        delimiter=delimiter,
        header=header,
    )


def _scheme_options(
    *,
    scheme_name: Annotated[
        str, _scheme("--scheme NAME", "How items are put in buckets.", choices=tuple(SCHEMES))
    ] = "learned",
    bits: Annotated[int | None, _scheme("--bits N", "Total code length, 8 to 256 (32).")] = None,
    ranges: Annotated[int | None, _scheme("--ranges N", "Norm ranges (twice the bits).")] = None,
    partition: Annotated[
        str | None, _scheme("--partition NAME", "How norms are split.", choices=PARTITIONS)
    ] = None,
    epsilon: Annotated[
        float | None, _scheme("--epsilon X", "The optimism of the probing order (0.4).")
    ] = None,
    tables: Annotated[int | None, _scheme("--tables N", "Hash tables (1).")] = None,
    probing: Annotated[
        str | None, _scheme("--probing NAME", "How tables are probed.", choices=PROBINGS)
    ] = None,
    m: Annotated[int | None, _scheme("--m N", "ALSH: norm terms appended to an item.")] = None,
    u: Annotated[float | None, _scheme("--U X", "ALSH: the largest norm after scaling.")] = None,
    r: Annotated[float | None, _scheme("--r X", "L2-ALSH: the width of a hash.")] = None,
) -> Scheme:
    options = {"bits": bits, "ranges": ranges, "partition": partition, "epsilon": epsilon}
    options |= {"tables": tables, "probing": probing, "m": m, "U": u, "r": r}
    return make_scheme(scheme_name, **{key: x for key, x in options.items() if x is not None})


takes_read_options = option_group("read_options", _read_options)
takes_scheme = option_group("scheme", _scheme_options)
