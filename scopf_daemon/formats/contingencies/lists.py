"""Which reader takes a contingency list."""

from collections.abc import Callable
from pathlib import Path, PurePath

from scopf_daemon.formats.archives import first_character, unpack
from scopf_daemon.formats.contingencies.contab import read_contab
from scopf_daemon.formats.contingencies.crac import read_crac
from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Listing
from scopf_daemon.formats.contingencies.exago import read_exago
from scopf_daemon.formats.contingencies.own_lists import read_toml
from scopf_daemon.formats.contingencies.powerworld import read_aux
from scopf_daemon.formats.contingencies.powsybl_lists import read_powsybl_list
from scopf_daemon.formats.contingencies.psse_con import read_con
from scopf_daemon.formats.contingencies.psse_syntax import Subsystems
from scopf_daemon.formats.contingencies.recognition import (
    SUFFIXES,
    ListFormat,
    marked_format,
    plain_start,
    unread_xml_format,
)
from scopf_daemon.formats.contingencies.settings import ContingencySettings
from scopf_daemon.formats.contingencies.table_lists import read_rows
from scopf_daemon.formats.file_kinds import kind_of
from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.grid.errors import InputError

_READERS: dict[ListFormat | None, Callable[[File, Elements], Listing]] = {
    "toml": read_toml,
    "contab": read_contab,
    "exago": read_exago,
    "aux": read_aux,
    "powsybl": read_powsybl_list,
    "crac": read_crac,
    None: read_rows,
}
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet")


def read_list(path: Path, settings: ContingencySettings, elements: Elements, shelf: Shelf) -> Listing:
    """An archive gives all the lists in it."""
    whole, members = Listing(str(path)), unpack(shelf.read(path))
    used = set[str]()
    for file in members:
        if len(members) > 1 and file.suffix not in _TABLES and kind_of(file) != "list":
            continue
        if (form := _format_of(file)) == "con":
            packed = None if settings.subsystems else _packed_subsystems(file, members)
            listing = read_con(file, elements, Subsystems(packed or subsystem_file(path, settings, shelf), elements))
            used.update([packed.name] if packed else ())
        else:
            listing = _READERS[form](file, elements)
        if not listing.entries:
            raise InputError("; ".join((f"{file.name}: holds no contingencies", *listing.notes)))
        used.add(file.name)
        whole.entries += listing.entries
        whole.notes += listing.notes
    if not whole.entries:
        raise InputError(f"{path}: holds no contingency list")
    unread = (file.name.removeprefix(f"{path}/") for file in members if file.name not in used)
    whole.note("files that are no contingency lists are not read", unread)
    return whole


def subsystem_file(beside: Path, settings: ContingencySettings, shelf: Shelf) -> File | None:
    if settings.subsystems:
        return shelf.read(settings.subsystems)
    if beside.suffix.lower() in (".gz", ".zip") and PurePath(beside.stem).suffix.lower() in (".con", ".mon"):
        beside = beside.with_suffix("")
    return shelf.beside(beside, ".sub") or shelf.beside(beside, ".sub.gz")


def _packed_subsystems(con: File, members: list[File]) -> File | None:
    """The .sub file of the same name, or else the only one."""
    found = [file for file in members if file.suffix == ".sub"]
    name = PurePath(con.name.lower()).with_suffix(".sub")
    return next((file for file in found if PurePath(file.name.lower()) == name or len(found) == 1), None)


def _format_of(file: File) -> ListFormat | None:
    """None for a table."""
    start, first = plain_start(file.content), first_character(file.content)
    if first == b"<":
        what = unread_xml_format(start) or "XML"
        cure = "OpenRAO can convert it to a JSON CRAC" if "CRAC" in what else "list its outages as CSV: id, elements"
        raise InputError(f"{file.name}: is {what}, which is not read; {cure}")
    return marked_format(start) or SUFFIXES.get(file.suffix) or ("powsybl" if first in (b"{", b"[") else None)
