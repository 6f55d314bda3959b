"""Which files hold a network, and in which format. The content counts before the ending of the name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Literal

from scopf_daemon.formats.archives import first_character, is_gzip, is_zip, unpack
from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.formats.messages import some_of
from scopf_daemon.grid.errors import InputError

Format = Literal["matpower", "mat", "pandapower", "psse", "rawx", "powsybl", "archive"]

FORMATS: dict[str, Format] = {
    ".m": "matpower",
    ".mat": "mat",
    ".json": "pandapower",
    ".raw": "psse",
    ".rawx": "rawx",
    **dict.fromkeys((".uct", ".ucte", ".xiidm", ".iidm", ".jiidm", ".biidm", ".xml"), "powsybl"),
    **dict.fromkeys((".zip", ".gz", ".gzip"), "archive"),
}
KNOWN = (
    "MATPOWER (.m, .mat), pandapower (.json), PSS/E (.raw, .rawx), UCTE (.uct), IIDM (.xiidm, .jiidm) or "
    "CGMES (a folder), each also in a .zip or .gz"
)
SHARED_ENDINGS = (".json", ".xml")  # Forecasts and contingency lists have these too.

_START_BYTES = 2**18
# The first that matches counts. A binary IIDM file is compressed by Zstandard, or starts with its name.
_BINARY_MARKS: dict[bytes, Format] = {b"MATLAB ": "mat", b"\x28\xb5\x2f\xfd": "powsybl", b"Binary IIDM": "powsybl"}
_MARKS: dict[bytes, dict[bytes, Format]] = {
    b"<": {rb"<(\w+:)?(RDF|network)\b": "powsybl"},
    b"{": {
        rb"pandapowerNet": "pandapower",
        rb'"(minimumValidationLevel|forecastDistance)"': "powsybl",
        rb'(?s)\A(?=.*"network"\s*:\s*\{).*"fields"\s*:': "rawx",
    },
}
_TEXT_MARKS: dict[bytes, Format] = {
    rb"\A(@!|[01]?[ \t]*,[ \t]*[\d,]|[01][ \t]+\d)": "psse",
    rb"\A##(C\s+\d{4}\.|N\s)": "powsybl",
    rb"(?m)^[ \t]*(\w+\.)?baseMVA[ \t]*=": "matpower",
}


@dataclass(frozen=True)
class UnpackedCase:
    format: Format
    parts: list[File]  # Only a CGMES model has several.
    others: list[File]  # What else the archive holds.


def case_files(case: Path, shelf: Shelf) -> list[File]:
    """Return the files as they are stored. A folder stands for the parts of a CGMES model."""
    listed = [path for path in shelf.tree(case) if "__MACOSX" not in path.parts]
    if parts := [path for path in listed if without_packing(path).suffix.lower() in (".xml", ".zip")]:
        return [shelf.read(path) for path in parts]
    if case.suffix.lower() in FORMATS or (case in shelf.listing(case.parent) and _marked(shelf.read(case).content)):
        return [shelf.read(case)]
    raise InputError(f"{case}: is not a network of a format that is read: {KNOWN}")


def without_packing(path: Path) -> Path:
    """Return grid.raw for grid.raw.gz. A name with one ending, such as grid.zip, stays."""
    while FORMATS.get(path.suffix.lower()) == "archive" and PurePath(path.stem).suffix[1:2].isalpha():
        path = path.with_suffix("")
    return path


def format_of(file: File) -> Format:
    """Return the format of a file that is meant as a network. A request's body has no name to go by."""
    by_ending = FORMATS.get(file.suffix)
    if found := _marked(file.content) or (by_ending if by_ending != "archive" else None):
        return found
    likeliest: dict[bytes, Format] = {b"<": "powsybl", b"{": "pandapower", b"0": "psse"}
    return likeliest.get(first_character(file.content), "matpower")


def unpack_case(files: Sequence[File]) -> UnpackedCase:
    for file in files:
        if FORMATS.get(file.suffix) == "archive" and not _marked(file.content):
            raise InputError(f"{file.name}: is not a whole {'zip' if file.suffix == '.zip' else 'gzip'} file")
    members = [member for file in files for member in unpack(file)]
    name = files[0].name if len(files) == 1 else str(PurePath(files[0].name).parent)
    parts = _networks_among(members)
    if not parts and len(members) == 1 and (members[0] in files or members[0].suffix in ("", *FORMATS)):
        parts = members  # Its reader tells what is wrong with it.
    formats = {format_of(part) for part in parts}
    if not parts or "archive" in formats:
        held = some_of([member.name.removeprefix(f"{name}/") for member in members])
        raise InputError(f"{name}: holds no network{held and f', only {held}'}; those that are read are {KNOWN}")
    if formats == {"powsybl"}:
        # A damaged part of a model must not pass for some other file.
        parts = [one for one in members if one in parts or one.suffix == ".xml" or _marked(one.content) == "powsybl"]
    elif len(parts) > 1:
        held = some_of([part.name.removeprefix(f"{name}/") for part in parts])
        raise InputError(f"{name}: holds several networks ({held}); only a CGMES model may come in parts")
    return UnpackedCase(formats.pop(), parts, [member for member in members if member not in parts])


def _networks_among(members: Sequence[File]) -> list[File]:
    """Names count first, since PSS/E's other files and tables of numbers can start as a RAW file does."""
    named = [
        one
        for one in members
        if one.suffix in FORMATS and (one.suffix not in (*SHARED_ENDINGS, ".m") or _marked(one.content))
    ]
    return named or [one for one in members if one.suffix not in (".rop", ".inl", ".csv") and _marked(one.content)]


def _marked(content: bytes) -> Format | None:
    if is_zip(content) or is_gzip(content):
        return "archive"
    if binary := next((kind for mark, kind in _BINARY_MARKS.items() if content.startswith(mark)), None):
        return binary
    # Without its zero bytes, UTF-16 reads as ASCII.
    start = content[:_START_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return next((kind for mark, kind in _MARKS.get(start[:1], _TEXT_MARKS).items() if re.search(mark, start)), None)
