"""Margins from AC power flows at sampled errors: Monte Carlo quantiles, or the worst of the scenarios.

The search runs with each limit's analytical margin plus a bias. Sampling at its answer gives the next bias: what the
limit needs by the samples, less what it needs by the linearisation. After outages both are those of the limit's worst
state. Once the bias stands still, every sampled margin holds in every state.
"""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, scatter
from scopf_daemon.methods.proposal import Proposal
from scopf_daemon.methods.samples import draw_samples, shortfall_notes
from scopf_daemon.methods.verdict import after_shedding
from scopf_daemon.optimize.attempts import CASE_SHOWN, solve_area
from scopf_daemon.risk.policy import KINDS, NEGLIGIBLE_EXCESS, RiskPolicy
from scopf_daemon.risk.tails import Normal
from scopf_daemon.risk.weighting import weigh
from scopf_daemon.security.areas import added_statistics
from scopf_daemon.security.draws import DrawnState
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import MethodReport
from scopf_daemon.security.workers import SOLVED

_MOST_ITERATIONS, _FREE_ITERATIONS = 12, 5  # after those, a bias only grows, so that it cannot circle
_SETTLED = 0.01  # in deviations
_NEAR = 1e-3  # p.u. past one deviation; a limit that no sample comes this near has no say
_HALVINGS = 24


def propose(problem: Problem, monitor: Monitor) -> Proposal:
    samples, is_scenario = draw_samples(problem), problem.method.name == "scenario"
    count, warm_start, efforts, diverged = samples.shape[1], None, [], 0
    if is_scenario:  # a first guess: the worst of N normal draws
        policy = RiskPolicy("probability", 1.0, dict.fromkeys(KINDS, 1 / (count + 1)), model="linear")
        definitions = {id_: replace(one, budget_factor=None) for id_, one in problem.definitions.items()}
        problem = replace(problem, risk=policy, definitions=definitions, errors=replace(problem.errors, tails=Normal()))
    bias, is_settled = np.zeros((2, len(Prepared(problem).limits))), False
    for iteration in range(1, _MOST_ITERATIONS + 1):
        solution = solve_area(replace(problem, margin_bias=bias), warm_start, monitor)
        result, warm_start = solution.result, solution.warm_start
        efforts.append(result.statistics)
        report = MethodReport(problem.method.name, samples=count, iterations=iteration)
        if result.status == "failed":
            return Proposal(report, None, (result.reason or "").removesuffix(CASE_SHOWN), result.diagnosis)
        if is_settled := not len(problem.errors):
            break
        point = OperatingPoint(Prepared(after_shedding(problem, result)), solution.dispatch)
        sampled, linear, diverged = _needed(point, samples, is_scenario, monitor)
        following, is_settled = _next_bias(point, bias, sampled, linear, is_scenario)
        monitor.on_message(f"iteration {iteration}: cost {result.cost:.1f}; margins from {count:,} samples")
        if is_settled or monitor.should_stop():
            break
        bias = following if iteration < _FREE_ITERATIONS else np.maximum(bias, following)
    findings = {
        f"the sampled margins did not settle in {iteration} iterations": not is_settled,
        "not every sampled margin can be kept": result.status != "secure",
        f"{diverged:,} of the sampled power flows have no solution, and no margin allows for them": diverged,
    }
    statistics = added_statistics(efforts)
    statistics = replace(
        result.statistics,
        **{name: getattr(statistics, name) for name in ("rounds", "cold_iterations", "warm_iterations", "seconds")},
        converged=is_settled and result.statistics.converged,
    )
    notes = (*shortfall_notes(problem), *(note for note, holds in findings.items() if holds))
    return Proposal(report, solution.dispatch, notes=notes, statistics=statistics, searched=result)


def _near(point: OperatingPoint) -> Floats:
    return point.intact.std + _NEAR


def _needed(point: OperatingPoint, samples: Floats, is_scenario: bool, monitor: Monitor) -> tuple[Floats, Floats, int]:
    """[(intact, after an outage), limit]: the excess plus the margin in the worst state, sampled and linearised."""
    limits, near, diverged = point.prepared.limits, _near(point), 0
    sampled, linear = np.array([-near, -near]), np.full((2, len(limits)), -np.inf)
    states = [None, *range(len(point.prepared.outages))]
    for done, contingency in enumerate(states):
        state, side = DrawnState(point, contingency), int(contingency is not None)
        at, excess, std = state.linearised()
        if not len(at) or monitor.should_stop():  # the assessment reports a state with no solution
            continue
        own = np.full(len(limits), -np.inf)
        own[at] = excess + limits.margin(state.terms, at, std)
        outcome, found = state.plan(samples, near).solve(monitor)
        diverged += int((outcome != SOLVED).sum())
        _, limit, values = map(np.concatenate, zip((at[:0], at[:0], std[:0]), *found, strict=True))
        highest = np.full(len(limits), -np.inf)
        np.maximum.at(highest, limit, values)
        if not is_scenario:
            is_certain = (scatter(std, at, len(limits)) == 0) & (highest - scatter(excess, at, len(limits)) < 1e-9)
            open_ = ((highest > sampled[side]) & ~is_certain)[limit]
            shift = _shift_to_budget(state, point, limit[open_], values[open_], samples.shape[1], highest)
            highest = np.where(is_certain, own, shift)
        sampled[side], linear[side] = np.maximum(sampled[side], highest), np.maximum(linear[side], own)
        monitor.on_progress("sampled states", done + 1, len(states))
    return sampled, linear, diverged


def _shift_to_budget(
    state: DrawnState, point: OperatingPoint, limit: Indices, excess: Floats, count: int, highest: Floats
) -> Floats:
    """By limit: the least by which its samples must fall for their risk to be within its budget."""
    terms, weighting = state.terms, point.prepared.limits.weighting
    at, of_sample = np.unique(limit, return_inverse=True)
    low, high = -_near(point)[at], highest[at]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        risk = np.bincount(of_sample, weigh((excess - middle[of_sample]) * terms.scale[limit], weighting), len(at))
        low, high = np.where(risk > count * terms.budget[at] + 1e-9, (middle, high), (low, middle))
    shift = np.full(len(highest), -np.inf)
    shift[at] = high
    return shift


def _next_bias(
    point: OperatingPoint, bias: Floats, sampled: Floats, linear: Floats, is_scenario: bool
) -> tuple[Floats, bool]:
    """And whether the limits that have a say were given the margins that they need."""
    std, known = point.intact.std, np.isfinite(linear)
    tolerance = _SETTLED * std + NEGLIGIBLE_EXCESS
    wanted = np.subtract(sampled + is_scenario * 2 * _SETTLED * std, linear, out=bias.copy(), where=known)
    wanted = np.where(sampled > -0.999 * _near(point), wanted, np.minimum(wanted, bias))
    has_a_say = known & (np.maximum(sampled, linear + bias) > -3 * tolerance)
    return wanted, bool((abs(wanted - bias) <= tolerance)[has_a_say].all())
