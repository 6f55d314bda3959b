"""What a daemon does while it leads: it takes inputs in, runs cycles, and raises alerts."""

import json
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import Connection

from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.alerts.desk import AlertDesk
from scopf_daemon.service.alerts.findings import Finding, Name, Observation, of_doubt
from scopf_daemon.service.analysis.analyst import Analyst
from scopf_daemon.service.board import Board
from scopf_daemon.service.chores import Chores
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.conductor import Conductor
from scopf_daemon.service.cycle_runner import CycleRunner
from scopf_daemon.service.inbox import Inbox
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.job import Job
from scopf_daemon.service.metrics import Metrics
from scopf_daemon.service.publisher import Publisher
from scopf_daemon.service.run import Run
from scopf_daemon.service.solver import Workers
from scopf_daemon.service.upkeep_metrics import AlertMetrics, UpkeepMetrics
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database
from scopf_daemon.store.retention import prune
from scopf_daemon.store.runs import last_success, read_run

log = logging.getLogger(__name__)

INBOX_POLL_SECONDS = 0.5
STOP_GRACE_SECONDS = 5.0
REFUSAL_SECONDS = 3600  # for which a refusal is an alert
_WATCHED: tuple[Name, ...] = ("silent_daemon", "store_unavailable", "refused_inputs", "doubtful_inputs")


class Service:
    """Built from the store alone, so a daemon that takes over goes on as one that restarts."""

    def __init__(self, study: Study, database: Database, workers: Workers, clock: Clock) -> None:
        self.database, self.clock = database, clock
        self._backlog, self._chores = Backlog(database), Chores()
        self.intake = Intake(study, database, self._backlog, clock)
        try:
            self._inbox = Inbox(study.settings.service.inbox, self.intake)
        except OSError as error:
            raise InputError(f"{study.path}: service.inbox: cannot use {error.filename}: {error.strerror}") from None
        conductor = Conductor(database, self._backlog)
        self.alerts = AlertDesk(database, self._backlog, lambda: self.intake.study.settings.alerts)
        self.board = Board(clock, lambda: self.intake.study.settings.horizon, conductor.last, self.intake.present)
        with database.read() as connection:
            self.metrics = Metrics(self.board, clock, self.intake.study, last_success(connection))
        self.metrics.registry.register(AlertMetrics(self.alerts))
        self.metrics.registry.register(UpkeepMetrics(self.intake, self._backlog, workers))
        self._publisher = Publisher(self.intake, conductor, self.board, self.alerts)
        self.runner = CycleRunner(
            workers, clock, self.intake, conductor, self._publisher, self.board, self.metrics, self._is_stopping
        )
        self._last_word = time.monotonic()  # of a cycle
        self._last_current = time.monotonic()  # when the latest run was last seen not to be superseded
        self.analyst = Analyst()

    @property
    def fault(self) -> Exception | None:
        return self._chores.fault

    def job_of(self, run_id: str) -> Job | None:
        if job := self._publisher.job_of(run_id):
            return job
        with self.database.read() as connection:
            stored = read_run(connection, run_id)
        return Job(stored.study, stored.case, stored.inputs, b"") if stored else None

    def start(self, on_run: Callable[[Run], None]) -> None:
        """`on_run` is called in the cycles' thread."""
        outbox, start = self.alerts.outbox, self._chores.start
        start("store", self._backlog.flush, 1.0, self._backlog.has_news)
        self._inbox.collect()  # what came while the daemon was down counts for the first cycle
        start("inbox", self._inbox.collect, INBOX_POLL_SECONDS)
        start("webhooks", lambda: outbox.deliver(self.intake.study.settings.alerts), 0.5, outbox.has_news)
        start("watch", self._watch, 1.0)
        start("analyst", self.analyst.rest_if_idle, 10.0)
        start("cycles", partial(self.runner.await_tick, partial(self._after_cycle, on_run)), 0.0)
        start("assessments", self.runner.await_news, 0.1, self.intake.has_news)

    def stop(self) -> None:
        self.analyst.close()
        if self._chores.stop(STOP_GRACE_SECONDS) and not self.database.is_deposed:
            self._backlog.flush()
        self.runner.close()
        if len(self._backlog):
            log.error("%d writes never reached the store", len(self._backlog))

    def _is_stopping(self) -> bool:
        return self._chores.is_stopping or self.database.is_deposed

    def _after_cycle(self, on_run: Callable[[Run], None], found: Run, published: Run) -> None:
        if self.database.is_deposed:
            return
        self.metrics.count_cycle(found, found.under(published.doubts).status)
        self._last_word = time.monotonic()
        if found.status != "failed":
            self.alerts.outbox.beat(json.dumps({"run": found.id, "status": published.status}).encode())
        self._backlog.add(self._prune, key="prune")
        on_run(published)

    def _prune(self, connection: Connection) -> None:
        kept = self.intake.study.settings.store
        if prune(connection, datetime.now(UTC), kept.keep, kept.keep_warm_starts or kept.keep):
            self._backlog.add(self._prune, key="prune")

    def _watch(self) -> None:
        """For what no cycle would report."""
        findings, silence = [], time.monotonic() - self._last_word
        if silence > self.board.lifetime.total_seconds():
            findings.append(Finding("silent_daemon", "Cycles have stopped, so the grid's risk is unknown"))
        if not ((run := self.board.latest()) and run.superseded):
            self._last_current = time.monotonic()
        elif time.monotonic() - self._last_current > self.board.lifetime.total_seconds():
            summary = "The grid is reported anew faster than it can be assessed, so its risk is unknown"
            findings.append(Finding("silent_daemon", summary, "superseded"))
        if fault := self._backlog.fault:
            findings.append(Finding("store_unavailable", f"Nothing can be stored, and inputs are refused: {fault}"))
        when, cause = self.intake.last_refusal
        if time.monotonic() - when < REFUSAL_SECONDS:
            findings.append(Finding("refused_inputs", f"An input was refused: {cause}"))
        elif self._inbox.fault and not fault:
            findings.append(Finding("refused_inputs", f"The inbox is held up: {self._inbox.fault}"))
        findings += map(of_doubt, self.intake.present()[0])
        if not self.database.is_deposed:
            self.alerts.observe(Observation(tuple(findings), _WATCHED), None)
