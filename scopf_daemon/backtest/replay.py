"""The daemon's own cycle over a past period. Each plan then meets the actuals of its interval."""

from base64 import b64decode, b64encode
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from scopf_daemon.backtest.methods import Method
from scopf_daemon.backtest.record import Checkpoint, Cycle, Journal, Outcome
from scopf_daemon.backtest.warnings import standing_record
from scopf_daemon.formats.error_file import read_error_model
from scopf_daemon.formats.forecasts import Forecast, format_time
from scopf_daemon.formats.series import MEASURED, UNCERTAIN, Target
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.warm_starts import format_warm_starts, parse_warm_starts
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.risk.policy import BREACH_RATIO, COLLAPSE
from scopf_daemon.security.realised import Realised, realise
from scopf_daemon.security.result import INTACT, PairResult
from scopf_daemon.service.alerts.findings import observe
from scopf_daemon.service.cycle import Plan, Planner, Recommendation
from scopf_daemon.service.knowledge import Knowledge
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.scenario import apply_outlook
from scopf_daemon.service.standing import SetPoints

_AT_BUDGET = 0.9  # a limit that binds with less use than this has no deviation to speak of


class History:
    """Rows in the order in which they became known. Measured set points are left out: they answer to other plans."""

    def __init__(self, study: Study, rows: Iterable[Forecast]) -> None:
        self._rows: list[Forecast] = []
        self._actuals: defaultdict[datetime, dict[Target, float]] = defaultdict(dict)
        for row in sorted(rows, key=lambda row: row.issued_at):
            target = study.catalog.find(row.series)
            if study.catalog.is_actual(row.series):
                self._actuals[row.valid_at][target] = max(row.mw, 0) if target.kind == "availability" else row.mw
                row = replace(row, issued_at=max(row.issued_at, row.valid_at + timedelta(seconds=1)))
            if target.kind not in MEASURED:
                self._rows.append(row)
        self._rows.sort(key=lambda row: row.issued_at)
        self.actual_times = sorted(self._actuals)
        if not self.actual_times:
            raise InputError("the history has no actuals; give them in a column actual_mw, or as series actual:NAME")

    def news(self, after: datetime | None, now: datetime) -> list[Forecast]:
        first, last = (
            bisect_right(self._rows, time, key=lambda row: row.issued_at) if time else 0 for time in (after, now)
        )
        return self._rows[first:last]

    def actuals(self, start: datetime, stop: datetime) -> list[dict[Target, float]]:
        times = self.actual_times[bisect_left(self.actual_times, start) : bisect_left(self.actual_times, stop)]
        return [self._actuals[time] for time in times]


@dataclass(frozen=True)
class Period:
    start: datetime
    stop: datetime

    def times(self, interval: timedelta) -> list[datetime]:
        return [self.start + cycle * interval for cycle in range(-((self.start - self.stop) // interval))]


def starting_statistics(study: Study, period: Period) -> ErrorStatistics:
    path = study.settings.forecasts.error_model
    statistics = ErrorStatistics() if path is None else read_error_model(path)
    if (last := statistics.learned_until.max(initial=0.0)) >= period.start.timestamp():
        raise InputError(
            f"{path}: has learned from actuals up to {format_time(datetime.fromtimestamp(last, UTC))}, so a replay "
            f"from {format_time(period.start)} would know the future; fit it with --until, or start later"
        )
    return statistics


def replay(
    study: Study, history: History, period: Period, method: Method, journal: Journal, on_cycle: Callable[[], None]
) -> None:
    study, interval = method.study(study), study.settings.horizon.interval
    knowledge, planner = Knowledge(study, starting_statistics(study, period)), Planner(method=method.problem)
    checkpoint, before = journal.resume(), None
    planner.plan = _resumed(checkpoint) if checkpoint else []
    for now in period.times(interval):
        knowledge.enter(history.news(before, now), now)
        knowledge.learn(now)
        before = now
        if checkpoint is None or now > checkpoint.valid_at:
            cycle = _cycle(planner, knowledge, history, method, now)
            journal.add(cycle, _checkpoint(now, planner.plan))
        on_cycle()


def _checkpoint(now: datetime, plan: Plan) -> Checkpoint:
    warm_starts = b64encode(format_warm_starts([step.warm_start for step in plan])).decode()
    return Checkpoint(now, [(step.valid_at, step.set_points) for step in plan], warm_starts)


def _resumed(checkpoint: Checkpoint) -> Plan:
    try:
        starts = parse_warm_starts(b64decode(checkpoint.warm_starts))
    except InputError:  # as those of another release may be; the next cycle then starts cold
        starts = [None] * len(checkpoint.plan)
    return [Recommendation(*step, start) for step, start in zip(checkpoint.plan, starts, strict=True)]


def _cycle(planner: Planner, knowledge: Knowledge, history: History, method: Method, now: datetime) -> Cycle:
    study, inputs, warm = knowledge.study, knowledge.inputs(now), any(step.warm_start for step in planner.plan)
    standing, kept = planner.in_force(study, now), list[Realised | None]()
    horizon, run = study.settings.horizon, planner.cycle(inputs)
    first, outcomes, unmeasured = run.steps[0].result, [], 0
    binding = [pair for pair in first.binding if _AT_BUDGET <= pair.risk / pair.budget <= BREACH_RATIO]
    binding *= method.takes_risks
    end = now + horizon.interval
    # With an interval longer than a step, later steps come into force too. The last one holds to the end.
    starts = [outlook.valid_at for outlook in inputs.outlooks if outlook.valid_at < end]
    for outlook, stop in zip(inputs.outlooks, [*starts[1:], end], strict=False):
        set_points = planner.in_force(study, outlook.valid_at)
        for actuals in history.actuals(outlook.valid_at, stop):
            unmeasured += sum(target.kind in UNCERTAIN for target in outlook.values.keys() - actuals.keys())
            realised = Outlook(outlook.valid_at, outlook.values | actuals)
            is_first = outlook.valid_at == now
            outcomes.append(_outcome(_meet(study, realised, set_points, method), binding if is_first else None))
            kept += [_meet(study, realised, standing, method)] if is_first else []
    efforts = [step.result.statistics for step in run.steps]
    return Cycle(
        valid_at=now,
        status=first.status,
        standing_status=run.standing.result.status,
        seconds=run.seconds,
        iterations=sum(effort.cold_iterations + effort.warm_iterations for effort in efforts),
        warm=warm,
        shed_mw=sum(shed.mw for shed in first.shed),
        outcomes=outcomes,
        values_without_actuals=unmeasured,
        observation=observe(run, inputs),
        standing=standing_record(run.standing, kept),
    )


def _meet(study: Study, outlook: Outlook, set_points: SetPoints, method: Method) -> Realised | None:
    try:
        scenario = apply_outlook(study, outlook)
    except InputError:
        return None
    problem = replace(scenario.problem, risk=method.policy(scenario.problem.risk))
    return realise(problem, set_points.carried_to(scenario))


def _outcome(realised: Realised | None, binding: list[PairResult] | None) -> Outcome:
    if realised is None:
        return Outcome(None, 0, {}, {})
    worst: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for pair in realised.exceeded.values():
        by_limit = worst[f"{INTACT if pair.contingency == INTACT else 'contingency'} {pair.kind}"]
        by_limit[pair.limit] = max(by_limit.get(pair.limit, 0.0), round(pair.excess, 4))
    counts, use = Counter[str](), defaultdict[str, float](float)
    for pair in binding or ():
        # Collapse has no excess to realise, so it would only dilute the ratio. The unsolved times show it.
        if pair.kind != COLLAPSE and pair.contingency not in realised.unsolved:
            found = realised.exceeded.get((pair.contingency, pair.limit))
            counts[pair.kind] += 1
            use[pair.kind] += found.risk / pair.budget if found else 0.0
    excess = {key: list(by_limit.values()) for key, by_limit in worst.items()}
    return Outcome(realised.cost, len(realised.unsolved), excess, {kind: (counts[kind], use[kind]) for kind in counts})
