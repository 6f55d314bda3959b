"""The latest run, as the routes and the metrics see it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from threading import Lock

from scopf_daemon.formats.settings import HorizonSettings
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.knowledge import Revision
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.run import Run

Present = Callable[[], tuple[tuple[Doubt, ...], Revision]]


@dataclass(frozen=True)
class Posted:
    """A run with its verdicts as they were found."""

    run: Run
    started: float  # on the monotonic clock
    revision: Revision = Revision()  # noqa: RUF009

    def is_later_than(self, other: "Posted | None") -> bool:
        return other is None or (self.revision, self.started) >= (other.revision, other.started)


class Board:
    """A run is judged when it is read: by its age, by what has been reported since, and by the doubts that stand.

    So no thread has to be alive or on time for a verdict to be withdrawn.
    """

    def __init__(
        self,
        clock: Clock,
        horizon: Callable[[], HorizonSettings],
        stored: Run | None = None,
        present: Present = lambda: ((), Revision()),
    ) -> None:
        """A run from the store is stale at once: the study or the grid may have changed since."""
        self._clock, self._horizon, self._present, self._lock = clock, horizon, present, Lock()
        self._latest = Posted(stored, -math.inf) if stored else None
        self._standing: Posted | None = None  # a verdict on the standing plan that is newer than the latest run's
        self._last_success: Posted | None = None

    @property
    def lifetime(self) -> timedelta:
        return self._horizon().lifetime

    def publish(self, posted: Posted) -> None:
        with self._lock:
            newest = self._standing or self._latest
            self._latest, self._standing = posted, None if posted.is_later_than(newest) else newest
            if posted.run.kind == "cycle" and posted.run.status != "failed":
                self._last_success = posted

    def publish_standing(self, posted: Posted) -> None:
        """Of a run whose recommended plan is not known, or not yet."""
        with self._lock:
            if posted.is_later_than(self._standing or self._latest):
                self._standing = posted

    def latest(self) -> Run | None:
        return self.latest_with_age()[0]

    def latest_with_age(self) -> tuple[Run | None, float | None]:
        """In real seconds. Of a run from the store, the age is not known."""
        with self._lock:
            posted, standing, (doubts, revision) = self._latest, self._standing, self._present()
        if posted is None and standing is not None:
            posted, standing = replace(standing, run=replace(standing.run, stale=True, stored=False)), None
        if posted is None:
            return None, None
        run, age = self._judged(posted, revision), time.monotonic() - posted.started
        if standing is not None:
            run = run.with_standing_of(self._judged(standing, revision))
        return run.under(doubts), age if math.isfinite(age) else None

    def why_not_ready(self) -> str | None:
        """Doubts do not count: a daemon that is taken out of service could not be sent what ends them."""
        if self._last_success is None:
            return "no cycle has succeeded yet"
        if self._is_stale(self._last_success):
            return f"the last cycle that succeeded began more than {self.lifetime.total_seconds():g} s ago"
        return None

    def _judged(self, posted: Posted, present: Revision) -> Run:
        if self._is_stale(posted):
            return posted.run.gone_stale()
        return posted.run.gone_superseded() if posted.revision.grid < present.grid else posted.run

    def _is_stale(self, posted: Posted) -> bool:
        # The wall clock can be set back, and the monotonic one stands still while the machine is suspended.
        age = max(time.monotonic() - posted.started, (self._clock.now() - posted.run.valid_at).total_seconds())
        return age > self.lifetime.total_seconds()
