"""Random metadata and conditions, and what a condition means, in plain Python."""

import operator

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
DOLLARS = {"==": "$eq", "!=": "$ne", "<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte"}
DOLLARS |= {"in": "$in", "not in": "$nin", "contains": "$contains", "contains all": "$all"}
PLAIN = {dollar: name for name, dollar in DOLLARS.items()}
NUMBERS = [-3, 0, -0.0, 1, 1.5, 2, 2.0, 7, 2**53, 2**53 + 1, 2.0**63, 2**63, 2**63 + 1, 1e300]
WORDS = ["", "a", "b", "it's", "live", "é", "and", "Z", "mono"]
POOLS = {
    "shop": NUMBERS,
    "name": WORDS,
    "mixed": [0, 1, 2.5, True, False, "a", "b"],
    "info.year": NUMBERS,
    "info.label.name": WORDS,
}
LIST_POOLS = {"tags": WORDS, "info.codes": NUMBERS, "people.name": WORDS}


def _some(rng, pool):
    return rng.sample(pool, rng.randrange(4))


def _value(rng, column):
    if column == "tags":
        return _some(rng, WORDS) if rng.random() < 0.9 else rng.choice(WORDS)
    if column == "people":
        return [{"name": name} for name in _some(rng, WORDS)]
    if column == "info":
        inner = {"year": rng.choice(NUMBERS), "codes": _some(rng, NUMBERS)}
        inner["label"] = {"name": rng.choice([*WORDS, None])}
        return {key: value for key, value in inner.items() if rng.random() < 0.8}
    return rng.choice(POOLS[column])


COLUMNS = ["shop", "name", "mixed", "tags", "info", "people"]


def random_row(rng):
    return {column: _value(rng, column) for column in COLUMNS if rng.random() < 0.7}


def random_changes(rng):
    return {x: _value(rng, x) if rng.random() < 0.7 else None for x in _some(rng, COLUMNS)}


def random_condition(rng, depth=3):
    if depth and rng.random() < 0.6:
        joint = rng.choice(["$and", "$or", "$not"])
        if joint == "$not":
            return {joint: random_condition(rng, depth - 1)}
        return {joint: [random_condition(rng, depth - 1) for _ in range(rng.randint(1, 3))]}
    name, pool = rng.choice([*POOLS.items(), *LIST_POOLS.items()])
    if name in LIST_POOLS:
        test = rng.choice(["contains", "contains any", "contains all"])
    else:
        test = rng.choice(["==", "!=", "in", "not in", *ORDERS])
        pool = pool if test in ORDERS else [*pool, None]
    several = test in ("in", "not in", "contains any", "contains all")
    operand = rng.sample(pool, rng.choice([1, 2, 7])) if several else rng.choice(pool)
    return {name: {DOLLARS.get(test, test) if rng.random() < 0.3 else test: operand}}


def _at(row, name):
    for key in name.split("."):
        row = [x.get(key) for x in row] if isinstance(row, list) else (row or {}).get(key)
    return row


def _alike(a, b):
    return type(a) is type(b) or {type(a), type(b)} == {int, float}


def _among(value, values):
    return any(_alike(value, other) and value == other for other in values)


def _passes(value, test, operand):
    operands = operand if isinstance(operand, list) else [operand]
    if test in ORDERS:
        return _alike(value, operand) and ORDERS[test](value, operand)
    if test in ("==", "in"):
        return _among(value, operands)
    if test in ("!=", "not in"):
        return value is not None and not _among(value, operands)
    elements = value if isinstance(value, list) else [value]
    return (all if test == "contains all" else any)(_among(x, elements) for x in operands)


def meets(row, where):
    for name, inner in where.items():
        if name == "$not":
            return not meets(row, inner)
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(meets(row, part) for part in inner)
        ((test, operand),) = inner.items()
        return _passes(_at(row, name), PLAIN.get(test, test), operand)
    return True


def _literal(value):
    if isinstance(value, list):
        return f"({', '.join(map(_literal, value))})"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "null" if value is None else repr(value)


def as_text(where):
    ((name, inner),) = where.items()
    if name == "$not":
        return f"not {as_text(inner)}"
    if name in ("$and", "$or"):
        return f"({f' {name[1:]} '.join(map(as_text, inner))})"
    ((test, operand),) = inner.items()
    return f"{name} {PLAIN.get(test, test)} {_literal(operand)}"
