"""Which reader takes a network file. Readers load on first use, since some bring large libraries."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.formats.networks.matpower.reader import CODE_PAGE, parse_matpower
from scopf_daemon.formats.settings import NetworkSettings
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

Format = Literal["matpower", "mat", "pandapower", "psse", "powsybl"]

FORMATS: dict[str, Format] = {
    ".m": "matpower",
    ".mat": "mat",
    ".json": "pandapower",
    ".raw": "psse",
    **dict.fromkeys((".uct", ".ucte", ".xiidm", ".iidm", ".jiidm", ".xml", ".zip"), "powsybl"),
}
KNOWN = "MATPOWER (.m, .mat), pandapower (.json), PSS/E (.raw), UCTE (.uct), XIIDM (.xiidm) or CGMES (.zip, a folder)"


def case_files(case: Path, shelf: Shelf) -> list[File]:
    """A folder stands for the files of a CGMES model."""
    if parts := [path for path in shelf.listing(case) if path.suffix.lower() in (".xml", ".zip")]:
        return [shelf.read(path) for path in parts]
    if case.suffix.lower() not in FORMATS:
        raise InputError(f"{case}: is not a network of a format that is read: {KNOWN}")
    return [shelf.read(case)]


def read_network(files: Sequence[File], settings: NetworkSettings, shelf: Shelf) -> Network:
    """Every element, in or out of service."""
    file = files[0]
    match FORMATS.get(file.suffix) or _format_by_content(file.content):
        case "matpower":
            return parse_matpower(decode_text(file.content, file.name, fallback_encoding=CODE_PAGE), file.name)
        case "mat":
            from scopf_daemon.formats.networks.matpower.binary import parse_mat

            return parse_mat(file)
        case "pandapower":
            from scopf_daemon.formats.networks.pandapower import parse_pandapower

            return parse_pandapower(file)
        case "psse":
            from scopf_daemon.formats.networks.psse import parse_psse

            costs = shelf.read(settings.costs) if settings.costs else shelf.beside(settings.case, ".rop")
            response = shelf.read(settings.response) if settings.response else shelf.beside(settings.case, ".inl")
            return parse_psse(file, costs, response)
        case "powsybl":
            from scopf_daemon.formats.networks.powsybl import parse_powsybl

            return parse_powsybl(files)


def _format_by_content(content: bytes) -> Format:
    """For a request's body, which has no name."""
    if content.startswith(b"MATLAB "):
        return "mat"
    start = content[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if start.startswith((b"PK", b"<", b"##C")):
        return "powsybl"
    if start.startswith(b"{"):
        return "powsybl" if b"minimumValidationLevel" in start or b"forecastDistance" in start else "pandapower"
    return "psse" if re.match(rb"@!|[01][\s,]+\d", start) else "matpower"
