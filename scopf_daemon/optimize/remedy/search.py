"""The rounds: propose a move on the sensitivities, assess it in AC, and add the tangents that this gives.

Moves are assessed on the outages that have mattered so far. Only one that a sweep of all has confirmed is returned.
"""

from itertools import product

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.optimize.remedy.candidate import Candidate, Groups, assess_move
from scopf_daemon.optimize.remedy.constraints import constraints_at, delivered_part
from scopf_daemon.optimize.remedy.controls import Controls
from scopf_daemon.optimize.remedy.milp import Proposal, Question, propose, worth_of_an_action
from scopf_daemon.optimize.remedy.voltage_reach import VoltageReach
from scopf_daemon.security.given import given_point
from scopf_daemon.security.monitor import Monitor

_MOST_ROUNDS = 12  # for one cap on the number of actions
_FIRST_CLEARANCE = 2e-4  # A violation kept in hand. It grows where rounding or curvature has used it up.
_MOST_CONSTRAINTS = 300
_LEAST_REACH = 0.02  # of a control's range
_WORTH_A_TRY = 0.25  # A shorter list is tried in AC if the sensitivities leave less than this part of the violation.
_MOST_MISSES = 3  # such tries
_FEW_CONTROLS = 25  # With no more than these, a try costs so little that every round may be one.
_PUSHES = (1.5, 2.5, 4.0, 8.0)  # times a move
_WORTH_A_ROUND = 0.03  # of the cost or, where there is no cure, of what has been gained
_BALANCED, _UNNOTICED = 1.0, 1.5  # steps


class Search:
    def __init__(self, given: Candidate, controls: Controls, monitor: Monitor) -> None:
        self.given, self.controls, self.monitor = given, controls, monitor
        self.groups = Groups(given)
        self.constraints = constraints_at(given, controls, self.groups)
        self._working = np.zeros(len(given.point.prepared.outages), bool)
        self._watch(given)
        self._delivered = self._delivered_at_first = delivered_part(given.point, controls)
        self._latest, self._voltages = given, VoltageReach(given, controls)
        self._fresh_count = len(self.constraints)
        self._seen: dict[bytes, Candidate | None] = {given.move.tobytes(): given}

    def shortest(self, most_actions: int) -> Candidate:
        """Return the shortest cure that is found or, where there is none, the least bad move."""
        best = self.within(most_actions)
        # The sensitivities may rule out a shorter list that the grid itself allows.
        while best.is_cured and best.count > 1:
            shorter = self.within(best.count - 1, cure_only=True)
            if not shorter.is_cured and (shorter := self._pushed_further(best)) is best:
                break
            best = shorter
        return best

    def _pushed_further(self, cure: Candidate) -> Candidate:
        """Return a cure with one voltage set point less, if larger moves of the others give one, or else this.

        No tangent shows that a neighbour follows once it reaches its reactive limit, or that a slope turns further on.
        """
        controls, moved = self.controls, np.flatnonzero(cure.move).tolist()
        voltages = [at for at in moved if controls.all[at].type == "voltage"]
        kinds = [voltages] * (len(voltages) > 1) + [moved] * (len(moved) > len(voltages))
        for left_out, pushed, factor in product(voltages, kinds, _PUSHES):
            steps = np.round((controls.value + factor * cure.move) / controls.step) * controls.step
            move = cure.move.copy()
            move[pushed] = (np.clip(steps, controls.lowest, controls.highest) - controls.value)[pushed]
            move[left_out] = 0.0
            for confirm in (False, True):
                found = self._assess(controls.on_steps(move), confirm)
                if found is None or not found.is_cured or not self._is_balanced(found):
                    break
            else:
                return found or cure
        return cure

    def within(self, most_actions: int, cure_only: bool = False, any_cure: bool = False) -> Candidate:
        """`cure_only` gives up on a move that only helps, and `any_cure` does not seek a better one than the first."""
        best, whole, missed = self.given, self.groups.badness(self.given), list[frozenset[int]]()
        is_small = len(self.controls) <= _FEW_CONTROLS and not any_cure
        clearance, reach = 0.0 if cure_only and not any_cure else _FIRST_CLEARANCE, 1.0
        for _ in range(_MOST_ROUNDS * bool(most_actions)):
            if self.monitor.should_stop() or (any_cure and best.is_cured):
                break
            if any_cure:
                self._voltages.widen()
            # Controls that have twice fallen short make way for others, which the tangents may underrate.
            spent = {one for one in missed if missed.count(one) > 1}
            proposal = self._propose(most_actions, clearance, best.move, reach, spent)
            if proposal is None or (cure_only and not is_small and proposal.badness > _WORTH_A_TRY * whole):
                break
            if self._is_final(best, proposal):
                break
            is_new, before = proposal.move.tobytes() not in self._seen, best
            found = self._assess(proposal.move)
            if found is not None and self._rank(found) < self._rank(best) and (found.is_cured or not cure_only):
                found = self._assess(proposal.move, confirm=True)
                best = found if found is not None and self._rank(found) < self._rank(best) else best
            if found is not None and proposal.is_cure:
                if found.is_cured and not is_new:
                    break
                if not found.is_cured and (not is_new or found.violation.max(initial=0) < 10 * clearance):
                    clearance = max(2 * clearance, _FIRST_CLEARANCE)
            elif found is not None and cure_only:
                missed += [frozenset(np.flatnonzero(proposal.move).tolist())] * (1 if is_new else 2)
                if not proposal.move.any() or len(missed) >= (_MOST_ROUNDS if is_small else _MOST_MISSES):
                    break
            elif best is before:
                # The sensitivities did not reach that far, so the next move stays nearer to the best.
                reach = min(reach, float((abs(proposal.move - best.move) / self.controls.range).max())) / 2
                self.constraints = self.constraints.lowered_to(best)
                if reach < _LEAST_REACH:
                    break
            elif not best.is_cured and self._rank(before)[1] - self._rank(best)[1] < _WORTH_A_ROUND * (
                whole - self._rank(best)[1]
            ):
                break
        return best

    def _propose(
        self, most_actions: int, clearance: float, centre: Floats, reach: float, spent: set[frozenset[int]]
    ) -> Proposal | None:
        """A control that moves stays within `reach` of the centre, as a part of its range."""
        controls, width = self.controls, reach * self.controls.range
        # A set point outside its band must be able to come in, whether or not that has an effect.
        edges = np.clip(
            [self._voltages.lower, self._voltages.upper],
            *(edge - controls.value for edge in (controls.lowest, controls.highest)),
        )
        lower, upper = (np.clip(centre + way * np.maximum(width, controls.step), edges[0], edges[1]) for way in (-1, 1))
        balance = self._delivered, self._imbalance_allowed(self._delivered, self._latest.move)
        question = Question(
            self.constraints, clearance, most_actions, *balance, controls.prices(self._latest.move), lower, upper, spent
        )
        return propose(question, controls, self.groups, self.given.point.prepared.problem.method.solver, self.monitor)

    def _is_final(self, best: Candidate, proposal: Proposal) -> bool:
        if not best.is_cured or not self._is_balanced(best):
            return False
        gain = self.controls.objective(best.move) - self.controls.objective(proposal.move)
        is_cheaper = gain > _WORTH_A_ROUND * self.controls.objective(best.move)
        return not proposal.is_cure or (int(np.count_nonzero(proposal.move)), not is_cheaper) >= (best.count, True)

    def _rank(self, found: Candidate) -> tuple[float, ...]:
        if found.is_cured:
            return 0, not self._is_balanced(found), found.count, self.controls.objective(found.move)
        return 1, self.groups.badness(found) + worth_of_an_action(self.groups) * found.count

    def _is_balanced(self, found: Candidate) -> bool:
        delivered = (self._delivered_at_first + delivered_part(found.point, self.controls)) / 2
        least, most = self._imbalance_allowed(delivered, found.move)
        return bool(least - _BALANCED <= delivered @ found.move / self.controls.step_mw <= most + _BALANCED)

    def _imbalance_allowed(self, delivered: Floats, move: Floats) -> tuple[float, float]:
        """In steps. The other units may be left the change in losses, as far as none of them moves noticeably."""
        losses = float((delivered - self.controls.is_output) @ move) / self.controls.step_mw
        most = _UNNOTICED / float(self.given.point.prepared.problem.participation.max())
        return max(min(losses, 0.0), -most), min(max(losses, 0.0), most)

    def _assess(self, move: Floats, confirm: bool = False) -> Candidate | None:
        """Return None where the intact grid has no solution."""
        key = move.tobytes()
        if key in self._seen and ((known := self._seen[key]) is None or known.is_confirmed or not confirm):
            if known is not None and known is not self._latest:  # Its tangents may have been lowered since.
                self._learn_from(known)
            return known
        among = None if confirm or self._working.all() else np.flatnonzero(self._working)
        point = given_point(self.given.point.prepared, self.controls.dispatch(move))
        self._seen[key] = found = None if point is None else assess_move(move, point, among, self.monitor)
        if found is not None:
            self._learn_from(found)
        return found

    def _learn_from(self, found: Candidate) -> None:
        fresh, old = constraints_at(found, self.controls, self.groups), self.constraints.lowered_to(found)
        if (found.move == self._latest.move).all():  # It has now been confirmed, which replaces what it gave.
            old = old.take(np.arange(len(old)) >= self._fresh_count)
        old = old.beside(fresh, found.move)
        nearest = np.argsort(-old.at(found.move) - (old.offset > 0), kind="stable")[: _MOST_CONSTRAINTS - len(fresh)]
        self.constraints, self._latest, self._fresh_count = fresh.join(old.take(np.sort(nearest))), found, len(fresh)
        # Losses are quadratic, so the mean of the factors at both ends gives their change.
        self._delivered = (self._delivered_at_first + delivered_part(found.point, self.controls)) / 2
        self._voltages.learn_from(found)
        self._watch(found)

    def _watch(self, found: Candidate) -> None:
        named = self.constraints.contingency
        self._working[np.r_[named[named >= 0], found.collapses.contingency, found.uncorrected[0]]] = True
