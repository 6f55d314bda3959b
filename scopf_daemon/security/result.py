"""What `solve`, `assess` and `validate` return. Field names are those of the JSON files."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from scopf_daemon.grid.omission import Omission
from scopf_daemon.security.levels import LEVELS, Level, grade, worst_level

Status = Literal["secure", "breach", "failed"]
Outcome = Literal["solved", "islanded", "diverged", "not_evaluated"]
ActionType = Literal["output", "voltage", "link", "shifter"]
INTACT = "base"
IN_DOUBT = "in doubt: "  # A note that begins so names a doubt about the inputs.


@dataclass(frozen=True, slots=True)
class GeneratorResult:
    id: str
    name: str
    p_mw: float
    q_mvar: float
    participation: float
    bus: str | None = None
    reserve_mw: float | None = None  # the room that it needs each way for its share of the errors


@dataclass(frozen=True, slots=True)
class LinkResult:
    id: str
    name: str
    p_from_mw: float | None = None  # taken from the grid
    q_from_mvar: float | None = None  # fed in, as the other two
    p_to_mw: float | None = None
    q_to_mvar: float | None = None
    from_bus: str | None = None
    to_bus: str | None = None
    participation: float = 0.0

    @property
    def outputs(self) -> dict[str, complex]:
        """What its converters feed in, in MVA, by their ids."""
        ends = (("from", -1, self.p_from_mw, self.q_from_mvar), ("to", 1, self.p_to_mw, self.q_to_mvar))
        return {f"{self.id}:{end}": complex(sign * p, q or 0) for end, sign, p, q in ends if p is not None}


@dataclass(frozen=True, slots=True)
class ShifterResult:
    id: str  # of its branch
    name: str
    angle_deg: float
    tap: int | None = None


@dataclass(frozen=True, slots=True)
class SourceResult:
    name: str
    bus: str
    p_mw: float
    q_mvar: float
    q_per_p: float


@dataclass(frozen=True, slots=True)
class ActionMove:
    id: str  # of a unit or a link
    name: str
    move_mw: float
    p_mw: float  # after the move; for a link, what it takes at its from end


@dataclass(frozen=True, slots=True)
class Action:
    contingency: str
    confirmed: bool  # an AC power flow with these moves keeps the normal ratings
    moves: tuple[ActionMove, ...]


@dataclass(frozen=True, slots=True)
class RemedyAction:
    # The file has "from", which Python keeps for itself.
    __pydantic_config__: ClassVar[Any] = {"alias_generator": lambda name: name.rstrip("_"), "populate_by_name": True}

    type: ActionType
    id: str  # of the unit, the bus, the link or the phase shifter's branch
    name: str
    from_: float
    to: float
    unit: str  # "MW", "p.u." or "°"
    cost_per_hour: float  # that it adds
    worst_loading_percent: float | None = None  # once it is taken: of any branch, intact or after any outage
    with_next: bool = False  # Alone it would make something worse, so the next is taken at the same time.
    to_kv: float | None = None
    tap: int | None = None


@dataclass(frozen=True, slots=True)
class RemedyOutcome:
    level_before: Level
    level_after: Level
    cost_per_hour: float = 0.0
    worst_loading_before_percent: float | None = None
    still_needed: str | None = None  # where the actions leave `warning` or worse, or rest on a unit past its limit


@dataclass(frozen=True, slots=True)
class Move:
    """From the schedule."""

    id: str
    name: str
    scheduled_mw: float
    move_mw: float
    cost: float


@dataclass(frozen=True, slots=True)
class BusResult:
    id: str
    name: str
    vm_pu: float  # 0 at an isolated bus
    va_deg: float
    price_per_mwh: float | None = None  # from `solve` only
    vm_set_pu: float | None = None  # only where a reactive limit keeps the bus from holding it

    @property
    def set_point_pu(self) -> float:
        return self.vm_pu if self.vm_set_pu is None else self.vm_set_pu


@dataclass(frozen=True, slots=True)
class BranchResult:
    """The power into each end, in the intact grid at the forecast."""

    id: str
    name: str
    p_from_mw: float
    q_from_mvar: float
    p_to_mw: float
    q_to_mvar: float
    loading_percent: float | None = None  # of its rating, at the worse end; None where it has no rating


@dataclass(frozen=True, slots=True)
class ContingencyResult:
    id: str
    name: str
    outcome: Outcome
    lost_buses: int | None = None  # these three only where buses or load are lost
    lost_load_mw: float | None = None
    lost_generation_mw: float | None = None
    cause: str | None = None  # why it has no power flow solution, where that is plain
    solves_up_to_percent: float | None = None  # of such an outage; the next three are of that last solution
    weakest_buses: tuple[str, ...] | None = None  # those whose voltages have fallen most, the worst first
    weakest_vm_pu: float | None = None
    units_out_of_reactive_power: tuple[str, ...] | None = None


@dataclass(frozen=True, slots=True)
class PairResult:
    """A limit in one state of the grid."""

    contingency: str  # INTACT or a contingency's id, whose name is in `Result.contingencies`
    limit: str
    limit_name: str
    kind: str
    risk: float
    budget: float
    excess: float  # at the forecast, in `unit`; negative inside the limit
    std: float
    unit: str  # "% of rating", "% of nominal", "MW" or "MVAr"; for collapse, "standard deviations"
    shadow_price: float | None = None  # of binding pairs: cost per hour saved by one more `unit` of room
    expected_violation: float | None = None  # in `unit`, whatever the weighting and the severity
    probability: float | None = None  # that the limit is exceeded
    linear_risk: float | None = None  # as linearised at the forecast, which `excess` and `std` describe
    value: float | None = None  # at the forecast, in `value_unit`; for a reserve, what it lacks
    limit_value: float | None = None
    value_unit: str | None = None  # "MVA", "MW", "MVAr", "A", "kV" or "p.u."
    element: str | None = None  # the name of its branch, bus or unit
    element_type: str | None = None  # "line", "transformer", "bus" or "unit"
    level: Level | None = None


@dataclass(frozen=True, slots=True)
class TableRow:
    """A row of the N-1 table. Values are at the forecast, in `unit`."""

    contingency: str
    contingency_name: str
    limit: str
    name: str
    level: Level
    unit: str | None = None
    limit_value: float | None = None
    base_value: float | None = None  # in the intact grid
    value: float | None = None
    loading_percent: float | None = None  # these two of flows only, each of the rating that holds in its state
    base_loading_percent: float | None = None
    probability: float | None = None  # that the limit is exceeded
    cause: str | None = None  # why a state has no figures


def by_level(rows: Iterable[TableRow]) -> tuple[TableRow, ...]:
    """Return the rows with the worst level first, and otherwise in their order."""
    return tuple(sorted(rows, key=lambda row: -LEVELS.index(row.level)))


@dataclass(frozen=True, slots=True)
class Shed:
    bus: str
    mw: float


@dataclass(frozen=True, slots=True)
class Statistics:
    rounds: int = 0
    full_sweeps: int = 0  # analyses of all contingencies
    cold_iterations: int = 0
    warm_iterations: int = 0
    critical_pairs: int = 0  # in the last programme
    pairs_entered: int = 0  # in any programme
    pairs_possible: int = 0
    margins_entered: int = 0  # as functions of the shares; those of units and converters are not counted
    margins_possible: int = 0
    converged: bool = True  # false where the search ended before an optimum; the risks are true all the same
    cut_short: bool = False  # by a deadline
    seconds: dict[str, float] = field(default_factory=dict)  # by stage


@dataclass(frozen=True, slots=True)
class PolicyPoint:
    """The set points that a relaxation's policy gives at one corner, or the end of one axis, of its set of errors."""

    errors_mw: dict[str, float]
    p_mw: dict[str, float]  # by unit
    vm_pu: dict[str, float]  # by regulated bus
    source_q_mvar: dict[str, float]


@dataclass(frozen=True, slots=True)
class MethodReport:
    name: str
    objective: float | None = None  # per hour, in the method's own model
    samples: int | None = None
    iterations: int | None = None
    solver: str | None = None
    uncertainty_set: str | None = None
    penalty_weight: float | None = None
    eigenvalue_ratios: tuple[float, ...] | None = None  # at the forecast, then at each point of the policy
    near_global_optimality: float | None = None  # the cost with no penalty over that with it
    policy: tuple[PolicyPoint, ...] | None = None


@dataclass(frozen=True, slots=True)
class Bound:
    """Nothing that solves `problem` is cheaper than this."""

    lower_bound: float
    problem: str
    relaxation: str
    proven: bool  # from multipliers that were checked; otherwise it holds to the solver's accuracy
    gap: float | None = None  # as a part of the dispatch's cost


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    format_version: int = 1
    study: str | None = None  # in a command's file: its path from that file's folder
    status: Status
    level: Level = field(init=False)  # It follows from the rest, so that no change can leave it behind.
    reason: str | None = None  # why the status is not "secure"
    diagnosis: Literal["infeasible", "numerical"] | None = None  # where `solve` cannot keep the limits at the forecast
    remedy: tuple[RemedyAction, ...] | None = None  # from `remedy` only: what led to these set points, in order
    remedy_outcome: RemedyOutcome | None = None
    cost: float
    objective: Literal["redispatch"] | None = None  # where that is minimised in place of the cost
    redispatch_cost: float | None = None
    reserve_cost: float | None = None
    method: MethodReport | None = None  # unless it is the analytical one
    bound: Bound | None = None
    bound_with_margins: Bound | None = None
    weighting: str
    tails: str = "normal"
    risk_model: str = "linear"  # of files that do not name one
    generators: tuple[GeneratorResult, ...]
    buses: tuple[BusResult, ...]
    contingencies: tuple[ContingencyResult, ...]
    branches: tuple[BranchResult, ...] = ()
    links: tuple[LinkResult, ...] = ()
    shifters: tuple[ShifterResult, ...] = ()
    sources: tuple[SourceResult, ...] = ()  # those with a choice of power ratio
    actions: tuple[Action, ...] = ()
    moves: tuple[Move, ...] = ()  # the largest first
    breaches: tuple[PairResult, ...] = ()  # by level, then by physical size
    shed: tuple[Shed, ...] = ()
    binding: tuple[PairResult, ...] = ()
    n1_table: tuple[TableRow, ...] = ()  # empty in the daemon's runs, which work it out on request
    at_ramp_limit: tuple[str, ...] = ()  # units that move into this step of a horizon as fast as they can
    # The worst pair's risk over its budget, by "base" or "contingency", then by kind. Empty after a failure.
    budget_use: dict[str, dict[str, float]] = field(default_factory=dict)
    expected_violation: dict[str, dict[str, float]] = field(default_factory=dict)  # the largest, by the same keys
    notes: tuple[str, ...] = ()
    left_out: tuple[Omission, ...] = ()  # what the network file holds and the model does not
    stale_series: tuple[str, ...] = ()  # in the daemon: late or missing, and taken with wider uncertainty
    statistics: Statistics = field(default_factory=Statistics)

    def __post_init__(self) -> None:
        outcomes = {one.outcome for one in self.contingencies}
        levels: set[Level] = {pair.level or grade(pair) for pair in self.breaches}
        if self.status == "failed" or "not_evaluated" in outcomes or any(n.startswith(IN_DOUBT) for n in self.notes):
            levels.add("unknown")
        if self.shed or "diverged" in outcomes:
            levels.add("critical")
        if self.status == "breach" and not levels - {"none"}:
            levels.add("warning")
        object.__setattr__(self, "level", worst_level(levels))

    def with_set_points_of(self, other: "Result") -> "Result":
        """Return this result with all that the other one sets, and the load that it sheds."""
        names = ("generators", "buses", "links", "shifters", "sources", "shed")
        return replace(self, **{name: getattr(other, name) for name in names})


@dataclass(frozen=True, slots=True)
class Estimate:
    """A sample mean with its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class SampledPair:
    contingency: str
    limit: str
    limit_name: str
    budget: float
    predicted_risk: float
    empirical_risk: Estimate
    violation_probability: Estimate
    p_value: float | None = None  # of a risk within the tolerance, times the number of tested pairs; 1 at most
    is_over_budget: bool | None = None  # surely, and by more than the tolerance


@dataclass(frozen=True, slots=True)
class SampledState:
    contingency: str
    diverged_draws: int
    joint_violation_probability: Estimate  # any limit exceeded, or no power flow solution, or not evaluated
    unevaluated_draws: int = 0  # left by a stop


@dataclass(frozen=True, slots=True, kw_only=True)
class Validation:
    format_version: int = 1
    draws: int
    seed: int
    weighting: str
    # Files that were written without the allowance for many pairs lack these four.
    verdict: Literal["passed", "refuted", "incomplete"] | None = None
    tested_pairs: int | None = None  # in all sampled states, whether `pairs` names them or not
    tolerance: float | None = None  # a pair is rejected when its risk is surely over this many times its budget
    confidence: float | None = None  # that no pair at all is rejected by chance
    joint_violation_probability: Estimate  # in any of the sampled states
    states: tuple[SampledState, ...]
    pairs: tuple[SampledPair, ...]  # those with a risk worth naming; highest empirical budget use first
    worst_violation_probability: float = 0.0  # of any one pair
    expected_violation: dict[str, float] = field(default_factory=dict)  # of the worst pair of each kind, in its unit
