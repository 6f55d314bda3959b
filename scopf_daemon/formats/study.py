"""A study: a case and the settings that make a problem of it."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from scopf_daemon.formats.added_equipment import with_equipment
from scopf_daemon.formats.contingencies.plan import OutagePlan, read_outage_plan
from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.amendments import amend
from scopf_daemon.formats.networks.continuity import Continuity, completed, with_ids, with_limits
from scopf_daemon.formats.networks.placeholders import with_placeholders_warned
from scopf_daemon.formats.networks.read import FORMATS, KNOWN, case_files, read_network
from scopf_daemon.formats.past_errors import PastErrors, read_past_errors
from scopf_daemon.formats.series import LOADS, Catalog, Target, load_members
from scopf_daemon.formats.settings import Settings, parse_settings
from scopf_daemon.formats.spreading import Spreading
from scopf_daemon.formats.study_controls import StepControls
from scopf_daemon.formats.study_errors import Correlations, Deviations, build_errors
from scopf_daemon.formats.study_references import check_references, unit_rows
from scopf_daemon.formats.text import read_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.risk.policy import RiskPolicy
from scopf_daemon.security.dc_islands import with_dc_islands_balanced
from scopf_daemon.security.levels import CriticalThresholds
from scopf_daemon.security.problem import (
    ClusterChoice,
    Headroom,
    MethodChoice,
    Problem,
    RemedyRules,
    Rules,
    SolverChoice,
)


@dataclass(frozen=True, eq=False)
class Study:
    path: Path
    settings: Settings
    network: Network  # the case as read: all rows, and without the study's sources
    document: Mapping[str, Any]  # what the settings and the network were read from, so that a run can record them
    shelf: Shelf
    received: File | None = None  # a network that has taken the place of the case
    continuity: Continuity = field(default_factory=Continuity)  # of that network with the case
    outages_of_case: OutagePlan | None = None  # where it follows the case

    def __post_init__(self) -> None:
        check_references(self.settings, self.network, self.path)
        _ = self._correlations, self.expected_series, self.outages

    @cached_property
    def outages(self) -> OutagePlan:
        settings, of_case = self.settings, self.outages_of_case
        return read_outage_plan(settings.contingencies, settings.monitor, self.network, self.shelf, self.path, of_case)

    @cached_property
    def catalog(self) -> Catalog:
        sources = (source.name for source in self.settings.uncertainty.source)
        return Catalog(self.network, sources, self.continuity.renamed)

    @cached_property
    def spreading(self) -> Spreading:
        return Spreading(self.settings, self.network, self.catalog, str(self.path))

    @cached_property
    def stated_correlation(self) -> dict[Target, float]:
        """Of each series in a zone with the others there. The covariance promises none."""
        zoned = {target: value for members, value in self._correlations.zones for target in members}
        return zoned | dict.fromkeys(self._correlations.covariance, 0.0)

    @cached_property
    def expected_series(self) -> list[Target]:
        return self._resolve("forecasts.expected", self.settings.forecasts.expected, set())

    def case_value(self, target: Target) -> float:
        """What a series stands at while it has no value. For a unit's available power, its set point."""
        network, units, branches = self.network, self.network.generators, self.network.branches
        if target.kind == "source":
            return next(one.forecast_mw for one in self.settings.uncertainty.source if one.name == target.key)
        if target.kind in LOADS:
            return float(network.buses.load.real[load_members(network.buses, target)].sum()) * network.base_mva
        of_units = {
            "availability": units.p.clip(0),
            "pmax": units.p_max,
            "pmin": units.p_min,
            "schedule": units.p,
            "status": units.in_service,
        }
        of_branches = {
            "rating": branches.rating,
            "emergency_rating": branches.emergency_rating,
            "branch_status": branches.in_service,
        }
        row = self._rows[target.key]
        return float((of_units | of_branches)[target.kind][row]) * (1 if "status" in target.kind else network.base_mva)

    def problem(
        self,
        network: Network | None = None,
        *,
        source_mw: Mapping[str, float] | None = None,
        fed_units: Collection[str] = (),
        deviations: Deviations | None = None,
        schedule_mw: Mapping[str, float] | None = None,
    ) -> Problem:
        """One time step's problem. The arguments put forecasts in the place of the study's own values.

        network: a copy of `self.network` with other loads, limits or `in_service` flags.
        source_mw: by source name.
        fed_units: generator ids that take part in the response only where the study gives them a weight.
        schedule_mw: by generator id.
        """
        source_mw, uncertainty = source_mw or {}, self.settings.uncertainty
        whole = self._with_ramps(self.with_sources(network or self.network, source_mw, {}))
        live, buses = with_dc_islands_balanced(whole.energized(), fed_units), whole.buses
        unserved = buses.take(buses.in_service & (whole.area_of_bus < 0) & (buses.load.real > 0))
        controls = StepControls(self.settings, self.path, live, fed_units)
        live, chosen = controls.network(), self.outages.choose(live)
        if network is None and self.received is None:  # Later, maintenance may rightly take out all that is listed.
            self.outages.check_lists_apply(chosen)
        sources = self.settings.uncertainty.source
        source_bus = live.bus_rows([source.bus for source in sources])
        cut_off = [source.name for source, bus in zip(sources, source_bus, strict=True) if bus < 0]
        notes = (*chosen.notes, *_note("sources are left out where the bus is out of service", cut_off))
        outages, solver, compute = self.settings.contingencies, self.settings.solver, self.settings.compute
        units, remedy = live.generators, self.settings.remedy
        if not self.settings.horizon.ramp_limits:
            units = replace(units, ramp_per_minute=np.full(len(units), np.inf))
        errors = build_errors(uncertainty, self._correlations, live, source_mw, fed_units, deviations or Deviations())
        return Problem(
            network=replace(live, generators=units, notes=live.notes + notes),
            participation=controls.participation(),
            controls=controls.controls(source_mw),
            link_shares=controls.link_shares(),
            corrective_reach=controls.corrective_reach(),
            unserved_mw=dict(zip(unserved.ids, (unserved.load.real * live.base_mva).tolist(), strict=True)),
            redispatch=controls.redispatch(schedule_mw or {}),
            contingencies=chosen.contingencies,
            definitions=chosen.definitions,
            unmonitored=chosen.unmonitored,
            errors=errors,
            method=MethodChoice(
                **self.settings.method.model_dump(exclude={"errors"}),
                history=self._past_errors.by_source(errors, live) if self._past_errors else None,
                origin=str(self.path),
            ),
            rules=Rules(
                flow_limit=self.settings.network.flow_limit or live.flow_limit,
                losses=self.settings.response.losses,
                active_limits=outages.active_limits,
                reactive_limits=outages.reactive_limits,
                rating_factor=outages.rating_factor,
                voltage_allowance=outages.voltage_allowance,
            ),
            risk=RiskPolicy(**self.settings.risk.model_dump()),
            headroom=Headroom(self.settings.headroom.flow_percent / 100, self.settings.headroom.voltage_pu),
            remedy=RemedyRules(remedy.max_actions, (remedy.within or self.settings.horizon.step).total_seconds() / 60),
            critical=CriticalThresholds(*self.settings.levels.model_dump().values()),
            table_loading=self.settings.table.from_percent / 100,
            # Absolute, since the loader would look for a bare file name on its own search path.
            solver=SolverChoice(solver.linear_solver, str(solver.library.absolute()) if solver.library else None),
            cluster=ClusterChoice(compute.scheduler, compute.patience.total_seconds()) if compute.scheduler else None,
        )

    def with_sources(self, network: Network, source_mw: Mapping[str, float], ratios: Mapping[str, float]) -> Network:
        sources, injection = self.settings.uncertainty.source, network.buses.fixed_injection.copy()
        for source, bus in zip(sources, network.bus_rows([source.bus for source in sources]), strict=True):
            mw = source_mw.get(source.name, source.forecast_mw)
            injection[bus] += mw * (1 + 1j * ratios.get(source.name, source.q_per_p)) / network.base_mva
        return replace(network, buses=replace(network.buses, fixed_injection=injection))

    def _with_ramps(self, network: Network) -> Network:
        settings, units = self.settings.horizon, network.generators
        ramp = units.ramp_per_minute.copy()
        for unit, mw in settings.ramp_mw_per_minute.items():
            ramp[unit_rows(units, unit)] = mw / network.base_mva or np.inf
        return replace(network, generators=replace(units, ramp_per_minute=ramp))

    @cached_property
    def _rows(self) -> dict[str, int]:
        tables = (self.network.generators, self.network.branches)
        return {id_: row for table in tables for row, id_ in enumerate(table.ids)}

    @cached_property
    def _past_errors(self) -> PastErrors | None:
        path = self.settings.method.errors
        return read_past_errors(self.shelf.read(path), self.catalog) if path else None

    @cached_property
    def _correlations(self) -> Correlations:
        settings, seen = self.settings.uncertainty, set[Target]()
        zones = [
            (self._resolve(f"uncertainty.zone[{number}].series", zone.series, seen), zone.correlation)
            for number, zone in enumerate(settings.zone, 1)
        ]
        together = [[plant.target for plant in plants] for plants in self.spreading.plants.values()]
        if settings.covariance is None:
            return Correlations(zones, together, {})
        targets = self._resolve("uncertainty.covariance.series", settings.covariance.series, seen)
        if len(targets) != len(settings.covariance.series):
            raise InputError(f"{self.path}: uncertainty.covariance.series: name a zonal series' plants one by one")
        std = np.sqrt(np.diag(settings.covariance.mw2))
        values, vectors = np.linalg.eigh(np.array(settings.covariance.mw2) / np.maximum(np.outer(std, std), 1e-300))
        loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9]
        covariance = dict(zip(targets, zip(std.tolist(), loadings, strict=True), strict=True))
        return Correlations(zones, together, covariance)

    def _resolve(self, key: str, names: Sequence[str], seen: set[Target]) -> list[Target]:
        targets = []
        for name in names:
            try:
                plants = self.spreading.plants.get(name)
                found = [plant.target for plant in plants] if plants else [self.catalog.find_uncertain(name)]
            except InputError as error:
                raise InputError(f"{self.path}: {key}: {error}") from None
            if seen.intersection(found):
                raise InputError(f'{self.path}: {key}: "{name}" is listed already')
            seen.update(found)
            targets += found
        return targets


def read_study(path: str | PathLike[str]) -> Study:
    """Read a TOML study, or a network file alone, which takes every default."""
    path = Path(path)
    return build_study(path, read_document(path), Shelf(path.parent))


def build_study(
    path: Path,
    document: Mapping[str, Any],
    shelf: Shelf,
    received: File | Network | None = None,
    continuity: Continuity | None = None,
) -> Study:
    """What is received takes the place of the case that the document names."""
    settings, continuity = parse_settings(document, path), continuity or Continuity()
    of_case = None
    if isinstance(received, Network):
        network, received = received, None
    elif received:
        network = with_ids(read_network([received], settings.network, shelf), continuity.renamed)
        if continuity.follows_case:
            network = completed(network, case := read_case(settings, shelf, path))
            case = as_studied(case, settings, shelf, path)
            of_case = read_outage_plan(settings.contingencies, settings.monitor, case, shelf, path)
    else:
        network = read_case(settings, shelf, path)
    network = with_limits(as_studied(network, settings, shelf, path), continuity.kept)
    return Study(path, settings, network, document, shelf, received, continuity, of_case)


def read_case(settings: Settings, shelf: Shelf, study: Path) -> Network:
    """Return the case as its file has it."""
    try:
        return read_network(case_files(settings.network.case, shelf), settings.network, shelf)
    except InputError as error:
        if study == settings.network.case:
            raise
        raise InputError(f"{error} (network.case in {study})") from None


def as_studied(network: Network, settings: Settings, shelf: Shelf, study: Path) -> Network:
    """Return a file's network with the study's table, its scale of the ratings, and its added equipment."""
    if settings.network.table:
        network = amend(network, shelf.read(settings.network.table))
    network = with_placeholders_warned(network)
    if (scale := settings.network.rating_scale) != 1:
        ratings = {name: scale * getattr(network.branches, name) for name in ("rating", "emergency_rating")}
        network = replace(network, branches=replace(network.branches, **ratings))
    return with_equipment(network, settings, study)


def read_settings(path: Path) -> Settings:
    return parse_settings(read_document(path), path)


def read_document(path: Path) -> dict[str, Any]:
    is_network = path.suffix.lower() in FORMATS or path.is_dir()
    return {"network": {"case": path.name}} if is_network else _read_toml(path)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path}: this is neither a study (.toml) nor a network: {KNOWN}") from None
        hint = "; write paths with / or in 'single quotes'" if "\\" in str(error) or "hex" in str(error) else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def _note(what: str, names: list[str]) -> tuple[str, ...]:
    return (f"{what}: {some_of(names)}",) if names else ()
