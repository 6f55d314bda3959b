"""The doubts that inputs raise and end, and their way into the store."""

import logging
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import Connection

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.series import Target
from scopf_daemon.formats.study import Study
from scopf_daemon.service.ingest.refusals import NETWORK, SNAPSHOT, awaited_row, limits_held, unnamed
from scopf_daemon.service.ingest.snapshots import SnapshotRecord
from scopf_daemon.service.knowledge import meaning
from scopf_daemon.service.planning.doubts import Awaited, Doubt, Doubts
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, key_of
from scopf_daemon.store import inputs as stored
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database, StoreUnavailable

log = logging.getLogger(__name__)


class DoubtKeeper(Doubts):
    """Goes on from the stored doubts. A change holds at once, and is stored as soon as the store takes it."""

    def __init__(self, database: Database, backlog: Backlog) -> None:
        self._database, self._backlog = database, backlog
        with database.read() as connection:
            super().__init__(stored.read_state(connection, "doubts"), self._save_soon)

    def save(self, connection: Connection) -> None:
        stored.write_state(connection, "doubts", self.as_stored())

    def save_now(self) -> None:
        """Before a sender is answered, so that a crash cannot lose what the answer has caused."""
        if not self._backlog.fault:
            with suppress(StoreUnavailable), self._database.write() as connection:
                self.save(connection)

    def note_refused_network(self, cause: str, as_of: datetime, needs_measurements: bool, now: datetime) -> None:
        """`as_of` is the time of the state that it showed."""
        awaited = Awaited(SNAPSHOT if needs_measurements else NETWORK, min(as_of, now))
        self.add(Doubt("refused_snapshot", f"a snapshot was refused: {cause}", now), [awaited])

    def note_refused_batch(self, cause: str, file: File | None, study: Study, now: datetime) -> bool:
        """Return whether that is a doubt. With no file, it could not be looked into."""
        if held := limits_held(file, study, now) if file else [Awaited(unnamed(), now)]:
            detail = f"a batch that {'held' if file else 'may have held'} a status or a limit was refused: {cause}"
            self.add(Doubt("refused_batch", detail, now), held)
        return bool(held)

    def note_batch(self, rows: Iterable[tuple[Target, Forecast]], changed: Collection[Target], now: datetime) -> None:
        """Take note of a good batch's statuses and limits. A routine one does not make up for a misspelt one."""
        plans, presents = set[str](), dict[str, datetime]()
        for target, row in rows:
            for key in (key_of(target), *(unnamed(), unnamed(row.series)) * (target in changed or bool(row.until))):
                if awaited_row(key, row.valid_at, row.until, now).is_plan:
                    plans.add(key)
                if row.valid_at <= now + CLOCK_SKEW:
                    presents[key] = max(row.valid_at, presents.get(key, row.valid_at))

        def is_answered(one: Awaited) -> bool:
            if one.key in plans and (one.is_plan or one.due is None):
                return True
            is_due = not one.is_plan or one.due is None or one.due <= now
            return (
                is_due and one.key in presents and (not one.valid_at or presents[one.key] >= one.valid_at - CLOCK_SKEW)
            )

        self.answer(is_answered)

    def note_snapshot(self, record: SnapshotRecord) -> None:
        """A measured snapshot reports each element anew, but says nothing of what comes after it."""
        self.judge(("dropped_snapshot", "lost_ratings", "lost_grid"), record.losses)
        if time := record.time:
            latest = time + timedelta(seconds=1)
            self.answer(
                lambda one: (record.is_measured or one.key == NETWORK) and one.due is not None and one.due <= latest
            )

    def note_dropped_snapshot(self, study: Study, now: datetime) -> None:
        detail = f"the last snapshot was dropped, because {study.settings.network.case.name} has changed"
        log.warning("The case is used again: %s", detail)
        self.add(Doubt("dropped_snapshot", detail, now))

    def note_unmatched(self, rows: Collection[Forecast], study: Study, now: datetime) -> None:
        """`rows` are statuses and limits that still hold, but whose ids now mean other elements, or none."""
        if rows:
            keys = (key_of(found) if (found := meaning(study, row.series)) else unnamed(row.series) for row in rows)
            awaited = [awaited_row(key, row.valid_at, row.until, now) for key, row in zip(keys, rows, strict=True)]
            detail = (
                f"the network no longer has the elements that these rows meant: {some_of([row.series for row in rows])}"
            )
            self.add(Doubt("unmatched_rows", one_line(detail), now), awaited)

    def judge_twins(self, unsure: Collection[str], rows: Iterable[Target], now: datetime) -> None:
        """Where it is only a guess which twin is left out, a row about either may be about the other."""
        named = sorted({target.key for target in rows if target.key in unsure})
        detail = f"rows are about {some_of(named)}, which the snapshot does not tell from another element"
        self.judge(["ambiguous_element"], [Doubt("ambiguous_element", detail, now, len(named))] * bool(named))

    def _save_soon(self) -> None:
        self._backlog.add(self.save, key="doubts")
