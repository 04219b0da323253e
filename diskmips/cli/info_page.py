"""`Index.info()` as a page to read."""

from collections.abc import Iterable, Iterator
from typing import cast

from diskmips.cli.terminal import counted, size_text, titled_table
from diskmips.types import Info

_METRICS = {"ip": "inner product", "cosine": "cosine"}
_ID_TYPES = {"int": "integers", "str": "strings", None: "none yet"}
_MOST_RANGE_ROWS = 16
_BAR_WIDTH = 24


def info_page(info: Info) -> Iterator[str]:
    yield info["path"]
    yield from (f"  {name:<11} {value}" for name, value in _facts(info).items())
    tables = [_sizes(info)]
    if info["columns"]:
        rows = [[name, " or ".join(types) or "empty"] for name, types in info["columns"].items()]
        tables.append(titled_table("Metadata", ["column", "type"], rows))
    if info["count"]:
        tables += [_segments(info), _ranges(info), _curve(info)]
    for table in tables:
        yield from ["", *table]


def _facts(info: Info) -> dict[str, str]:
    deleted = f"{info['deleted']:,} deleted ({info['deleted_share']:.1%} of those stored)"
    options = ", ".join(f"{name} {value}" for name, value in info["scheme_options"].items())
    helps = "would help: run diskmips compact" if info["compaction_helps"] else "not needed"
    return {
        "Items": f"{info['count']:,}" + f", and {deleted}" * bool(info["deleted"]),
        "Vectors": f"dimension {info['dim']:,}, {info['dtype']}",
        "Ids": _ID_TYPES[info["id_type"]],
        "Metric": _METRICS[info["metric"]],
        "Scheme": info["scheme"] + f" ({options})" * bool(options),
        **_routing(info),
        "Kernel": info["kernel"] + " (the slow path)" * (info["kernel"] == "numpy"),
        "Size": f"{size_text(info['bytes'])} in {counted(info['segments'], 'segment')}",
        "Format": f"version {info['format_version']}, commit {info['generation']:,}",
        "Compaction": helps,
    }


def _routing(info: Info) -> dict[str, str]:
    outlined = [segment for segment in info["segment_details"] if segment["outlines"]]
    guests = counted(sum(segment["guests"] for segment in outlined), "guest")
    return (
        {"Outlines": f"in {counted(len(outlined), 'segment')}, with {guests}"} if outlined else {}
    )


def _sizes(info: Info) -> list[str]:
    rows = [
        [part, size_text(size), f"{size / info['bytes']:.1%}"]
        for part, size in info["bytes_by_part"].items()
    ]
    return titled_table("Size by part", ["part", "size", "share"], rows)


def _segments(info: Info) -> list[str]:
    rows = []
    for segment in info["segment_details"]:
        balance = cast(Iterable[int], segment["buckets"].values())
        counts = [segment["count"], segment["deleted"], len(segment["ranges"]), *balance]
        rows.append([segment["name"], *(f"{count:,}" for count in counts)])
    headers = ["segment", "items", "deleted", "ranges", "buckets", "smallest", "median", "largest"]
    return titled_table("Segments, and the items in their buckets", headers, rows)


def _ranges(info: Info) -> list[str]:
    """Of the largest segment. Neighbours share a row where there are too many to read."""
    segment = max(info["segment_details"], key=lambda details: details["count"])
    ranges = sorted(segment["ranges"], key=lambda norm_range: norm_range["range"])
    step = -(-len(ranges) // _MOST_RANGE_ROWS)
    groups = [ranges[start : start + step] for start in range(0, len(ranges), step)]
    items = [sum(norm_range["items"] for norm_range in group) for group in groups]
    rows = [
        [
            str(group[0]["range"]) + f"-{group[-1]['range']}" * (len(group) > 1),
            f"{max(norm_range['largest_norm'] for norm_range in group):#.4g}".rstrip("."),
            f"{sum(norm_range['buckets'] for norm_range in group):,}",
            f"{count:,}",
            "#" * max(1, round(_BAR_WIDTH * count / max(items))),
        ]
        for group, count in zip(groups, items, strict=True)
    ]
    title = "Norm ranges" + f" of the largest segment, {segment['name']}" * (info["segments"] > 1)
    return titled_table(title, ["range", "norms up to", "buckets", "items", ""], rows)


def _curve(info: Info) -> list[str]:
    by_k: dict[int, dict[float, int]] = {}
    for point in info["curve"]:
        by_k.setdefault(point["k"], {})[point["recall"]] = point["probe"]
    headers = ["k", *(f"recall {recall}" for recall in next(iter(by_k.values())))]
    rows = [[str(k), *(f"{probe:,}" for probe in probes.values())] for k, probes in by_k.items()]
    basis = "without real queries (see diskmips tune)"
    if info["tuned_on"]:
        basis = f"on {counted(info['tuned_on'], 'real query')}"
    return titled_table(f"Items probed, as calibrated {basis}", headers, rows)
