"""Which reader takes a network file. Readers load on first use, since some bring large libraries."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath

from scopf_daemon.formats.archives import unpack_one
from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.case_files import FORMATS as FORMATS
from scopf_daemon.formats.networks.case_files import KNOWN as KNOWN
from scopf_daemon.formats.networks.case_files import UnpackedCase, unpack_case, without_packing
from scopf_daemon.formats.networks.case_files import case_files as case_files
from scopf_daemon.formats.networks.matpower.reader import CODE_PAGE, parse_matpower
from scopf_daemon.formats.settings import NetworkSettings
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network


def read_network(files: Sequence[File], settings: NetworkSettings, shelf: Shelf) -> Network:
    """Every element, in or out of service."""
    case = unpack_case(files)
    file, unread = case.parts[0], case.others
    match case.format:
        case "matpower":
            network = parse_matpower(decode_text(file.content, file.name, fallback_encoding=CODE_PAGE), file.name)
        case "mat":
            from scopf_daemon.formats.networks.matpower.binary import parse_mat

            network = parse_mat(file)
        case "pandapower":
            from scopf_daemon.formats.networks.pandapower import parse_pandapower

            network = parse_pandapower(file)
        case "psse" | "rawx":
            from scopf_daemon.formats.networks.psse import parse_psse

            costs = _companion(".rop", settings.costs, case, settings.case, shelf)
            response = _companion(".inl", settings.response, case, settings.case, shelf)
            network = parse_psse(file, costs, response)
            unread = [other for other in unread if other not in (costs, response)]
        case _:
            from scopf_daemon.formats.networks.powsybl import parse_powsybl

            network = parse_powsybl(case.parts)
    names = some_of([PurePath(other.name).name for other in unread])
    notes = (f"other files in the archive are not read: {names}",) if names else ()
    return replace(network, notes=network.notes + notes)


def _companion(ending: str, named: Path | None, case: UnpackedCase, path: Path, shelf: Shelf) -> File | None:
    """Return a PSS/E case's file with this ending. A snapshot that brings none takes that of the study's case."""
    if named:
        return unpack_one(shelf.read(named))
    if packed := _packed_with(case, ending):
        return packed
    is_zipped = path.suffix.lower() == ".zip" and path in shelf.paths
    if is_zipped and (packed := _packed_with(unpack_case([shelf.read(path)]), ending)):
        return packed
    beside = (shelf.beside(without_packing(path), ending + packing) for packing in ("", ".gz", ".zip"))
    return next((unpack_one(file) for file in beside if file), None)


def _packed_with(case: UnpackedCase, ending: str) -> File | None:
    stem, found = PurePath(case.parts[0].name).stem.lower(), [one for one in case.others if one.suffix == ending]
    found = [one for one in found if PurePath(one.name).stem.lower() == stem] or found
    if len(found) > 1:
        name, names = case.parts[0].name, some_of([PurePath(one.name).name for one in found])
        raise InputError(f"{name}: comes with several {ending} files ({names}); give one the case's name")
    return found[0] if found else None
