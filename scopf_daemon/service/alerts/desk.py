"""The daemon's alerts: kept in the store, logged, and announced."""

import json
import logging
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from threading import Event, Lock
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection

from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.levels import LEVELS, weighted_size
from scopf_daemon.service.alerts.book import (
    ACKNOWLEDGEABLE,
    ACKNOWLEDGEABLE_BY_ID,
    Acknowledgement,
    Alert,
    AlertBook,
    Changes,
)
from scopf_daemon.service.alerts.causes import UNBOUNDED
from scopf_daemon.service.alerts.chat import chat_text
from scopf_daemon.service.alerts.findings import Finding, Name, Observation
from scopf_daemon.service.alerts.outbox import Outbox, receiver_of
from scopf_daemon.store import alerts as stored
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database, StoreUnavailable

log = logging.getLogger(__name__)

ALERT, ACKNOWLEDGEMENT = TypeAdapter(Alert), TypeAdapter(Acknowledgement)
ALERTS_PER_NOTICE = 100
_PRIVATE: Any = {
    "announced": True,
    "worst_level": True,
    "worst_sizes": True,
    "finding": {"key", "level", "graded", "sizes"},
}
_MOST_LOGGED = 20  # in one update


@dataclass(frozen=True)
class _Unsaved:
    """Goes to the store in one transaction, so that no alert is kept without its notice."""

    alerts: dict[str, Alert] = field(default_factory=dict)
    acknowledgements: dict[str, Acknowledgement | None] = field(default_factory=dict)
    notices: tuple[stored.Notice, ...] = ()

    def __call__(self, connection: Connection) -> None:
        rows = [
            {
                "id": one.id,
                "state": one.state,
                "resolved_at": one.resolved_at,
                "document": ALERT.dump_json(one).decode(),
            }
            for one in self.alerts.values()
        ]
        stored.save_alerts(connection, rows)
        given = {
            id_: ACKNOWLEDGEMENT.dump_json(one).decode() if one else None for id_, one in self.acknowledgements.items()
        }
        stored.save_acknowledgements(connection, given)
        stored.add_notices(connection, self.notices)


class AlertDesk:
    """Safe to share between threads."""

    def __init__(self, database: Database, backlog: Backlog, settings: Callable[[], AlertSettings]) -> None:
        self.raised = Counter[Name]()
        self._backlog, self._settings, self._lock = backlog, settings, Lock()
        self._unsaved, self._is_saved = _Unsaved(), Event()
        with database.read() as connection:
            alerts = map(ALERT.validate_json, stored.open_alerts(connection))
            self._book = AlertBook(alerts, map(ACKNOWLEDGEMENT.validate_json, stored.read_acknowledgements(connection)))
            self.outbox = Outbox(backlog, stored.waiting_notices(connection))
        self.open: list[Alert] = _worst_first(self._book.open.values())  # replaced whole, so it needs no lock

    @property
    def acknowledgements(self) -> list[Acknowledgement]:
        with self._lock:
            return list(self._book.acknowledgements.values())

    def observe(self, seen: Observation, run_id: str | None) -> None:
        with self._lock:
            self._apply(self._book.update(seen, self._settings(), datetime.now(UTC)), run_id)

    def raise_early(self, findings: Collection[Finding], run_id: str) -> None:
        """Of a verdict between cycles."""
        with self._lock:
            self._apply(self._book.raise_early(findings, self._settings(), datetime.now(UTC)), run_id)

    def acknowledge(self, ids: Collection[str] | None, note: str) -> int:
        """With no ids, every firing alert that can be. Returns their number."""
        with self._lock:
            by_id = {alert.id: alert for alert in self.open if alert.finding.name in ACKNOWLEDGEABLE_BY_ID}
            for unknown in (id_ for id_ in ids or () if id_ not in by_id):
                raise InputError(
                    f"{unknown[:40]!r} is not the id of an open alert of {', '.join(ACKNOWLEDGEABLE_BY_ID)}"
                )
            firing = [one for one in by_id.values() if one.state == "firing" and one.finding.name in ACKNOWLEDGEABLE]
            chosen = [by_id[id_] for id_ in set(ids)] if ids else firing
            self._apply_durably(lambda: self._book.acknowledge(chosen, note, datetime.now(UTC)))
        return len(chosen)

    def withdraw(self, acknowledgement_id: str) -> bool:
        with self._lock:
            found = [one for one in self._book.acknowledgements.values() if one.id == acknowledgement_id]
            if found:
                self._apply_durably(lambda: self._book.withdraw(found[0]))
        return bool(found)

    def _apply_durably(self, change: Callable[[], Changes]) -> None:
        if fault := self._backlog.fault:
            raise StoreUnavailable(fault)
        if not self._apply(change(), None):
            raise StoreUnavailable(f"{self._backlog.fault}; it is in force all the same, and will be stored if it can")

    def _apply(self, changes: Changes, run_id: str | None) -> bool:
        """True if it is stored."""
        if not changes.alerts and not changes.acknowledgements:
            return True
        notices = tuple(_notices(changes.news, run_id, self._settings().webhooks))
        old = _Unsaved() if self._is_saved.is_set() else self._unsaved
        self._unsaved = _Unsaved(
            old.alerts | {alert.id: alert for alert in changes.alerts},
            old.acknowledgements | changes.acknowledgements,
            tuple(notice for notice in old.notices if notice.id in self.outbox) + notices,
        )
        self._is_saved = self._backlog.add(self._unsaved, key="alerts")
        is_stored = self._backlog.wait_for(self._is_saved)
        self.open = _worst_first(self._book.open.values())
        self.raised.update(alert.finding.name for alert in changes.news if alert.state == "firing")
        self.outbox.add(notices)
        for alert in _worst_first(changes.news)[:_MOST_LOGGED]:
            level = logging.WARNING if alert.state == "firing" else logging.INFO
            data = {"alert": alert.finding.name, "alert_id": alert.id, "state": alert.state}
            log.log(level, "Alert %s: %s", alert.state, headline(alert), extra={"data": data})
        return is_stored


def describe(alert: Alert) -> dict[str, Any]:
    """As the API and the webhooks give it."""
    own = ALERT.dump_python(alert, mode="json", exclude=_PRIVATE)
    finding, level = own.pop("finding"), alert.finding.level
    is_breach = bool(alert.finding.limit) and level < UNBOUNDED
    fields = own | finding | {"budget_use": level if is_breach else None, "level": alert.finding.severity}
    fields |= {"summary": headline(alert), "can_be_acknowledged": alert.finding.name in ACKNOWLEDGEABLE_BY_ID}
    return {name: value for name, value in fields.items() if value not in (None, "", [])}


def headline(alert: Alert) -> str:
    return f"{alert.finding.severity.capitalize()}: {alert.finding.summary}"


def _worst_first(alerts: Collection[Alert]) -> list[Alert]:
    """By level, then by physical size. What has no size has no bound either."""

    def seriousness(finding: Finding) -> tuple[int, float]:
        size = weighted_size(finding.size, finding.unit) if finding.limit and finding.size is not None else UNBOUNDED
        return LEVELS.index(finding.severity), size

    return sorted(alerts, key=lambda alert: seriousness(alert.finding), reverse=True)


def _notices(news: list[Alert], run_id: str | None, webhooks: Collection[str]) -> Iterator[stored.Notice]:
    now = datetime.now(UTC)
    for state in ("firing", "acknowledged", "resolved") if webhooks else ():
        alerts = _worst_first([alert for alert in news if alert.state == state])
        for first in range(0, len(alerts), ALERTS_PER_NOTICE):
            part = alerts[first : first + ALERTS_PER_NOTICE]
            summary = f"{state}: {headline(part[0])}" + f" (and {len(part) - 1} more)" * (len(part) > 1)
            body = {"status": state, "time": format_time(now), "run": run_id, "summary": summary}
            body["level"] = part[0].finding.severity
            body["text"] = chat_text(state, [headline(alert) for alert in part])
            for receiver in {receiver_of(address) for address in webhooks}:
                notice_id = uuid.uuid4().hex
                text = json.dumps({"id": notice_id, **body, "alerts": list(map(describe, part))})
                yield stored.Notice(notice_id, receiver, now, text)
