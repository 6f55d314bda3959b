"""One cycle: assess the standing plan under the newest forecasts, then optimise the horizon."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.optimize.attempts import CASE_SHOWN, Solution
from scopf_daemon.optimize.horizon import Draft
from scopf_daemon.optimize.remedy.find import find_remedy
from scopf_daemon.optimize.solve import solve_horizon
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.security.assess import assess
from scopf_daemon.security.levels import reaches
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import Headroom, Problem
from scopf_daemon.security.result import Result
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.planning.measurements import (
    MeasuredPlan,
    as_measured,
    balanced_by_the_unmeasured,
    following_the_weather,
    with_implied_sources,
)
from scopf_daemon.service.planning.reassessment import assess_plan, within_ramps
from scopf_daemon.service.run import Remedy, Run, Step, failure, new_run_id
from scopf_daemon.service.scenario import Scenario, apply_outlook
from scopf_daemon.service.standing import SetPoints

log = logging.getLogger(__name__)

_MINUTE = timedelta(minutes=1)
_REMEDY_SHARE = 0.25  # of the time to the deadline
NO_DISPATCH_YET = "no dispatch was assessed in time"


@dataclass(frozen=True)
class Recommendation:
    valid_at: datetime
    set_points: SetPoints
    warm_start: WarmStart | None = None


Plan = list[Recommendation]  # in order of time
Interim = Callable[[], tuple[Run, Plan]]  # what the cycle would give if it ended now


class Planner:
    """Keeps the last recommendations from one cycle to the next. For one thread at a time."""

    def __init__(self, monitor: Monitor = SILENT, method: Callable[[Problem], Problem] = lambda same: same) -> None:
        """`method` lets a backtest plan by other rules."""
        self._monitor, self._method = monitor, method
        self.plan: Plan = []

    def cycle(self, inputs: Inputs, on_interim: Callable[[Interim], None] = lambda interim: None) -> Run:
        """Never raises: what cannot be computed is a failed result that says why."""
        started, study, now = time.monotonic(), inputs.study, inputs.outlooks[0].valid_at
        scenarios: dict[datetime, Scenario] = {}
        failed: dict[datetime, Result] = {}
        for outlook in inputs.outlooks:
            try:
                scenario = apply_outlook(study, outlook)
                scenarios[outlook.valid_at] = replace(scenario, problem=self._method(scenario.problem))
            except Exception as error:
                failed[outlook.valid_at] = failure(study, _reason(error))
        standing, with_remedy = self.assess_standing(inputs)

        def conclude(found: Sequence[Solution | None], otherwise: str = NO_DISPATCH_YET) -> tuple[Run, Plan]:
            solutions = {valid_at: one for valid_at, one in zip(scenarios, found, strict=False) if one}
            results = failed | {valid_at: _publishable(one.result) for valid_at, one in solutions.items()}
            steps = (Step.of(one, results.get(one.valid_at) or failure(study, otherwise)) for one in inputs.outlooks)
            run = replace(standing, steps=tuple(steps), seconds=time.monotonic() - started)
            return run, self._following(study, scenarios, solutions, now)

        def on_draft(draft: Draft) -> None:
            on_interim(lambda: conclude(draft()))

        on_draft(list)
        if standing.remedy is None:
            standing = with_remedy(math.inf)
            on_draft(list)
        try:
            run, self.plan = conclude(self._optimize(inputs, scenarios, on_draft) if scenarios else [])
        except Exception as error:
            run, self.plan = conclude([], _reason(error))
        return run

    def in_force(self, study: Study, valid_at: datetime) -> SetPoints:
        known = self._latest(valid_at)
        return known.set_points if known else SetPoints.of_case(study.network)

    def plain_cost(self, inputs: Inputs, start: WarmStart | None) -> float | None:
        """Of the first step with no contingencies and no uncertainty. Ask before the cycle's plan is adopted."""
        scenario = apply_outlook(inputs.study, inputs.outlooks[0])
        plain = replace(scenario.problem, contingencies=(), errors=ErrorModel.none(), headroom=Headroom())
        minutes = [inputs.study.settings.horizon.step / _MINUTE]
        (found,) = solve_horizon([plain], minutes, self._ramp_origin(inputs, scenario), [start], self._monitor)
        is_optimal = found.result.status == "secure" and not found.result.statistics.cut_short
        return found.result.cost if is_optimal else None

    def assess_standing(self, inputs: Inputs) -> tuple[Run, Callable[[float], Run]]:
        """A run with that verdict alone, on the measured loads where there are any. Never raises.

        The verdict must not wait for its remedy, so a function comes with it that adds one, within so many seconds.
        """
        study, outlook = inputs.study, inputs.outlooks[0]
        unknown = failure(study, NO_DISPATCH_YET)
        steps = tuple(Step.of(one, unknown) for one in inputs.outlooks)
        run = Run(new_run_id(outlook.valid_at), steps[0], steps, 0.0)
        try:
            planned = self.in_force(study, outlook.valid_at)
            outlook = following_the_weather(with_implied_sources(study, outlook), planned)
            forecast, measured = apply_outlook(study, outlook), as_measured(study, outlook)
            present = forecast if measured.values == outlook.values else apply_outlook(study, measured)
            dispatch = planned.measured(study.network, outlook).carried_to(present)
            dispatch = balanced_by_the_unmeasured(present.problem, dispatch, outlook)
            result = assess(problem := self._method(present.problem), dispatch, self._monitor)
            checked = MeasuredPlan(study, outlook, measured, forecast, present, result)
            standing = Step.of(outlook, replace(result, notes=result.notes + checked.notes))
            doubts = tuple(checked.doubts(planned.carried_to(forecast)))
        except Exception as error:
            run = replace(run, standing=Step.of(outlook, failure(study, _reason(error))))
            return run, lambda _: run
        run = replace(run, standing=standing, standing_basis=checked.basis, doubts=doubts)

        def with_remedy(seconds: float) -> Run:
            monitor = self._monitor.within(min(seconds, _REMEDY_SHARE * self._monitor.seconds_left()))
            try:
                remedy = Remedy.of(find_remedy(problem, dispatch, monitor, result))
            except Exception:
                log.exception("No remedy could be worked out")
                return run
            return replace(run, standing=replace(standing, remedy=remedy))

        return run if reaches(result.level, "warning") else with_remedy(math.inf), with_remedy

    def reassess(self, inputs: Inputs) -> tuple[Step, ...]:
        """The recommended plan as it is, on the grid as it is now reported. Never raises."""
        study, steps = inputs.study, list[Step]()
        for outlook in inputs.outlooks:
            try:
                scenario, planned = apply_outlook(study, outlook), self.in_force(study, outlook.valid_at)
                result = assess_plan(scenario, planned, self._monitor)
                if not steps:
                    minutes = study.settings.horizon.step / _MINUTE
                    result = within_ramps(result, scenario, self._ramp_origin(inputs, scenario), minutes)
            except Exception as error:
                result = failure(study, _reason(error))
            steps.append(Step.of(outlook, _publishable(result)))
        return tuple(steps)

    def _ramp_origin(self, inputs: Inputs, scenario: Scenario) -> dict[str, float]:
        """What was to hold until now, not what the last cycle had in mind for this moment."""
        study, first = inputs.study, inputs.outlooks[0]
        set_points = self.in_force(study, _ramp_time(study, first.valid_at))
        return set_points.measured(study.network, first).outputs(scenario)

    def _optimize(
        self, inputs: Inputs, scenarios: dict[datetime, Scenario], on_draft: Callable[[Draft], None]
    ) -> list[Solution]:
        times, first = list(scenarios), inputs.outlooks[0]
        in_force = self.in_force(inputs.study, first.valid_at).measured(inputs.study.network, first).voltages
        voltages = {bus: size for bus, (size, _) in in_force.items()}
        problems = [replace(scenario.problem, voltages_in_force=voltages) for scenario in scenarios.values()]
        outputs = self._ramp_origin(inputs, scenarios[times[0]])
        start = inputs.outlooks[0].valid_at - inputs.study.settings.horizon.step
        minutes = [(time - before) / _MINUTE for time, before in zip(times, [start, *times], strict=False)]
        warm = [known for known in self.plan if known.warm_start]
        nearest = (min(warm, key=lambda known: abs(known.valid_at - time), default=None) for time in times)
        warm_starts = [known.warm_start if known else None for known in nearest]
        if any(warm_starts):
            try:
                return solve_horizon(problems, minutes, outputs, warm_starts, self._monitor, on_draft)
            except InputError:
                raise
            except Exception as error:
                log.warning("The warm start failed, so the cycle starts again cold: %r", error)
        return solve_horizon(problems, minutes, outputs, [None] * len(times), self._monitor, on_draft)

    def _following(
        self, study: Study, scenarios: dict[datetime, Scenario], solutions: dict[datetime, Solution], now: datetime
    ) -> Plan:
        """Until the first step that has a new recommendation, the old ones stay in force."""
        new = [
            Recommendation(time, _set_points(scenarios[time], one), one.warm_start)
            for time, one in solutions.items()
            if one.result.status != "failed"
        ]
        if not new:
            return self.plan
        in_force = self._latest(now) or Recommendation(now, SetPoints.of_case(study.network))
        ahead = (old for old in self.plan if old is not in_force and old.valid_at > now)
        kept = [old for old in (in_force, *ahead) if old.valid_at < new[0].valid_at]
        # Cycles that follow each other within minutes must not each grant the units a whole ramp.
        origin = self._latest(_ramp_time(study, now))
        if kept and origin and origin.valid_at < in_force.valid_at:
            kept.insert(0, replace(origin, warm_start=None))
        return kept + new

    def _latest(self, valid_at: datetime) -> Recommendation | None:
        """The first one holds for earlier times too, as after the clock was set back."""
        begun = (known for known in reversed(self.plan) if known.valid_at <= valid_at)
        return next(begun, self.plan[0] if self.plan else None)


def _ramp_time(study: Study, now: datetime) -> datetime:
    return now - min(study.settings.horizon.interval, study.settings.horizon.step) / 2


def _set_points(scenario: Scenario, solution: Solution) -> SetPoints:
    """A unit that has no forecast yet is not curtailed by standing under its capacity."""
    problem, fed = scenario.problem, scenario.fed_units
    found = SetPoints.recommended(problem.network, solution.dispatch)
    units = {id_: one._replace(held_back=one.held_back and id_ in fed) for id_, one in found.units.items()}
    shed_mw = {one.bus: one.mw for one in solution.result.shed if one.bus not in problem.unserved_mw}
    return replace(found, units=units, shed_mw=shed_mw)


def _publishable(result: Result) -> Result:
    """Set points that were not assessed in full are no recommendation."""
    if result.status != "failed":
        return result
    reason = (result.reason or "").removesuffix(CASE_SHOWN)
    return replace(
        result, reason=reason, cost=math.nan, generators=(), buses=(), branches=(), links=(), shifters=(), sources=()
    )


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    log.error("A computation failed", exc_info=error)
    return f"internal error: {error!r}"
