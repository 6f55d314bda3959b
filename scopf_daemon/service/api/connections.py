"""The open connections: how many there may be, how long each may keep the server waiting, and which gives way."""

import logging
import resource
import socket
import struct
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 512
REQUEST_SECONDS = 10.0  # for the TLS handshake and a request's headers; a byte now and then does not extend it
TRANSFER_SECONDS = 180.0  # for an admitted client to read its answer; above an upload's limit, which answers 408
STATE_KEY = "connection"  # in a request's ASGI state


class Connection:
    """Either the server works on a request of this connection, or it waits for the client."""

    def __init__(self, accepted: socket.socket, address: str) -> None:
        self.address, self._socket = address, accepted
        self.is_admitted = False  # The guard let its last request through to a route that is not public.
        self.waiting_since = time.monotonic()
        self._work = 0  # It is a count, because a pipelined request can start before the last one has ended.

    @property
    def is_closed(self) -> bool:
        return self._socket.fileno() < 0

    @property
    def is_waiting(self) -> bool:
        return self._work <= 0

    @property
    def is_overdue(self) -> bool:
        patience = TRANSFER_SECONDS if self.is_admitted else REQUEST_SECONDS
        return self.is_waiting and time.monotonic() - self.waiting_since > patience

    @contextmanager
    def working(self, is_working: bool) -> Iterator[None]:
        """With False, it suspends the work of an enclosing block."""
        change = 1 if is_working else -1
        self._work, self.waiting_since = self._work + change, time.monotonic()
        try:
            yield
        finally:
            self._work, self.waiting_since = self._work - change, time.monotonic()

    def cut(self) -> None:
        """The event loop then finds the socket dead and closes it, even in a handshake or with an answer unsent."""
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._socket.shutdown(socket.SHUT_RDWR)


class Connections:
    """Used from the event loop only."""

    def __init__(self) -> None:
        self._open = set[Connection]()

    def add(self, connection: Connection) -> None:
        self._open.add(connection)

    def cut_overdue(self) -> None:
        for connection in [one for one in self._open if one.is_closed or one.is_overdue]:
            self._cut(connection)

    def cut_strangers(self) -> None:
        """At shutdown, only admitted requests are worth waiting for."""
        for connection in [one for one in self._open if one.is_waiting and not one.is_admitted]:
            self._cut(connection)

    def make_room(self) -> bool:
        """Return whether one more fits. It does not while the server is at work for all of them."""
        if len(self._open) < (most := most_connections()):
            return True
        self._open = {one for one in self._open if not one.is_closed}
        while len(self._open) >= most:
            if not self.shed():
                log.warning("All %d connections have a request under way, so new ones must wait", most)
                return False
        return True

    def shed(self) -> bool:
        """Cut the connection that has waited longest, if any waits.

        A client that holds over a quarter of them loses its own first. Its admitted connections count apart, so that a
        flood through a proxy does not cut an upload through the same proxy.
        """
        waiting = [one for one in self._open if one.is_waiting]
        if not waiting:
            return False
        client, held = Counter((one.address, one.is_admitted) for one in waiting).most_common(1)[0]
        if held > len(self._open) / 4:
            waiting = [one for one in waiting if (one.address, one.is_admitted) == client]
        message = "%d connections are open, so idle ones are closed to make room; %s holds %d"
        log.warning(message, len(self._open), client[0], held)
        self._cut(min(waiting, key=lambda one: one.waiting_since))
        return True

    def _cut(self, connection: Connection) -> None:
        self._open.remove(connection)
        connection.cut()


def most_connections() -> int:
    """Half of the limit on open files is left to the store, the inbox, the workers and the webhooks."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return MOST_CONNECTIONS if limit == resource.RLIM_INFINITY else min(MOST_CONNECTIONS, limit // 2)


def connection_of(scope: Scope) -> Connection:
    connection: Connection = scope["state"][STATE_KEY]
    return connection


def track_work(app: ASGIApp) -> ASGIApp:
    """Wrap an app, so that each connection knows whether the server works for it or waits for its client."""

    async def tracked(scope: Scope, receive: Receive, send: Send) -> None:
        connection, has_body = connection_of(scope), False

        async def tracked_receive() -> Message:
            nonlocal has_body
            if has_body:  # The app only listens for a disconnect.
                return await receive()
            with connection.working(False):
                message = await receive()
            has_body = not message.get("more_body")
            return message

        async def tracked_send(message: Message) -> None:
            with connection.working(False):
                await send(message)

        connection.is_admitted = False
        with connection.working(True):
            await app(scope, tracked_receive, tracked_send)

    return tracked
