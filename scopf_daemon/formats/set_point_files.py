"""A result's set points, written in the format that a file's name asks for."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.case_files import Format, unpack_case
from scopf_daemon.formats.networks.matpower.reader import CODE_PAGE
from scopf_daemon.formats.networks.matpower.writer import case_text, updated_case
from scopf_daemon.formats.restore import levers_of
from scopf_daemon.formats.set_point_table import set_points_csv
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.text import check_writable, decode_text, write_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.levers import shift_id, with_shifts
from scopf_daemon.security.result import Result

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def check_output(path: Path, study: Study, other_inputs: Iterable[Path] = ()) -> None:
    """That the path can be written, and is none of the files that the study reads."""
    check_writable(path)
    named = [value for _, section in study.settings for _, value in section if isinstance(value, Path)]
    for source in (study.path, *study.shelf.paths, *named, *other_inputs):
        if path.is_file() and source.is_file() and path.samefile(source):
            raise InputError(f"{path}: writing it would overwrite an input file")


def check_set_point_file(path: Path, study: Study) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".m", ".json"):
        raise InputError(f"{path}: set points are written as a table (.csv), for MATPOWER (.m) or pandapower (.json)")
    if suffix == ".json" and not _source(study, "pandapower"):
        raise InputError(
            f"{path}: set points go into a copy of the study's pandapower file, and {study.network.name} is not one; "
            "write .csv or .m"
        )
    check_output(path, study)


def check_set_points(study: Study, result: Result) -> None:
    if result.status == "failed":
        raise InputError(f"the result has no set points to write, since it failed: {result.reason}")
    units = set(study.network.generators.ids)
    if unknown := [unit.id for unit in result.generators if unit.id not in units]:
        raise InputError(f"{study.network.name}: the result is of another network: there is no {some_of(unknown)}")


def write_set_point_file(study: Study, result: Result, path: Path) -> list[str]:
    """Return what the user should know about the file.

    A network is written with the study's sources in it, so that its power flow in another program is the result's.
    """
    check_set_point_file(path, study)
    check_set_points(study, result)
    suffix = path.suffix.lower()
    if suffix == ".csv":
        write_text(path, set_points_csv(result))
        return []
    write_text(path, _case(study, result) if suffix == ".m" else _net(study, result))
    sources = some_of([source.name for source in study.settings.uncertainty.source])
    return [f"{path} holds the sources at their forecast, so a study of it must not add them again: {sources}"] * bool(
        sources
    )


def _source(study: Study, wanted: Format) -> File | None:
    """Return the study's own network file, unpacked, if it is in use and of this format."""
    path = study.settings.network.case
    if study.received is not None or path not in study.shelf.paths:
        return None
    case = unpack_case([study.shelf.read(path)])
    return case.parts[0] if case.format == wanted else None


def _case(study: Study, result: Result) -> str:
    settings, ratios = study.settings, {source.name: source.q_per_p for source in result.sources}
    network, levers = study.with_sources(study.network, {}, ratios), levers_of(result, study.network)
    moved = [one for one in network.shifters if shift_id(one.branch) in levers]
    network = with_shifts(network, moved, [levers[shift_id(one.branch)] for one in moved])
    if settings.network.table or settings.links.add or not (file := _source(study, "matpower")):
        return case_text(network, result)
    return updated_case(decode_text(file.content, file.name, fallback_encoding=CODE_PAGE), result, network)


def _net(study: Study, result: Result) -> str:
    from scopf_daemon.formats.networks.pandapower import load_net, net_text, write_set_points

    net = load_net(unpack_case([study.shelf.read(study.settings.network.case)]).parts[0])
    write_set_points(result, net)
    _add_sources(net, study, result)
    return net_text(net)


def _add_sources(net: "pandapowerNet", study: Study, result: Result) -> None:
    from pandapower.create import create_sgen

    rows = {f"bus:{row}": row for row in net.bus.index}
    for source in study.settings.uncertainty.source:
        if source.bus not in rows:
            raise InputError(f'the source "{source.name}" is at {source.bus}, which is not a bus of the net itself')
        mw, ratio = (
            source.forecast_mw,
            next((one.q_per_p for one in result.sources if one.name == source.name), source.q_per_p),
        )
        create_sgen(net, rows[source.bus], mw, mw * ratio, name=source.name, controllable=False)
