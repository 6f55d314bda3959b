"""The rounds: solve the programme, assess its answer in full, and learn from the difference.

A trust region keeps each step where the cuts hold. A step that does not lower the merit is taken back, and leaves its
cuts behind. Once little is left to gain, a few shrinking steps settle the last small breaches. The result is the best
trial that a full assessment has confirmed.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, lookup
from scopf_daemon.optimize.search.cuts import BINDING, COLLAPSE, Cuts
from scopf_daemon.optimize.search.constraint_generation import learn_from, recentre, refresh
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.search.merit import PENALTY, Merit
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.search.damping import FIRST_RADIUS, Region
from scopf_daemon.optimize.request import Answer, Iterate, Request
from scopf_daemon.optimize.search.candidate import Trial, assess_trial
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.stopwatch import Stopwatch

_MOST_ROUNDS = 30  # of one descent, before it must settle
_SETTLING_ROUNDS = 3  # for a grid that stays insecure in a few pairs
_MOST_SETTLING_ROUNDS = 10  # for the intact grid, and for a grid that is about to be secure
_SETTLING_CLEARANCE = 1e-3  # weighted violation
_INSECURE_MARGIN = 1.02
_RESTARTS = 3
FEW_BREACHES = 10
_HOPEFUL_GAP = 0.1  # an outage this near a solution is never given up
# (radius, how far a released bus's set point is counted on to move)
_JUMPS, _SMALL_STEP = ((0.3, 0.1), (0.1, 0.03)), (0.05, 0.0)


class Search:
    def __init__(
        self, programme: Programme, margins: IntactMargins, monitor: Monitor, stopwatch: Stopwatch, damped: bool = False
    ) -> None:
        self.programme, self.prepared, self.margins = programme, programme.prepared, margins
        self.merit, self.region = Merit(programme, margins), Region(self.prepared, damped)
        self._monitor, self._stopwatch = monitor, stopwatch
        self.cuts = self.best_cuts = Cuts.none(self.prepared)
        self.best: Trial | None = None
        self.rounds, self.converged = 0, False
        self.entered: set[int] = set()
        self.hopeless = np.zeros(len(self.prepared.outages), bool)  # diverged, and out of the dispatch's reach

    def request(
        self, needed: Floats, centre: Floats | None, persist: bool = True, clearance: float = 0.0, elastic: bool = False
    ) -> Request:
        """The programme with the present cuts, for these margins of the intact grid."""
        keys = self.cuts.keys(self.prepared)
        region = None if centre is None or not len(self.prepared.outages) else self.region.around(centre, elastic)
        rows = self.cuts.as_rows(keys, self.merit.penalty(keys), clearance)
        margin = self.margins.attainable(needed)
        moving, responsive = self.margins.moving(margin, needed), self.margins.responsive(margin, needed)
        return Request(margin, region, rows, persist=persist, moving=moving, responsive=responsive)

    def request_near(self, needed: Floats, start: Iterate) -> Request:
        """From a point that the intact grid may no longer allow."""
        return self.request(needed, start.variables, persist=False, elastic=self.region.radius < FIRST_RADIUS)

    def solve(self, request: Request, start: Iterate) -> Answer | None:
        with self._stopwatch.stage("programme"):
            answer = self.programme.solve(request, start, "warm")
        return answer and self.take(answer)

    def take(self, answer: Answer) -> Answer:
        """The answer to the last `request`."""
        self.cuts = self.cuts.updated(multiplier=answer.on_cuts)
        self.entered.update(self.cuts.keys(self.prepared).tolist())
        return answer

    def solve_after_conceding(self, needed: Floats, start: Iterate) -> Answer | None:
        with self._stopwatch.stage("programme"):
            relieved = self.programme.solve(self.margins.concession(needed), start, "cold")
        if relieved is None:
            return None
        self.margins.concede(relieved)
        if not len(self.cuts.table):
            return self.solve(self.request(needed, None), relieved.iterate)
        near = self.solve(self.request_near(needed, start), start)
        return near or self.solve(self.request(needed, relieved.iterate.variables), relieved.iterate)

    def margins_at(self, start: Iterate, carried_margin: Floats) -> Floats:
        """For the first programme of a time step: what the last step's set points need under the new forecast."""
        point = self._operating_point(start) if self.prepared.sources is not None else None
        needed = carried_margin * (self.prepared.sources is not None) if point is None else point.intact_margins
        if point is not None:
            self.margins.measured_at(point)
        return _INSECURE_MARGIN * needed if self.region.radius < FIRST_RADIUS else needed

    def with_margins(self, rough: Answer) -> Answer | None:
        """Contingencies are worth a look only once the intact grid has about the margins that it needs."""
        point, start = (
            self._operating_point(rough.iterate) if self.prepared.sources is not None else None,
            rough.iterate,
        )
        if point is None:
            return self.solve(self.request(np.zeros(len(self.prepared.limits)), None), start)
        needed = point.intact_margins
        self.margins.measured_at(point)
        return self.solve(self.request(needed, None, persist=False), start) or self.solve_after_conceding(needed, start)

    def descend(self, answer: Answer, assessed: Trial | None = None) -> None:
        """Rounds from this answer on, to a local optimum."""
        centre: Trial | None = None
        fresh_starts = concessions = _RESTARTS
        predicted, settling, last_round = np.inf, 0, self.rounds + _MOST_ROUNDS
        while (trial := assessed or self._assess(answer)) is not None:
            used_cuts, accepted, assessed = self.cuts, True, None
            if centre is not None and len(self.prepared.outages):
                accepted = self._judge_step(centre, trial, predicted, settling > 0)
                centre, trial = self._give_up_on_collapses(centre, trial)
            with self._stopwatch.stage("generation"):
                if accepted or centre is None:
                    centre, self.cuts = trial, recentre(self.cuts, trial, self.region.reach)
                else:
                    self.cuts = learn_from(self.cuts, trial, centre, self.region.reach)
            self.converged = self.rounds < last_round
            if (accepted and self._is_optimal(trial, used_cuts)) or self._has_settled(
                centre, used_cuts, answer, settling
            ):
                return
            following = self._step(centre, trial, used_cuts, settling)
            if following is None and concessions:
                concessions -= 1
                following, centre = self.solve_after_conceding(centre.margin, answer.iterate), None
            if following is None:
                break
            answer = following
            if centre is not None:
                predicted = self.merit.of_trial(centre) - self.merit.of_answer(answer, self.cuts)
                if fresh_starts and not settling and self._was_misjudged(centre, predicted):
                    centre, fresh_starts = None, fresh_starts - 1
                    continue
                stalled = not accepted and predicted < self.merit.tolerance(centre)
                settling += bool(
                    settling or stalled or self.rounds >= last_round or self._is_exhausted(centre, predicted)
                )
                if settling == 1 and self._needs_no_settling(centre, self.cuts, answer):
                    return
        self.converged = False

    def buy_dear_cures(self) -> None:
        """Where few breaches are left, pay whatever it takes for those that can be cured at all."""
        for _ in range(_RESTARTS):
            best = self.best
            keys = self.merit.dear[:0] if best is None else best.without_hope_for(self.hopeless).shortfalls[0]
            if best is None or not 0 < len(keys) <= FEW_BREACHES:
                return
            kept = (best, self.best_cuts, self.cuts, self.merit.dear, self.region.radius, self.converged)
            if not self._cure_dearly(best, keys):
                self.best, self.best_cuts, self.cuts, self.merit.dear, self.region.radius, self.converged = kept
                return

    def _cure_dearly(self, start: Trial, keys: Indices) -> bool:
        dear = self.merit.dear
        while True:  # until the programme cures every pair that it is paid to
            self.merit.dear = np.union1d(dear, keys)
            answer = self._restart(start, 1.0)
            cured = keys[:0] if answer is None else self.cuts.cured(self.prepared, answer.iterate.variables, keys)
            if answer is None or np.isin(cured, dear).all():
                return False
            if len(cured) == len(keys):
                break
            keys = cured
        trial = self._assess(answer)
        if trial is None or (lookup(keys, *trial.shortfalls, 0.0) > lookup(keys, *start.shortfalls, 0.0) / 2).all():
            return False  # the cuts promised what the grid does not keep
        self.descend(answer, trial)
        return self.best is not None and (self.best.diverged, self.best.breaches) < (start.diverged, start.breaches)

    def escape(self, across_plateaus: bool) -> None:
        """Start again from a secure optimum with fresh cuts, for as long as that pays.

        Old cuts can fake an optimum where violations are not convex, and bus switching makes plateaus to jump across.
        """
        switching = self.prepared.problem.rules.reactive_limits == "switch"
        for radius, voltage_reach in (_JUMPS if switching and across_plateaus else ()) + (_SMALL_STEP,):
            for _ in range(_RESTARTS):
                if self.best is None or not self._jump(self.best, radius, voltage_reach):
                    break

    def _jump(self, start: Trial, radius: float, voltage_reach: float) -> bool:
        """True if it paid."""
        keys, binding = self.best_cuts.keys(self.prepared), start.answer.on_cuts > BINDING
        has_older_cuts = lookup(keys, keys, np.ones(len(keys)), 0.0) > 1
        if len(start.insecure_contingencies) or not (binding & (has_older_cuts | (voltage_reach > 0))).any():
            return False
        kept, worthwhile = (self.cuts, self.converged), 4 * self.merit.tolerance(start)
        answer = self._restart(start, radius, voltage_reach)
        if answer and self.merit.of_trial(start) - self.merit.of_answer(answer, self.cuts) > worthwhile:
            self.cuts = self.cuts.retired()
            self.descend(answer)
        if self.best is start or self.best is None:
            self.cuts, self.converged = kept
            return False
        return self.merit.of_trial(start) - self.merit.of_trial(self.best) > worthwhile / 2

    def _restart(self, trial: Trial, radius: float, voltage_reach: float = 0.0) -> Answer | None:
        if self._monitor.should_stop():
            return None
        self.region.radius, iterate = radius, trial.answer.iterate
        self.margins.measured_at(trial.point)
        with self._stopwatch.stage("generation"):
            self.cuts = refresh(self.best_cuts, trial.without_hope_for(self.hopeless), self.region.reach, voltage_reach)
        return self.solve(self.request(trial.margin, iterate.variables, persist=False), iterate)

    def _operating_point(self, iterate: Iterate) -> OperatingPoint | None:
        with self._stopwatch.stage("assessment"):
            balanced = self.prepared.balance(self.prepared.layout.dispatch(iterate.variables))
            point = balanced and OperatingPoint(self.prepared, balanced)
        return point if point and np.isfinite(point.intact.risk).all() else None

    def _assess(self, answer: Answer) -> Trial | None:
        """None where the search cannot go on."""
        if (point := self._operating_point(answer.iterate)) is None:
            return None
        with self._stopwatch.stage("assessment"):
            trial = assess_trial(answer, point, self.programme.objective, self.hopeless, self._monitor)
        stopped = self._monitor.should_stop()  # its sweep may then be partial, and look better than it is
        if self.best is None or (not stopped and self.merit.rank(trial) < self.merit.rank(self.best)):
            self.best, self.best_cuts = trial, self.cuts
        if stopped:
            return None
        self.rounds += 1
        self._monitor.on_message(
            f"round {self.rounds}: cost {trial.cost:.1f} with {len(self.cuts.table)} rows; breaches: "
            f"{len(trial.intact_breaches)} intact, {trial.breaches} after an outage; {trial.diverged} diverged"
        )
        self._monitor.on_round()
        return trial

    def _step(self, centre: Trial, latest: Trial, used_cuts: Cuts, settling: int) -> Answer | None:
        needed, start = centre.margin, centre.answer.iterate
        self.margins.measured_at(centre.point)
        insecure = self._stays_insecure(used_cuts, latest.answer)
        if insecure:  # its cost is not fine-tuned anyway, so spare the rounds that exact margins would take
            needed = _INSECURE_MARGIN * needed
        if settling:  # margins that only grow cannot chase the dispatch in a circle
            moved, breached = latest.answer.margin_moved * (latest.answer is not centre.answer), latest.intact_breaches
            given = latest.answer.margin - moved
            needed = np.maximum(np.maximum(needed, latest.margin - moved), given)
            needed[breached] += (needed - given)[breached]
        clearance = _SETTLING_CLEARANCE * (insecure and settling > 0)
        answer = self.solve(self.request(needed, start.variables, False, clearance), start)
        elastic = self.region.radius < FIRST_RADIUS
        return answer or self.solve(self.request(needed, start.variables, True, clearance, elastic), start)

    def _judge_step(self, centre: Trial, trial: Trial, predicted: float, settling: bool) -> bool:
        """Resize the trust region, and say whether the search moves to the trial."""
        gain = self.merit.of_trial(centre) - self.merit.of_trial(trial)
        if trial.diverged != centre.diverged:  # no other gain is worth one more outage without a solution
            gain = np.inf * (centre.diverged - trial.diverged)
        ratio, insecure = gain / max(predicted, 1e-9), self._stays_insecure(self.cuts, trial.answer)
        self.region.resize(trial.answer.iterate.variables - centre.answer.iterate.variables, ratio, settling, insecure)
        return bool(ratio > 0.02 or (settling and gain > -3 * self.merit.tolerance(centre)))

    def _give_up_on_collapses(self, centre: Trial, trial: Trial) -> tuple[Trial, Trial]:
        """Stop paying for an outage that the programme tried its hardest to cure, and brought hardly nearer."""
        before, after, table = centre.collapses, trial.collapses, self.cuts.table
        is_collapse = table.limit == COLLAPSE
        force = lookup(before.contingency, table.contingency[is_collapse], table.multiplier[is_collapse], 0.0)
        gap, depth = 1 - before.depth, lookup(before.contingency, after.contingency, after.depth, 1.0)
        stalled = (force > 0.9 * PENALTY) & (depth - before.depth < 0.15 * gap) & (gap > _HOPEFUL_GAP)
        self.hopeless[before.contingency[stalled]] = True
        self.cuts = self.cuts.take(~(is_collapse & self.hopeless[table.contingency]))
        return centre.without_hope_for(self.hopeless), trial.without_hope_for(self.hopeless)

    def _was_misjudged(self, centre: Trial, predicted: float) -> bool:
        """Its margins were off, and their true cost was only guessed: no step could match that guess."""
        drift, tolerance = self.margins.drift(centre), self.merit.tolerance(centre)
        return abs(drift) > tolerance and predicted < max(-tolerance, -drift / 2)

    def _is_exhausted(self, centre: Trial, predicted: float) -> bool:
        return max(predicted, abs(self.margins.drift(centre))) < self.merit.tolerance(centre)

    def _is_optimal(self, trial: Trial, used_cuts: Cuts) -> bool:
        """Nothing is left to cure, and what held the programme back holds in truth."""
        if len(trial.shortfalls[0]) or self.margins.avoidable_breaches(trial) or not self.margins.all_entered(trial):
            return False
        answer = trial.answer
        room = abs(self.cuts.foresee(self.prepared, answer.iterate.variables, used_cuts.keys(self.prepared), -1.0))
        return self._is_exhausted(trial, float(room @ answer.on_cuts) + self.region.restraint(answer))

    def _stays_insecure(self, cuts: Cuts, answer: Answer) -> bool:
        return bool(self.hopeless.any() or cuts.values(answer.iterate.variables).max(initial=0) > _SETTLING_CLEARANCE)

    def _needs_no_settling(self, centre: Trial, cuts: Cuts, answer: Answer) -> bool:
        """The programme with these cuts saw no cure for what is left."""
        curable = cuts.cured(self.prepared, answer.iterate.variables, centre.shortfalls[0])
        return not len(curable) and not self.margins.avoidable_breaches(centre)

    def _has_settled(self, centre: Trial, used_cuts: Cuts, answer: Answer, settling: int) -> bool:
        if not settling or self.margins.avoidable_breaches(centre):
            return settling >= _MOST_SETTLING_ROUNDS
        patience = _MOST_SETTLING_ROUNDS
        if self._stays_insecure(used_cuts, answer):
            patience = _SETTLING_ROUNDS if centre.breaches <= FEW_BREACHES else 1
        return settling >= patience or self._needs_no_settling(centre, used_cuts, answer)
