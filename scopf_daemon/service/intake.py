"""Takes in what arrives while the daemon runs: checks it, stores it, and keeps the one state that runs start from."""

import hashlib
import logging
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from sqlalchemy import Connection

from scopf_daemon.formats.error_file import format_error_model, parse_error_model, read_error_model
from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_files import SeriesReader
from scopf_daemon.formats.forecasts import Forecast, format_forecasts, format_time
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.case_files import case_files, format_of
from scopf_daemon.formats.networks.identity import elements_of
from scopf_daemon.formats.networks.matpower.reader import CODE_PAGE
from scopf_daemon.formats.series import UNCERTAIN
from scopf_daemon.formats.stored_batches import read_stored_batch
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.text import decode_text, read_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.ingest.changes import BatchReceipt, ChangeTracker, NetworkReceipt
from scopf_daemon.service.ingest.doubt_keeper import DoubtKeeper
from scopf_daemon.service.ingest.refusals import is_snapshot
from scopf_daemon.service.ingest.snapshots import CASE, RECORD, CaseRecord, SnapshotReader, SnapshotRecord
from scopf_daemon.service.knowledge import Inputs, Knowledge, Revision, check_study
from scopf_daemon.service.limits import MAX_BATCH_CELLS, check_rows
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, Arrival
from scopf_daemon.store import inputs as stored
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database

log = logging.getLogger(__name__)

_QUICK_READ_SECONDS = 1.0  # a network that takes longer supersedes the run while it is still read
_CUT_SHORT = 5  # a lost digit makes a number at least ten times smaller


class NetworkClaim(NamedTuple):
    """What the sender of a network says of it."""

    time: datetime
    is_measured: bool = True


class Intake:
    """Safe to share between threads. After InputError or StoreUnavailable from a way in, nothing has changed."""

    def __init__(self, study: Study, database: Database, backlog: Backlog, clock: Clock) -> None:
        self.refused, self.last_refusal = 0, (-math.inf, "")  # when, on the monotonic clock, and why
        self.doubts = DoubtKeeper(database, backlog)
        self._changes = ChangeTracker(self.doubts, clock.now())
        self.has_news = self._changes.has_news
        self._database, self._backlog, self._clock = database, backlog, clock
        # Taken in this order. A network is read under the first alone, so that no row waits for it. Runs need only
        # the last, so a store that hangs cannot stop them.
        self._replacing, self._arriving, self._knowing = Lock(), Lock(), Lock()
        self._knowledge: Knowledge
        self._reading_since = math.inf  # on the monotonic clock
        self._seed_digest: str | None = None
        self._case: CaseRecord
        self.take_study(study)

    @property
    def study(self) -> Study:
        return self._knowledge.study

    @property
    def revision(self) -> Revision:
        return self._changes.revision

    @property
    def network_age_seconds(self) -> float | None:
        """None for the study's own case."""
        return max((self._clock.now() - at).total_seconds(), 0.0) if (at := self._record.time) else None

    def present(self) -> tuple[tuple[Doubt, ...], Revision]:
        """What a run is judged by whenever it is read. It waits for no input."""
        self.doubts.judge(["snapshots_stopped"], self._record.stopped(self.study.settings, self._clock.now()))
        # In this order: a report that ends a doubt has raised the revision before.
        doubts, since, revision = self.doubts.standing, self._reading_since, self.revision
        if time.monotonic() - since > _QUICK_READ_SECONDS:
            revision = revision._replace(grid=revision.grid + 1)
        return doubts, revision

    def arrival(self, seconds_ago: float = 0.0) -> Arrival:
        """The place of a network that begins to arrive. Rows that overtake it while it is read are newer."""
        return Arrival(self._clock.now() - timedelta(seconds=seconds_ago), self._last_batch)

    def take_study(self, study: Study) -> None:
        check_study(study)
        seed, reader = study.settings.forecasts.error_model, SnapshotReader(study)
        case_digest, seed_digest = _case_digest(study), _digest(read_text(seed).encode()) if seed else "none"
        with self._replacing, self._arriving:
            before = self._knowledge if self._seed_digest else None
            with self._database.read() as connection:
                received = stored.read_override(connection, "network", case_digest)
                is_dropped = received is None and stored.has_overrides_to_retire(connection, "network", case_digest)
                kept, last_case = stored.read_state(connection, "snapshots"), stored.read_state(connection, "case")
                learned = stored.read_override(connection, "errors", seed_digest)
                self._last_batch, batches = stored.last_batch(connection), stored.needed_batches(connection)
            study, record = _restored(reader, received, RECORD.validate_json(kept) if kept else None)
            if before and seed_digest == self._seed_digest:
                statistics = before.learner.statistics
            elif learned is not None:
                statistics = parse_error_model(learned.decode(), Path(f"{self._database.place}: the learned errors"))
            else:
                statistics = read_error_model(seed) if seed else ErrorStatistics()
            known = self._case if before else CASE.validate_json(last_case) if last_case else None
            case = (
                known
                if known and known.digest == case_digest
                else CaseRecord(case_digest, tuple(elements_of(reader.study.network)))
            )
            place = self._database.place
            rows = [(n, at, read_stored_batch(content, f"{place}: batch {n}")) for n, at, content in batches]
            with self._knowing:
                now, knowledge = self._clock.now(), Knowledge(study, statistics)
                needed_until = {number: knowledge.enter(batch, now, number, at) for number, at, batch in rows}
                if received is not None and kept is None:  # it ranks as a model that has come after all the rows
                    record = replace(record, precedence=knowledge.ranked_as_a_model(reader.study, self.arrival()))
                knowledge.take_network(study, record.precedence, record.measured_at)
                self._changes.reload(before, knowledge, record, now)
                if known and known is not case:
                    self._changes.change_case(knowledge, known.elements, case.elements, now)
                self._knowledge, self._record, self._needed_until = knowledge, record, needed_until
                self._reader, self._snapshots = SeriesReader(study, MAX_BATCH_CELLS, reader.study), reader
                self._case, self._seed_digest = case, seed_digest
                self._has_unsaved_errors = bool(statistics.times)
                if is_dropped:
                    self.doubts.note_dropped_snapshot(study, now)
            for series in knowledge.unknown_series:
                log.warning("A stored series is not used, because the network does not have it: %r", series)
            self._backlog.add(self._settle_the_store)

    def take_series(
        self,
        content: bytes,
        origin: str,
        as_actuals: bool = False,
        may_be_cut: bool = False,
        seconds_ago: float = 0.0,
        on_note: Callable[[str], None] = lambda note: None,
    ) -> BatchReceipt:
        """`seconds_ago` it arrived, and has waited since. `on_note` is told what was left out or changed."""
        with self._arriving:
            check_rows(content, origin)
            now, find, knowledge = self.arrival(seconds_ago).time, self.study.catalog.find, self._knowledge
            rows, notes = self._reader.read_with_notes(File(origin, content), now, as_actuals)
            if may_be_cut:
                self._check_last_number(content, rows[-1], origin)
            with self._knowing:
                first_received = knowledge.book.as_first_received
                # By identity: a time of issue that the file states is news, even if it equals the clock's.
                rows = [first_received(find(row.series), row) if row.issued_at is now else row for row in rows]
            text = format_forecasts(rows)
            with self._database.write() as connection:
                batch = stored.add_batch(connection, text.encode(), now)
            with self._knowing:
                self._last_batch = batch
                receipt, self._needed_until[batch] = self._changes.enter(
                    knowledge, self._record, rows, batch, now, self._clock.now()
                )
        for note in notes:
            log.warning("%s: %s", origin, note)
            on_note(note)
        return receipt

    def take_network(
        self,
        content: bytes,
        origin: str,
        arrival: Arrival | None = None,
        is_measured: bool = True,
        valid_at: datetime | None = None,
    ) -> NetworkReceipt:
        """`valid_at` is the time of the state that it shows, where that is before its arrival."""
        arrival = arrival or self.arrival()
        if valid_at is not None and valid_at > arrival.time + CLOCK_SKEW:
            raise InputError(f"{origin}: valid_at {format_time(valid_at)} is in the future; is its time zone right?")
        arrival = replace(arrival, time=min(valid_at or arrival.time, arrival.time))
        with self._replacing, self._reading():
            before, last = self.study, self._record
            # One from the future shows that the clock has been set back since.
            if last.measured_at and arrival.time + timedelta(seconds=1) < last.measured_at <= self._clock.now():
                return NetworkReceipt([f"it is not used: the snapshot in use is of {format_time(last.measured_at)}"], 0)
            with self._knowing:
                out = self._knowledge.out_of_service(arrival.time, last.unsure)
            snapshot = self._snapshots.read(File(origin, content), before, last, out, arrival.time)
            with self._arriving:
                with self._knowing:
                    precedence = self._knowledge.precedence_after(snapshot.study, arrival, is_measured, snapshot.silent)
                snapshot = replace(snapshot, record=snapshot.record.arrived(arrival.time, is_measured, precedence))
                with self._database.write() as connection:
                    stored.write_override(connection, "network", self._case.digest, content)
                    stored.write_state(connection, "snapshots", RECORD.dump_json(snapshot.record))
                with self._knowing:
                    self._record = snapshot.record
                    receipt = self._changes.adopt(self._knowledge, snapshot, self._clock.now())
                self._reader = SeriesReader(snapshot.study, MAX_BATCH_CELLS, self._snapshots.study)
        for warning in receipt.warnings:
            log.warning("%s: %s", origin, warning)
        return receipt

    def inputs(self, now: datetime, ends: Sequence[datetime] | None = None) -> Inputs:
        """For a cycle; or with the ends of the last cycle's steps, for an assessment."""
        with self._knowing:
            if ends is None:
                self._has_unsaved_errors |= self._knowledge.learn(now) > 0
                self._tidy(now)
                self._changes.note_cycle(now, self.study.settings.horizon)
            inputs = self._knowledge.inputs(now, self._clock.now(), ends)
            self._changes.note_inputs(self._knowledge, inputs, max(now, self._clock.now()))
            return replace(inputs, network_at=self._record.time, revision=self.revision)

    def pass_time(self) -> None:
        """A change that was reported beforehand is news when its time comes."""
        if self._changes.is_due(self._clock.now()):
            with self._knowing:
                self._changes.begin_change()

    def note_refusal(
        self, cause: str, file: File | None, counts: bool = True, network: NetworkClaim | None = None
    ) -> None:
        """Each way in reports its own, since some are refused before they come here.

        `file` is as much of it as came, or None if it could not be looked into. Only a fault of its own `counts`.
        `network` is for one that was sent as a network.
        """
        if counts:
            self.refused, self.last_refusal = self.refused + 1, (time.monotonic(), cause[:500])
        now, cause = self._clock.now(), one_line(cause)
        if network := network or (NetworkClaim(now) if file and is_snapshot(file, self.study) else None):
            # Where the grid is reported by snapshots, a model does not make up for one.
            self.doubts.note_refused_network(cause, network.time, network.is_measured and self._record.is_measured, now)
        elif not self.doubts.note_refused_batch(cause, file, self.study, now):
            return
        self.doubts.save_now()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        self._reading_since = time.monotonic()
        try:
            yield
        finally:
            self._reading_since = math.inf

    def _check_last_number(self, content: bytes, row: Forecast, origin: str) -> None:
        """Many editors leave out the last line break. But so does a writer that dies after the 15 of 150."""
        digits, target = re.search(rb"[,;|\t] *(\d+)$", content[-20:]), self.study.catalog.find(row.series)
        if digits and int(digits[1]) == row.mw and target.kind in UNCERTAIN:
            with self._knowing:
                known = self._knowledge.state.row_at(target, self._knowledge.book.entries(target), row.valid_at)
            if _CUT_SHORT * row.mw < (usual := known.mw if known else self.study.case_value(target)):
                raise InputError(
                    f"{origin}: seems cut short: it ends with no line break in {row.mw:g} for {row.series}, which "
                    f"stands at {usual:g}; if that is meant, end the line"
                )

    def _settle_the_store(self, connection: Connection) -> None:
        """Retires what a new study replaces. The doubt that this may raise is stored with it, or neither is."""
        self.doubts.save(connection)
        if self.study.received and stored.read_state(connection, "snapshots") is None:  # a store of the first format
            stored.write_state(connection, "snapshots", RECORD.dump_json(self._record))
        stored.write_state(connection, "case", CASE.dump_json(self._case))
        stored.retire_overrides(connection, "network", self._case.digest, datetime.now(UTC))
        stored.retire_overrides(connection, "errors", str(self._seed_digest), datetime.now(UTC))

    def _tidy(self, now: datetime) -> None:
        if self._has_unsaved_errors:
            content = format_error_model(self._knowledge.learner.statistics).encode()
            save = partial(stored.write_override, kind="errors", basis=str(self._seed_digest), content=content)
            self._backlog.add(save, key="errors")
            self._has_unsaved_errors = False
        if self._backlog.fault:  # batches stay until what was learned from them is stored
            return
        in_use = self._knowledge.batches_in_use()
        done = [batch for batch, until in self._needed_until.items() if batch not in in_use and until <= now]
        for batch in done:
            del self._needed_until[batch]
        if done:
            self._backlog.add(partial(stored.release_batches, numbers=done))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _case_digest(study: Study) -> str:
    """Stores know a MATPOWER case by its text, whatever its encoding and line ends."""
    files = case_files(study.settings.network.case, study.shelf)
    if format_of(files[0]) == "matpower":
        return _digest(decode_text(files[0].content, files[0].name, fallback_encoding=CODE_PAGE).encode())
    return _digest(b"".join(file.content for file in files))


def _restored(
    reader: SnapshotReader, received: bytes | None, record: SnapshotRecord | None
) -> tuple[Study, SnapshotRecord]:
    if received is None:
        last = record or SnapshotRecord()
        return reader.study, SnapshotRecord(precedence=last.precedence, arrivals=last.arrivals)
    case = reader.study.settings.network.case
    try:
        found = reader.restore(File("the network that was received last", received), record)
    except InputError as error:
        raise InputError(
            f"the network that was received last does not fit the study: {error}; to go back to {case}, change that "
            "file, if only by a comment"
        ) from None
    log.info("Using the network that was received last, not %s", case)
    return found
