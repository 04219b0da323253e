"""Which format a file is in: from a magic number, then the extension, then the text."""

from __future__ import annotations

import re

from diskmips.errors import InputError
from diskmips.formats.options import INPUT_FORMATS, ReadRequest
from diskmips.formats.registry import Format, format_named, format_of_magic, format_of_suffix
from diskmips.formats.streams import InputFile
from diskmips.formats.text.decoding import marked_encoding
from diskmips.items.hints import hint

_SPACED_TEXT = Format("spaced text", (), "readers.word_files:read_spaced_text")
_PLAIN_IDS = Format("ids", (), "readers.csv_files:read_csv")
_SAVE_AS_NPY = "save the vectors with np.save"
_REFUSED = {
    rb"\xba\x16\x4f\x2f": (
        "a fastText model, not a file of vectors. Use the .vec file that comes with it"
    ),
    rb"I[xwHvBNRL][A-Za-z0-9]{2}..\0\0": (
        "a FAISS index, not a file of vectors. Build from the vectors that it was made of, or take "
        f"faiss.read_index(path).reconstruct_n() and {_SAVE_AS_NPY}"
    ),
    rb"MATLAB [0-9]\.[0-9] MAT-file": (
        "a MATLAB file. Write the matrix from MATLAB with writematrix(X, 'vectors.csv'), or load "
        f"it (scipy.io.loadmat; for version 7.3, h5py and a transpose) and {_SAVE_AS_NPY}"
    ),
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": f"a pickle, which is not safe to load. Load it, and {_SAVE_AS_NPY}",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file. Save it as Parquet",
    rb"GGUF.\0\0\0": "a GGUF model, not a file of vectors",
    rb".{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a": "an archive. Unpack it, and give the file or folder",
    rb"\s*<(?i:!doctype html|html[^>]*>\s*<head)": "a web page. Download the raw file",
}
_WORD_HEADER = re.compile(rb"[0-9]+ ([0-9]{1,9}) ?\r?\n[^ ]* ")
_SPACED_NUMBERS = re.compile(r"(?:^|[ \t])[-+.0-9][-+.0-9eE]*+ ++[-+.0-9][-+.0-9eE]*+$")


def detect_format(file: InputFile, request: ReadRequest) -> Format:
    head, options = file.head, request.options
    if head.startswith(b"version https://git-lfs"):
        raise InputError(
            f"{file.origin} is a Git LFS pointer, not the data. Fetch it with git lfs pull."
        )
    known = format_named(options.format) or format_of_suffix(file.suffix)
    if options.format is None and not (known and known.name.endswith("bin") and known.suffixes):
        known = _by_content(file, known)
    may_be_binary = known.name == "word2vec" if known else request.wants_vectors
    if may_be_binary and _is_word_binary(head):
        return _named("word2vec-binary")
    return known or _text_format(file, request)


def _named(name: str) -> Format:
    known = format_named(name)
    assert known is not None
    return known


def _by_content(file: InputFile, by_suffix: Format | None) -> Format | None:
    if "xl/workbook.xml" in file.members:
        return _named("xlsx")
    if any(name.endswith("data.pkl") for name in file.members):
        raise InputError(
            f"{file.origin} is a PyTorch file, which holds pickles and is not safe to load. Load "
            "it yourself and pass the tensor, or save that as safetensors or .npy."
        )
    if by_magic := format_of_magic(file.head):
        return by_magic
    if by_suffix and by_suffix.starts_with_count:
        return by_suffix
    if file.head[4:9] == b"\0\0\0\0{":
        return _named("safetensors")
    for magic, reason in _REFUSED.items():
        if re.match(magic, file.head, re.S) and not marked_encoding(file.head):
            raise InputError(f"{file.origin} is {reason}.")
    return by_suffix


def _is_word_binary(head: bytes) -> bool:
    """A word2vec header, and then rows that are not spelled with digits."""
    found = _WORD_HEADER.match(head)
    if found is None:
        return False
    first_row = head[found.end() : found.end() + 4 * int(found[1])]
    spelled = first_row.partition(b"\n")[0]
    is_text = re.fullmatch(rb"[ -~\t\r]*", spelled) and len(spelled) >= 2 * int(found[1]) - 1
    return not is_text and re.search(rb"[\0-\x08\x0e-\x1f\x80-\xff]", first_row) is not None


def _text_format(file: InputFile, request: ReadRequest) -> Format:
    encoding = request.options.encoding
    text = file.head.decode(marked_encoding(file.head) or encoding or "utf-8", "replace")
    if "\0" in text[:1024] and not request.wants_only_ids:
        raise InputError(
            f"Can't tell the format of {file.origin}. Name it with {hint('format')}: "
            f"one of {', '.join(INPUT_FORMATS)}."
        )
    if request.wants_only_ids and re.match(r"\[[0-9]+\]\s+\S", text):
        return _PLAIN_IDS
    if re.match(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?[0-9][-+.0-9eE]*\s*[,\]]))', text):
        return _named("json")
    if not request.wants_vectors:
        return _PLAIN_IDS if request.wants_only_ids else _named("csv")
    if request.options.delimiter not in (None, " "):
        return _named("csv")
    lines = [line.strip() for line in re.split("[\r\n]+", text.strip().removesuffix("\\.").strip())]
    if "\t" in lines[0] and not re.search(r"[0-9]\.[0-9]|[ \t]-?[0-9]", lines[0]):
        return _named("tsv")  # Column names, which word vectors don't have.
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
    return _named("csv") if has_delimiters and 2 * len(spaced) <= len(body) else _SPACED_TEXT
