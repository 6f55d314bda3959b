"""The daemon's hold on its worker process: it starts one, waits for it up to a deadline, and replaces it."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import Empty
from typing import NamedTuple

from scopf_daemon.service.child import Child
from scopf_daemon.service.frames import FINAL, PRICE, READY, STOP
from scopf_daemon.service.job import Job

log = logging.getLogger(__name__)

START_PATIENCE_SECONDS = 600  # it may have to compile
_SEARCH_SHARE = 0.9  # of the time to the deadline; the rest is for reporting what was found
_POLL_SECONDS = 0.1


@dataclass
class Reply:
    """The last that the worker sent. With no new dispatch, `plan` and `warm_starts` are empty."""

    run: bytes = b""
    plan: bytes = b""
    warm_starts: bytes = b""
    is_final: bool = False
    price_of_security: float | None = None
    fault: str | None = None  # why there is no more
    crashed: bool = False


class _Worker(Child):
    def __init__(self) -> None:
        super().__init__("scopf_daemon.service.worker")
        self.is_ready = False
        self.is_abandoned = False  # in mid-job, so that what it sends would be taken for the next job's


class Solver:
    """For one thread at a time. Every wait ends early on `should_stop`."""

    def __init__(self) -> None:
        self.restarts = {"crash": 0, "hang": 0}
        self._worker = _Worker()

    @property
    def pid(self) -> int:
        return self._worker.process.pid

    def wait_until_ready(self, deadline: float, should_stop: Callable[[], bool]) -> bool:
        """Deadlines are on the monotonic clock. False too if the worker ends meanwhile."""
        worker = self._worker
        if not worker.is_ready:
            worker.is_ready = next(self._messages(deadline, should_stop), None) == [READY]
        return worker.is_ready

    def keep_warm(self) -> None:
        """Between jobs."""
        if self._worker.is_abandoned:
            self._worker.end()
            self._worker = _Worker()
        self.wait_until_ready(time.monotonic(), lambda: False)
        if self._worker.process.poll() is not None:
            self._replace("crash")
        elif not self._worker.is_ready and time.monotonic() - self._worker.started > START_PATIENCE_SECONDS:
            self._replace("hang")

    def solve(
        self,
        run_id: str,
        job: Job,
        deadline: float,
        should_stop: Callable[[], bool],
        watch: Callable[[Reply], None] = lambda reply: None,
    ) -> Reply:
        """`watch` is shown the last report, several times a second."""

        def is_stopping() -> bool:
            watch(reply)
            return should_stop()

        self.keep_warm()
        reply, is_ready = Reply(), self.wait_until_ready(deadline, should_stop)
        if is_ready:
            seconds = _SEARCH_SHARE * (deadline - time.monotonic())
            self._worker.send([run_id.encode(), repr(seconds).encode(), *job])
            for kind, *parts in self._messages(deadline, is_stopping):
                if kind == PRICE:
                    reply.price_of_security = json.loads(parts[0])
                    return reply
                if parts[1] or not reply.plan:  # a search that starts again must not take back a dispatch
                    reply = Reply(parts[0], parts[1], parts[2], is_final=kind == FINAL)
                elif kind == FINAL:
                    reply.fault = "the search failed after its first rounds; the log has the cause"
        if should_stop():
            self._worker.is_abandoned = is_ready
            reply.fault = "the daemon is stopping"
        elif self._worker.process.poll() is not None:
            reply.crashed, reply.fault = True, f"the solver's process ended with {self._replace('crash')}"
        elif is_ready:
            self._replace("hang")
            reply.fault = "the solver did not answer by the deadline"
        else:
            reply.fault = "the solver was still starting at the deadline"
        return reply

    def interrupt(self) -> None:
        """From `watch`: the worker ends its job as at the deadline."""
        self._worker.send([STOP])

    def close(self) -> None:
        self._worker.end()

    def _messages(self, deadline: float, should_stop: Callable[[], bool]) -> Iterator[list[bytes]]:
        """Until the deadline, or the worker's end."""
        while not should_stop():
            try:
                left = deadline - time.monotonic()
                message = self._worker.messages.get(timeout=min(max(left, 0), _POLL_SECONDS))
            except Empty:
                if left <= 0:
                    return
                continue
            if message is None:
                return
            yield message

    def _replace(self, cause: str) -> str:
        ending = self._worker.end()
        log.error("The solver's process %s; starting another", f"ended with {ending}" if cause == "crash" else "hung")
        self.restarts[cause] += 1
        self._worker = _Worker()
        return ending


class Workers(NamedTuple):
    """Two processes, so that a report is assessed at once while a cycle runs."""

    cycles: Solver
    assessments: Solver
