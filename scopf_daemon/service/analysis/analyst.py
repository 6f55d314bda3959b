"""The daemon's hold on the process that answers: it starts at the first question, and ends when none come."""

import json
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import replace
from queue import Empty
from threading import BoundedSemaphore, Lock

from scopf_daemon.formats.results import result_to_jsonable
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.result import Result
from scopf_daemon.service.child import Child
from scopf_daemon.service.job import Job

ANSWER, REFUSAL, FAULT = b"answer", b"refusal", b"fault"
PATIENCE_SECONDS = 300
IDLE_SECONDS = 3600
MOST_WAITING = 16  # each holds a thread, and the other routes need some
_MOST_KEPT_BYTES = 16 * 2**20


class Unanswered(Exception):
    pass


class Analyst:
    """One question at a time. Answers are kept, since every screen asks the same of each new run."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._turn, self._places, self._keeping = Lock(), BoundedSemaphore(MOST_WAITING), Lock()
        self._kept, self._kept_bytes = OrderedDict[tuple[str, bytes], bytes](), 0
        self._last_asked, self._is_closed = time.monotonic(), False

    def ask(self, run_id: str, question: Mapping[str, object], job: Callable[[], Job], plan: Result | None) -> bytes:
        key = run_id, json.dumps(question).encode()
        if found := self._recall(key):
            return found
        if not self._places.acquire(blocking=False):
            raise Unanswered("too many questions are waiting")
        try:
            if not self._turn.acquire(timeout=PATIENCE_SECONDS):
                raise Unanswered(f"earlier questions took more than {PATIENCE_SECONDS} s")
            try:
                return self._recall(key) or self._keep(key, self._put([key[1], *job()[:3], _set_points(plan)]))
            finally:
                self._last_asked = time.monotonic()
                self._turn.release()
        finally:
            self._places.release()

    def rest_if_idle(self) -> None:
        if time.monotonic() - self._last_asked > IDLE_SECONDS and self._turn.acquire(blocking=False):
            self._end()
            self._turn.release()

    def close(self) -> None:
        self._is_closed = True
        self._end()

    def _put(self, parts: list[bytes]) -> bytes:
        if self._is_closed:
            raise Unanswered("the daemon is stopping")
        if self._child is None or self._child.process.poll() is not None:
            self._end()
            self._child = Child("scopf_daemon.service.analysis.process")
        child = self._child
        child.send(parts)
        try:
            message = child.messages.get(timeout=PATIENCE_SECONDS)
        except Empty:
            self._end()
            raise Unanswered(f"there was no answer within {PATIENCE_SECONDS} s") from None
        if message is None:
            raise Unanswered(f"its process ended with {child.end()}")
        kind, content = message
        if kind != ANSWER:
            raise (InputError if kind == REFUSAL else Unanswered)(content.decode())
        return content

    def _end(self) -> None:
        child, self._child = self._child, None
        if child:
            child.end()

    def _recall(self, key: tuple[str, bytes]) -> bytes | None:
        with self._keeping:
            if key in self._kept:
                self._kept.move_to_end(key)
            return self._kept.get(key)

    def _keep(self, key: tuple[str, bytes], content: bytes) -> bytes:
        with self._keeping:
            self._kept[key], self._kept_bytes = content, self._kept_bytes + len(content) + len(key[1])
            while self._kept_bytes > _MOST_KEPT_BYTES:
                (_, question), oldest = self._kept.popitem(last=False)
                self._kept_bytes -= len(oldest) + len(question)
        return content


def _set_points(plan: Result | None) -> bytes:
    if plan is None:
        return b""
    return json.dumps(
        result_to_jsonable(replace(plan, breaches=(), binding=(), contingencies=(), branches=()))
    ).encode()
