"""The sections of a study file, and the check of each value on its own."""

import os
import re
from collections.abc import Mapping
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from scopf_daemon.formats.contingencies.settings import ContingencySettings, MonitorSettings
from scopf_daemon.formats.control_settings import (
    CorrectiveSettings,
    LinkSettings,
    ObjectiveSettings,
    ResponseSettings,
    ShifterSettings,
)
from scopf_daemon.formats.forecast_settings import ForecastSettings
from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.formats.method_settings import MethodSettings
from scopf_daemon.formats.section import Section
from scopf_daemon.formats.setting_values import (
    HOST_AND_PORT,
    Bound,
    BusId,
    Correlation,
    Count,
    Duration,
    Flag,
    Location,
    NotNegative,
    Number,
    OptionalLocation,
    Positive,
    Retention,
    WebAddress,
)
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import FlowLimit
from scopf_daemon.risk.policy import ALL_KINDS, COLLAPSE, RiskModel, Weighting

_LEAST_DEFAULT_DEADLINE = timedelta(seconds=30)  # so that an interval of seconds still lets a cold solve end
_LEAST_LIFETIME = timedelta(seconds=60)  # with an interval of seconds, one slow cycle is no fault
LinearSolver = Literal["mumps", "ma27", "ma57", "ma77", "ma86", "ma97", "pardiso", "pardisomkl", "spral", "wsmp"]


class NetworkSettings(Section):
    case: Location
    flow_limit: FlowLimit | None = None  # as the format has it where not given
    costs: OptionalLocation = None  # PSS/E's .rop and .inl, where they are not beside the case under its name
    response: OptionalLocation = None
    table: OptionalLocation = None
    rating_scale: Positive = 1.0


class Source(Section):
    name: Annotated[str, Field(min_length=1)]
    bus: BusId
    forecast_mw: Number
    std_mw: NotNegative
    q_per_p: Number = 0.0
    capacity_mw: Positive | None = None
    solar: Flag = False
    power_factor: Annotated[Number, Field(gt=0, le=1)] | None = None  # the lowest, either way; q_per_p is then chosen

    @property
    def ratio_range(self) -> tuple[float, float] | None:
        if self.power_factor is None:
            return None
        most = float(np.tan(np.arccos(self.power_factor)))
        return -most, most

    @model_validator(mode="after")
    def _starts_within_its_range(self) -> Self:
        if self.ratio_range and abs(self.q_per_p) > self.ratio_range[1]:
            raise ValueError(f"q_per_p is outside the ±{self.ratio_range[1]:.4g} that power_factor allows")
        return self


class Zone(Section):
    series: Annotated[tuple[str, ...], Field(min_length=1)]
    correlation: Correlation


class Covariance(Section):
    series: tuple[str, ...]
    mw2: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        count = len(self.series)
        if not count or len(self.mw2) != count or any(len(row) != count for row in self.mw2):
            raise ValueError(f"mw2 needs a row and a column for each of the {count} series")
        matrix = np.array(self.mw2)
        if not np.allclose(matrix, matrix.T, rtol=1e-4):
            row, column = np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-4))[0] + 1
            raise ValueError(f"mw2 is not symmetric: see row {row}, column {column}")
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -1e-4 * values[-1] or np.diag(matrix).min() < 0:  # printed figures are rounded
            raise ValueError(f"mw2 is not positive semidefinite: it has the eigenvalue {values[0]:.3g}")
        return self


class UncertaintySettings(Section):
    load_std: NotNegative = 0.0
    load_range_mw: tuple[Bound, Bound] = (0.0, float("inf"))
    load_correlation: Correlation = 0.0
    source_correlation: Correlation = 0.0
    source: tuple[Source, ...] = ()
    unit_std: NotNegative = 0.0
    zone: tuple[Zone, ...] = ()
    covariance: Covariance | None = None
    tails: Literal["auto", "normal", "heavy", "worst_case"] = "auto"
    tail_degrees: Annotated[Number, Field(ge=2.5, le=1000)] = 4.0

    @field_validator("load_std", "unit_std")
    @classmethod
    def _is_a_fraction(cls, std: float) -> float:
        if std > 1:
            raise ValueError(f"is a fraction of the forecast, at most 1; for {std:g}% write {std / 100:g}")
        return std

    @field_validator("load_range_mw")
    @classmethod
    def _is_ordered(cls, bounds: tuple[float, float]) -> tuple[float, float]:
        if not bounds[0] <= bounds[1]:
            raise ValueError("expected [lowest, highest]")
        return bounds

    @field_validator("source")
    @classmethod
    def _has_distinct_names(cls, sources: tuple[Source, ...]) -> tuple[Source, ...]:
        names = set()
        for source in sources:
            if source.name in names:
                raise ValueError(f'two sources are named "{source.name}"')
            names.add(source.name)
        return sources


class RiskSettings(Section):
    model: RiskModel = "nonlinear"
    weighting: Weighting = "linear"
    post_contingency_factor: Positive = 2.0
    budget: dict[str, Positive] = {}
    limit_budget: dict[str, Positive] = {}
    severity: dict[str, Positive] = {}

    @field_validator("budget")
    @classmethod
    def _is_by_kind(cls, budgets: dict[str, float]) -> dict[str, float]:
        for key in budgets:
            if key not in ALL_KINDS:
                elsewhere = "; a single limit's budget belongs in limit_budget"
                hint = elsewhere if ":" in key else did_you_mean(key, ALL_KINDS)
                raise ValueError(f'"{key}" is not one of {", ".join(ALL_KINDS)}{hint}')
        return budgets

    @field_validator("budget", "limit_budget")
    @classmethod
    def _is_a_probability(cls, budgets: dict[str, float], info: ValidationInfo) -> dict[str, float]:
        for key, budget in budgets.items():
            if budget >= 1 and (key == COLLAPSE or info.data.get("weighting") == "probability"):
                raise ValueError(f'the budget of "{key}" is a probability and must be below 1, not {budget:g}')
        return budgets


class LevelSettings(Section):
    critical_flow_percent: Positive = 2.0  # over the rating
    critical_voltage_pu: Annotated[Number, Field(gt=0, le=0.5)] = 0.01  # outside the band
    critical_collapse_ratio: Annotated[Number, Field(ge=1)] = 10.0  # times the budget


class HeadroomSettings(Section):
    flow_percent: Annotated[Number, Field(ge=0, le=25)] = 0.0  # of the rating
    voltage_pu: Annotated[Number, Field(ge=0, le=0.025)] = 0.0


class TableSettings(Section):
    from_percent: Annotated[Number, Field(gt=1, le=100)] = 90.0  # of a limit


class RemedySettings(Section):
    max_actions: Annotated[int, Field(strict=True, ge=0, le=100)] = 5
    within: Duration | None = None  # the time that the units have to move; a step of the horizon where not given


class SolverSettings(Section):
    linear_solver: LinearSolver = "mumps"
    library: OptionalLocation = None

    @field_validator("library")
    @classmethod
    def _exists(cls, library: Path | None) -> Path | None:
        if library is not None and not os.path.isfile(library):
            raise ValueError(f"there is no file {library}")
        return library


class ComputeSettings(Section):
    scheduler: str | None = None
    patience: Duration = timedelta(minutes=1)

    @field_validator("scheduler")
    @classmethod
    def _can_be_used(cls, scheduler: str) -> str:
        address = re.fullmatch(f"tcp://{HOST_AND_PORT}", scheduler)
        if address is None or not 0 < int(address[1]) <= 65535:
            raise ValueError(f'expected the address of a Dask scheduler, such as "tcp://head:8786", not "{scheduler}"')
        if find_spec("distributed") is None:
            raise ValueError('needs Dask, which is not installed; install the extra, as in: pip install ".[dask]"')
        return scheduler


class HorizonSettings(Section):
    interval: Duration = timedelta(minutes=15)
    steps: Count = 4
    step: Duration = timedelta(minutes=15)
    deadline: Duration = timedelta(minutes=12)
    ramp_limits: Flag = True
    ramp_mw_per_minute: dict[str, NotNegative] = {}  # by unit id or name

    @model_validator(mode="after")
    def _defaults_follow_the_interval(self) -> Self:
        if "deadline" not in self.model_fields_set:
            object.__setattr__(self, "deadline", max(0.8 * self.interval, _LEAST_DEFAULT_DEADLINE))
        if "step" not in self.model_fields_set:
            object.__setattr__(self, "step", self.interval)
        return self

    @property
    def lifetime(self) -> timedelta:
        """The age at which a run is stale."""
        return max(2 * self.interval, _LEAST_LIFETIME)


class ServiceSettings(Section):
    listen: str = "127.0.0.1:9470"
    inbox: Location = Path("inbox")
    state: Location = Path("state")
    token_file: OptionalLocation = None
    read_token_file: OptionalLocation = None
    tls_certificate: OptionalLocation = None
    tls_key: OptionalLocation = None
    requests_per_minute: Count = 6000

    @model_validator(mode="after")
    def _key_has_its_certificate(self) -> Self:
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")
        return self

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        address = re.fullmatch(HOST_AND_PORT, listen)
        if address is None or int(address[1]) > 65535:
            raise ValueError(f'expected a host and a port, such as "127.0.0.1:9470" or "[::1]:9470", not "{listen}"')
        return listen

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])


class SnapshotSettings(Section):
    stale_after: Duration | None = None  # learned from their arrivals where not given
    lost_part: Annotated[Number, Field(gt=0, le=1)] = 0.1  # of the buses, the load, the branches or the ratings
    forecast_gap: Positive = 0.08  # these two as parts of the load
    imbalance: Positive = 0.05


class StoreSettings(Section):
    url: str | None = None  # SQLite in the state folder where not given
    keep: Retention = timedelta(days=30)
    keep_warm_starts: Retention | None = None  # as `keep` where not given


class AlertSettings(Section):
    webhooks: tuple[WebAddress, ...] = ()
    heartbeat: WebAddress | None = None
    give_up_after: Duration = timedelta(days=1)
    recommended_above: Annotated[Number, Field(ge=1)] = 2.0  # budget uses
    standing_above: Annotated[Number, Field(ge=1)] = 20.0
    calibration_above: Annotated[Bound, Field(gt=1.5)] = 2.0  # realised over predicted; inf raises no such alert
    raise_after: Count = 3  # runs
    clear_after: Count = 3
    worsened_by: Annotated[Number, Field(gt=1)] = 1.25

    @field_validator("webhooks", mode="before")
    @classmethod
    def _is_a_list(cls, webhooks: object) -> object:
        if not isinstance(webhooks, list | tuple):  # pydantic's own message would repeat the address
            raise ValueError("expected a list in [ ]")
        return webhooks


class Settings(Section):
    network: NetworkSettings
    uncertainty: UncertaintySettings
    response: ResponseSettings
    links: LinkSettings
    shifters: ShifterSettings
    corrective: CorrectiveSettings
    objective: ObjectiveSettings
    contingencies: ContingencySettings
    monitor: MonitorSettings
    risk: RiskSettings
    headroom: HeadroomSettings
    levels: LevelSettings
    table: TableSettings
    remedy: RemedySettings
    method: MethodSettings
    solver: SolverSettings
    compute: ComputeSettings
    horizon: HorizonSettings
    forecasts: ForecastSettings
    snapshots: SnapshotSettings
    service: ServiceSettings
    store: StoreSettings
    alerts: AlertSettings


def parse_settings(document: Mapping[str, Any], path: Path) -> Settings:
    """Check the contents of the study file at `path`, against whose folder relative paths are resolved."""
    sections: dict[str, Any] = {name: {} for name in Settings.model_fields}
    try:
        return Settings.model_validate(
            sections | dict(document), context={"folder": path.parent, "sections": Settings.model_fields}
        )
    except ValidationError as error:
        raise InputError(describe(error, path)) from None
