"""Where a store is, and how each database is set up for it."""

import os
import re
import sqlite3
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Engine, NullPool, create_engine, event
from sqlalchemy.exc import ArgumentError

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store.errors import StoreUnavailable, one_line
from scopf_daemon.store.hosts import describe_hosts, read_url

URL_VARIABLE = "SCOPF_STORE_URL"
FILE_NAME = "scopf.db"
PATIENCE_SECONDS = 5
# A connection to a host that has vanished must fail, not hang.
_POSTGRESQL_DEFAULTS = {
    "connect_timeout": PATIENCE_SECONDS,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
    "application_name": "scopf-daemon",
}
# What follows it would be taken for the host, and so be shown.
_BARE_AT_SIGN = re.compile(r"postgres[\w+]*://[^:/]*:[^@]*(@[^?]*|[?&]password=[^&]*)@")


def study_store(url: str | None, state: Path, study: Path) -> URL:
    if os.environ.get(URL_VARIABLE):
        return parse_url(os.environ[URL_VARIABLE], URL_VARIABLE, Path())
    return sqlite_url(state / FILE_NAME) if url is None else parse_url(url, f"{study}: store.url", study.parent)


def sqlite_url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path.resolve()))


def parse_url(text: str, origin: str, folder: Path) -> URL:
    """No message repeats the text, which may hold a password."""
    expected = InputError(f'{origin}: expected "postgresql://USER@HOST[:PORT][,HOST...]/DATABASE" or "sqlite:///FILE"')
    if _BARE_AT_SIGN.match(text):
        raise InputError(f"{origin}: write an @ in the password as %40")
    try:
        url = read_url(text)
    except (ArgumentError, ValueError):
        raise expected from None
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return sqlite_url(folder / str(url.database))
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise expected
    if find_spec("psycopg") is None:
        raise InputError(f'{origin}: PostgreSQL needs its driver; install the extra, as in: pip install ".[postgres]"')
    return url.set(drivername="postgresql+psycopg")


def sqlite_file(url: URL) -> Path | None:
    return Path(str(url.database)) if url.get_backend_name() == "sqlite" else None


def describe_url(url: URL) -> str:
    if file := sqlite_file(url):
        return str(file)
    return f"postgresql://{f'{url.username}@' if url.username else ''}{describe_hosts(url)}/{url.database or ''}"


def server_urls(url: URL) -> list[URL]:
    """One for each address of each host. It connects whatever the server's role, so that the role can be asked."""
    import psycopg
    from psycopg.conninfo import conninfo_attempts

    try:
        attempts = conninfo_attempts(_parameters(url) | {"target_session_attrs": "any"})
    except psycopg.Error as error:
        raise StoreUnavailable(f"{describe_url(url)}: {one_line(error)}") from None
    keys, urls = ("host", "hostaddr", "port", "target_session_attrs"), []
    for attempt in attempts:
        if attempt.get("host") or attempt.get("hostaddr"):
            urls.append(url.update_query_dict({key: str(attempt[key]) for key in keys if key in attempt}))
        else:  # a service file may list hosts that only libpq sees
            urls.append(url.update_query_dict({"target_session_attrs": "read-write"}))
    return urls


def make_engine(url: URL, writes: bool) -> Engine:
    """With no pool, closing a connection ends its session, and frees its locks."""
    if (file := sqlite_file(url)) is None:
        engine = create_engine(f"{url.drivername}://", poolclass=NullPool, hide_parameters=True)
        event.listen(engine, "do_connect", lambda _dialect, _record, _arguments, options: _connect(url, options))
        return engine

    def connect() -> Any:
        address = f"{file.as_uri()}?mode={'rwc' if writes else 'ro'}"
        connection = sqlite3.connect(address, PATIENCE_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON") * writes:
            connection.execute(f"PRAGMA {pragma}")
        return connection

    engine = create_engine(url, poolclass=NullPool, creator=connect, hide_parameters=True)
    # Left to itself, the driver would run changes to the schema outside any transaction.
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN" + " IMMEDIATE" * writes))
    return engine


def _parameters(url: URL) -> dict[str, Any]:
    query = {key: values[-1] for key, values in url.normalized_query.items()}
    return _POSTGRESQL_DEFAULTS | url.translate_connect_args(username="user", database="dbname") | query


def _connect(url: URL, driver_options: dict[str, Any]) -> Any:
    """To the first server that fits. Each is tried apart, since one may offer TLS and the next may not."""
    import psycopg
    from psycopg.conninfo import conninfo_attempts

    from scopf_daemon.store import tls

    faults = []
    for attempt in conninfo_attempts(_parameters(url)):
        try:
            return tls.connect(attempt, **driver_options)
        except psycopg.OperationalError as error:
            faults.append(str(error))
    raise psycopg.OperationalError("; ".join(faults))
