"""A study read part by part, so that no fault hides another."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scopf_daemon.cli.first_contact import summary
from scopf_daemon.cli.first_contact.understood import Understood
from scopf_daemon.formats.added_equipment import with_equipment
from scopf_daemon.formats.contingencies.plan import read_list_alone
from scopf_daemon.formats.error_file import read_error_model
from scopf_daemon.formats.file_kinds import kind_of
from scopf_daemon.formats.files import File, Shelf, read_file
from scopf_daemon.formats.forecast_files import SeriesReader
from scopf_daemon.formats.networks.amendments import amend, read_amendments
from scopf_daemon.formats.networks.read import case_files, read_network
from scopf_daemon.formats.settings import NetworkSettings, Settings
from scopf_daemon.formats.study import Study, read_document
from scopf_daemon.formats.study_references import check_references
from scopf_daemon.formats.validation_errors import describe_fault
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.methods.scope import check_scope

_NO_CASE = "(none)"


@dataclass
class Report:
    understood: list[tuple[str, list[str]]] = field(default_factory=list)  # lines under a title
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    study: Study | None = None  # where its network could be read

    @contextmanager
    def collecting(self, place: str = "") -> Iterator[None]:
        """Bad input ends the block and is noted, once."""
        try:
            yield
        except InputError as error:
            self.errors += [place + line for line in str(error).splitlines() if place + line not in self.errors]

    def section(self, title: str) -> list[str]:
        self.understood.append((title, []))
        return self.understood[-1][1]


class _UncheckedStudy(Study):
    def __post_init__(self) -> None:
        """Its parts are checked one by one."""


def inspect(path: Path, further: Sequence[Path], understood: Understood | None = None) -> Report:
    """`understood` is given the values and contingencies of the further files."""
    report, shelf, document = Report(), Shelf(path.parent), None
    with report.collecting():
        document = read_document(path)
    if document is not None:
        settings = _sound_settings(document, path, report)
        if network := _network(settings.network, shelf, report):
            with report.collecting():
                network = with_equipment(network, settings, path)
            report.study = _UncheckedStudy(path, settings, network, document, shelf)
            _inspect_study(report.study, report)
        else:
            report.warnings.append(f"{path}: its ids, lists and series cannot be checked without the network")
        _inspect_daemon_files(settings, report)
    for other in further:
        with report.collecting():
            _inspect_file(other, report.study, report, understood)
    return report


def _sound_settings(document: Mapping[str, Any], path: Path, report: Report) -> Settings:
    """With defaults in place of what is wrong."""
    kept: dict[str, Any] = {name: {} for name in Settings.model_fields} | deepcopy(dict(document))
    mended: set[tuple[int | str, ...]] = set()
    while True:
        try:
            return Settings.model_validate(kept, context={"folder": path.parent, "sections": Settings.model_fields})
        except ValidationError as error:
            faults = error.errors()
        # What a removal brings about is not the user's fault.
        report.errors += [describe_fault(fault, path) for fault in faults if fault["loc"][:2] not in mended]
        mended.update(fault["loc"][:2] for fault in faults)
        network = kept["network"]
        places = {_given_part(kept, fault["loc"]) for fault in faults}
        for place in sorted(places, key=lambda place: (len(place), str(place[-1]).zfill(9)), reverse=True):
            holder: Any = kept
            for key in place[:-1]:
                holder = holder[key]
            del holder[place[-1]]
        kept = {name: {} for name in Settings.model_fields} | kept
        case = network.get("case", _NO_CASE) if isinstance(network, dict) else _NO_CASE
        kept["network"].setdefault("case", case)


def _given_part(holder: Any, place: Sequence[int | str]) -> tuple[int | str, ...]:
    """As much of a fault's place as there is in the document."""
    for depth, key in enumerate(place):
        if key not in (holder if isinstance(holder, dict) else range(len(holder)) if isinstance(holder, list) else ()):
            return tuple(place[:depth])
        holder = holder[key]
    return tuple(place)


def _network(settings: NetworkSettings, shelf: Shelf, report: Report) -> Network | None:
    network = None
    if settings.case.name != _NO_CASE:
        with report.collecting():
            network = read_network(case_files(settings.case, shelf), settings, shelf)
    if settings.table:
        with report.collecting():
            if network is None:
                read_amendments(shelf.read(settings.table))
            else:
                network = amend(network, shelf.read(settings.table))
    if network is not None:
        lines = report.section(f"{settings.case}: network, {summary.format_name(settings.case)}")
        if beside := [str(path) for path in shelf.paths if settings.case not in (path, *path.parents)]:
            lines.append(f"Read with: {', '.join(beside)}")
        lines += summary.describe_network(network)
    return network


def _inspect_study(study: Study, report: Report) -> None:
    earlier, lines = len(report.errors), report.section(f"{study.path}: study")
    with report.collecting():
        check_references(study.settings, study.network, study.path)
    with report.collecting():
        lines += study.outages.describe()
    with report.collecting():
        lines += [f"{zone} is spread over {len(plants)} plants" for zone, plants in study.spreading.plants.items()]
    for key, name in _series_named(study.settings):
        if name not in study.settings.forecasts.spread:
            with report.collecting(f"{study.path}: {key}: "):
                study.catalog.find_uncertain(name)
    is_sound, live = len(report.errors) == earlier, None
    with report.collecting():
        live = study.network.energized()
        if is_sound:
            _ = study.expected_series
            problem = study.problem()
            check_scope(problem)
            live = problem.network
            lines += summary.describe_problem(problem)
            report.warnings += summary.problem_warnings(problem)
    lines += [f"Note: {note}" for note in (live or study.network).notes]
    report.warnings += summary.network_warnings(live) if live else ()


def _series_named(settings: Settings) -> Iterator[tuple[str, str]]:
    yield from (("forecasts.expected", name) for name in settings.forecasts.expected)
    for number, zone in enumerate(settings.uncertainty.zone, 1):
        yield from ((f"uncertainty.zone[{number}].series", name) for name in zone.series)
    if settings.uncertainty.covariance:
        yield from (("uncertainty.covariance.series", name) for name in settings.uncertainty.covariance.series)


def _inspect_daemon_files(settings: Settings, report: Report) -> None:
    if path := settings.forecasts.error_model:
        with report.collecting():
            series = read_error_model(path).series
            report.section(f"{path}: error model").append(f"Series: {len(series)}")
    # Secrets may well be absent where a study is written.
    for key in ("token_file", "read_token_file", "tls_certificate", "tls_key"):
        if (path := getattr(settings.service, key)) and not path.is_file():
            report.warnings.append(f"service.{key}: there is no file {path}, which the daemon needs to start")


def _inspect_file(path: Path, study: Study | None, report: Report, understood: Understood | None) -> None:
    shelf = Shelf(path.parent)
    files = case_files(path, shelf) if path.is_dir() else [read_file(path)]
    kind = kind_of(files[0])
    if kind == "other":
        raise InputError(f"{path}: is not a network, a contingency list, a table or series; a study can name it")
    if kind == "network":
        _inspect_network(path, files, shelf, report)
    elif study is None:
        report.warnings.append(f"{path}: cannot be checked without the study's network")
    elif kind == "table":
        amended = amend(study.network, files[0])
        lines = [*summary.describe_network(amended), *amended.notes[len(study.network.notes) :]]
        report.understood.append((f"{path}: table for network.table; with it, the network has", lines))
    elif kind == "list":
        plan = read_list_alone(path, study.settings.contingencies, study.network, shelf)
        lines = [f"Contingencies: {len(plan.contingencies)}", *plan.describe()]
        lines += [f"Note: {note}" for note in plan.choose(study.network.energized()).notes]
        report.understood.append((f"{path}: contingency list", lines))
        if understood is not None:
            understood.add_list(plan, path)
    else:
        reader = SeriesReader(study)
        report.understood.append((f"{path}: series", list(reader.describe(files[0]))))
        if understood is not None:
            understood.add_series(reader, files[0])


def _inspect_network(path: Path, files: Sequence[File], shelf: Shelf, report: Report) -> None:
    network = read_network(files, NetworkSettings(case=path), shelf)
    lines = report.section(f"{path}: network, {summary.format_name(path)}")
    lines += summary.describe_network(network)
    live = network.energized()
    lines += [f"Note: {note}" for note in live.notes]
    report.warnings += [f"{path}: {warning}" for warning in summary.network_warnings(live)]
