"""From an assessment's arrays to a `Result`, and its verdict."""

from collections import Counter
from dataclasses import replace
from itertools import compress

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, rank_within
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.powerflow.response import LOST_START, LOST_STOP, MEMBERS
from scopf_daemon.risk.policy import ALL_KINDS, BREACH_RATIO, KINDS, kinds_under
from scopf_daemon.security.causes import why_beyond_reactive_limits, why_diverged, why_nothing_regulates
from scopf_daemon.security.collapse import last_solutions
from scopf_daemon.security.control_report import describe_actions, describe_links, describe_shifters, describe_sources
from scopf_daemon.security.corrective import Corrections
from scopf_daemon.security.levels import worst_first
from scopf_daemon.security.measures import describe_branches
from scopf_daemon.security.n1_table import rows_without_figures, with_table
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pair_results import describe_breaches, describe_pairs
from scopf_daemon.security.result import (
    BusResult,
    ContingencyResult,
    GeneratorResult,
    Outcome,
    Result,
    Shed,
    Status,
)
from scopf_daemon.security.sweep import Sweep
from scopf_daemon.security.workers import DIVERGED, NOT_EVALUATED, SOLVED

_OUTCOMES: dict[int, Outcome] = {NOT_EVALUATED: "not_evaluated", SOLVED: "solved", DIVERGED: "diverged"}
_ANGLE_TOLERANCE = 1e-5  # radians


def intact_breaches(point: OperatingPoint) -> Indices:
    limits, risk = point.prepared.limits, point.intact.risk
    over = np.flatnonzero(risk > BREACH_RATIO * limits.intact.budget)
    return np.compress(rank_within(limits.twin[over], risk[over]) == 0, over)


def failed_result(prepared: Prepared, dispatch: Dispatch, reason: str) -> Result:
    if cause := why_nothing_regulates(prepared.network):
        reason = f"{cause}; {reason}"
    result = _result(prepared, dispatch, np.full(len(prepared.outages), NOT_EVALUATED), "failed", reason)
    has_table = prepared.problem.table_loading is not None
    return replace(result, n1_table=tuple(rows_without_figures(result))) if has_table else result


def build_result(
    point: OperatingPoint,
    sweep: Sweep,
    corrections: Corrections | None,
    shed: tuple[Shed, ...] = (),
    prices: Floats | None = None,
) -> Result:
    prepared = point.prepared
    if not np.isfinite(point.intact.risk).all():
        return failed_result(prepared, point.dispatch, "the intact grid is at the point of voltage collapse")
    shed += tuple(Shed(bus, mw) for bus, mw in prepared.problem.unserved_mw.items())
    intact, after_outage = intact_breaches(point), sweep.pairs.take(sweep.is_breach)
    diverged, skipped = (int((sweep.outcome == outcome).sum()) for outcome in (DIVERGED, NOT_EVALUATED))
    beyond_q_limits = why_beyond_reactive_limits(point)
    findings = {
        "contingencies not evaluated": skipped,
        "buses with shed load": len(shed),
        "breaches in the intact grid": len(intact),
        "contingencies with no power flow solution": diverged,
        "breaches after a contingency": len(after_outage),
        "breaches that stay after corrective action": len(corrections.breaches) if corrections else 0,
    }
    reason = "; ".join(f"{what}: {count}" for what, count in findings.items() if count)
    if beyond_q_limits and not diverged:
        reason = "; ".join(filter(None, (beyond_q_limits, reason)))
    status: Status = "failed" if skipped else "breach" if reason else "secure"
    result = replace(
        _result(prepared, point.dispatch, sweep.outcome, status, reason or None, prices),
        breaches=describe_breaches(point, point.intact.take(intact).join(after_outage), bool(beyond_q_limits)),
        branches=describe_branches(point),
        shed=shed,
        budget_use={} if skipped else _budget_use(point, sweep),
        expected_violation={} if skipped else _expected_violation(point, sweep),
        notes=prepared.network.notes + _angle_notes(point) + _budget_notes(prepared),
    )
    result = _with_reserves(_with_causes(result, point, sweep, beyond_q_limits), point)
    return with_table(_with_corrections(result, corrections), point, sweep)


def _with_causes(result: Result, point: OperatingPoint, sweep: Sweep, beyond_q_limits: str | None) -> Result:
    if not len(diverged := np.flatnonzero(sweep.outcome == DIVERGED)):
        return result
    causes, explained, reason = (
        why_diverged(point, diverged, beyond_q_limits),
        list(result.contingencies),
        result.reason,
    )
    for at, cause in causes.items():
        explained[at] = replace(explained[at], cause=cause)
    for at, last in ({} if beyond_q_limits else last_solutions(point, diverged)).items():
        explained[at] = replace(explained[at], **last._asdict())
    for cause, count in Counter(causes.values()).most_common(1):
        reason = f"{reason}; for {count} of those with no solution, {cause}"
    return replace(result, contingencies=tuple(explained), reason=reason)


def _result(
    prepared: Prepared,
    dispatch: Dispatch,
    outcome: Indices,
    status: Status,
    reason: str | None,
    prices: Floats | None = None,
) -> Result:
    network, problem = prepared.network, prepared.problem
    units, buses, base = network.generators, network.buses, network.base_mva
    outputs = ((dispatch.p * base).tolist(), (dispatch.q * base).tolist(), problem.participation.tolist())
    voltages = (abs(dispatch.solved_voltage).tolist(), np.degrees(np.angle(dispatch.voltage)).tolist())
    price = [None] * len(buses) if prices is None else (prices / base).tolist()
    set_point = np.full(len(buses), None)
    if (limited := dispatch.q_limited_voltage) is not None:
        set_point[~np.isnan(limited)] = abs(dispatch.voltage[~np.isnan(limited)]).tolist()
    generators = list(map(GeneratorResult, units.ids, units.names, *outputs, (buses.ids[bus] for bus in units.bus)))
    by_id = dict(zip(buses.ids, map(BusResult, buses.ids, buses.names, *voltages, price, set_point), strict=True))
    return Result(
        status=status,
        reason=reason,
        cost=units.cost(dispatch.p),
        weighting=problem.risk.weighting,
        tails=problem.errors.tails.name,
        risk_model=problem.risk.model,
        generators=tuple(compress(generators, ~units.is_converter)),
        links=tuple(describe_links(prepared, generators)),
        shifters=tuple(describe_shifters(prepared)),
        sources=tuple(describe_sources(prepared)),
        buses=(
            *by_id.values(),
            *(replace(by_id[bus.into], id=bus.id, name=bus.name) for bus in network.merged_buses),
            *(BusResult(bus, name, 0.0, 0.0) for bus, name in network.isolated_buses),
        ),
        contingencies=_contingencies(prepared, dispatch, outcome),
        notes=network.notes,
        left_out=network.left_out,
    )


def _with_reserves(result: Result, point: OperatingPoint) -> Result:
    if point.sources is None:
        return result
    prepared, margin = point.prepared, point.intact_margins
    reserve = np.maximum(*(margin[prepared.limits.group[side]] for side in ("pmax", "pmin")))
    by_id, prices = (
        dict(zip(prepared.network.generators.ids, reserve.tolist(), strict=True)),
        prepared.problem.controls.reserve_price,
    )
    units = (replace(unit, reserve_mw=by_id[unit.id] * prepared.network.base_mva) for unit in result.generators)
    cost = sum(prices.get(id_, 0.0) * size for id_, size in by_id.items()) if prices else None
    return replace(result, generators=tuple(units), reserve_cost=cost)


def _with_corrections(result: Result, corrections: Corrections | None) -> Result:
    if corrections is None:
        return result
    stay = describe_pairs(corrections.point.prepared, corrections.breaches)
    use, size = (dict(table.get("contingency", {})) for table in (result.budget_use, result.expected_violation))
    for pair in stay if use else ():
        use[pair.kind] = max(use[pair.kind], pair.risk / pair.budget)
        if pair.expected_violation is not None:
            size[pair.kind] = max(size[pair.kind], pair.expected_violation)
    return replace(
        result,
        actions=tuple(describe_actions(corrections)),
        breaches=worst_first(result.breaches + stay),
        budget_use=result.budget_use and result.budget_use | {"contingency": use},
        expected_violation=result.expected_violation and result.expected_violation | {"contingency": size},
    )


def _contingencies(prepared: Prepared, dispatch: Dispatch, outcomes: Indices) -> tuple[ContingencyResult, ...]:
    network, parts, base = prepared.network, prepared.load_parts, prepared.network.base_mva
    load, generation = network.buses.load.real * base, network.sum_by_bus(dispatch.p) * base
    load_part = prepared.outages[:, MEMBERS:] - len(network.branches) - len(network.generators)
    found = (_OUTCOMES[code] for code in outcomes.tolist())
    results = list(map(ContingencyResult, prepared.problem.contingencies, prepared.outage_names, found))
    splits = prepared.outages[:, LOST_START] < prepared.outages[:, LOST_STOP]
    for at in np.flatnonzero(splits | (load_part >= 0).any(axis=1)).tolist():
        lost, taken = prepared.lost_buses(at), load_part[at, load_part[at] >= 0]
        taken = taken[~np.isin(parts.bus[taken], lost)] if len(taken) else taken
        results[at] = replace(
            results[at],
            outcome="islanded" if len(lost) and outcomes[at] == SOLVED else results[at].outcome,
            lost_buses=len(lost),
            lost_load_mw=float(load[lost].sum() + parts.power[2 * taken].sum() * base),
            lost_generation_mw=float(generation[lost].sum()),
        )
    return tuple(results)


def _budget_use(point: OperatingPoint, sweep: Sweep) -> dict[str, dict[str, float]]:
    limits, repeated = point.prepared.limits, _repeated(point, sweep)
    limit, risk = np.r_[sweep.pairs.limit, repeated], np.r_[sweep.pairs.risk, point.intact.risk[repeated]]
    factor, kinds = point.prepared.budget_factor, kinds_under(point.prepared.problem.risk.model)
    budget = (
        limits.outage.budget[limit]
        * np.r_[factor[sweep.pairs.contingency], [factor.min(initial=np.inf)] * len(repeated)]
    )
    return {
        "base": _worst(limits.kind, point.intact.risk / limits.intact.budget, kinds),
        "contingency": _worst(limits.kind[limit], risk / budget, kinds),
    }


def _expected_violation(point: OperatingPoint, sweep: Sweep) -> dict[str, dict[str, float]]:
    limits, pairs, repeated = point.prepared.limits, sweep.pairs, _repeated(point, sweep)
    intact = point.intact.mean_violation * limits.intact.unit
    after = np.r_[pairs.mean_violation * limits.outage.unit[pairs.limit], intact[repeated]]
    return {
        "base": _worst(limits.kind, intact),
        "contingency": _worst(limits.kind[np.r_[pairs.limit, repeated]], after),
    }


def _repeated(point: OperatingPoint, sweep: Sweep) -> Indices:
    """The sweep does not list contingencies that only repeat a breach of the intact grid; its risk stands for them."""
    return np.flatnonzero((point.tolerated_risk > 0) & (len(sweep.outcome) > 0))


def _worst(kind: Indices, values: Floats, kinds: tuple[str, ...] = KINDS) -> dict[str, float]:
    return {name: float(values[kind == at].max(initial=0.0)) for at, name in enumerate(kinds)}


def _budget_notes(prepared: Prepared) -> tuple[str, ...]:
    limits = prepared.limits
    if limits.weighting != "probability":
        return ()
    most = np.maximum(limits.intact.budget, limits.outage.budget * prepared.budget_factor.max(initial=0.0))
    kinds = ", ".join(ALL_KINDS[kind] for kind in np.unique(limits.kind[BREACH_RATIO * most >= 1]))
    return (f"a budget allows a probability of 1, so that even a certain violation is no breach: {kinds}",) * bool(
        kinds
    )


def _angle_notes(point: OperatingPoint) -> tuple[str, ...]:
    branches, voltage = point.prepared.network.branches, point.dispatch.voltage
    angle = np.angle(voltage[branches.from_bus] * voltage[branches.to_bus].conj())
    outside = np.flatnonzero(np.maximum(angle - branches.angle_max, branches.angle_min - angle) > _ANGLE_TOLERANCE)
    names = ", ".join(branches.ids[branch] for branch in outside[:10])
    return (f"branches outside their angle limits, which carry no risk budget: {len(outside)} ({names})",) * bool(names)
