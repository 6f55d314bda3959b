"""The doubts that inputs raise and end, and their way into the store."""

import logging
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import datetime

from sqlalchemy import Connection

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.series import LIMITS, Target
from scopf_daemon.formats.study import Study
from scopf_daemon.service.ingest.refusals import UNNAMED
from scopf_daemon.service.ingest.snapshots import SnapshotRecord
from scopf_daemon.service.knowledge import meaning
from scopf_daemon.service.planning.doubts import Doubt, Doubts
from scopf_daemon.service.planning.grid_state import key_of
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

    def note_batch(self, reported: Iterable[Target]) -> None:
        """Take note of the series of a good batch."""
        if keys := {key_of(target) for target in reported if target.kind in LIMITS}:
            self.answer(lambda key, _: key in keys or key == UNNAMED)

    def note_snapshot(self, record: SnapshotRecord) -> None:
        """A measured snapshot reports each element anew, but says nothing of what is planned."""
        self.judge(("refused_snapshot", "dropped_snapshot", "lost_ratings", "lost_grid"), record.losses)
        if record.measured_at:
            self.answer(lambda _, is_plan: not is_plan, record.measured_at)

    def note_dropped_snapshot(self, study: Study, now: datetime) -> None:
        detail = f"the last snapshot was dropped, because {study.settings.network.case.name} has changed"
        log.warning("The case is used again: %s", detail)
        self.add(Doubt("dropped_snapshot", detail, now))

    def note_other_model(self, rows: Mapping[Target, Forecast], before: Study, after: Study, now: datetime) -> None:
        """`rows` are the statuses and limits that still hold. Their ids may mean other elements now, or none."""
        old, new, lost = before.network.places, after.network.places, {}
        for target, row in rows.items():
            found = meaning(after, row.series)
            if found is None or {*new.get(found.key, ())} != {*old[target.key]}:
                lost[row.series] = key_of(found) if found else UNNAMED, row.until is not None or row.valid_at > now
        if lost:
            detail = f"the network no longer has the elements that these rows meant: {some_of(list(lost))}"
            self.add(Doubt("unmatched_rows", one_line(detail), now), dict(lost.values()))

    def judge_twins(self, unsure: Collection[str], rows: Iterable[Target], now: datetime) -> None:
        """A row about an element that is only guessed to be left out may as well be about the one that is there."""
        named = sorted({target.key for target in rows if target.key in unsure})
        detail = f"rows are about {some_of(named)}, which the snapshot does not tell from another element"
        self.judge(["ambiguous_element"], [Doubt("ambiguous_element", detail, now, len(named))] * bool(named))

    def _save_soon(self) -> None:
        self._backlog.add(self.save, key="doubts")
