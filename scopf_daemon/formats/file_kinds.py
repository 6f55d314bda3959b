"""What a file holds, told by its content. A zip or gzip file is of the kind of what is in it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from scopf_daemon.formats.archives import first_character, is_zip, unpack
from scopf_daemon.formats.contingencies.recognition import (
    column_of,
    is_json,
    marked_format,
    plain_start,
    unread_xml_format,
)
from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.amendments import amends
from scopf_daemon.formats.tables import read_table
from scopf_daemon.grid.errors import InputError

Kind = Literal["network", "list", "table", "series", "other"]

# The first that matches counts, and lists come after these. The text is as `plain_start` gives it.
_JSON_MARKS: dict[bytes, Kind] = {
    rb'pandapowernet|"voltagelevels"|"minimumvalidationlevel"': "network",
    rb'(?s)\A(?=.*"network"\s*:)(?=.*"caseid"\s*:)': "network",  # PSS/E's RAWX
    rb'"format_version"': "other",
}
_TEXT_MARKS: dict[bytes, Kind] = {
    rb"^[^%\n]*\w\.(bus|basemva)\s*=": "network",
    rb"\A(matlab |##c|@!|binary iidm)": "network",
    rb"^\s*\[network\]": "other",
}
_RAW_HEADER = rb"\s*[01][ ,]+[\d.]+ *(,[ ,\d.]*)?(/.*)?$"
_SUFFIXES: dict[str, Kind] = {
    **dict.fromkeys((".m", ".mat", ".raw", ".rawx", ".uct", ".ucte", ".xiidm", ".iidm", ".jiidm", ".biidm"), "network"),
    **dict.fromkeys((".con", ".cont", ".aux", ".toml"), "list"),
    **dict.fromkeys((".rop", ".inl", ".sub", ".mon"), "other"),
}
# A case is packed with its lists and costs, and any of them with a read-me, which counts as series.
_PRECEDENCE: tuple[Kind, ...] = ("network", "list", "table", "series", "other")


def is_network(file: File) -> bool:
    """Quicker than `kind_of`, since it reads no table."""
    try:
        return any((_marked_kind(one) or _SUFFIXES.get(one.suffix)) == "network" for one in unpack(file))
    except InputError:
        return _kind_of_damaged(file) == "network"


def kind_of(file: File) -> Kind:
    """What is nothing else counts as series, whose exports come in the most forms."""
    try:
        members = unpack(file)
    except InputError:
        return _kind_of_damaged(file)
    kinds = (_marked_kind(one) or _kind_of_table(one) or _SUFFIXES.get(one.suffix, "series") for one in members)
    return min(kinds, key=_PRECEDENCE.index, default="series")


def _kind_of_damaged(archive: File) -> Kind:
    """By its name, so that a reader reports the damage. A zip whose name says no more is taken for CGMES."""
    inner = Path(re.sub(r"\.(zip|gz|gzip)$", "", archive.name.lower())).suffix
    if inner in (".csv", ".tsv", ".txt", ".xlsx", ".parquet"):
        return "series"
    return _SUFFIXES.get(inner, "network" if is_zip(archive.content) else "series")


def _marked_kind(file: File) -> Kind | None:
    if is_zip(file.content):  # a workbook
        return None
    start = plain_start(file.content)
    if first_character(file.content) == b"<":
        if unread_xml_format(start):
            return "list"
        return "network" if re.search(rb"<(\w+:)?(rdf|network)\b", start) else "series"
    for mark, kind in (_JSON_MARKS if is_json(start) else _TEXT_MARKS).items():
        if re.search(mark, start, re.MULTILINE):
            return kind
    return "list" if marked_format(start) else "network" if re.match(_RAW_HEADER, start, re.MULTILINE) else None


def _kind_of_table(file: File) -> Kind | None:
    """By the headings alone, so that a fault in a row is reported by the reader of that kind."""
    found: list[Kind] = []

    def is_header(cells: Sequence[str]) -> bool:
        if {"id", "name", "element"}.intersection(cells) and amends(cells):
            found.append("table")
        elif _heads_a_list(cells):
            found.append("list")
        return bool(found)

    with suppress(InputError):
        read_table(file, is_header)
    return found[0] if found else None


def _heads_a_list(cells: Sequence[str]) -> bool:
    """An export of series may have a column `element` too, but it has a time and a value beside it."""
    columns = [column_of(cell) for cell in cells if cell]
    return bool({"contingency", "elements"}.intersection(cells)) or ("elements" in columns and columns.count("") < 2)
