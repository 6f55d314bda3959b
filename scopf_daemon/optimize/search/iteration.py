"""The rounds: solve the programme, assess its answer on the working set, and learn from the difference.

Once the working set has no more to give, a sweep of all contingencies confirms the point or extends the set. Only a
confirmed candidate can be the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, lookup
from scopf_daemon.optimize.backend import Bounds, Start
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer, Iterate, Proximal, Request
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.search.candidate import Candidate, assess_candidate
from scopf_daemon.optimize.search.clearance import Clearance
from scopf_daemon.optimize.search.constraint_generation import learn_from, recentre
from scopf_daemon.optimize.search.cuts import DIVERGENCE, Cuts
from scopf_daemon.optimize.search.damping import Damping
from scopf_daemon.optimize.search.merit import Merit, Round
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.optimize.search.penalties import Penalties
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
        self._monitor, self._stopwatch, self._penalties = monitor, stopwatch, Penalties(parameters)
        self._margins = IntactMargins(programme, parameters, overrun)
        self._merit = Merit(programme, self._margins, self._penalties, parameters)
        self._damping, self._clearance = Damping(self.prepared, parameters), Clearance(self.prepared, parameters)
        self._working, self._abandoned = np.zeros((2, len(self.prepared.outages)), bool)
        self._is_cold, self._is_seeded = True, False  # seeded once a sweep or a warm start has chosen a working set
        self._best: Round | None = None
        self._cuts = Cuts.none(self.prepared.layout.size)
        self._proximal: Proximal | None = None  # of the last request
        self._kept_in_hand = np.zeros(len(self.prepared.limits))  # by the last request, beyond the margins
        self._entered: set[int] = set()
        self._seconds_at_last_sweep, self._sweep_seconds = monitor.seconds_left(), 0.0
        self._concessions_left = parameters.concessions
        self.rounds = self.full_sweeps = 0
        self.converged = False

    # What it has found

    @property
    def best(self) -> Candidate | None:
        return self._best.candidate if self._best else None

    @property
    def best_cuts(self) -> Cuts:
        return self._best.cuts if self._best else self._cuts

    @property
    def pairs_entered(self) -> int:
        return len(self._entered)

    @property
    def margins_entered(self) -> Flags:
        return self._margins.entered

    def tolerance(self) -> float:
        """In prices: a smaller gain over the best candidate is not worth a round."""
        return self._merit.tolerance(self._best) if self._best else 0.0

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
        return WarmStart(
            Footprint.of(self.prepared),
            self.prepared.problem.contingencies,
            self.programme.price,
            best.answer.iterate,
            best.margin,
            best.answer.on_limit,
            cuts,
            np.flatnonzero(working[:-1]),
            self._damping.factor,
            self._margins.conceded,
            self._sweep_seconds,
        )

    # Programmes. The horizon solves those of several searches together.

    def keep_within(self, band: Bounds) -> None:
        self.programme.band = band

    def resume(self, previous: WarmStart) -> Opening:
        start = carry_over(previous, self.programme)
        self._is_cold = load_change(previous.grid, start.grid) > self._parameters.far_start
        if self._is_cold:  # its cuts were made for another grid than this, so only its point is of use
            start = replace(start, cuts=Cuts.none(self.prepared.layout.size), damping=self._damping.factor)
        self._cuts, self._working[start.working_set], self._is_seeded = start.cuts, True, not self._is_cold
        self._damping.resume(start.damping)
        self._sweep_seconds = start.sweep_seconds
        keys = start.cuts.keys(self.prepared)
        self._penalties.resume(keys, start.cuts.force(self.prepared, keys))
        measured = self._measure_margins(start.iterate)
        needed = start.margin if measured is None else measured
        tolerance = self._parameters.cost_tolerance * abs(self.programme.objective.at(start.iterate.variables, needed))
        self._clearance.resume(needed, start.on_limit, tolerance / self.programme.price)
        return Opening(start.iterate, needed, start.conceded)

    def request(self, needed: Floats, centre: Floats | None, persist: bool = True, settling: int = 0) -> Request:
        """The programme with the present cuts, for these margins of the intact grid."""
        of_limits, of_cuts = self._clearance.widths(needed, self._cuts, settling)
        self._kept_in_hand = np.minimum(of_limits, self._margins.room_for_clearance(needed)) * (centre is not None)
        needed = needed + self._kept_in_hand
        margin, penalty = self._margins.attainable(needed), self._penalties.of(self._cuts.keys(self.prepared))
        rows = self._cuts.as_rows(self.prepared, penalty, centre, of_cuts)
        proximal = None if centre is None else self._damping.around(centre, settling)
        self._proximal = proximal and self._damping.around(proximal.centre)
        moving, responsive = self._margins.moving(margin, needed), self._margins.responsive(margin, needed)
        return Request(margin, proximal, rows, persist=persist, moving=moving, responsive=responsive)

    @staticmethod
    def concede(
        searches: Sequence["Search"], needed: Sequence[Floats], solve: Callable[[list[Request]], list[Answer] | None]
    ) -> list[Answer] | None:
        """Cap the intact grid's margins that no dispatch can keep. Headroom goes first, if that saves a margin."""
        margins = [search._margins for search in searches]
        answers = solve([one.concession(own) for one, own in zip(margins, needed, strict=True)])
        lost = np.inf if answers is None else sum(map(IntactMargins.loss_in, margins, answers))
        if lost > 0 and any(one.headroom.any() for one in margins):
            plain = solve([one.concession(own, False) for one, own in zip(margins, needed, strict=True)])
            kept = searches[0]._parameters.worth_headroom * lost
            if plain and sum(one.loss_in(answer, False) for one, answer in zip(margins, plain, strict=True)) < kept:
                answers = plain
                for one in margins:
                    one.give_up_headroom()
        for one, answer in zip(margins, answers or (), strict=False):
            one.concede(answer)
        return answers

    def escalate(self, keys: Indices, beside: Indices) -> None:
        """Put the high penalty on these pairs and on those beside them, and let the next step go far."""
        self._penalties.escalate(np.union1d(beside, keys))
        self._damping.resume(self._damping.factor)

    @property
    def escalated(self) -> Indices:
        return self._penalties.escalated

    # Whole searches

    def run_cold(self) -> None:
        limits = len(self.prepared.limits)
        if rough := self._solve(Request(np.zeros(limits), rough=True), self.programme.flat_start(), "cold"):
            self.run_from(rough, otherwise=None)

    def run_from(self, plain: Answer, otherwise: Answer | None) -> None:
        """From an answer with no margins. Outages are worth a look only once the intact grid has about its own."""
        needed = self._measure_margins(plain.iterate)
        needed = np.zeros(len(self.prepared.limits)) if needed is None else needed
        can_yield = bool(needed.any() or self._margins.headroom.any())
        answer = self._solve(self.request(needed, None, persist=not can_yield), plain.iterate)
        if answer := answer or (self._concede_and_solve(needed, plain.iterate) if can_yield else None) or otherwise:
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

    def _descend(self, point: Round | None) -> None:
        """Converge on the working set, sweep all contingencies, and go on for as long as that finds more."""
        parameters, must_step = self._parameters, False
        looseness = parameters.first_confirmation if self._is_cold and len(self.prepared.outages) else 0.0
        for _ in range(parameters.most_confirmations):
            if point is None:
                return
            known, is_final = self._converge(point, looseness, must_step)
            if self._monitor.should_stop():
                return
            found, looseness = known.candidate, 0.0
            point = (
                known if found.is_confirmed else self._evaluate(found.answer, found.point, known.cuts, known.proximal)
            )
            if point is not None and not (must_step := self._merit.is_news(known, point.candidate) or not is_final):
                self.converged = self.rounds <= parameters.most_rounds
                return

    def _converge(self, centre: Round, looseness: float, must_step: bool) -> tuple[Round, bool]:
        """Rounds on the working set. Returns the point to confirm, and whether it is final for that set."""
        incumbent = latest = centre
        gain, settling = np.inf if must_step else self._merit.gain_left(centre), 0
        while True:
            tolerance = self._merit.tolerance(centre)
            is_spent = gain < tolerance or self.rounds >= self._parameters.most_rounds
            settling += bool(settling or is_spent)
            is_settled = settling > 0 and self._is_settled(centre, settling)
            if is_settled and not self._penalties.may_escalate(centre.candidate.shortfalls[0], self._is_cold):
                break
            if gain < looseness * tolerance:
                return centre, False
            # Under a deadline, what has been gained must be confirmed while there is still time.
            if self._monitor.seconds_left() < self._seconds_at_last_sweep / 2 and not centre.candidate.is_confirmed:
                return self._merit.better(centre, incumbent), False
            self._generate_cuts(centre, latest)
            answer, has_conceded = self._step(centre, settling)
            if answer is not None and (steered := self._steer(centre, answer, is_spent)):
                answer, settling = steered, 0
            elif is_settled:
                break
            if answer is None or (following := self._assess(answer)) is None:
                break
            latest, incumbent = following, min(incumbent, following, key=self._merit.rank)
            foreseen, is_taken = (np.inf, True) if has_conceded else self._judge(centre, latest)
            centre, latest = self._abandon_hopeless(centre, latest)
            centre, gain = (latest, self._merit.gain_left(latest)) if is_taken else (centre, foreseen)
        return self._merit.better(centre, incumbent), True

    # One round

    def _generate_cuts(self, centre: Round, latest: Round) -> None:
        candidate, schedule = centre.candidate, self._parameters.smoothing
        with self._stopwatch.stage("generation"):
            if latest is not centre:
                self._cuts = learn_from(latest.cuts, latest.candidate, candidate, self._damping.reach)
                return
            error = self._margins.attainable(candidate.margin) - candidate.answer.margin + self._kept_in_hand
            self._clearance.measure(candidate, centre.cuts, error, self._merit.tolerance(centre))
            # A warm search stays on the side of each plateau that the one before it chose, unless that is insecure.
            is_smoothed = (self._is_cold or self._stays_insecure(centre)) and self.rounds <= len(schedule)
            self._cuts = recentre(
                centre.cuts, candidate, self._damping.reach, schedule[self.rounds - 1] if is_smoothed else 0.0
            )

    def _step(self, centre: Round, settling: int) -> tuple[Answer | None, bool]:
        """And whether margins of the intact grid had to give way for it."""
        self._margins.measured_at(centre.candidate.point)
        answer = self._solve_around(centre, settling)
        if answer is None and self._concessions_left and not self._monitor.should_stop():
            self._concessions_left -= 1
            return self._concede_and_solve(centre.candidate.margin, centre.candidate.answer.iterate), True
        if answer is not None and self._penalties.relent(self._left_by(answer)):
            answer = self._solve_around(centre, settling)
        return answer, False

    def _solve_around(self, centre: Round, settling: int) -> Answer | None:
        candidate = centre.candidate
        return self._solve(
            self.request(candidate.margin, candidate.variables, True, settling), candidate.answer.iterate
        )

    def _left_by(self, answer: Answer) -> Indices:
        """The pairs that the answer to the last `request` leaves violated, by their cuts."""
        keys, cuts = np.unique(self._cuts.keys(self.prepared)), self._cuts.without_headroom(self.prepared)
        return keys[cuts.foresee(self.prepared, answer.iterate.variables, keys) > self._parameters.noise]

    def _steer(self, centre: Round, answer: Answer, is_spent: bool) -> Answer | None:
        """Where few breaches are left, an answer that pays whatever it takes for those that can be cured at all.

        A warm search inherits the cures that were bought, and buys a new one only if that secures the grid.
        """
        kept, left = (self._cuts, self._proximal, self._kept_in_hand), self._left_by(answer)
        is_slight = self._cuts.values(answer.iterate.variables).max(initial=0) < self._parameters.slight_violation
        if not ((is_spent or is_slight) and self._penalties.may_escalate(left, self._is_cold)):
            return None
        self._damping.resume(self._damping.factor)
        steered = self._penalties.steer(left, self._is_cold, lambda: self._solve_around(centre, 0), self._left_by)
        if steered is None:
            self._cuts, self._proximal, self._kept_in_hand = kept
        return steered

    def _judge(self, centre: Round, latest: Round) -> tuple[float, bool]:
        """Adjust the damping. Returns the gain that the step promised, and whether the search moves."""
        parameters, move = self._parameters, latest.candidate.variables - centre.candidate.variables
        (foreseen, error), tolerance = self._merit.of_step(centre, latest), self._merit.tolerance(centre)
        # Where the centre's margins were off, their cost was only guessed, so a step may promise a loss.
        stake = max(abs(foreseen), tolerance)
        is_taken = error < (1 - parameters.rejected_step) * stake + tolerance
        if error > (1 - parameters.poor_step) * stake:
            self._damping.tighten(move, error)
        if is_taken:
            self._damping.follow(move)
        return abs(foreseen), is_taken

    def _stays_insecure(self, point: Round) -> bool:
        left = point.cuts.without_headroom(self.prepared).values(point.candidate.variables).max(initial=0)
        return bool(self._abandoned.any() or left > self._parameters.lasting_violation)

    def _is_settled(self, point: Round, settling: int) -> bool:
        """Nothing is unmet that the programme thought it had cured, or patience has run out."""
        candidate, parameters = point.candidate, self._parameters
        if self._margins.avoidable_breaches(candidate):
            return settling > parameters.settling_rounds
        left = point.cuts.without_headroom(self.prepared).foresee(
            self.prepared, candidate.variables, candidate.shortfalls[0], 0.0
        )
        patience = parameters.insecure_settling_rounds if self._stays_insecure(point) else parameters.settling_rounds
        return settling > patience or bool((left > parameters.noise).all())

    def _abandon_hopeless(self, centre: Round, latest: Round) -> tuple[Round, Round]:
        """Stop paying for an outage that the programme tried its hardest to solve, and brought hardly nearer."""
        before, after, parameters = centre.candidate.collapses, latest.candidate.collapses, self._parameters
        table = latest.cuts.table.take(latest.cuts.table.limit == DIVERGENCE)
        is_pulled = (
            lookup(before.contingency, table.contingency, table.multiplier, 0.0)
            > parameters.at_penalty * parameters.penalty
        )
        gap, depth = 1 - before.depth, lookup(before.contingency, after.contingency, after.depth, 1.0)
        stalled = is_pulled & (depth - before.depth < parameters.least_progress * gap) & (gap > parameters.hopeful_gap)
        if not stalled.any():
            return centre, latest
        self._abandoned[before.contingency[stalled]] = True

        def without(point: Round) -> Round:
            table = point.cuts.table
            kept = (table.limit != DIVERGENCE) | ~self._abandoned[table.contingency]
            return Round(point.candidate.abandoning(self._abandoned), point.cuts.take(kept), point.proximal)

        return without(centre), without(latest)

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
        def solve(requests: list[Request]) -> list[Answer] | None:
            answer = self._solve(requests[0], start, "cold")
            return None if answer is None else [answer]

        if (answers := Search.concede([self], [needed], solve)) is None:
            return None
        (relieved,) = answers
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

    def _assess(self, answer: Answer) -> Round | None:
        """None where the search cannot go on."""
        if (point := self._operating_point(answer.iterate)) is None:
            return None
        is_last_chance = self._monitor.seconds_left() < self._parameters.sweeps_in_hand * self._sweep_seconds
        is_partial = self._is_seeded and not self._working.all() and not is_last_chance
        among = np.flatnonzero(self._working) if is_partial else None
        self.rounds += 1
        return self._evaluate(answer, point, self._cuts, self._proximal, among)

    def _evaluate(
        self, answer: Answer, point: OperatingPoint, cuts: Cuts, proximal: Proximal | None, among: Indices | None = None
    ) -> Round | None:
        """Among these contingencies, or else by a full sweep, which extends the working set."""
        seconds_before = self._monitor.seconds_left()
        with self._stopwatch.stage("assessment"):
            objective, lists_near = self.programme.objective, among is not None or bool(self._working.all())
            found = assess_candidate(
                self._parameters, answer, point, objective, among, lists_near, self._abandoned, self._monitor
            )
        latest = Round(found, cuts, proximal)
        if self._monitor.should_stop():  # its sweep may then be partial, and look better than it is
            self._best = self._best or (latest if found.is_confirmed else None)
            return None
        self._monitor.on_message(
            f"round {self.rounds}: cost {found.cost:.1f} with {len(cuts.table)} cuts, on "
            f"{'all' if among is None else len(among)} outages; breaches: {len(found.intact_breaches)} intact, "
            f"{found.breaches} after an outage; {found.diverged} diverged"
        )
        if not found.is_confirmed:
            return latest
        self._best = self._merit.better(latest, self._best or latest)
        self.full_sweeps, self._seconds_at_last_sweep = self.full_sweeps + 1, self._monitor.seconds_left()
        self._sweep_seconds = seconds_before - self._seconds_at_last_sweep if np.isfinite(seconds_before) else 0.0
        self._working, self._is_seeded = self._working | critical_outages(found), True
        self._monitor.on_round()
        return replace(latest, candidate=found.within(self._working))
