"""The daemon's life: it listens, stands by until it can lead, reloads its study, and stops."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from scopf_daemon.formats.study import Study, read_study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.api.app import create_app
from scopf_daemon.service.api.server import HttpServer
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.knowledge import check_study
from scopf_daemon.service.run import Run
from scopf_daemon.service.service import Service
from scopf_daemon.service.solver import Solver, Workers
from scopf_daemon.store.database import Database, StoreUnavailable
from scopf_daemon.store.engines import study_store

log = logging.getLogger(__name__)

STANDBY_POLL_SECONDS = 1.0


class Daemon:
    """Answers HTTP from construction, runs cycles during `serve`, and must be closed."""

    def __init__(self, study: Study, clock: Clock | None = None, listen: str | None = None) -> None:
        check_study(study)
        self._study, self._clock, settings = study, clock or Clock(), study.settings
        self._stopping = self._must_reload = False
        self._service: Service | None = None
        self._why_standing_by = ""
        with ExitStack() as parts:
            self._server = HttpServer(study, listen or settings.service.listen)
            parts.callback(self._server.close)
            self._database = Database(study_store(settings.store.url, settings.service.state, study.path))
            parts.callback(self._database.close)
            self._workers = Workers(parts.enter_context(closing(Solver())), parts.enter_context(closing(Solver())))
            self._try_to_lead()
            self._server.start(create_app(lambda: self._service))
            self._parts = parts.pop_all()
        self.url = self._server.url

    def serve(self, on_run: Callable[[Run], None]) -> None:
        """Run a cycle now and at each interval until `stop`. `on_run` is called in the cycle's thread."""
        while not self._stopping:
            if service := self._service:
                self._lead(service, on_run)
            else:
                for worker in self._workers:
                    worker.keep_warm()
                self._attend(STANDBY_POLL_SECONDS)
                self._try_to_lead()

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it. So does `reload`."""
        self._stopping = True

    def reload(self) -> None:
        self._must_reload = True

    def close(self) -> None:
        self._server.close()  # first, so that posts under way can still be stored
        self._parts.close()

    def _try_to_lead(self) -> None:
        try:
            if self._database.lead():
                self._service = Service(self._study, self._database, self._workers, self._clock)
                log.info("Leading on %s", self._database.place)
                self._why_standing_by = ""
                return
            reason = f"another daemon leads on {self._database.place}"
        except StoreUnavailable as error:
            if not error.may_pass:
                raise InputError(f"the store cannot be used: {error}") from None
            reason = str(error)
        if reason != self._why_standing_by:
            log.warning("Standing by: %s", reason)
        self._why_standing_by = reason

    def _lead(self, service: Service, on_run: Callable[[Run], None]) -> None:
        try:
            service.start(on_run)
            while not (self._stopping or service.fault or self._database.is_deposed):
                self._attend(0.1)
        finally:
            if self._database.is_deposed:
                self._service = None
            service.stop()
        if service.fault:
            raise service.fault

    def _attend(self, seconds: float) -> None:
        if not self._server.is_alive:
            raise RuntimeError("the HTTP server has stopped")
        if self._must_reload:
            self._must_reload = False
            self._reload()
        time.sleep(seconds)

    def _reload(self) -> None:
        service, succeeded = self._service, False
        try:
            study = read_study(self._study.path)
            self._check_needs_no_restart(study)
            access = self._server.read_access(study)
            if service:
                service.intake.take_study(study)
            else:
                check_study(study)
        except (InputError, StoreUnavailable) as error:
            log.error("The study is not reloaded, and the old one stays: %s", error)
        except Exception:
            log.exception("The study is not reloaded, and the old one stays")
        else:
            self._study, self._server.access, succeeded = study, access, True
            log.info("Reloaded %s", study.path)
        if service:
            service.metrics.note_reload(succeeded)

    def _check_needs_no_restart(self, study: Study) -> None:
        def fixed(study: Study) -> dict[str, object]:
            service = study.settings.service
            places = {f"service.{key}": getattr(service, key) for key in ("listen", "inbox", "state")}
            return places | {"store.url": study.settings.store.url, "whether TLS is on": bool(service.tls_certificate)}

        if changed := [key for key, value in fixed(study).items() if value != fixed(self._study)[key]]:
            raise InputError(f"{study.path}: {', '.join(changed)}: can change only at a restart")
