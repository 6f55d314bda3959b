"""Which findings become alerts, and when those end.

An optimum leaves many limits exactly at their budgets, so small breaches come and go. A finding becomes an alert if it
is large or if it lasts, and the alert ends only after it has stayed away for a while.
"""

import math
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.security.levels import LEVELS, Level, worst_level
from scopf_daemon.security.result import INTACT
from scopf_daemon.service.alerts.causes import member, present
from scopf_daemon.service.alerts.findings import Finding, Name, Observation

State = Literal["firing", "acknowledged", "resolved"]
Key = tuple[Name, str]
ACKNOWLEDGEABLE: tuple[Name, ...] = ("recommended_breach", "diverged_contingency", "shed_load")
ACKNOWLEDGEABLE_BY_ID: tuple[Name, ...] = (*ACKNOWLEDGEABLE, "standing_breach")
_NOTICEABLE = 5.0  # What a lesser member must grow by besides: 5% of a rating, 0.025 p.u. or 50 MW.


@dataclass(frozen=True)
class Alert:
    id: str
    state: State
    finding: Finding  # the latest
    raised_at: datetime
    resolved_at: datetime | None = None
    worst_size: float = 0.0
    announced: bool = False  # receivers have heard of it, so they must hear of its end
    worst_level: Level | None = None  # None in the alerts of earlier releases
    worst_sizes: dict[str, float] = field(default_factory=dict)  # by each member that it has had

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
    level: Level | None = None  # These three are not in those of earlier releases.
    covers: tuple[str, ...] = ()
    sizes: dict[str, float] = field(default_factory=dict)

    @property
    def members(self) -> frozenset[str]:
        contingency, _, limit = self.key.partition(" ")
        if self.covers or self.name != "recommended_breach" or not limit:
            return frozenset(self.covers or [self.key])
        return frozenset([member(contingency, limit), *[present(limit)] * (contingency == INTACT)])

    def holds_for(self, finding: Finding, worsened_by: float) -> bool:
        """Not for more limits, a higher level or a larger size than what was acknowledged."""
        is_higher = self.level is not None and LEVELS.index(finding.severity) > LEVELS.index(self.level)
        is_larger = (finding.size or 0.0) > worsened_by * self.size or finding.unit != self.unit
        is_larger |= any(finding.sizes.get(one, 0) > worsened_by * was + _NOTICEABLE for one, was in self.sizes.items())
        return finding.members <= self.members and not is_higher and not is_larger


@dataclass
class Changes:
    alerts: list[Alert] = field(default_factory=list)  # to store
    news: list[Alert] = field(default_factory=list)  # to announce
    acknowledgements: dict[str, Acknowledgement | None] = field(default_factory=dict)  # None where one has ended


class AlertBook:
    def __init__(self, alerts: Iterable[Alert] = (), acknowledgements: Iterable[Acknowledgement] = ()) -> None:
        self.open = {alert.key: alert for alert in alerts}
        self.acknowledgements: dict[Key, Acknowledgement] = {(one.name, one.key): one for one in acknowledgements}
        self._streaks: dict[tuple[Name, str], int] = {}  # runs in a row, by name and member
        self._absences = Counter[Key]()

    def update(self, seen: Observation, settings: AlertSettings, now: datetime) -> Changes:
        changes, held = Changes(), set[Key]()
        before, self._streaks = self._streaks, {at: n for at, n in self._streaks.items() if at[0] not in seen.judged}
        for finding in self._under_known_keys(seen.findings):
            key = (finding.name, finding.key)
            # Another outage may be the worst for a limit in each run, and the breach lasts all the same.
            subjects = [(finding.name, one) for one in finding.members]
            self._streaks |= {subject: before.get(subject, 0) + 1 for subject in subjects}
            at_once, lasting = _thresholds(finding, settings)
            lasts = max(map(self._streaks.__getitem__, subjects)) >= settings.raise_after and finding.level >= lasting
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
                    if key[0] in ("shed_load", "standing_breach"):  # the next may be anywhere else
                        self._withdraw(key, changes)
                    self._set(replace(alert, state="resolved", resolved_at=now), changes)
        return changes

    def raise_early(self, findings: Iterable[Finding], settings: AlertSettings, now: datetime) -> Changes:
        """Only what is large enough to be raised at once. Cycles alone count towards lasting and ending."""
        changes = Changes()
        for finding in findings:
            if finding.level >= _thresholds(finding, settings)[0]:
                self._note(finding, settings, now, changes)
        return changes

    def acknowledge(self, alerts: Iterable[Alert], note: str, now: datetime) -> Changes:
        changes = Changes()
        for alert in alerts:
            self._withdraw(alert.key, changes)
            known = alert.worst_level or alert.finding.severity, tuple(sorted(alert.finding.members))
            given = Acknowledgement(alert.id, *alert.key, alert.worst_size, alert.finding.unit, note, now, *known)
            given = replace(given, sizes=alert.worst_sizes)
            self.acknowledgements[alert.key] = changes.acknowledgements[alert.id] = given
            self._set(replace(alert, state="acknowledged"), changes)
        return changes

    def withdraw(self, given: Acknowledgement) -> Changes:
        changes, key = Changes(), (given.name, given.key)
        self._withdraw(key, changes)
        if key in self.open:
            self._set(replace(self.open[key], state="firing"), changes)
        return changes

    def _under_known_keys(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        """A cause keeps its alert, and its acknowledgement, when another of its pairs becomes the worst."""
        known = [(key, one.members) for key, one in self.acknowledgements.items()]
        known += [(key, alert.finding.members) for key, alert in self.open.items()]
        key_of = {(name, one): key for (name, key), members in known for one in members}
        taken: set[Key] = set()
        for finding in findings:
            keys = (key_of.get((finding.name, one)) for one in finding.covers) if finding.key else ()
            # Where a cause has split in two, the lesser part needs a key of its own.
            free = (*keys, finding.key, *(f"{finding.key} again" for _ in finding.covers[:1]))
            key = next((one for one in free if one is not None and (finding.name, one) not in taken), finding.key)
            taken.add((finding.name, key))
            yield replace(finding, key=key)

    def _withdraw(self, key: Key, changes: Changes) -> None:
        if given := self.acknowledgements.pop(key, None):
            changes.acknowledgements[given.id] = None

    def _note(self, finding: Finding, settings: AlertSettings, now: datetime, changes: Changes) -> None:
        key, size = (finding.name, finding.key), finding.size or 0.0
        if (given := self.acknowledgements.get(key)) and not given.holds_for(finding, settings.worsened_by):
            self._withdraw(key, changes)
        alert = self.open.get(key) or Alert(uuid.uuid4().hex[:16], "firing", finding, now)
        state: State = "acknowledged" if key in self.acknowledgements else "firing"
        size = max(alert.worst_size, size) if finding.unit == alert.finding.unit else size
        level = worst_level([alert.worst_level or alert.finding.severity, finding.severity])
        had = alert.worst_sizes
        sizes = had | {one: max(had.get(one, 0.0), finding.sizes.get(one, 0.0)) for one in finding.members}
        alert = replace(alert, state=state, finding=finding, worst_size=size, worst_level=level, worst_sizes=sizes)
        self._set(alert, changes, _is_another_emergency(finding, set(had)))

    def _set(self, alert: Alert, changes: Changes, is_news: bool = False) -> None:
        old = self.open.get(alert.key)
        alert = replace(alert, announced=alert.announced or alert.state == "firing")
        if alert.state == "resolved":
            del self.open[alert.key]
        else:
            self.open[alert.key] = alert
        if alert != old:
            changes.alerts.append(alert)
        has_risen = old is not None and (old.worst_level or old.finding.severity) != alert.worst_level
        is_news = (is_news or has_risen) and alert.state == "firing"
        if alert.announced and (old is None or old.state != alert.state or is_news):
            changes.news.append(alert)


def _is_another_emergency(finding: Finding, known: set[str]) -> bool:
    """An open alert is announced again when it has moved to other limits, or when one is passed with no outage."""
    new = finding.members - known
    is_other = new == finding.members or any(one.startswith(present("")) for one in new)
    return bool(known) and is_other and finding.severity == "critical"


def _thresholds(finding: Finding, settings: AlertSettings) -> tuple[float, float]:
    """The budget use from which a finding is raised at once, and that from which it is raised if it lasts."""
    if finding.name == "poor_calibration":
        return settings.calibration_above, settings.calibration_above
    if finding.severity == "warning" and finding.name == "recommended_breach":
        return settings.recommended_above, 0.0
    if finding.severity == "warning" and finding.name == "standing_breach":
        return settings.standing_above, settings.recommended_above
    return (math.inf, math.inf) if finding.severity == "advisory" else (0.0, 0.0)
