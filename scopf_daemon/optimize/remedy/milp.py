"""The integer programmes that choose which controls move, and then to which whole steps."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from scopf_daemon.grid.arrays import Floats, Indices, scatter
from scopf_daemon.optimize.linear_solver import LinearSolver, weighted_sum
from scopf_daemon.optimize.remedy.candidate import Groups
from scopf_daemon.optimize.remedy.constraints import Constraints
from scopf_daemon.optimize.remedy.controls import Controls
from scopf_daemon.security.monitor import Monitor

_MOST_CONTROLS, _ROOMIEST = 80, 8  # that enter a programme: the most effective, and units with room to balance them
_MOST_NODES, _GAP = 300, 0.02
_SCALE = 1e3  # Violations are far under 1, and the solvers' tolerances are absolute.
_NEGLIGIBLE = 1e-7  # of a violation, over a control's whole range
_IMBALANCE = 0.6  # steps; rounding to whole steps leaves up to half of one
# Where nothing cures all, an action must take off this violation or, if that is less, this part of the whole.
_WORTH_AN_ACTION, _WORTH_PART = 0.02, 0.2


@dataclass(frozen=True, eq=False)
class Question:
    constraints: Constraints
    clearance: float  # that a cure keeps on the constraints that were violated
    most_actions: int
    delivered: Floats  # by control; the other units give back delivered @ move
    imbalance: tuple[float, float]  # the least and the most of that, in steps
    prices: Floats  # [(up, down), control]
    lower: Floats  # of a move that is made; it may leave 0 out, where a control stands outside its range
    upper: Floats
    spent: Collection[frozenset[int]]  # sets of controls that are not to be proposed again unless they promise a cure


@dataclass(frozen=True, eq=False)
class Proposal:
    move: Floats
    is_cure: bool  # by the constraints
    badness: float


def propose(question: Question, controls: Controls, groups: Groups, solver: str, monitor: Monitor) -> Proposal | None:
    """Return the shortest, then cheapest, move that meets the constraints or, if there is none, the least bad."""
    chosen = _most_effective(question, controls)
    if not len(chosen):
        return None
    model = _Model(question, controls, groups, chosen, solver, monitor)
    if not (is_cure := model.cure()):
        question = replace(question, clearance=0.0)
        if not model.relieve():
            return None
    moved = chosen[model.is_used]
    if not len(moved):
        return Proposal(np.zeros(len(controls)), is_cure, model.badness)
    rounded = _Model(question, controls, groups, moved, solver, monitor)
    if not rounded.round_off():
        return None
    return Proposal(controls.on_steps(scatter(rounded.move, moved, len(controls))), is_cure, model.badness)


def worth_of_an_action(groups: Groups) -> float:
    return min(_WORTH_AN_ACTION, _WORTH_PART * float(groups.given.sum()))


def _most_effective(question: Question, controls: Controls) -> Indices:
    can_move, rows = question.lower <= question.upper, question.constraints
    if can_move.sum() <= _MOST_CONTROLS:
        return np.flatnonzero(can_move)
    rows = rows.take(rows.was_violated > 0)
    relief = -np.minimum(rows.slope * question.lower, rows.slope * question.upper).clip(max=0.0)
    # Each breach has the same say, whatever its size.
    score = (relief / np.maximum(relief.max(axis=1, keepdims=True), 1e-12)).max(axis=0, initial=0.0)
    for room in (question.upper, -question.lower):
        score[np.argsort(-room * controls.is_output, kind="stable")[:_ROOMIEST]] = np.inf
    return np.sort(np.argsort(-np.where(can_move, score, -1.0), kind="stable")[:_MOST_CONTROLS])


class _Model:
    """Each control has a move up and a move down, as parts of its reach, and a binary that lets it move at all."""

    def __init__(
        self, question: Question, controls: Controls, groups: Groups, chosen: Indices, solver: str, monitor: Monitor
    ) -> None:
        self._question, self._controls, self._groups, self._chosen = question, controls, groups, chosen
        self._solver, self._monitor, self._model = LinearSolver(solver), monitor, pyo.ConcreteModel()
        model, every, lower, upper = self._model, range(len(chosen)), question.lower[chosen], question.upper[chosen]
        self._reach = np.maximum(np.maximum(abs(lower), abs(upper)), 1e-9)
        model.up, model.down = pyo.Var(every, bounds=(0, 1)), pyo.Var(every, bounds=(0, 1))
        model.used, model.cost = pyo.Var(every, domain=pyo.Binary), pyo.Var(bounds=(0, None))
        model.rows, model.objective = pyo.ConstraintList(), pyo.Objective(expr=0)
        self._parts = [*model.up.values(), *model.down.values()]
        for at, (least, most) in enumerate(
            zip((lower / self._reach).tolist(), (upper / self._reach).tolist(), strict=True)
        ):
            model.rows.add(model.up[at] <= max(most, 0.0) * model.used[at])
            model.rows.add(model.down[at] <= max(-least, 0.0) * model.used[at])
            if least > 0 or most < 0:
                model.rows.add(model.up[at] + model.down[at] >= max(least, -most) * model.used[at])
        self._count = pyo.quicksum(model.used.values())
        model.rows.add(self._count <= question.most_actions)
        if question.delivered[chosen].any():
            model.imbalance = pyo.Var(bounds=question.imbalance)
            model.rows.add(self._of_move(question.delivered[chosen] / controls.step_mw) == model.imbalance)
        model.rows.add(
            weighted_sum((question.prices[:, chosen] * self._reach).ravel().tolist(), self._parts) <= model.cost
        )
        self._price = model.cost + weighted_sum(np.tile(controls.effort[chosen] * self._reach, 2).tolist(), self._parts)
        self._add_constraints(lower, upper)

    @property
    def move(self) -> Floats:
        up, down = np.array([one.value or 0.0 for one in self._parts]).reshape(2, -1)
        move: Floats = (up - down) * self._reach
        if hasattr(self._model, "steps"):
            steps = np.round([one.value for one in self._model.steps.values()])
            move = steps * self._controls.step[self._chosen] - self._controls.value[self._chosen]
        return move

    @property
    def is_used(self) -> Indices:
        is_on = np.array([(one.value or 0.0) > 0.5 for one in self._model.used.values()])
        return np.flatnonzero(is_on & (abs(self.move) > 1e-3 * self._controls.step[self._chosen]))

    @property
    def badness(self) -> float:
        return float(pyo.value(self._violation)) / _SCALE

    def cure(self) -> bool:
        for slack in self._slacks:
            slack.fix(0.0)
        if is_found := self._minimize(self._count, gap=0.0):
            self._model.rows.add(self._count <= round(pyo.value(self._count)))
            self._minimize(self._price)
        return is_found

    def relieve(self) -> bool:
        for slack in self._slacks:
            slack.unfix()
        self._model.clearance.fix(0.0)
        place = {control: at for at, control in enumerate(self._chosen.tolist())}
        for spent in (one for one in self._question.spent if one <= place.keys()):
            others = [self._model.used[at] for control, at in place.items() if control not in spent]
            self._model.rows.add(pyo.quicksum(others) >= 1 if others else self._count <= len(spent) - 1)
        worth = _SCALE * worth_of_an_action(self._groups)
        return self._minimize(self._violation + worth * (self._count + 0.01 * self._price))

    def round_off(self) -> bool:
        """Every control of this model moves, to a whole step."""
        model, step, value = self._model, self._controls.step[self._chosen], self._controls.value[self._chosen]
        model.steps = pyo.Var(range(len(step)), domain=pyo.Integers)
        for at, (part, start) in enumerate(zip((self._reach / step).tolist(), (value / step).tolist(), strict=True)):
            model.used[at].fix(1)
            model.rows.add(part * (model.up[at] - model.down[at]) + start == model.steps[at])
        if hasattr(model, "imbalance"):
            model.imbalance.setlb(self._question.imbalance[0] - _IMBALANCE)
            model.imbalance.setub(self._question.imbalance[1] + _IMBALANCE)
        return self._minimize(self._violation + 0.1 * self._price, gap=1e-3)

    def _add_constraints(self, lower: Floats, upper: Floats) -> None:
        """Each group has a slack up to its violation at the given set points, and a dear one beyond."""
        model, rows = self._model, self._question.constraints
        slope = rows.slope[:, self._chosen]
        harm = np.sort(np.maximum(slope * lower, slope * upper).clip(0), axis=1)[:, ::-1]
        can_bind = (
            rows.offset
            + self._question.clearance * rows.was_violated
            + harm[:, : self._question.most_actions].sum(axis=1)
            > 0
        )
        groups, of_row = np.unique(rows.group[can_bind], return_inverse=True)
        given = (_SCALE * self._groups.given[groups]).tolist()
        model.kept = pyo.Var(range(len(groups)), bounds=lambda _, at: (0, 1.001 * given[at]), initialize=0)
        model.added = pyo.Var(range(len(groups)), bounds=(0, None), initialize=0)
        model.clearance = pyo.Var()
        model.clearance.fix(_SCALE * self._question.clearance)
        columns = rows.offset[can_bind].tolist(), rows.was_violated[can_bind], slope[can_bind], of_row.tolist()
        for offset, was_violated, row, group in zip(*columns, strict=True):
            row = row * (abs(row) * self._reach > _NEGLIGIBLE)
            value = self._of_move(_SCALE * row) + _SCALE * offset + (model.clearance if was_violated else 0.0)
            model.rows.add(value <= model.kept[group] + model.added[group])
        model.worst = pyo.Var(bounds=(0, None), initialize=0)
        for group in np.flatnonzero(self._groups.is_of_a_limit[groups] & (self._groups.given[groups] > 0)).tolist():
            model.rows.add(model.kept[group] <= model.worst)
        self._slacks = [*model.kept.values(), *model.added.values(), model.worst]
        weights = self._groups.weight[groups].tolist() + [Groups.WORSENING] * len(groups) + [Groups.WORST]
        self._violation = weighted_sum(weights, self._slacks)

    def _of_move(self, slope: Floats) -> Any:
        weights = np.r_[slope * self._reach, -slope * self._reach]
        at = np.flatnonzero(weights).tolist()
        return weighted_sum(weights[at].tolist(), [self._parts[one] for one in at])

    def _minimize(self, objective: Any, gap: float = _GAP) -> bool:
        self._model.objective.set_value(objective)
        return self._solver.solve(self._model, _MOST_NODES, gap, self._monitor.seconds_left())
