"""One time step's question: a network, its uncertainty, its contingencies and the rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.grid.equipment import Contingency
from scopf_daemon.grid.network import Network
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import RiskPolicy
from scopf_daemon.security.levels import CriticalThresholds


@dataclass(frozen=True)
class Rules:
    flow_limit: Literal["apparent", "current", "active"] = "apparent"
    losses: Literal["shared", "reference"] = "shared"
    active_limits: Literal["saturate", "constrain"] = "saturate"
    reactive_limits: Literal["switch", "constrain"] = "switch"
    rating_factor: float = 1.0
    voltage_allowance: float = 0.0


@dataclass(frozen=True)
class Headroom:
    """What the optimiser keeps free beyond each margin where it can. No verdict counts it."""

    flow: float = 0.0  # as a part of the rating
    voltage: float = 0.0  # p.u.


@dataclass(frozen=True)
class RemedyRules:
    most_actions: int = 5
    minutes: float = 15.0  # that the units have to ramp


@dataclass(frozen=True)
class SolverChoice:
    linear_solver: str = "mumps"  # by Ipopt's name
    library: str | None = None  # the absolute path of the shared library of HSL or Pardiso


@dataclass(frozen=True)
class ClusterChoice:
    scheduler: str  # "tcp://host:port"
    patience_seconds: float = 60.0  # without a finished job, after which this machine takes over


@dataclass(frozen=True, eq=False)
class Redispatch:
    """Moves from a schedule are minimised, in place of the cost of generation. Prices are per p.u. and hour."""

    schedule: Floats  # by generator
    up_price: Floats
    down_price: Floats  # negative where a unit pays for the fuel that it saves
    dead_band: float = 0.0  # a smaller move is not worth a call

    def of_units(self, units: Flags) -> "Redispatch":
        return replace(
            self, schedule=self.schedule[units], up_price=self.up_price[units], down_price=self.down_price[units]
        )

    def cost(self, p: Floats) -> Floats:
        return np.maximum(self.up_price * (p - self.schedule), self.down_price * (self.schedule - p))


@dataclass(frozen=True)
class PowerRatio:
    """A source whose reactive power per active power can be chosen."""

    name: str
    bus: str
    p: float
    q_per_p: float  # as it stands in the network and in the errors
    lowest: float
    highest: float


@dataclass(frozen=True)
class Controls:
    """What is optimised beside the set points of units and buses. Ids that the network lacks are ignored."""

    units: tuple[str, ...] = ()  # their participation
    reserve_price: Mapping[str, float] = field(default_factory=dict)  # by unit, per p.u. and hour
    links: tuple[str, ...] = ()  # their set points
    link_shares: tuple[str, ...] = ()
    power_ratios: tuple[PowerRatio, ...] = ()
    shifters: tuple[str, ...] = ()


MethodName = Literal["analytical", "monte_carlo", "scenario", "one_shot", "dc", "sdp", "sdp_ptdf"]


@dataclass(frozen=True, eq=False)
class MethodChoice:
    name: MethodName = "analytical"
    samples: int | None = None  # as the method asks where not given
    seed: int = 0
    epsilon: float = 0.1  # the probability outside the scenarios, or outside the rectangle
    confidence: float = 0.999
    history: Floats | None = None  # [source, time]: past errors, as `ErrorModel.sample` gives them; NaN where unknown
    uncertainty_set: Literal["gaussian", "rectangular"] = "gaussian"
    half_width: float | None = None  # of the rectangle, in deviations; from samples where not given
    solver: Literal["highs", "gurobi"] = "highs"
    penalty_weight: float | None = None  # searched where not given
    origin: str = "the study"  # for messages


@dataclass(frozen=True, eq=False)
class Problem:
    network: Network  # from `Network.energized`
    participation: Floats  # by generator; not negative, and sums to 1 in each synchronous area
    contingencies: tuple[str, ...] = ()  # distinct ids: of this network's elements, or in `definitions`
    errors: ErrorModel = field(default_factory=ErrorModel.none)
    rules: Rules = field(default_factory=Rules)
    risk: RiskPolicy = field(default_factory=RiskPolicy)
    solver: SolverChoice = field(default_factory=SolverChoice)
    cluster: ClusterChoice | None = None  # None keeps the work on this machine's threads
    unserved_mw: Mapping[str, float] = field(default_factory=dict)  # by bus: load that has no path to a running grid
    definitions: Mapping[str, Contingency] = field(default_factory=dict)  # by id; elements not in service are ignored
    unmonitored: frozenset[str] = frozenset()  # branches and buses whose limits are someone else's concern
    redispatch: Redispatch | None = None
    controls: Controls = field(default_factory=Controls)
    link_shares: Mapping[str, float] = field(default_factory=dict)  # what each takes of a surplus, from end to to end
    corrective_reach: Mapping[str, float] | None = None  # how far units and links can move after an outage, if at all
    method: MethodChoice = field(default_factory=MethodChoice)
    margin_bias: Floats | None = None  # [(intact, after an outage), limit]: how far sampling moves each margin
    critical: CriticalThresholds = field(default_factory=CriticalThresholds)
    remedy: RemedyRules = RemedyRules()
    headroom: Headroom = Headroom()
    voltages_in_force: Mapping[str, float] = field(default_factory=dict)  # by bus; a move from one must pay its way
    table_loading: float | None = None  # the part of a limit from which the N-1 table lists it; None makes no table

    @property
    def scheduled_converters(self) -> Flags:
        """By unit: all converters but those that balance a DC island."""
        return np.asarray(self.network.generators.is_converter & (self.participation == 0))

    def __post_init__(self) -> None:
        sums = np.bincount(np.maximum(self.network.area_of_bus, 0)[self.network.generators.bus], self.participation)
        if self.participation.min() < 0 or not np.allclose(sums, 1):
            raise ValueError("participation factors must not be negative, and must sum to 1")
