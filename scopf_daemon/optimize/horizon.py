"""The steps of a horizon, optimised together under their ramp limits.

A pass solves one programme of all steps, each with its own margins and cuts. Each step then searches on from its part
of that answer, within the band that its neighbours leave it. So every pass ends in a plan that keeps the ramp limits
and is fully assessed. Another pass follows if the searches now push on their bands otherwise than the programme did.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.optimize.attempts import Attempts, Solution
from scopf_daemon.optimize.backend import Bounds, Start
from scopf_daemon.optimize.horizon_report import added_up, with_ramps
from scopf_daemon.optimize.joint import solve_jointly
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.optimize.ramps import TOLERANCE, Ramps
from scopf_daemon.optimize.request import Answer, Iterate, Request
from scopf_daemon.optimize.search.base_case import relief_request
from scopf_daemon.optimize.search.iteration import Opening, Search
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import INTACT
from scopf_daemon.security.stopwatch import Stopwatch

_MOST_PASSES = 6
_WORTH_A_PASS = 5.0  # times the gain that is worth a round
_HELD_FROM_A_CURE = 0.05 * PARAMETERS.penalty  # a band that pushes back this hard is not about cost alone


# Offered after each round: a call gives the best that has been assessed so far, with None for a step that has nothing.
Draft = Callable[[], list[Solution | None]]


@dataclass(frozen=True, eq=False)
class _Step:
    solution: Solution
    search: Search
    pushes_otherwise: float = np.inf  # bounds what a joint programme could gain; inf if there was none

    @property
    def p(self) -> Floats | None:
        return None if self.solution.warm_start is None else self.solution.dispatch.p


def solve_steps(
    problems: Sequence[Problem],
    minutes: Sequence[float],
    in_force: Mapping[str, float] | None,
    warm_starts: Sequence[WarmStart | None],
    monitor: Monitor = SILENT,
    on_draft: Callable[[Draft], None] = lambda draft: None,
) -> list[Solution]:
    """Of one synchronous area."""
    ramps = Ramps([problem.network.generators for problem in problems], minutes, in_force)
    return _Horizon(problems, ramps, monitor, on_draft).solve(warm_starts)


class _Horizon:
    def __init__(
        self, problems: Sequence[Problem], ramps: Ramps, monitor: Monitor, on_draft: Callable[[Draft], None]
    ) -> None:
        horizon = weakref.proxy(self)  # or all its arrays would wait for the garbage collector

        def after_round() -> None:
            monitor.on_round()
            on_draft(horizon._draft)

        self._prepared, self._monitor = list(map(Prepared, problems)), replace(monitor, on_round=after_round)
        self._ramps = self._true_ramps = ramps
        self._best: list[_Step] | None = None
        self._price, self._stopwatch = Objective(self._prepared[0]).price, Stopwatch()
        self._tried: list[list[Attempts]] = [[] for _ in problems]
        self._has_relieved = self._is_warm = False

    def solve(self, warm_starts: Sequence[WarmStart | None]) -> list[Solution]:
        self._is_warm = any(warm_starts)
        starts = _filled(warm_starts) if self._ramps.tie_steps else None
        plan = (starts and self._pass(starts, None)) or self._one_by_one(warm_starts, tied=False)
        self._best, setbacks = plan, 0
        for _ in range(_MOST_PASSES):
            if setbacks > 1 or self._monitor.should_stop() or not self._needs_a_pass(plan):
                break
            starts = _filled([step.solution.warm_start for step in plan])
            if not starts or not (following := self._pass(starts, plan)):
                break
            plan, is_better = following, self._rank(following) < self._rank(self._best)
            self._best, setbacks = (plan, setbacks) if is_better else (self._best, setbacks + 1)
        best = self._best
        if any(self._rank(best)[:2]) and not self._monitor.should_stop():
            # A later step that cannot be had must not cost the earlier ones.
            best = min(best, self._one_by_one([step.solution.warm_start for step in best], tied=True), key=self._rank)
        outputs = [step.p for step in best]
        return [self._reported(at, step.solution, outputs) for at, step in enumerate(best)]

    def _draft(self) -> list[Solution | None]:
        solutions: list[Solution | None] = [step.solution for step in self._best or ()]
        solutions = solutions or [
            next((a.solution() for a in reversed(t) if a.has_dispatch), None) for t in self._tried
        ]
        outputs = [one.dispatch.p if one and one.warm_start else None for one in solutions]
        return [one and self._reported(at, one, outputs) for at, one in enumerate(solutions)]

    def _reported(self, at: int, solution: Solution, outputs: list[Floats | None]) -> Solution:
        efforts = [attempts.statistics() for attempts in self._tried[at]]
        seconds = {stage: time / len(outputs) for stage, time in self._stopwatch.read().items()}
        result = with_ramps(solution.result, self._prepared[at].problem, self._true_ramps.excess(at, outputs))
        return replace(solution, result=replace(result, statistics=added_up(result.statistics, efforts, seconds)))

    def _begin(self, at: int) -> Attempts:
        attempts = Attempts(self._prepared[at], self._monitor, self._price)
        attempts.keep_within(self._ramps.reach[at])
        self._tried[at].append(attempts)
        return attempts

    def _run(self, at: int, attempts: Attempts, opening: Opening | None, answer: Answer | None = None) -> None:
        """Under a deadline a step takes at most twice the share of each later one, so that all get a dispatch."""
        later = len(self._prepared) - at - 1
        attempts.time_share.seconds_to_leave = self._monitor.seconds_left() * later / (later + 2) if later else 0.0
        attempts.run(opening, answer)

    def _one_by_one(self, warm_starts: Sequence[WarmStart | None], tied: bool) -> list[_Step]:
        """With no look ahead. If `tied`, each step keeps its ramp limits from the one before, wherever it can."""
        plan: list[_Step] = []
        for at, own_start in enumerate(warm_starts):
            start = own_start or next(filter(None, (step.solution.warm_start for step in reversed(plan))), None)
            band = self._ramps.band(at, [step.p if tied else None for step in plan])
            for within_band in (True, False) if tied or not self._ramps.tie_steps else (True,):
                attempts = self._begin(at)
                attempts.keep_within(band if within_band else Bounds.unlimited(len(band.lower)))
                self._run(at, attempts, attempts.open(start) if start else None)
                if attempts.search.best or not np.isfinite(band.upper).any():
                    break
            plan.append(_Step(attempts.solution(), attempts.search))
        return plan

    def _needs_a_pass(self, plan: list[_Step]) -> bool:
        relieved = any(tried[-1].needed_relief for tried in self._tried)
        if relieved and not self._has_relieved and len(self._ramps.first_link()):
            return True  # it may be the units that cannot come down
        if not self._ramps.tie_steps:
            return False
        if any(step.p is None for step in plan) or not self._ramps.hold([step.p for step in plan]):
            return True
        if all(np.isinf(step.pushes_otherwise) for step in plan):  # each is the optimum of its own step
            return False
        if insecure := self._left_to_next_cycle(plan):
            return all(map(_is_held_back, insecure))
        return sum(step.pushes_otherwise for step in plan) > self._worthwhile(plan) or any(map(_is_held_back, plan))

    def _left_to_next_cycle(self, plan: list[_Step]) -> list[_Step]:
        """The insecure steps of a warm cycle. The next goes on from this one, so only a cure is worth a pass."""
        return [step for step in plan if step.solution.result.status != "secure"] if self._is_warm else []

    def _worthwhile(self, plan: list[_Step]) -> float:
        return _WORTH_A_PASS * sum(step.search.tolerance() for step in plan)

    def _pass(self, starts: list[WarmStart], last: list[_Step] | None) -> list[_Step] | None:
        """None where the joint programme has no solution, or promises nothing over the last pass."""
        attempts = [self._begin(at) for at in range(len(starts))]
        openings = [one.open(start) for one, start in zip(attempts, starts, strict=True)]
        searches = [one.search for one in attempts]
        answers = self._first_answers(searches, openings)
        if answers is None:
            return self._pass_with_relief(attempts, openings, starts)
        gains = np.full(len(starts), np.inf)
        if last is not None and self._ramps.hold([step.p for step in last]):
            gains = np.array(list(map(_foreseen_gain, last, searches, answers)))
            if gains.sum() < self._worthwhile(last) or self._left_to_next_cycle(last):
                if (answers := self._escalate_penalties(last, searches, openings)) is None:
                    return None
                gains[:] = np.inf
        outputs: list[Floats | None] = [
            _outputs(search, answer) for search, answer in zip(searches, answers, strict=True)
        ]
        plan = []
        for at, (one, answer) in enumerate(zip(attempts, answers, strict=True)):
            band = self._ramps.band(at, outputs)
            old = last[at] if last else None
            if old and old.p is not None and gains[at] < self._worthwhile([old]) and band.violation(old.p) < 1e-6:
                plan.append(replace(old, pushes_otherwise=0.0))
            else:
                one.keep_within(band)
                self._run(at, one, openings[at], answer)
                best, units = one.search.best, self._prepared[at].network.generators
                room = np.minimum(units.p_max - units.p_min, self._ramps.most_move[at])
                mismatch = float(abs(best.answer.on_band - answer.on_band) @ room) if best else 0.0
                plan.append(_Step(one.solution(), one.search, mismatch))
            outputs[at] = outputs[at] if plan[-1].p is None else plan[-1].p
        return plan

    def _jointly(
        self, searches: list[Search], requests: list[Request], starts: list[Iterate], kind: Start = "warm"
    ) -> list[Answer] | None:
        with self._stopwatch.stage("horizon"):
            return solve_jointly([search.programme for search in searches], self._ramps.links, requests, starts, kind)

    def _near(self, searches: list[Search], openings: list[Opening]) -> list[Answer] | None:
        requests = [
            search.request(one.needed, one.start.variables, False)
            for search, one in zip(searches, openings, strict=True)
        ]
        return self._jointly(searches, requests, [opening.start for opening in openings])

    def _first_answers(self, searches: list[Search], openings: list[Opening]) -> list[Answer] | None:
        """As in one step's search: near the start or else, with the margins that must give way capped, anywhere."""
        if not any(opening.conceded for opening in openings) and (answers := self._near(searches, openings)):
            return answers
        starts, needed = [opening.start for opening in openings], [opening.needed for opening in openings]
        relieved = Search.concede(searches, needed, lambda requests: self._jointly(searches, requests, starts, "cold"))
        if relieved is None:
            return None
        steps = zip(searches, needed, relieved, strict=True)
        requests = [search.request(margin, answer.iterate.variables) for search, margin, answer in steps]
        return self._near(searches, openings) or self._jointly(searches, requests, [one.iterate for one in relieved])

    def _escalate_penalties(
        self, last: list[_Step], searches: list[Search], openings: list[Opening]
    ) -> list[Answer] | None:
        """As a search's own escalation of penalties, for cures that need the other steps to move too."""
        wanted = [step.search.best.shortfalls[0] if step.search.best else np.zeros(0, np.int64) for step in last]
        if not any(map(_is_held_back, last)):
            return None
        escalated = [search.escalated for search in searches]
        while not all(np.isin(keys, paid).all() for keys, paid in zip(wanted, escalated, strict=True)):
            for search, keys, paid in zip(searches, wanted, escalated, strict=True):
                search.escalate(keys, paid)
            if (answers := self._near(searches, openings)) is None:
                break
            cured = [search.cures(answer, keys) for search, answer, keys in zip(searches, answers, wanted, strict=True)]
            if sum(map(len, cured)) == sum(map(len, wanted)):
                return answers
            if self._is_warm:
                break
            wanted = cured
        return None

    def _pass_with_relief(
        self, attempts: list[Attempts], openings: list[Opening], starts: list[WarmStart]
    ) -> list[_Step] | None:
        """Along the path that sheds least. Where units must fall faster than they can, their limits are widened."""
        if self._has_relieved:
            return None
        programmes = [one.search.programme for one in attempts]
        for one, programme in zip(attempts, programmes, strict=True):
            one.search.keep_within(replace(programme.band, lower=np.full(len(programme.band.lower), -np.inf)))
        links, requests = [self._ramps.first_link(), *self._ramps.links[1:]], list(map(relief_request, programmes))
        with self._stopwatch.stage("horizon"):
            answers = solve_jointly(programmes, links, requests, [opening.start for opening in openings], "cold")
        self._has_relieved = True
        if answers is None:
            return None
        path = [_outputs(one.search, answer) for one, answer in zip(attempts, answers, strict=True)]
        if not self._ramps.hold(path):
            self._ramps = self._ramps.allowing(path)
            if plan := self._pass(starts, None):
                return plan
        plan, outputs = [], list[Floats | None](path)
        for at, one in enumerate(attempts):
            one.keep_within(self._ramps.band(at, outputs))
            self._run(at, one, openings[at])
            plan.append(_Step(one.solution(), one.search, 0.0))
            outputs[at] = outputs[at] if plan[-1].p is None else plan[-1].p
        return plan

    def _rank(self, plan: list[_Step]) -> tuple[float, ...]:
        """The order of priority of one step, over all steps, after having a plan that the units can follow."""
        results, trials = [step.solution.result for step in plan], [step.search.best for step in plan]
        return (
            sum(step.p is None for step in plan),
            not self._ramps.hold([step.p for step in plan]),
            round(sum(shed.mw for result in results for shed in result.shed), 1),
            sum(pair.contingency == INTACT for result in results for pair in result.breaches),
            sum(trial.diverged for trial in trials if trial),
            sum(result.status != "secure" for result in results),
            sum(
                trial.cost / self._price + PARAMETERS.penalty * trial.breach_violations[1].sum()
                for trial in trials
                if trial
            ),
        )


def _filled(warm_starts: Sequence[WarmStart | None]) -> list[WarmStart] | None:
    known = next(filter(None, warm_starts), None)
    return None if known is None else [known := start or known for start in warm_starts]


def _outputs(search: Search, answer: Answer) -> Floats:
    return answer.iterate.variables[search.prepared.layout.p]


def _is_held_back(step: _Step) -> bool:
    """A few breaches are left, and the ramp limits stand in the way of their cure."""
    best = step.search.best
    if best is None or not 0 < len(best.shortfalls[0]) + len(best.intact_breaches) <= PARAMETERS.few_breaches:
        return False
    return bool(len(best.intact_breaches) or abs(best.answer.on_band).max() > _HELD_FROM_A_CURE)


def _foreseen_gain(old: _Step, search: Search, answer: Answer) -> float:
    """Without bound where the answer mends the intact grid."""
    best = old.search.best
    if best is None or old.solution.result.shed:
        return np.inf
    if (answer.margin[best.intact_breaches] >= best.margin[best.intact_breaches] - TOLERANCE).any():
        return np.inf
    return search.gain_over(best, answer)
