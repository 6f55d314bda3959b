"""One store, and the right to write to it, which one daemon has at a time.

On PostgreSQL that right is a lock of the session through which all writes go, on the one server that may be written
to. So a daemon that has lost the lock cannot write, even before it knows.
"""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Lock, Thread

from sqlalchemy import URL, Connection, Engine, delete, func, insert, select
from sqlalchemy.exc import SQLAlchemyError

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store import locks, wal
from scopf_daemon.store.engines import PATIENCE_SECONDS, describe_url, make_engine, sqlite_file
from scopf_daemon.store.errors import StoreUnavailable, cause_of, translating_errors
from scopf_daemon.store.integrity import StartCheck
from scopf_daemon.store.schema import leader
from scopf_daemon.store.servers import NoServer, Server, choose, engine_of, reading_url, survey
from scopf_daemon.store.versions import check_version, upgrade

__all__ = ["LEASE_SECONDS", "Database", "StoreUnavailable"]

log = logging.getLogger(__name__)

LEASE_SECONDS = 30  # a leader that is silent for this long loses its session
_READ_ONLY_SQLSTATE = "25006"
_TAKEN_OVER = "another daemon has taken over"


class Database:
    """Safe to share between threads."""

    def __init__(self, url: URL) -> None:
        self._url, self.place, self._file = url, describe_url(url), sqlite_file(url)
        self.is_shared = self._file is None  # other daemons may stand by on it
        self._reader: Engine | None = make_engine(url, writes=False) if self._file else None
        self._file_lock = locks.file_lock(self._file) if self._file else None
        self._start_check = StartCheck(self._file) if self._file else None
        self._mutex, self._name, self._has_failed, self._why_deposed = Lock(), "", False, ""
        self._session: Connection | None = None
        self._waiting_session: Connection | None = None  # shows the leader that this daemon stands by
        self._server: Server | None = None
        self._watcher: Thread | None = None
        self._has_rival, self._renewed_at = False, time.monotonic()

    @property
    def is_deposed(self) -> bool:
        """Whether another daemon may have led since `lead`, so that what this one remembers is out of date."""
        if self._has_rival and time.monotonic() - self._renewed_at > LEASE_SECONDS:
            self._depose(f"there was no contact for {LEASE_SECONDS} s, so the daemon that stood by may have taken over")
        return bool(self._why_deposed)

    def lead(self) -> bool:
        """Take the right to write, and bring the store to today's format. False if this daemon must stand by."""
        with self._writing():
            self._disconnect()
            self._lock_the_file()
            if (session := self._connect(choose(survey(self._url), self.place) if self.is_shared else None)) is None:
                return False
            self._name = uuid.uuid4().hex
            try:
                with self._transaction(session):
                    upgrade(session, self.place)
                    self._sign(session)
                if self._start_check:
                    wal.begin_new_log(session)
                    self._start_check.after_leading()
            except BaseException:
                self._disconnect()  # another daemon may be able to do what this one cannot
                raise
            self._why_deposed = ""
            return True

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction, which is on disk when the block ends."""
        with self._writing():
            self._refuse_if_deposed()
            with self._transaction(session := self._session or self._reconnect()):
                yield session

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A leader reads from the server that it writes to."""
        with translating_errors(self.place, self.is_shared):
            self._reader = self._reader or engine_of(reading_url(self._url))
            with self._reader.connect() as connection:
                yield connection

    def check(self) -> None:
        """Renews the lease or finds that it is lost. After a failed write, tries one of its own.

        Raises InputError if the check of a large SQLite store has found damage, which must end the daemon.
        """
        if self._start_check:
            self._start_check.raise_if_damaged()
        if self.is_shared or self._has_failed:
            with self.write() as session:
                if self._has_failed or (self.is_shared and locks.why_read_only(session)):
                    self._sign(session)
                if self.is_shared and not self._has_rival:
                    self._has_rival = locks.has_daemon_standing_by(session)
        if self._server and not (self._watcher and self._watcher.is_alive()):
            # A server that does not answer must not hold up the writes.
            self._watcher = Thread(target=self._watch, args=(self._server,), name="servers", daemon=True)
            self._watcher.start()

    def close(self) -> None:
        self._why_deposed = self._why_deposed or "it is closed"
        if self._mutex.acquire(timeout=1):  # or else the session ends with the process
            self._disconnect()
            self._wait_in(None)
            self._mutex.release()
            if self._start_check and self._file_lock and self._file_lock.is_locked:
                self._start_check.note_as_left()
            if self._file_lock:
                self._file_lock.release(force=True)  # each `lead` has taken it once more

    @contextmanager
    def _transaction(self, session: Connection) -> Iterator[None]:
        with session.begin():
            if self._file:
                wal.count_transaction(session)
            yield
            before_commit = time.monotonic()  # the server's count of silence starts later, and so ends later
        self._renewed_at = before_commit

    def _sign(self, session: Connection) -> None:
        session.execute(delete(leader))
        session.execute(insert(leader).values(name=self._name))

    def _lock_the_file(self) -> None:
        if self._file is None or self._file_lock is None or self._start_check is None:
            return
        if not locks.try_file_lock(self._file_lock, self._file):
            raise InputError(
                f"{self.place}: another daemon is using this store. Give each a state folder of its own, or share a "
                "PostgreSQL database, where the second stands by"
            )
        self._start_check.before_leading()
        if self._file.exists():
            with self.read() as connection:  # a connection that can write may change the file just by opening it
                check_version(connection, self.place)

    def _connect(self, server: Server | None) -> Connection | None:
        """None if another daemon has the lock."""
        if server is None:
            self._session = make_engine(self._url, writes=True).connect()
            return self._session
        session = engine_of(server.url).connect()
        try:
            has_lock = self._take_the_lock(session, server)
        except BaseException:
            _close(session)
            raise
        self._wait_in(None if has_lock else session)
        if has_lock:
            self._session, self._server, self._reader = session, server, session.engine
        return self._session

    def _take_the_lock(self, session: Connection, server: Server) -> bool:
        with session.begin():
            if fault := locks.why_read_only(session):
                raise StoreUnavailable(f"{self.place}: {server.name} {fault}")
            check_version(session, self.place)
            has_idle_timeout = (session.dialect.server_version_info or (0,)) >= (14,)
            for name in ("idle_in_transaction_session_timeout", *("idle_session_timeout",) * has_idle_timeout):
                session.execute(select(func.set_config(name, f"{LEASE_SECONDS}s", False)))
            if not (has_lock := locks.try_leader_lock(session)):
                locks.announce_standing_by(session)
            return has_lock

    def _reconnect(self) -> Connection:
        server = self._choose_as_leader(survey(self._url)) if self.is_shared else None
        try:
            session = self._connect(server)
            with engine_of(server.url).connect() if server else self.read() as reader:
                if reader.scalar(select(leader.c.name)) != self._name:
                    self._depose(_TAKEN_OVER)
        except InputError:  # a newer daemon has led meanwhile
            session = None
            self._depose(_TAKEN_OVER)
        except BaseException:
            self._disconnect()
            raise
        finally:
            self._wait_in(None)  # or this daemon would take itself for a rival
        self._refuse_if_deposed()
        if session is None:
            raise StoreUnavailable(f"{self.place}: the server still holds this daemon's last session")
        return session

    def _choose_as_leader(self, servers: list[Server]) -> Server:
        """A server that is away may come back as it was. One that has turned read-only has given its role away."""
        try:
            return choose(servers, self.place)
        except NoServer as error:
            own = self._server and self._server.name
            if error.is_conflict or any(server.started and server.name == own for server in servers):
                self._depose(str(error).removeprefix(f"{self.place}: "))
            raise

    def _watch(self, own: Server) -> None:
        """The session would notice nothing if another server were promoted while its own runs on."""
        with suppress(StoreUnavailable, SQLAlchemyError):
            others = [server for server in survey(self._url, but=own.url) if server.started != own.started]
            if self._server is own and self._session is not None:
                chosen = self._choose_as_leader([own, *others])
                if chosen is not own:
                    self._depose(f"{chosen.name} has been promoted in place of {own.name}")

    def _depose(self, reason: str) -> None:
        if not self._why_deposed:
            self._why_deposed = reason
            log.warning("No longer leading on %s: %s", self.place, reason)

    def _refuse_if_deposed(self) -> None:
        if self.is_deposed:
            self._disconnect()
            raise StoreUnavailable(f"{self.place}: {self._why_deposed}")

    def _wait_in(self, session: Connection | None) -> None:
        last, self._waiting_session = self._waiting_session, session
        _close(last)

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        _close(session)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if not self._mutex.acquire(timeout=2 * PATIENCE_SECONDS):
            raise StoreUnavailable(f"{self.place}: an earlier write has not ended")
        with translating_errors(self.place, self.is_shared):
            try:
                yield
                self._has_failed = False
            except BaseException as error:
                self._has_failed = True
                is_read_only = getattr(cause_of(error), "sqlstate", None) == _READ_ONLY_SQLSTATE
                # SQLAlchemy would replace a lost session by a new one, without the lock.
                if is_read_only or (self._session is not None and self._session.invalidated):
                    self._disconnect()
                raise
            finally:
                self._mutex.release()


def _close(session: Connection | None) -> None:
    if session is not None:
        with suppress(SQLAlchemyError):
            session.close()
