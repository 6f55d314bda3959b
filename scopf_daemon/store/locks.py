"""The locks that give one process the right to write: a file beside an SQLite store, or PostgreSQL's advisory lock."""

from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import Connection, func, select, text

from scopf_daemon.grid.errors import InputError

_LEADER = 0x53434F50  # "SCOP"
_STANDING_BY = _LEADER + 1
_SCHEMA = func.hashtext(func.current_schema())
_HELD = text(
    "SELECT count(*) > 0 FROM pg_locks JOIN pg_database ON pg_database.oid = database "
    "WHERE locktype = 'advisory' AND granted AND datname = current_database() "
    "AND classid::bigint = :kind AND objid = hashtext(current_schema())::oid"
)


def file_lock(store: Path) -> FileLock:
    return FileLock(f"{store}.lock", thread_local=False)


def try_file_lock(lock: FileLock, store: Path) -> bool:
    try:
        store.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=1)  # a daemon that was killed a moment ago may still hold it
    except Timeout:
        return False
    except OSError as error:
        raise InputError(f"{store}: cannot use {error.filename}: {error.strerror}") from None
    return True


def why_read_only(session: Connection) -> str:
    """Empty if the session can write. A server that cannot grants advisory locks all the same, and they bar nobody."""
    state = select(func.pg_is_in_recovery(), func.current_setting("transaction_read_only"))
    is_standby, read_only = session.execute(state).one()
    return "is a standby server, which is read-only" if is_standby else "is read-only" * (read_only == "on")


def try_leader_lock(session: Connection) -> bool:
    """It is held until the session ends."""
    return bool(session.scalar(select(func.pg_try_advisory_lock(_LEADER, _SCHEMA))))


def has_leader(session: Connection) -> bool:
    return bool(session.scalar(_HELD, {"kind": _LEADER}))


def announce_standing_by(session: Connection) -> None:
    session.execute(select(func.pg_try_advisory_lock_shared(_STANDING_BY, _SCHEMA)))


def has_daemon_standing_by(session: Connection) -> bool:
    return bool(session.scalar(_HELD, {"kind": _STANDING_BY}))
