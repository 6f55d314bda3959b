"""One study under several methods or budgets, each judged on the same fresh draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

from scopf_daemon.grid.errors import InputError
from scopf_daemon.methods.comparison import Comparison, Entry
from scopf_daemon.methods.solve import solve
from scopf_daemon.methods.verdict import after_shedding
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import ALL_KINDS, COLLAPSE, KINDS
from scopf_daemon.security.limits import Limits
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import MethodChoice, MethodName, Problem
from scopf_daemon.security.result import Result
from scopf_daemon.security.validate import validate

METHODS: tuple[MethodName, ...] = get_args(MethodName)
_WITH_A_SET = ("dc", "sdp", "sdp_ptdf")
_SETS: dict[str, Literal["gaussian", "rectangular"]] = {
    "gaussian": "gaussian",
    "rectangular": "rectangular",
    "interval": "rectangular",
}
_MOST_SAMPLED_BUSES = 2e8  # over all power flows; past it, only the riskiest contingencies are sampled


class Variant(NamedTuple):
    label: str
    problem: Problem
    budget_factor: float | None = None


def by_method(problem: Problem, word: str) -> Variant:
    """`word` is NAME or NAME:SET. The study's other settings of the method stay."""
    name, _, set_ = word.partition(":")
    if name not in METHODS:
        raise InputError(f'--method: "{word}" is not one of {", ".join(METHODS)}')
    if set_ and (name not in _WITH_A_SET or set_ not in _SETS):
        raise InputError(f'--method: "{word}": only {", ".join(_WITH_A_SET)} take a set, one of {", ".join(_SETS)}')
    method = replace(problem.method, name=name, uncertainty_set=_SETS.get(set_, problem.method.uncertainty_set))
    return Variant(word, replace(problem, method=method))


def by_budget(problem: Problem, factor: float, kinds: Sequence[str]) -> Variant:
    if not 0 < factor < float("inf"):
        raise InputError(f"--factor: must be a number over 0, not {factor:g}")
    policy, limits = problem.risk, Limits(problem)
    scaled = (
        {limits.id(at) for at in range(len(limits)) if ALL_KINDS[limits.kind[at]] in kinds}
        if policy.limit_budget
        else ()
    )
    budget = {kind: policy.budget_of(kind) * (factor if kind in kinds else 1) for kind in ALL_KINDS}
    limit_budget = {id_: value * (factor if id_ in scaled else 1) for id_, value in policy.limit_budget.items()}
    if budget[COLLAPSE] >= 1 or (policy.weighting == "probability" and max((budget | limit_budget).values()) >= 1):
        raise InputError(f"--factor: {factor:g} makes a probability of 1 or more; take less, or choose with --kind")
    return Variant(
        f"{factor:g} × budget", replace(problem, risk=replace(policy, budget=budget, limit_budget=limit_budget)), factor
    )


def compare(
    problem: Problem,
    variants: Sequence[Variant],
    draws: int,
    seed: int = 0,
    kinds: Sequence[str] = KINDS,
    monitor: Monitor = SILENT,
) -> Comparison:
    quiet = replace(monitor, on_message=SILENT.on_message)
    monitor.on_message("without uncertainty")
    certain = _cost(solve(replace(problem, errors=ErrorModel.none(), method=MethodChoice()), monitor=quiet).result)
    entries = []
    for variant in variants:
        monitor.on_message(variant.label)
        entries.append(_entry(variant, certain, draws, seed, quiet))
    return Comparison(
        varies="budget" if variants[0].budget_factor else "method",
        study=problem.method.origin,
        weighting=problem.risk.weighting,
        budget={kind: problem.risk.budget_of(kind) for kind in kinds},
        draws=draws,
        seed=seed,
        cost_without_uncertainty=certain,
        entries=tuple(entries),
    )


def _cost(result: Result) -> float | None:
    if result.status == "failed":
        return None
    return result.cost if result.redispatch_cost is None else result.redispatch_cost


def _entry(variant: Variant, certain: float | None, draws: int, seed: int, monitor: Monitor) -> Entry:
    label, problem, factor = variant
    try:
        solution = solve(problem, monitor=monitor)
    except InputError as error:
        reason = "; ".join(str(error).replace(f"{problem.method.origin}: ", "").splitlines())
        return Entry(label=label, status="not_covered", reason=reason, budget_factor=factor)
    result, cost = solution.result, _cost(solution.result)
    entry = Entry(
        label=label,
        status=result.status,
        reason=result.reason,
        budget_factor=factor,
        seconds=result.statistics.seconds["total"],
        result=result,
    )
    if cost is None:
        return entry
    is_affordable = draws * len(problem.contingencies) * len(problem.network.buses) <= _MOST_SAMPLED_BUSES
    contingencies = problem.contingencies if is_affordable else None
    sampled = validate(after_shedding(problem, result), solution.dispatch, contingencies, draws, seed, monitor)
    return replace(
        entry,
        cost=cost,
        cost_of_uncertainty=(cost - certain) / abs(certain) if certain else None,
        worst_violation_probability=sampled.worst_violation_probability,
        joint_violation_probability=sampled.joint_violation_probability.value,
        expected_violation=sampled.expected_violation,
        diverged_draws=sum(state.diverged_draws for state in sampled.states),
        sampled_contingencies=len(sampled.states) - 1,
    )
