"""When cycles and assessments run.

A cycle runs at each tick. A report that changes the grid is assessed at once by a worker of its own, also during a
cycle, and a cycle follows if the plan no longer holds. Whatever is reported meanwhile is taken by the next as one.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from threading import Lock

from scopf_daemon.security.levels import reaches
from scopf_daemon.service.board import Board, Posted
from scopf_daemon.service.clock import Clock, cycle_time
from scopf_daemon.service.conductor import Conductor, completed
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.job import Job, Task, make_job, on_this_machine
from scopf_daemon.service.knowledge import Inputs, Revision
from scopf_daemon.service.logs import in_run
from scopf_daemon.service.metrics import Metrics
from scopf_daemon.service.publisher import Publisher
from scopf_daemon.service.run import Run, Step, failure, new_run_id
from scopf_daemon.service.solver import START_PATIENCE_SECONDS, Reply, Workers
from scopf_daemon.service.summary import summarize
from scopf_daemon.service.ticker import Ticker

log = logging.getLogger(__name__)

_GRACE_SECONDS = 1.0  # A run that ends this soon publishes both plans together.
_MEASUREMENT_PAUSE_SECONDS = 2.0  # Between assessments for measurements alone, which may come in a stream.


class CycleRunner:
    """`await_tick` is for one thread, and `await_news` for another."""

    def __init__(
        self,
        workers: Workers,
        clock: Clock,
        intake: Intake,
        conductor: Conductor,
        publisher: Publisher,
        board: Board,
        metrics: Metrics,
        should_stop: Callable[[], bool],
    ) -> None:
        self._workers, self._clock, self._intake, self._conductor = workers, clock, intake, conductor
        self._publisher, self._board, self._metrics, self._should_stop = publisher, board, metrics, should_stop
        self._ticker: Ticker | None = None
        self._lock = Lock()
        self._begun: Revision | None = None  # That of the last cycle to begin.
        self._assessed: Revision | None = None  # The last on which the plan in force was judged, or is being.
        self._wanted = Revision()  # The last that calls for a cycle.
        self._may_interrupt, self._not_before = True, 0.0
        self.is_solving = False

    @property
    def seconds_to_next_cycle(self) -> float | None:
        return self._ticker.seconds_left if self._ticker else None

    def close(self) -> None:
        if self._ticker:
            self._ticker.close()

    def await_tick(self, on_run: Callable[[Run, Run], None]) -> None:
        """`on_run` is given each cycle's run as it was found, and as it is published."""
        interval, solver = self._intake.study.settings.horizon.interval, self._workers.cycles
        period = self._clock.real_duration(interval)
        if self._ticker is None:
            solver.wait_until_ready(time.monotonic() + START_PATIENCE_SECONDS, self._should_stop)
            self._ticker = Ticker(period)
        self._ticker.set_period(period)
        solver.keep_warm()
        ticks = self._ticker.take(timeout=0.1)
        if ticks > 1 and period == interval:  # A simulated clock stands still during a cycle.
            self._metrics.count_skipped_cycles(ticks - 1)
            log.warning("%d ticks were missed, and one cycle stands for them", ticks)
        if (ticks or (self._begun is not None and self._wanted > self._begun)) and not self._should_stop():
            self.is_solving = True
            self._cycle(on_run)
            self.is_solving = False

    def await_news(self) -> None:
        self._workers.assessments.keep_warm()
        self._intake.pass_time()
        assessed, revision = self._assessed, self._intake.revision
        if assessed is None or assessed == revision:
            return
        is_due = assessed.grid < revision.grid or time.monotonic() >= self._not_before
        if is_due and self._workers.assessments.wait_until_ready(time.monotonic() + 0.1, self._should_stop):
            self._assess()

    def _cycle(self, on_run: Callable[[Run, Run], None]) -> None:
        valid_at = cycle_time(self._clock.now(), self._intake.study.settings.horizon.interval)
        with in_run(run_id := new_run_id(valid_at)):
            started, inputs, solver = time.monotonic(), self._intake.inputs(valid_at), self._workers.cycles
            with self._lock:
                self._begun, self._assessed = inputs.revision, self._assessed or inputs.revision
            self._metrics.note_inputs(inputs)
            early, is_interrupted = _EarlyVerdict(self._publisher, self._board, run_id, inputs, started), False

            def watch(job: Job, reply: Reply) -> None:
                nonlocal is_interrupted
                early.watch(job, reply)
                # Never twice in a row, so that a grid that keeps changing still gets a plan.
                is_obsolete = self._may_interrupt and self._wanted.switchings > inputs.revision.switchings
                if is_obsolete and reply.run and not reply.is_final and not is_interrupted:
                    is_interrupted = True
                    solver.interrupt()

            job, reply = self._conductor.solve(solver, run_id, inputs, started, self._should_stop, watch)
            self._may_interrupt = not is_interrupted
            if is_interrupted:
                log.info("The cycle starts again, because the grid has been switched since it began")
            elif not self._should_stop():  # A run that was cut short for this says nothing about the grid.
                with self._lock:
                    found, published = self._publisher.cycle(run_id, inputs, job, reply, started)
                    self._assessed = inputs.revision
                self._intake.has_news.set()
                on_run(found, published)

    def _assess(self) -> None:
        now, step = self._clock.now().replace(microsecond=0), self._intake.study.settings.horizon.step
        with self._lock:
            (plan, cycle), before = self._publisher.plan(), self._publisher.last_standing
            ends = [one.valid_at + step for one in (cycle.run.steps if cycle else ()) if one.valid_at + step > now]
            started, inputs = time.monotonic(), self._intake.inputs(now, ends or [now + step])
            has_changed = self._assessed is None or self._assessed.grid < inputs.revision.grid
            self._assessed = inputs.revision
        has_plan = cycle is not None and cycle.run.status != "failed"
        task: Task = "assessment" if has_changed and has_plan else "standing"
        job = make_job(inputs, plan.set_points, b"", task)
        with in_run(run_id := new_run_id(now)):
            early = _EarlyVerdict(self._publisher, self._board, run_id, inputs, started)
            deadline = started + inputs.study.settings.horizon.deadline.total_seconds()
            reply = self._workers.assessments.solve(
                run_id, on_this_machine(job), deadline, self._should_stop, lambda reply: early.watch(job, reply)
            )
            if self._should_stop():
                return
            run = completed(run_id, inputs, reply, started)
            if cycle is None or task == "standing":
                self._publisher.standing(Posted(run, started, inputs.revision), job)
            elif published := self._publisher.assessment(run_id, inputs, job, reply, started, cycle):
                log.info("Assessed the plan on the grid as it is now reported: %s", summarize(published))
        self._metrics.count_assessment(run)
        self._not_before = time.monotonic() + _MEASUREMENT_PAUSE_SECONDS
        was_calm = before is not None and not reaches(before.run.standing_level, "warning")
        if (has_changed and run.status != "secure") or (was_calm and reaches(run.standing_level, "warning")):
            self._wanted = inputs.revision


class _EarlyVerdict:
    """Publishes the standing verdict of a run that is under way."""

    def __init__(self, publisher: Publisher, board: Board, run_id: str, inputs: Inputs, started: float) -> None:
        self._publisher, self._board, self._run_id, self._inputs, self._started = (
            publisher,
            board,
            run_id,
            inputs,
            started,
        )
        self._is_done, self._seen, self._has_published = False, b"", False

    def watch(self, job: Job, reply: Reply) -> None:
        if self._is_done or not reply.run or reply.is_final or time.monotonic() - self._started < _GRACE_SECONDS:
            return
        if reply.run is self._seen:
            return
        self._seen, run = reply.run, completed(self._run_id, self._inputs, reply, self._started)
        # It is published once more with its remedy, which is found before any dispatch.
        self._is_done = run.remedy is not None or bool(reply.plan)
        if self._has_published and run.remedy is None:
            return
        self._has_published = True
        unknown = failure(self._inputs.study, "the cycle is still under way")
        run = replace(run, steps=tuple(Step.of(outlook, unknown) for outlook in self._inputs.outlooks))
        shown = self._board.latest()
        # A second "secure" is no news, and programs would see one run change for nothing.
        if run.doubts or shown is None or {shown.standing.result.status, run.standing.result.status} != {"secure"}:
            self._publisher.standing(Posted(run, self._started, self._inputs.revision), job)
