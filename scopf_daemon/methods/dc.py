"""The chance-constrained DC SCOPF, with generated pairs. It knows no losses, voltages or reactive power."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, rank_within
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.methods.dc_grid import DcGrid, DcState, Lines
from scopf_daemon.methods.dc_programme import DcProgramme
from scopf_daemon.methods.error_sets import ErrorSet, choose_set
from scopf_daemon.methods.held_controls import held_notes
from scopf_daemon.methods.proposal import Proposal
from scopf_daemon.optimize.first_guess import guess_voltages
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Statistics

_MOST_ROUNDS = 40
_ROWS_PER_LIMIT, _MOST_NEW_ROWS = 3, 300
_INTACT_PRIORITY = 100.0
_VIOLATED = 1e-6  # p.u.
_MODEL_NOTE = "the DC model has no losses, voltages or reactive power; the voltage set points are the case's"


@dataclass(frozen=True, eq=False)
class DcAnswer:
    p: Floats
    rows: Lines  # that were generated
    rounds: int
    converged: bool
    programme: DcProgramme


def propose(problem: Problem, monitor: Monitor) -> Proposal:
    prepared = Prepared(problem)
    errors, report, notes = choose_set(problem, prepared.limits)
    if (answer := solve_dc(prepared, errors, monitor)) is None:
        reason = "infeasible: the units' limits do not allow them to meet the load"
        return Proposal(report, None, *(("stopped early", None) if monitor.should_stop() else (reason, "infeasible")))
    unmet, case = int((answer.rows.violation(answer.p) > 10 * _VIOLATED).sum()), Dispatch.of_case(problem.network)
    notes += (_MODEL_NOTE, *held_notes(prepared, ratios=True), *answer.programme.solver.notes)
    notes += (f"even in the DC model, {unmet:,} of the generated pairs cannot be cured",) * bool(unmet)
    voltage = abs(case.voltage) * np.exp(1j * guess_voltages(problem.network, answer.p)[0])
    entered = int((answer.rows.contingency != INTACT_STATE).sum())
    cost = Objective(prepared).units.cost(answer.p)
    return Proposal(
        replace(report, objective=cost, iterations=answer.rounds, solver=answer.programme.solver.name),
        replace(case, p=answer.p, voltage=voltage),
        notes=notes,
        statistics=Statistics(answer.rounds, critical_pairs=entered, pairs_entered=entered, converged=answer.converged),
    )


def solve_dc(prepared: Prepared, errors: ErrorSet, monitor: Monitor) -> DcAnswer | None:
    """Outages are looked at once the intact grid has all the rows that it needs."""
    grid, objective, limits = DcGrid(prepared, errors), Objective(prepared), prepared.limits
    units = replace(objective.units, is_converter=prepared.problem.scheduled_converters)  # The others are free to move.
    programme = DcProgramme(units, objective.price, float(grid.demand.sum()), prepared.problem.method.solver)
    weights = np.array(
        [_INTACT_PRIORITY * violation_weights(limits, limits.intact), violation_weights(limits, limits.outage)]
    )
    rows, rounds = DcState(grid, INTACT_STATE).lines(np.zeros(0, np.int64)), 0
    while not monitor.should_stop() and (p := programme.solve()) is not None:
        rounds += 1
        new = _violated(grid, [INTACT_STATE], p, rows, monitor)
        new = new if len(new) else _violated(grid, list(range(len(prepared.outages))), p, rows, monitor)
        monitor.on_message(f"round {rounds}: DC cost {objective.units.cost(p):.1f} with {len(rows)} rows")
        if not len(new) or rounds == _MOST_ROUNDS:
            return DcAnswer(p, rows, rounds, not len(new) and not monitor.should_stop(), programme)
        penalty = PARAMETERS.escalated_penalty * weights[1 * (new.contingency != INTACT_STATE), new.limit]
        for row in zip(new.slope, (-new.constant - new.margin).tolist(), penalty.tolist(), strict=True):
            programme.add_row(*row)
        rows = rows.join(new)
    return None


def _violated(grid: DcGrid, states: list[int], p: Floats, known: Lines, monitor: Monitor) -> Lines:
    """The worst few of each limit that have no row yet, and that the set points can change."""
    found, size = [known.take(np.zeros(0, np.int64))], len(grid.prepared.limits)
    keys, worst = known.contingency * size + known.limit, np.full(size, _VIOLATED)
    for done, contingency in enumerate(states, 1):
        if monitor.should_stop():
            break
        state = DcState(grid, contingency)
        near = state.near_limits(p)
        lines = state.lines(near[~np.isin(contingency * size + near, keys)])
        violation = lines.violation(p)
        counts = (violation > np.maximum(worst[lines.limit] / 2, _VIOLATED)) & (np.ptp(lines.slope, axis=1) > 1e-7)
        np.maximum.at(worst, lines.limit[counts], violation[counts])
        found += [lines.take(counts)] * bool(counts.any())
        monitor.on_progress("contingencies", done, len(states))
    lines = found[0].join(*found[1:])
    rank = rank_within(lines.limit, violation := lines.violation(p))
    order = np.lexsort((-violation, rank))
    return lines.take(order[rank[order] < _ROWS_PER_LIMIT][: None if states == [INTACT_STATE] else _MOST_NEW_ROWS])
