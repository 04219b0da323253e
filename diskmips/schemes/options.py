"""The schemes that `build` takes, by name or with options."""

from __future__ import annotations

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

from diskmips.errors import InputError, InputTypeError

PARTITIONS = ("percentile", "uniform", "geometric")
PROBINGS = ("ranked", "once")

# Field: its type, its test, and the words for both.
_RULES: dict[str, tuple[type, Any, str]] = {
    "bits": (int, lambda x: 8 <= x <= 256, "a whole number from 8 to 256"),
    "ranges": (int, lambda x: 1 <= x <= 1 << 16, "a whole number from 1 to 65536"),
    "tables": (int, lambda x: 1 <= x <= 256, "a whole number from 1 to 256"),
    "m": (int, lambda x: 1 <= x <= 16, "a whole number from 1 to 16"),
    "epsilon": (float, lambda x: 0 <= x < 1, "at least 0 and below 1"),
    "U": (float, lambda x: 0 < x < 1, "between 0 and 1"),
    "r": (float, lambda x: 0 < x < math.inf, "a positive number"),
    "partition": (str, lambda x: x in PARTITIONS, f"one of {', '.join(PARTITIONS)}"),
    "probing": (str, lambda x: x in PROBINGS, f"one of {', '.join(PROBINGS)}"),
}
_ACCEPTED = {int: numbers.Integral, float: numbers.Real, str: str}


@dataclass(frozen=True, kw_only=True)
class Scheme:
    name: ClassVar[str]

    def __post_init__(self) -> None:
        for field, value in dataclasses.asdict(self).items():
            kind, test, words = _RULES[field]
            if isinstance(value, bool) or not isinstance(value, _ACCEPTED[kind]) or not test(value):
                raise InputError(f"{self.name}: {field} must be {words}, not {value!r}.")
            object.__setattr__(self, field, kind(value))

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, **dataclasses.asdict(self)}


@dataclass(frozen=True, kw_only=True)
class Learned(Scheme):
    """Norm ranges with trained codes. Everything about it is chosen from the data."""

    name = "learned"


@dataclass(frozen=True, kw_only=True)
class HashScheme(Scheme):
    """`bits` is the total code length. `probing="once"` visits the query's own bucket in each
    table first, and goes on in ŝ order only if the effort asks for more."""

    bits: int = 32
    epsilon: float = 0.4
    tables: int = 1
    probing: str = "ranked"

    @property
    def range_count(self) -> int:
        return 1

    @property
    def hashes(self) -> int:
        """The paper's L: the code length less the bits that name the range."""
        return self.bits - (self.range_count - 1).bit_length()


@dataclass(frozen=True, kw_only=True)
class RangedScheme(HashScheme):
    """`ranges` defaults to twice `bits`, as in the paper's experiments."""

    ranges: int | None = None
    partition: str = "percentile"

    def __post_init__(self) -> None:
        if self.ranges is None and isinstance(self.bits, numbers.Integral):
            object.__setattr__(self, "ranges", 2 * int(self.bits))
        super().__post_init__()
        if self.hashes < 1:
            raise InputError(
                f"{self.name}: naming {self.ranges} ranges takes all {self.bits} bits of the code. "
                "Use more bits or fewer ranges."
            )

    @property
    def range_count(self) -> int:
        return self.ranges or 1


@dataclass(frozen=True, kw_only=True)
class SimpleLSH(HashScheme):
    name = "simple-lsh"


@dataclass(frozen=True, kw_only=True)
class RangeLSH(RangedScheme):
    name = "range-lsh"


@dataclass(frozen=True, kw_only=True)
class L2ALSH(HashScheme):
    """Each of the `bits` is one integer hash of width r."""

    name = "l2-alsh"
    m: int = 3
    U: float = 0.83
    r: float = 2.5


@dataclass(frozen=True, kw_only=True)
class RangeL2ALSH(RangedScheme, L2ALSH):
    name = "range-l2-alsh"


@dataclass(frozen=True, kw_only=True)
class SignALSH(HashScheme):
    name = "sign-alsh"
    m: int = 2
    U: float = 0.75


SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (Learned, RangeLSH, SimpleLSH, L2ALSH, RangeL2ALSH, SignALSH)
}


def make_scheme(name: str | Scheme, **options: Any) -> Scheme:
    """The scheme of that name with those options. An options object passes through."""
    if isinstance(name, Scheme) and type(name) in SCHEMES.values():
        return dataclasses.replace(name, **options)
    if not isinstance(name, str):
        raise InputTypeError(f"scheme must be a name or an options object, not {name!r}.")
    if name not in SCHEMES:
        raise InputError(f"Unknown scheme {name!r}. Choose one of: {', '.join(SCHEMES)}.")
    known = [field.name for field in dataclasses.fields(SCHEMES[name])]
    for option in options:
        if option not in known:
            offer = f"Its options are: {', '.join(known)}." if known else "It takes none."
            raise InputError(f"The scheme {name} has no option {option}. {offer}")
    return SCHEMES[name](**options)
