"""Tells whether an SQLite store and the write-ahead log (WAL) beside it belong together.

SQLite applies whatever log it finds. Over a backup, that gives a mix of two stores, which may pass every check of its
structure. So each transaction counts itself in the store's header, as `user_version`. A log is begun anew only when
the file holds all that came before, so the file's count lies between that before the log's first transaction and that
of its last. The layout of both files is at https://www.sqlite.org/fileformat2.html.
"""

import sqlite3
import struct
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from sqlalchemy import Connection

from scopf_daemon.store.engines import PATIENCE_SECONDS

_COUNTS = 2**31
_STORE_HEADER = struct.Struct(">18xB21xI16xI")
_LOG_HEADER = struct.Struct(">8xI4x8s8x")  # the size of a page, and the salt that marks this use of the file
_FRAME_HEADER = struct.Struct(">I4x8s8x")  # the page's number, and the salt
_WAL_MODE = 2


class Log(Enum):
    ABSENT = auto()
    OWN = auto()
    FOREIGN = auto()
    UNKNOWN = auto()  # an earlier release did not count its transactions


@dataclass(frozen=True)
class _Header:
    mode: int
    schema_changes: int
    count: int


def log_of(store: Path) -> Path:
    return Path(f"{store}-wal")


def count_transaction(session: Connection) -> None:
    count = session.exec_driver_sql("PRAGMA user_version").scalar_one()
    session.exec_driver_sql(f"PRAGMA user_version = {(count + 1) % _COUNTS}")


def begin_new_log(session: Connection) -> None:
    """So that no copy made before now fits the log. On a full disk the old log goes on, which is no reason to stop."""
    # SQLAlchemy would open a transaction, within which this is barred.
    with closing(session.connection.cursor()) as cursor, suppress(sqlite3.OperationalError):
        cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def examine_log(store: Path) -> Log:
    """Changes neither file. This process must not have the store open, since closing any handle drops SQLite's locks.

    A daemon may be writing: the three counts only rise, and are read from the lowest to the highest.
    """
    try:
        if not log_of(store).stat().st_size:
            return Log.ABSENT
        first = _first_header_in(log_of(store))
    except FileNotFoundError:
        return Log.ABSENT
    with store.open("rb") as file:
        own = _parse_header(file.read(_STORE_HEADER.size))
    if own is None or own.mode != _WAL_MODE:
        return Log.FOREIGN
    if first is None:
        return Log.UNKNOWN
    with closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", PATIENCE_SECONDS, uri=True)) as connection:
        (last,) = connection.execute("PRAGMA user_version").fetchone()  # SQLite knows which frames were committed
    applied, logged = ((count - first.count + 1) % _COUNTS for count in (own.count, last))
    # `sqlite3 .backup` starts the count of schema changes again, which shows a copy made during this very log.
    if applied > logged or (1 < applied < _COUNTS // 2 and own.schema_changes < first.schema_changes):
        return Log.FOREIGN
    return Log.OWN if last else Log.UNKNOWN


def _first_header_in(log: Path) -> _Header | None:
    with log.open("rb") as file:
        if len(start := file.read(_LOG_HEADER.size)) < _LOG_HEADER.size:
            return None
        page_size, salt = _LOG_HEADER.unpack(start)
        while len(frame := file.read(_FRAME_HEADER.size + min(page_size, 2**16))) > _FRAME_HEADER.size:
            page, frame_salt = _FRAME_HEADER.unpack_from(frame)
            if frame_salt != salt:
                break
            if page == 1:
                return _parse_header(frame[_FRAME_HEADER.size :])
    return None


def _parse_header(page: bytes) -> _Header | None:
    return _Header(*_STORE_HEADER.unpack_from(page)) if len(page) >= _STORE_HEADER.size else None
