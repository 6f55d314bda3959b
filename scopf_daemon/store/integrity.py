"""Checks an SQLite store for damage, without changing it."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store.engines import make_engine, sqlite_url
from scopf_daemon.store.errors import StoreUnavailable, one_line, sqlite_code, translating_errors
from scopf_daemon.store.wal import Log, examine_log, log_of

log = logging.getLogger(__name__)

LARGE_BYTES = 256 * 2**20  # the check of such a store would hold up a restart by more than a few seconds


class Damaged(InputError):
    def __init__(self, file: Path, cause: str, remedy: str = "") -> None:
        remedy = remedy or "Put a backup in its place with `scopf-daemon restore FILE`, or move it away to start afresh"
        super().__init__(f"{file}: is damaged, and is left as it is: {cause}. {remedy}")
        self.cause = cause


@contextmanager
def noticing_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (DBAPIError, sqlite3.Error) as error:
        if sqlite_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise Damaged(file, one_line(error)) from None
        raise


def check_log(file: Path) -> Log:
    try:
        with noticing_damage(file):
            found = examine_log(file)
    except OSError as error:
        raise InputError(f"{error.filename or file}: cannot be read: {error.strerror}") from None
    if found is Log.FOREIGN:
        wal = log_of(file).name
        raise Damaged(
            file,
            f"{wal} beside it is the log of another file, as when a backup is copied over a store that has crashed",
            f"Put the backup in place with `scopf-daemon restore FILE`, or move {wal} and {file.name}-shm away",
        )
    return found


def check_pages(connection: Connection, file: Path) -> None:
    """Reads the whole file. Unlike `quick_check`, this also compares each index with its table."""
    with noticing_damage(file):
        finding = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar_one()
    if finding != "ok":
        raise Damaged(file, " ".join(finding.removeprefix("*** in database main ***").split())[:200])


class StartCheck:
    """The check before a daemon leads. A large store that is as a daemon left it is checked beside the first cycles.

    A note beside the store says that no damage is known, and what the file was like when it was closed.
    """

    def __init__(self, file: Path) -> None:
        self._file, self._note = file, Path(f"{file}.checked")
        self._is_done = self._is_put_off = False
        self._damage: Damaged | None = None

    def before_leading(self) -> None:
        self.raise_if_damaged()
        if not self._is_done and self._file.exists():
            wal, size = check_log(self._file), self._file.stat().st_size
            self._is_put_off = size > LARGE_BYTES and self._is_as_left(wal)
            if not self._is_put_off:
                if size > LARGE_BYTES:
                    log.info("Checking all %.1f GB of %s before leading", size / 1e9, self._file)
                self._check()
        self._is_done = True

    def after_leading(self) -> None:
        self.note_as_left()
        if self._is_put_off:
            self._is_put_off = False
            Thread(target=self._check_aside, name="integrity", daemon=True).start()

    def note_as_left(self) -> None:
        with suppress(OSError):  # without the note, the next start only takes longer
            if self._is_done:
                self._note.write_text(self._fingerprint())

    def raise_if_damaged(self) -> None:
        if self._damage:
            raise self._damage

    def _is_as_left(self, wal: Log) -> bool:
        try:
            noted = self._note.read_bytes()
        except OSError:
            return False
        return wal is Log.OWN or (wal is Log.ABSENT and noted == self._fingerprint().encode())

    def _fingerprint(self) -> str:
        status = self._file.stat()
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns}\n"

    def _check(self) -> None:
        with noticing_damage(self._file), make_engine(sqlite_url(self._file), writes=False).connect() as connection:
            check_pages(connection, self._file)

    def _check_aside(self) -> None:
        found = None
        try:
            with translating_errors(str(self._file)):
                self._check()
        except Damaged as damage:
            found = damage
        except StoreUnavailable as error:
            log.error("The store could not be checked, and will be at the next start: %s", error)
        else:
            log.info("%s is sound", self._file)
            return
        self._is_done = False
        with suppress(OSError):
            self._note.unlink()
        self._damage = found  # last, so that the note is gone before the daemon ends
