"""Which format a file is in: from a magic number, then the extension, then the text."""

from __future__ import annotations

import re

from diskmips.errors import InputError
from diskmips.formats.options import INPUT_FORMATS
from diskmips.formats.streams import InputFile
from diskmips.formats.text.decoding import marked_encoding
from diskmips.items.hints import hint

SPACED_TEXT = "spaced text"
"""Numbers between spaces, with or without a token before them."""

SUFFIX_FORMATS = {
    **{f".{name}": name for name in INPUT_FORMATS},
    ".pq": "parquet",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".arrows": "arrow",
    ".tab": "tsv",
    ".ndjson": "jsonl",
    ".vec": "word2vec",
    ".h5": "hdf5",
}
# These start with a count, which can spell any magic number.
_WITHOUT_MAGIC = ("fbin", "u8bin", "i8bin")
_MAGIC_FORMATS = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\x89HDF\r\n": "hdf5",
}
_REFUSED = {
    (793712314).to_bytes(4, "little"): (
        "a fastText model, not a file of vectors. Use the .vec file that comes with it"
    ),
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in: zstd -dc FILE | diskmips ... -",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with git lfs pull",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    **{
        bytes([0x80, protocol]): "a pickle, which is not safe to load. Save it with np.save"
        for protocol in (2, 3, 4, 5)
    },
}
_WORD_HEADER = re.compile(rb"[0-9]+ ([0-9]{1,9}) ?\r?\n[^ ]* ")
_SPACED_NUMBERS = re.compile(r"(?:^|[ \t])[-+.0-9][-+.0-9eE]*+ ++[-+.0-9][-+.0-9eE]*+$")


def detect_format(file: InputFile, given: str | None, encoding: str | None) -> str:
    head, by_suffix = file.head, SUFFIX_FORMATS.get(file.suffix)
    if given is not None:
        return "word2vec-binary" if given == "word2vec" and _is_word_binary(head) else given
    if by_suffix in _WITHOUT_MAGIC:
        return str(by_suffix)
    if name := magic_format(head):
        return name
    if by_suffix not in ("fvecs", "ivecs", "bvecs", "safetensors"):
        if head[4:9] == b"\0\0\0\0{":
            return "safetensors"
        for magic, reason in _REFUSED.items():
            if head.startswith(magic):
                raise InputError(f"{file.origin} is {reason}.")
    if by_suffix in (None, "word2vec") and _is_word_binary(head):
        return "word2vec-binary"
    return by_suffix or _text_format(file, encoding)


def magic_format(head: bytes) -> str | None:
    return next((name for magic, name in _MAGIC_FORMATS.items() if head.startswith(magic)), None)


def _is_word_binary(head: bytes) -> bool:
    """A word2vec header, and then rows that are not spelled with digits."""
    found = _WORD_HEADER.match(head)
    if found is None:
        return False
    first_row = head[found.end() : found.end() + 4 * int(found[1])]
    spelled = first_row.partition(b"\n")[0]
    is_text = re.fullmatch(rb"[ -~\t\r]*", spelled) and len(spelled) >= 2 * int(found[1]) - 1
    return not is_text and re.search(rb"[\0-\x08\x0e-\x1f\x80-\xff]", first_row) is not None


def _text_format(file: InputFile, encoding: str | None) -> str:
    text = file.head.decode(marked_encoding(file.head) or encoding or "utf-8", "replace")
    if "\0" in text[:1024]:
        raise InputError(
            f"Can't tell the format of {file.origin}. Name it with {hint('format')}: "
            f"one of {', '.join(INPUT_FORMATS)}."
        )
    if re.match(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?[0-9][-+.0-9eE]*\s*[,\]]))', text):
        return "json"
    lines = [line.strip() for line in re.split("[\r\n]+", text.strip())]
    if "\t" in lines[0] and not re.search(r"[0-9]\.[0-9]|[ \t]-?[0-9]", lines[0]):
        return "tsv"  # Column names, which word vectors don't have.
    # The last line may be cut, and the first may be a header.
    body = (lines[:-1] if len(lines) > 2 else lines)[-20:]
    # A cell such as `a,0.1 0.2` has its delimiter right before the first number.
    spaced = [
        line
        for line in body
        if _SPACED_NUMBERS.search(line.rstrip("-+.eE")[-200:])
        and not re.match(r"[^ ]+[,;|]-?[0-9]+\.[0-9]+ |.*?[0-9][,;] ", line)
    ]
    has_delimiters = any(all(mark in line for line in body) for mark in ",\t;|")
    return "csv" if has_delimiters and 2 * len(spaced) <= len(body) else SPACED_TEXT
