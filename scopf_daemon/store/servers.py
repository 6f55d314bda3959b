"""Which of a URL's PostgreSQL servers to write to.

libpq would take the first that can write. But a primary that restarts after a failover can write too, and has a lock
of its own. So every server is asked, and the one that was promoted last is chosen.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from threading import Thread

from sqlalchemy import URL, Connection, Engine, func, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from scopf_daemon.store.engines import PATIENCE_SECONDS, describe_url, make_engine, server_urls
from scopf_daemon.store.errors import StoreUnavailable, one_line
from scopf_daemon.store.hosts import describe_hosts, lists_several
from scopf_daemon.store.locks import has_leader, why_read_only


@dataclass(frozen=True)
class Server:
    url: URL  # of this server alone
    fault: str = ""  # why it cannot be written to
    started: datetime | None = None  # tells one server under two names from two servers; None if it does not answer
    timeline: int = 0  # PostgreSQL counts it up at each promotion
    has_leader: bool = False

    @property
    def name(self) -> str:
        return describe_hosts(self.url) or "the server"


class NoServer(StoreUnavailable):
    """None may be written to."""

    def __init__(self, message: str, is_conflict: bool) -> None:
        super().__init__(message)
        self.is_conflict = is_conflict  # several could be, so another daemon may be leading


@lru_cache(maxsize=64)
def engine_of(server: URL) -> Engine:
    return make_engine(server, writes=True)


def survey(url: URL, but: URL | None = None) -> list[Server]:
    """All are asked at once, so that hosts which have vanished cost one timeout between them."""
    servers = [Server(one, "does not answer") for one in server_urls(url) if one != but]

    def ask(at: int) -> None:
        servers[at] = _ask(servers[at].url)

    threads = [Thread(target=ask, args=(at,), name="survey", daemon=True) for at in range(len(servers))]
    deadline = time.monotonic() + max(PATIENCE_SECONDS, _connect_timeout(url)) + 2
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
    return list(servers)


def choose(servers: list[Server], place: str) -> Server:
    writable = [server for server in servers if not server.fault]
    if not writable:
        faults = dict.fromkeys(f"{server.name} {server.fault}" for server in servers)
        raise NoServer(f"{place}: no server can be written to: {'; '.join(faults)}", is_conflict=False)
    newest = max(writable, key=lambda server: server.timeline)
    for other in (server for server in writable if server.started != newest.started):
        both = f"{place}: both {newest.name} and {other.name} can be written to"
        if other.timeline == newest.timeline:
            raise NoServer(f"{both}, and neither was promoted after the other. Stop one", is_conflict=True)
        if other.has_leader:
            raise NoServer(f"{both}, and a daemon leads on {other.name}, the former primary", is_conflict=True)
    return newest


def reading_url(url: URL) -> URL:
    """For a command that only reads. It may name a standby server, but gets none by chance, since one may lag."""
    if not lists_several(url) or "target_session_attrs" in url.query:
        return url
    servers = [replace(server, has_leader=False) for server in survey(url)]  # a leader is no hindrance to reading
    return choose(servers, describe_url(url)).url


def _ask(url: URL) -> Server:
    try:
        with engine_of(url).connect() as session:
            started, fault = session.scalar(select(func.pg_postmaster_start_time())), why_read_only(session)
            if fault:
                return Server(url, fault, started)
            is_led = has_leader(session)
            return Server(url, "", started, _timeline(session), is_led)
    except SQLAlchemyError as error:
        return Server(url, f"cannot be reached: {one_line(error)}")


def _timeline(session: Connection) -> int:
    try:
        return int(session.execute(select(func.pg_walfile_name(func.pg_current_wal_lsn()))).scalar_one()[:8], 16)
    except DBAPIError as error:
        if error.connection_invalidated:
            raise
        return 0  # some hosted services keep it to themselves


def _connect_timeout(url: URL) -> float:
    with suppress(ValueError):
        return int(str(url.query.get("connect_timeout", 0)))
    return 0
