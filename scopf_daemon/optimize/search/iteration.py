"""The rounds: solve the programme, assess its answer on the working set, and learn from the difference.

Once the working set has no more to give, a sweep of all contingencies confirms the point or extends the set. Only a
confirmed candidate can be the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, lookup
from scopf_daemon.optimize.backend import Bounds, Start
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer, Iterate, Proximal, Request
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.search.candidate import Candidate, assess_candidate
from scopf_daemon.optimize.search.clearance import Clearance
from scopf_daemon.optimize.search.constraint_generation import learn_from, recentre, unlisted_room
from scopf_daemon.optimize.search.cuts import DIVERGENCE, Cuts, contingencies_of
from scopf_daemon.optimize.search.damping import Damping
from scopf_daemon.optimize.search.merit import Merit
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.optimize.search.working_set import critical_outages
from scopf_daemon.optimize.warm_start import Footprint, WarmStart, carry_over, load_change
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.stopwatch import Stopwatch


@dataclass(frozen=True, eq=False)
class Opening:
    """What the first programme of a warm search starts from."""

    start: Iterate
    needed: Floats  # the intact grid's margins there, under the new forecast
    conceded: bool


@dataclass(frozen=True, eq=False)
class _Point:
    """A candidate, with the cuts and multipliers of the programme that gave it."""

    candidate: Candidate
    cuts: Cuts


class Search:
    """Only its own methods change its state."""

    def __init__(
        self,
        programme: Programme,
        monitor: Monitor,
        stopwatch: Stopwatch,
        parameters: SearchParameters,
        overrun: Floats | None = None,
    ) -> None:
        """`overrun` is how far each limit of the intact grid may be passed, where no dispatch keeps them all."""
        self.programme, self.prepared, self._parameters = programme, programme.prepared, parameters
        self._monitor, self._stopwatch, self._margins = (
            monitor,
            stopwatch,
            IntactMargins(programme, parameters, overrun),
        )
        self._merit, self._damping = Merit(programme, self._margins, parameters), Damping(self.prepared, parameters)
        self._cuts = Cuts.none(self.prepared)
        self._proximal: Proximal | None = None  # of the last request
        self._working, self._abandoned = np.zeros((2, len(self.prepared.outages)), bool)
        self._is_seeded = False  # a sweep or a warm start has chosen a working set
        self._best: _Point | None = None
        self._steered: Indices = np.zeros(0, np.int64)  # pairs that the high penalty has been tried on
        self._escalations, self._breaches_to_beat = 0, parameters.few_breaches
        self._is_cold = True
        self._clearance = Clearance(self.prepared, parameters)
        self._kept_in_hand = np.zeros(len(self.prepared.limits))  # by the last request, beyond the margins
        self._entered: set[int] = set()
        self._seconds_at_last_sweep = monitor.seconds_left()
        self.rounds = self.full_sweeps = 0
        self.converged = False

    # What it has found

    @property
    def best(self) -> Candidate | None:
        return self._best and self._best.candidate

    @property
    def best_cuts(self) -> Cuts:
        return self._best.cuts if self._best else self._cuts

    @property
    def pairs_entered(self) -> int:
        return len(self._entered)

    @property
    def margins_entered(self) -> np.ndarray:
        return self._margins.entered

    def tolerance(self) -> float:
        """In prices: a smaller gain over the best candidate is not worth a round."""
        return self._tolerance(self._best) if self._best else 0.0

    def gain_over(self, other: Candidate, answer: Answer) -> float:
        """In prices: what the answer to the last `request` promises over a candidate of the same problem."""
        cuts = self._cuts.updated(multiplier=answer.on_cuts)
        return self._merit.of_candidate(other, cuts) - self._merit.of_answer(answer, cuts, other)

    def cures(self, answer: Answer, keys: Indices) -> Indices:
        """Those of these pairs that the answer to the last `request` meets, by their cuts."""
        return self._cuts.cured(self.prepared, answer.iterate.variables, keys)

    def warm_start(self) -> WarmStart | None:
        if self._best is None:
            return None
        best, cuts = self._best.candidate, self._best.cuts
        working = np.append(critical_outages(best), False)
        working[cuts.table.contingency] = True
        problem = Footprint.of(self.prepared), self.prepared.problem.contingencies, self.programme.price
        state = np.flatnonzero(working[:-1]), self._damping.factor, self._margins.conceded
        return WarmStart(*problem, best.answer.iterate, best.margin, best.answer.on_limit, cuts, *state)

    # Programmes. The horizon solves those of several searches together.

    def keep_within(self, band: Bounds) -> None:
        self.programme.band = band

    def resume(self, previous: WarmStart) -> Opening:
        start = carry_over(previous, self.programme)
        self._is_cold = load_change(previous.grid, start.grid) > self._parameters.far_start
        if self._is_cold:  # its cuts were made for another grid than this, so only its point is of use
            start = replace(start, cuts=Cuts.none(self.prepared), damping=self._damping.factor)
        self._cuts, self._working[start.working_set], self._is_seeded = start.cuts, True, not self._is_cold
        self._damping.resume(start.damping)
        keys = start.cuts.keys(self.prepared)
        force, slack = start.cuts.force(self.prepared, keys), self._parameters.tolerated_use
        is_paying = (force > self._parameters.penalty * slack) & (force < self._parameters.escalated_penalty / slack)
        self._merit.escalated = np.unique(keys[is_paying])
        needed = self._measure_margins(start.iterate)
        needed, parameters = start.margin if needed is None else needed, self._parameters
        tolerance = parameters.cost_tolerance * abs(self.programme.objective.at(start.iterate.variables, needed))
        self._clearance.resume(needed, start.on_limit, tolerance / self.programme.price)
        return Opening(start.iterate, needed, start.conceded)

    def request(self, needed: Floats, centre: Floats | None, persist: bool = True, settling: int = 0) -> Request:
        """The programme with the present cuts, for these margins of the intact grid."""
        of_limits, of_cuts = self._clearance.widths(needed, self._cuts, settling)
        self._kept_in_hand = np.minimum(of_limits, self._margins.room_for_clearance(needed)) * (centre is not None)
        margin, penalty = (
            self._margins.attainable(needed := needed + self._kept_in_hand),
            self._merit.penalty(self._cuts.keys(self.prepared)),
        )
        rows = self._cuts.as_rows(self.prepared, penalty, centre, of_cuts)
        proximal = None if centre is None else self._damping.around(centre, settling)
        self._proximal = proximal and self._damping.around(proximal.centre)
        moving, responsive = self._margins.moving(margin, needed), self._margins.responsive(margin, needed)
        return Request(margin, proximal, rows, persist=persist, moving=moving, responsive=responsive)

    def concession(self, needed: Floats) -> Request:
        """Asks which of the intact grid's margins no dispatch can keep."""
        return self._margins.concession(needed)

    def concede(self, relieved: Answer) -> None:
        self._margins.concede(relieved)

    def escalate(self, keys: Indices, beside: Indices) -> None:
        """Put the high penalty on these pairs and on those beside them, and let the next step go far."""
        self._merit.escalated = np.union1d(beside, keys)
        self._damping.resume(self._damping.factor)

    @property
    def escalated(self) -> Indices:
        return self._merit.escalated

    # Whole searches

    def run_cold(self) -> None:
        limits = len(self.prepared.limits)
        if rough := self._solve(Request(np.zeros(limits), rough=True), self.programme.flat_start(), "cold"):
            self.run_from(rough, otherwise=None)

    def run_from(self, plain: Answer, otherwise: Answer | None) -> None:
        """From an answer with no margins. Outages are worth a look only once the intact grid has about its own."""
        needed = self._measure_margins(plain.iterate)
        needed = np.zeros(len(self.prepared.limits)) if needed is None else needed
        answer = self._solve(self.request(needed, None, persist=not needed.any()), plain.iterate)
        if answer := answer or (self._concede_and_solve(needed, plain.iterate) if needed.any() else None) or otherwise:
            self._descend(self._assess(answer))

    def run_warm(self, opening: Opening, answer: Answer | None = None) -> None:
        """`answer` is that to the last `request`, if it has been solved already."""
        start, needed = opening.start, opening.needed
        if answer is not None:
            self._take(answer)
        elif not opening.conceded:  # a concession is never carried over: this step may not need it
            answer = self._solve(self.request(needed, start.variables, persist=False), start)
        if answer := answer or self._concede_and_solve(needed, start):
            self._descend(self._assess(answer))

    def solve_plain(self, start: Iterate) -> Answer | None:
        return self._solve(self.request(np.zeros(len(self.prepared.limits)), None), start)

    # The two levels

    def _descend(self, point: _Point | None) -> None:
        """Converge on the working set, sweep all contingencies, and go on for as long as that finds more."""
        parameters, first_sweep, self.converged = self._parameters, self.full_sweeps, False
        last_round = self.rounds + parameters.most_rounds
        looseness = parameters.first_confirmation if self._is_cold and len(self.prepared.outages) else 1.0
        must_step = False
        while point is not None:
            point, is_final = self._converge(point, looseness, last_round, must_step)
            if self._monitor.should_stop():
                return
            known, looseness = point, 1.0
            if not point.candidate.is_confirmed:
                point = self._evaluate(point.candidate.answer, point.candidate.point, point.cuts, None)
            if point is None:
                return
            must_step = self._finds_more(known, point.candidate) or not is_final
            if not must_step or self.full_sweeps - first_sweep >= parameters.most_sweeps:
                self.converged = not must_step and self.rounds <= last_round
                return

    def _converge(self, centre: _Point, looseness: float, last_round: int, must_step: bool) -> tuple[_Point, bool]:
        """Rounds on the working set. Returns the point to confirm, and whether it is final for that set."""
        concessions, settling = self._parameters.concessions, 0
        incumbent = latest = centre
        gain = np.inf if must_step else self._gain_left(centre)
        while True:
            tolerance = self._tolerance(centre)
            is_spent = gain < tolerance or self.rounds >= last_round
            settling += bool(settling or is_spent)
            if settling and self._is_settled(centre, settling) and not self._may_steer(centre.candidate.shortfalls[0]):
                return self._better(centre, incumbent), True
            if gain < looseness * tolerance and looseness > 1:
                return centre, False
            if self._monitor.seconds_left() < self._seconds_at_last_sweep / 2 and not centre.candidate.is_confirmed:
                return self._better(centre, incumbent), False
            with self._stopwatch.stage("generation"):
                if latest is centre:
                    error = self._margins.attainable(centre.candidate.margin) - centre.candidate.answer.margin
                    self._clearance.measure(centre.candidate, centre.cuts, error + self._kept_in_hand, tolerance)
                    self._cuts = recentre(centre.cuts, centre.candidate, self._damping.reach, self._smoothing(centre))
                else:
                    self._cuts = learn_from(latest.cuts, latest.candidate, centre.candidate, self._damping.reach)
            answer, has_conceded = self._step(centre, settling), False
            if answer is None and concessions and not self._monitor.should_stop():
                concessions, has_conceded = concessions - 1, True
                answer = self._concede_and_solve(centre.candidate.margin, centre.candidate.answer.iterate)
            if answer is not None and self._relents(answer):
                answer = self._step(centre, settling)
            if answer is not None and (steered := self._steer(centre, answer, is_spent)):
                answer, settling = steered, 0
            elif settling and self._is_settled(centre, settling):
                return self._better(centre, incumbent), True
            if (following := answer and self._assess(answer)) is None:
                return self._better(centre, incumbent), True
            latest, incumbent = following, min(incumbent, following, key=lambda one: self._merit.rank(one.candidate))
            foreseen, is_taken = (np.inf, True) if has_conceded else self._judge(centre, latest, settling)
            centre, latest = self._abandon_hopeless(centre, latest)
            centre, gain = (latest, self._gain_left(latest)) if is_taken else (centre, foreseen)

    def _finds_more(self, known: _Point, confirmed: Candidate) -> bool:
        """Whether the working set, now extended, has breaches to cure that it lacked."""
        keys, violation = confirmed.shortfalls
        is_new = ~np.isin(
            contingencies_of(self.prepared, keys), np.r_[np.flatnonzero(known.candidate.sweep.outcome), -1]
        )
        if not len(known.candidate.shortfalls[0]):
            return bool(len(keys))
        return bool(
            self._merit.penalty(keys[is_new]) @ violation[is_new]
            > self._parameters.first_confirmation * self._tolerance(known)
        )

    # One round

    def _step(self, centre: _Point, settling: int) -> Answer | None:
        candidate = centre.candidate
        needed = candidate.margin
        self._margins.measured_at(candidate.point)
        return self._solve(self.request(needed, candidate.variables, True, settling), candidate.answer.iterate)

    def _smoothing(self, centre: _Point) -> float:
        """A warm search stays on the side of each plateau that the one before it chose, unless that is insecure."""
        schedule, may_cross = self._parameters.smoothing, self._is_cold or self._stays_insecure(centre)
        return schedule[self.rounds - 1] if may_cross and self.rounds <= len(schedule) else 0.0

    def _tolerance(self, point: _Point) -> float:
        return self._merit.tolerance(point.candidate, point.cuts)

    def _judge(self, centre: _Point, latest: _Point, settling: int) -> tuple[float, bool]:
        """Adjust the damping. Returns the gain that the step promised, and whether the search moves."""
        before, after, parameters = centre.candidate, latest.candidate, self._parameters
        merit, move = self._merit.of_candidate(before, latest.cuts), after.variables - before.variables
        foreseen = merit - self._merit.of_answer(after.answer, latest.cuts, before)
        gain, tolerance = merit - self._merit.of_candidate(after, latest.cuts), self._tolerance(centre)
        # Where the centre's margins were off, their cost was only guessed, so a step may promise a loss.
        error, stake = foreseen - gain, max(abs(foreseen), tolerance)
        if after.diverged != before.diverged:  # no other gain is worth one more outage without a solution
            error = np.inf * (after.diverged - before.diverged)
        is_taken = error < (1 - parameters.rejected_step) * stake + tolerance
        if error > (1 - parameters.poor_step) * stake:
            self._damping.tighten(move, error)
        if is_taken:
            self._damping.follow(move)
        return abs(foreseen), bool(is_taken)

    def _gain_left(self, point: _Point) -> float:
        """What the damping held back, and what the cuts and the margins were off by, at their multipliers."""
        candidate, cuts = point.candidate, point.cuts
        keys = np.unique(cuts.keys(self.prepared))
        foreseen, (known, violation) = cuts.foresee(self.prepared, candidate.variables, keys), candidate.violations
        room = lookup(keys, cuts.keys(self.prepared), unlisted_room(cuts, candidate), 0.0)
        error = np.where(np.isin(keys, known), lookup(keys, known, violation, 0.0) - foreseen, room)
        unmet, shortfall = candidate.shortfalls
        unforeseen = self._parameters.least_weight * shortfall[~np.isin(unmet, keys)].sum()
        held_back = 0.0 if self._proximal is None else self._proximal.gain_of_repeating(candidate.variables)
        if not self._margins.all_entered(candidate):
            return np.inf
        return float(
            held_back + cuts.force(self.prepared, keys) @ abs(error) + unforeseen + abs(self._margins.drift(candidate))
        )

    def _stays_insecure(self, point: _Point) -> bool:
        left = point.cuts.values(point.candidate.variables).max(initial=0)
        return bool(self._abandoned.any() or left > self._parameters.breach_violation / 10)

    def _is_settled(self, point: _Point, settling: int) -> bool:
        """Nothing is unmet that the programme thought it had cured, or patience has run out."""
        candidate, parameters = point.candidate, self._parameters
        if self._margins.avoidable_breaches(candidate):
            return settling > parameters.settling_rounds
        left = point.cuts.foresee(self.prepared, candidate.variables, candidate.shortfalls[0], 0.0)
        patience = parameters.insecure_settling_rounds if self._stays_insecure(point) else parameters.settling_rounds
        return settling > patience or bool((left > parameters.noise).all())

    def _better(self, centre: _Point, incumbent: _Point) -> _Point:
        """The centre, whose multipliers are the truest, unless an earlier point is clearly better."""
        *rank, badness = self._merit.rank(centre.candidate)
        is_worse = (*rank, badness - self._tolerance(centre)) > self._merit.rank(incumbent.candidate)
        return incumbent if is_worse else centre

    def _abandon_hopeless(self, centre: _Point, latest: _Point) -> tuple[_Point, _Point]:
        """Stop paying for an outage that the programme tried its hardest to solve, and brought hardly nearer."""
        before, after, parameters = centre.candidate.collapses, latest.candidate.collapses, self._parameters
        table = latest.cuts.table.take(latest.cuts.table.limit == DIVERGENCE)
        is_pulled = (
            lookup(before.contingency, table.contingency, table.multiplier, 0.0)
            > parameters.penalty / parameters.tolerated_use
        )
        gap, depth = 1 - before.depth, lookup(before.contingency, after.contingency, after.depth, 1.0)
        stalled = is_pulled & (depth - before.depth < parameters.least_progress * gap) & (gap > parameters.hopeful_gap)
        if not stalled.any():
            return centre, latest
        self._abandoned[before.contingency[stalled]] = True

        def without(point: _Point) -> _Point:
            table = point.cuts.table
            kept = (table.limit != DIVERGENCE) | ~self._abandoned[table.contingency]
            return _Point(point.candidate.abandoning(self._abandoned), point.cuts.take(kept))

        return without(centre), without(latest)

    # Penalties

    def _left_by(self, answer: Answer) -> Indices:
        """The pairs that the answer to the last `request` leaves violated, by their cuts."""
        keys = np.unique(self._cuts.keys(self.prepared))
        return keys[self._cuts.foresee(self.prepared, answer.iterate.variables, keys) > self._parameters.noise]

    def _relents(self, answer: Answer) -> bool:
        """Take the high penalty off pairs that it no longer cures, or cures at others' cost. True if there are any."""
        paid, left = self._merit.escalated, self._left_by(answer)
        self._merit.escalated = np.setdiff1d(paid, left) if len(left) <= self._breaches_to_beat else paid[:0]
        return len(self._merit.escalated) < len(paid)

    def _may_steer(self, keys: Indices) -> bool:
        """A warm search inherits the cures that were bought, and buys a new one only if that secures the grid."""
        is_new = ~np.isin(keys, self._steered)
        has_turns = self._escalations < self._parameters.escalations and 0 < len(keys) <= self._parameters.few_breaches
        return has_turns and bool(is_new.any() if self._is_cold else is_new.all())

    def _steer(self, centre: _Point, answer: Answer, is_spent: bool) -> Answer | None:
        """Where few breaches are left, an answer that pays whatever it takes for those that can be cured at all."""
        paid, cuts, left = self._merit.escalated, self._cuts, self._left_by(answer)
        is_time = is_spent or cuts.values(answer.iterate.variables).max(initial=0) < self._parameters.slight_violation
        if not is_time or not self._may_steer(left):
            return None
        keys, self._steered = np.setdiff1d(left, self._steered), np.union1d(self._steered, left)
        self._escalations += 1
        while len(keys) and (self._is_cold or len(keys) == len(left)):
            self.escalate(keys, paid)
            if (found := self._step(centre, 0)) is None:
                break
            still = self._left_by(found)
            if not np.isin(keys, still).any():
                if len(still) >= len(left):
                    break
                self._breaches_to_beat = len(left) - 1
                return found
            keys = np.setdiff1d(keys, still)
        self._merit.escalated, self._cuts = paid, cuts
        return None

    # The programme and the assessment

    def _solve(self, request: Request, start: Iterate, kind: Start = "warm") -> Answer | None:
        with self._stopwatch.stage("programme"):
            answer = self.programme.solve(request, start, kind)
        return self._take(answer) if answer and request.cuts else answer

    def _take(self, answer: Answer) -> Answer:
        self._cuts = self._cuts.updated(multiplier=answer.on_cuts)
        self._entered.update(self._cuts.keys(self.prepared).tolist())
        return answer

    def _concede_and_solve(self, needed: Floats, start: Iterate) -> Answer | None:
        if (relieved := self._solve(self.concession(needed), start, "cold")) is None:
            return None
        self.concede(relieved)
        if not len(self._cuts.table):
            return self._solve(self.request(needed, None), relieved.iterate)
        near = self._solve(self.request(needed, start.variables, persist=False), start)
        return near or self._solve(self.request(needed, relieved.iterate.variables), relieved.iterate)

    def _measure_margins(self, iterate: Iterate) -> Floats | None:
        """None where the intact grid has no solution there."""
        if self.prepared.sources is None:
            return np.zeros(len(self.prepared.limits))
        if (point := self._operating_point(iterate)) is None:
            return None
        self._margins.measured_at(point)
        return point.intact_margins

    def _operating_point(self, iterate: Iterate) -> OperatingPoint | None:
        with self._stopwatch.stage("assessment"):
            balanced = self.prepared.balance(self.prepared.layout.dispatch(iterate.variables))
            point = balanced and OperatingPoint(self.prepared, balanced)
            return point if point and np.isfinite(point.intact.risk).all() else None

    def _assess(self, answer: Answer) -> _Point | None:
        """None where the search cannot go on."""
        if (point := self._operating_point(answer.iterate)) is None:
            return None
        among = np.flatnonzero(self._working) if self._is_seeded and not self._working.all() else None
        self.rounds += 1
        return self._evaluate(answer, point, self._cuts, among)

    def _evaluate(self, answer: Answer, point: OperatingPoint, cuts: Cuts, among: Indices | None) -> _Point | None:
        with self._stopwatch.stage("assessment"):
            objective, lists_near = self.programme.objective, among is not None or bool(self._working.all())
            found = assess_candidate(
                self._parameters, answer, point, objective, among, lists_near, self._abandoned, self._monitor
            )
        stopped = self._monitor.should_stop()  # its sweep may then be partial, and look better than it is
        if found.is_confirmed and (self.best is None or (not stopped and self._is_new_best(_Point(found, cuts)))):
            self._best = _Point(found, cuts)
        if stopped:
            return None
        self._monitor.on_message(
            f"round {self.rounds}: cost {found.cost:.1f} with {len(cuts.table)} cuts, on "
            f"{'all' if among is None else len(among)} outages; breaches: {len(found.intact_breaches)} intact, "
            f"{found.breaches} after an outage; {found.diverged} diverged"
        )
        if not found.is_confirmed:
            return _Point(found, cuts)
        self.full_sweeps, self._seconds_at_last_sweep = self.full_sweeps + 1, self._monitor.seconds_left()
        self._working, self._is_seeded = self._working | critical_outages(found), True
        self._monitor.on_round()
        return _Point(found.within(self._working), cuts)

    def _is_new_best(self, found: _Point) -> bool:
        assert self.best is not None
        *rank, badness = self._merit.rank(found.candidate)
        return (*rank, badness - self._tolerance(found)) < self._merit.rank(self.best)
