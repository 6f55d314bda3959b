"""Lets verdicts out: to the store, the routes, the metrics and the alerts. An older one never undoes a newer."""

from dataclasses import replace
from threading import RLock

from scopf_daemon.service.alerts.desk import AlertDesk
from scopf_daemon.service.alerts.findings import observe, standing_findings
from scopf_daemon.service.board import Board, Posted
from scopf_daemon.service.conductor import Conductor, KeptPlan, completed
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.job import Job
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.planning.doubts import OF_MEASUREMENTS, Cause
from scopf_daemon.service.run import Run
from scopf_daemon.service.solver import Reply

_KEPT_JOBS = 3


class Publisher:
    """Safe to share between the threads of the cycles and of the assessments."""

    def __init__(self, intake: Intake, conductor: Conductor, board: Board, alerts: AlertDesk) -> None:
        self._intake, self._conductor, self._board, self._alerts = intake, conductor, board, alerts
        self._lock = RLock()
        self._jobs = dict[str, Job]()  # So that what is shown can be looked into without the store.
        self._shown: str | None = None  # The id of the last whole run.
        self.last_cycle: Posted | None = None
        self.last_standing: Posted | None = None

    def job_of(self, run_id: str) -> Job | None:
        return self._jobs.get(run_id)

    def plan(self) -> tuple[KeptPlan, Posted | None]:
        """Return the recommendations in force, with the last cycle since this daemon began to lead."""
        with self._lock:
            return self._conductor.plan, self.last_cycle

    def cycle(self, run_id: str, inputs: Inputs, job: Job, reply: Reply, started: float) -> tuple[Run, Run]:
        """Put a cycle's plan in force. Return its run as it was found, and as it is published."""
        with self._lock:
            warm_from = self._conductor.plan.warm_from if job.warm_starts else None
            posted = Posted(self._conductor.conclude(run_id, inputs, reply, started), started, inputs.revision)
            is_newest, self.last_cycle = posted.is_later_than(self.last_standing), posted
            published = self._publish(posted, job, warm_from, reply.warm_starts)
            is_current = is_newest and not published.superseded
            self._alerts.observe(observe(posted.run, inputs, is_current, bool(published.doubts)), run_id)
            return posted.run, published

    def assessment(self, run_id: str, inputs: Inputs, job: Job, reply: Reply, started: float, of: Posted) -> Run | None:
        """Publish the assessment of a cycle's plan, unless another cycle has ended meanwhile."""
        run = replace(completed(run_id, inputs, reply, started), kind="assessment", plan_from=of.run.id)
        with self._lock:
            posted = Posted(run.with_last_plan(of.run), started, inputs.revision)
            if of is not self.last_cycle:
                self.standing(posted, job)
                return None
            is_newest = posted.is_later_than(self.last_standing)
            published = self._publish(posted, job, self._conductor.plan.warm_from)
            if is_newest:
                self._observe_standing(posted)
            return published

    def standing(self, posted: Posted, job: Job) -> None:
        """Publish a verdict on the standing plan alone."""
        with self._lock:
            if not posted.is_later_than(self.last_standing):
                return
            self._intake.doubts.judge((), posted.run.doubts)
            self._keep(posted.run.id, job)
            self._board.publish_standing(posted)
            self._intake.doubts.judge(_ended_by(posted.run))
            self.last_standing = posted
            self._observe_standing(posted)

    def _publish(self, posted: Posted, job: Job, warm_from: str | None, warm_starts: bytes = b"") -> Run:
        """A doubt is raised before the run is shown and ended after, so that no verdict is shown without its own."""
        run, doubts, is_newest = posted.run, self._intake.doubts, posted.is_later_than(self.last_standing)
        if is_newest:
            doubts.judge((), run.doubts)
        standing, revision = self._intake.present()
        ended = _ended_by(run) if is_newest else set()
        published = run.gone_superseded() if posted.revision.grid < revision.grid else run
        published = published.under([doubt for doubt in standing if doubt.cause not in ended])
        is_stored = self._conductor.store(published, job, warm_from, warm_starts)
        self._shown = run.id
        self._keep(run.id, job)
        self._board.publish(replace(posted, run=replace(run, stored=is_stored)))
        doubts.judge(ended)
        if is_newest:
            self.last_standing = posted
        return replace(published, stored=is_stored)

    def _observe_standing(self, posted: Posted) -> None:
        last = self.last_cycle.run if self.last_cycle else self._conductor.last
        self._alerts.raise_early(standing_findings(posted.run, last), posted.run.id)

    def _keep(self, run_id: str, job: Job) -> None:
        self._jobs[run_id] = job
        for old in [one for one in self._jobs if one != self._shown][:-_KEPT_JOBS]:
            del self._jobs[old]


def _ended_by(run: Run) -> set[Cause]:
    """A run that could not assess the standing plan has not found its measurements sound."""
    is_judged = bool(run.standing.result.generators)
    return set(OF_MEASUREMENTS).difference(doubt.cause for doubt in run.doubts) if is_judged else set()
