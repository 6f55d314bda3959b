"""Which findings become alerts, and when those end.

An optimum leaves many limits exactly at their budgets, so small breaches come and go. A finding becomes an alert if it
is large or if it lasts, and the alert ends only after it has stayed away for a while.
"""

import uuid
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.service.alerts.findings import POOR_CALIBRATION, Finding, Name, Observation

State = Literal["firing", "acknowledged", "resolved"]
Key = tuple[Name, str]
ACKNOWLEDGEABLE: tuple[Name, ...] = ("recommended_breach", "diverged_contingency", "shed_load")


@dataclass(frozen=True)
class Alert:
    id: str
    state: State
    finding: Finding  # the latest
    raised_at: datetime
    resolved_at: datetime | None = None
    worst_size: float = 0.0
    announced: bool = False  # receivers have heard of it, so they must hear of its end

    @property
    def key(self) -> Key:
        return self.finding.name, self.finding.key


@dataclass(frozen=True)
class Acknowledgement:
    """It outlasts its alert, since an incurable pair comes back with each peak."""

    id: str
    name: Name
    key: str
    size: float
    unit: str
    note: str
    given_at: datetime


@dataclass
class Changes:
    alerts: list[Alert] = field(default_factory=list)  # to store
    news: list[Alert] = field(default_factory=list)  # to announce
    acknowledgements: dict[str, Acknowledgement | None] = field(default_factory=dict)  # None where one has ended


class AlertBook:
    def __init__(self, alerts: Iterable[Alert] = (), acknowledgements: Iterable[Acknowledgement] = ()) -> None:
        self.open = {alert.key: alert for alert in alerts}
        self.acknowledgements: dict[Key, Acknowledgement] = {(one.name, one.key): one for one in acknowledgements}
        self._streaks: dict[tuple[Key, str, str], int] = {}  # runs in a row, by key, contingency and limit
        self._absences = Counter[Key]()

    def update(self, seen: Observation, settings: AlertSettings, now: datetime) -> Changes:
        changes, held = Changes(), set[Key]()
        before, self._streaks = self._streaks, {at: n for at, n in self._streaks.items() if at[0][0] not in seen.judged}
        for finding in seen.findings:
            key = (finding.name, finding.key)
            subject = (key, finding.contingency, finding.limit)
            self._streaks[subject] = before.get(subject, 0) + 1
            at_once, lasting = _thresholds(finding.name, settings)
            lasts = self._streaks[subject] >= settings.raise_after and finding.level >= lasting
            # An alert ends only once its finding has gone; that about the standing plan, once it has halved.
            holds = key in self.open and (finding.name != "standing_breach" or finding.level >= at_once / 2)
            if lasts or holds or finding.level >= at_once:
                held.add(key)
                self._note(finding, settings, now, changes)
        for key, alert in list(self.open.items()):
            if key in held:
                del self._absences[key]
            elif seen.rules_out(alert.finding):
                self._absences[key] += 1
                if self._absences[key] >= settings.clear_after:
                    del self._absences[key]
                    if key[0] == "shed_load":  # the next may be anywhere else
                        self._withdraw(key, changes)
                    self._set(replace(alert, state="resolved", resolved_at=now), changes)
        return changes

    def raise_early(self, findings: Iterable[Finding], settings: AlertSettings, now: datetime) -> Changes:
        """Only what is large enough to be raised at once. Cycles alone count towards lasting and ending."""
        changes = Changes()
        for finding in findings:
            if finding.level >= _thresholds(finding.name, settings)[0]:
                self._note(finding, settings, now, changes)
        return changes

    def acknowledge(self, alerts: Iterable[Alert], note: str, now: datetime) -> Changes:
        changes = Changes()
        for alert in alerts:
            self._withdraw(alert.key, changes)
            given = Acknowledgement(alert.id, *alert.key, alert.worst_size, alert.finding.unit, note, now)
            self.acknowledgements[alert.key] = changes.acknowledgements[alert.id] = given
            self._set(replace(alert, state="acknowledged"), changes)
        return changes

    def withdraw(self, given: Acknowledgement) -> Changes:
        changes, key = Changes(), (given.name, given.key)
        self._withdraw(key, changes)
        if key in self.open:
            self._set(replace(self.open[key], state="firing"), changes)
        return changes

    def _withdraw(self, key: Key, changes: Changes) -> None:
        if given := self.acknowledgements.pop(key, None):
            changes.acknowledgements[given.id] = None

    def _note(self, finding: Finding, settings: AlertSettings, now: datetime, changes: Changes) -> None:
        key, size = (finding.name, finding.key), finding.size or 0.0
        if (given := self.acknowledgements.get(key)) and size > settings.worsened_by * given.size:
            self._withdraw(key, changes)
        alert = self.open.get(key) or Alert(uuid.uuid4().hex[:16], "firing", finding, now)
        state: State = "acknowledged" if key in self.acknowledgements else "firing"
        self._set(replace(alert, state=state, finding=finding, worst_size=max(alert.worst_size, size)), changes)

    def _set(self, alert: Alert, changes: Changes) -> None:
        old = self.open.get(alert.key)
        alert = replace(alert, announced=alert.announced or alert.state == "firing")
        if alert.state == "resolved":
            del self.open[alert.key]
        else:
            self.open[alert.key] = alert
        if alert != old:
            changes.alerts.append(alert)
        if alert.announced and (old is None or old.state != alert.state):
            changes.news.append(alert)


def _thresholds(name: Name, settings: AlertSettings) -> tuple[float, float]:
    """The level from which a finding is raised at once, and that from which it is raised if it lasts."""
    if name == "recommended_breach":
        return settings.recommended_above, 0.0
    if name == "standing_breach":
        return settings.standing_above, settings.recommended_above
    return (POOR_CALIBRATION, POOR_CALIBRATION) if name == "poor_calibration" else (0.0, 0.0)
