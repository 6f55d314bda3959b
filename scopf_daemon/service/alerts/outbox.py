"""Webhooks. Each receiver gets its notices in order and at least once."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial
from threading import Event, Lock

from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.service.alerts.posting import post
from scopf_daemon.store.alerts import Notice, remove_notice
from scopf_daemon.store.backlog import Backlog

log = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS = 60
_REFUSALS = (400, 413, 415, 422)  # of this notice: it would only hold up the next ones


def receiver_of(address: str) -> str:
    return hashlib.sha256(address.encode()).hexdigest()[:16]


class Outbox:
    """Sends from memory, so that word of an unavailable store gets out too."""

    def __init__(self, backlog: Backlog, waiting: Iterable[Notice]) -> None:
        self.outcomes = Counter[str]()
        self.last_drop = 0.0  # in seconds since 1970
        self.has_news = Event()
        self._backlog, self._lock = backlog, Lock()
        self._waiting = {notice.id: notice for notice in waiting}
        self._failures, self._not_before = Counter[str](), dict[str, float]()
        self._pulse: bytes | None = None
        self._no_pulse_before: dict[str, float] = {}  # by address
        self._addresses: dict[str, str] = {}  # by receiver, as of the last delivery

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, notice_id: str) -> bool:
        return notice_id in self._waiting

    @property
    def longest_wait_seconds(self) -> float:
        """A notice for an address that has left the study does not count, since no receiver is failing it."""
        with self._lock:
            made = [notice.made_at for notice in self._waiting.values() if notice.receiver in self._addresses]
        return max((datetime.now(UTC) - min(made)).total_seconds(), 0.0) if made else 0.0

    def add(self, notices: Iterable[Notice]) -> None:
        with self._lock:
            self._waiting.update((notice.id, notice) for notice in notices)
        self.has_news.set()

    def beat(self, body: bytes) -> None:
        """A heartbeat is tried once, since a late one would be a lie."""
        self._pulse = body
        self.has_news.set()

    def deliver(self, settings: AlertSettings) -> None:
        """For one thread at a time."""
        self._addresses = addresses = {receiver_of(address): address for address in settings.webhooks}
        pulse, self._pulse = self._pulse, None
        if pulse and settings.heartbeat:
            self._send_pulse(pulse, settings.heartbeat)
        with self._lock:
            notices = list(self._waiting.values())
        paused = {receiver for receiver, until in self._not_before.items() if time.monotonic() < until}
        for notice in notices:
            if datetime.now(UTC) - notice.made_at > settings.give_up_after:
                log.error("Notice %s is given up: it could not be delivered in time", notice.id)
                self._remove(notice, "dropped")
            elif notice.receiver in addresses.keys() - paused and not self._send(notice, addresses[notice.receiver]):
                paused.add(notice.receiver)

    def _send_pulse(self, pulse: bytes, address: str) -> None:
        if time.monotonic() >= self._no_pulse_before.get(address, 0.0):
            wait = post(address, pulse, "the heartbeat").retry_after_seconds
            self._no_pulse_before = {address: time.monotonic() + wait}

    def _send(self, notice: Notice, address: str) -> bool:
        reply = post(address, notice.body.encode(), f"notice {notice.id}")
        if reply.is_success or reply.status in _REFUSALS:
            del self._failures[notice.receiver]
            self._remove(notice, "delivered" if reply.is_success else "dropped")
            return True
        self.outcomes["failed"] += 1
        pause = min(2 ** self._failures[notice.receiver], _LONGEST_PAUSE_SECONDS)
        self._failures[notice.receiver] += 1
        self._not_before[notice.receiver] = time.monotonic() + max(pause, reply.retry_after_seconds)
        return False

    def _remove(self, notice: Notice, outcome: str) -> None:
        self.outcomes[outcome] += 1
        if outcome == "dropped":
            self.last_drop = time.time()
        with self._lock:
            del self._waiting[notice.id]
        self._backlog.add(partial(remove_notice, notice_id=notice.id))
