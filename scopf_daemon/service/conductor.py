"""Takes one cycle from its inputs to a stored run, by the deadline, whatever becomes of the solver."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from scopf_daemon.security.result import Statistics
from scopf_daemon.service.breaches import known, worst_breaches
from scopf_daemon.service.job import NO_PLAN, Job, make_job
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.run import Run, Step, failure, format_run, parse_run
from scopf_daemon.service.solver import Reply, Solver
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database
from scopf_daemon.store.runs import StoredRun, add_run, read_run, read_warm_start

log = logging.getLogger(__name__)

MOST_BREACH_ROWS = 1000  # of a plan, in the history of breaches; the run itself has all


@dataclass(frozen=True, eq=False)
class KeptPlan:
    """The recommendations in force, as a job takes them."""

    set_points: bytes = NO_PLAN
    warm_starts: bytes = b""
    warm_from: str | None = None  # the run that made those


class Conductor:
    """Goes on from the last stored run. Only the cycles' thread may solve and conclude."""

    def __init__(self, database: Database, backlog: Backlog) -> None:
        self._backlog, self.plan = backlog, KeptPlan()
        self.last: Run | None = None  # with its verdicts as they were found
        with database.read() as connection:
            if stored := read_run(connection, None):
                self.last, self.plan = parse_run(stored.document).as_found(), KeptPlan(stored.plan)
                for origin in filter(None, (self.last.id, stored.warm_from)):
                    if not self.plan.warm_starts and (found := read_warm_start(connection, origin)):
                        self.plan = KeptPlan(stored.plan, found, origin)

    def solve(
        self,
        solver: Solver,
        run_id: str,
        inputs: Inputs,
        started: float,
        should_stop: Callable[[], bool],
        watch: Callable[[Job, Reply], None] = lambda job, reply: None,
    ) -> tuple[Job, Reply]:
        """`started` is on the monotonic clock. `watch` is shown the worker's last report, again and again."""
        deadline = started + inputs.study.settings.horizon.deadline.total_seconds()
        job = make_job(inputs, self.plan.set_points, self.plan.warm_starts)
        reply = solver.solve(run_id, job, deadline, should_stop, partial(watch, job))
        if reply.crashed and not reply.is_final:
            log.warning("Trying again cold: %s", reply.fault)
            cold = job._replace(warm_starts=b"")
            again = solver.solve(run_id, cold, deadline, should_stop, partial(watch, job))
            if _worth(again) >= _worth(reply):
                return cold, again
        return job, reply

    def conclude(self, run_id: str, inputs: Inputs, reply: Reply, started: float) -> Run:
        """The cycle's run. Its plan is in force from now on."""
        self.last = completed(run_id, inputs, reply, started).with_last_plan(self.last)
        if reply.plan:
            self.plan = KeptPlan(reply.plan, reply.warm_starts, run_id)
        elif reply.fault:  # the warm start may be the cause
            self.plan = KeptPlan(self.plan.set_points)
        return self.last

    def store(self, run: Run, job: Job, warm_from: str | None, warm_starts: bytes = b"") -> bool:
        """Returns once the run is stored, or the store has failed. `warm_starts` are those that it made."""
        given = (job.study, job.case, job.inputs, warm_from)
        stored = StoredRun(_summary(run), *given, self.plan.set_points, format_run(run))
        write = partial(add_run, run=stored, breach_rows=list(_breach_rows(run)), warm_start=warm_starts or None)
        return self._backlog.wait_for(
            self._backlog.add(write, size=sum(map(len, (*job[:3], stored.document, warm_starts))))
        )


def completed(run_id: str, inputs: Inputs, reply: Reply, started: float) -> Run:
    """What the worker has sent, with a failure for each step that it has not."""
    run = _completed(inputs, reply, started)
    return replace(run, id=run_id, seconds=time.monotonic() - started, network_at=inputs.network_at)


def _worth(reply: Reply) -> tuple[bool, ...]:
    return bool(reply.plan), reply.is_final, bool(reply.run)


def _completed(inputs: Inputs, reply: Reply, started: float) -> Run:
    if reply.is_final:
        return replace(parse_run(reply.run), price_of_security=reply.price_of_security)
    unknown = tuple(Step.of(outlook, failure(inputs.study, str(reply.fault))) for outlook in inputs.outlooks)
    run = parse_run(reply.run) if reply.run else Run("", unknown[0], unknown, 0.0)
    steps = (
        replace(step, result=replace(step.result, statistics=_cut_short(step))) if step.result.generators else none
        for step, none in zip(run.steps, unknown, strict=True)
    )
    is_late = time.monotonic() - started >= inputs.study.settings.horizon.deadline.total_seconds()
    return replace(run, steps=tuple(steps), missed_deadline=is_late)


def _cut_short(step: Step) -> Statistics:
    return replace(step.result.statistics, converged=False, cut_short=True)


def _summary(run: Run) -> dict[str, Any]:
    own = (
        "id",
        "valid_at",
        "status",
        "stale",
        "missed_deadline",
        "seconds",
        "version",
        "kind",
        "level",
        "standing_level",
    )
    return {name: getattr(run, name) for name in own} | {
        "finished_at": datetime.now(UTC),
        "standing_status": run.standing.result.status,
        "cost": known(run.steps[0].result.cost),
    }


def _breach_rows(run: Run) -> Iterator[dict[str, Any]]:
    for plan, steps in run.plans.items():
        for breach in worst_breaches(steps)[:MOST_BREACH_ROWS]:
            yield {"plan": plan, **breach.as_row()}
