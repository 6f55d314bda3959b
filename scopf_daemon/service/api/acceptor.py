"""Uvicorn, with connections accepted one at a time.

Uvicorn's own listener accepts until the process has no file descriptor left, does not see a connection before its TLS
handshake ends, and at `limit_concurrency` refuses the newcomer, which may be the probe or the feed.
"""

import asyncio
import errno
import logging
import socket
from asyncio.sslproto import SSLProtocol
from contextlib import suppress

import uvicorn

from scopf_daemon.service.api.connections import STATE_KEY, TRANSFER_SECONDS, Connection, Connections

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.5
_RETRY_SECONDS = 0.05
_TLS_BUFFER_BYTES = 32 * 1024  # Asyncio would fill 256 KiB for each connection, even for a silent one.


class Acceptor(uvicorn.Server):
    """Run it with an empty list of sockets, so that uvicorn listens on none itself."""

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        self._listener, self._connections = listener, Connections()
        self._handshakes = set[asyncio.Task[None]]()  # The event loop holds its tasks only weakly.
        listener.setblocking(False)
        SSLProtocol.max_size = _TLS_BUFFER_BYTES

    async def main_loop(self) -> None:
        # A fault in either task ends the server, which the daemon notices.
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._accept()), group.create_task(self._sweep())]
            await super().main_loop()
            for task in (*tasks, *self._handshakes):
                task.cancel()
        self._listener.close()
        self._connections.cut_strangers()

    async def _accept(self) -> None:
        while True:
            try:
                accepted, address = await asyncio.get_running_loop().sock_accept(self._listener)
            except ConnectionError:  # The client left while it was in the queue.
                continue
            except OSError as error:
                log.error("Cannot accept a connection: %s", error.strerror)
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._connections.shed()
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            while not self._connections.make_room():
                await asyncio.sleep(_RETRY_SECONDS)
            self._connections.add(connection := Connection(accepted, address[0]))
            self._handshakes.add(task := asyncio.create_task(self._hand_over(accepted, connection)))
            task.add_done_callback(self._handshakes.discard)
            await asyncio.sleep(0)  # With a full queue, accepting would never yield to the requests.

    async def _hand_over(self, accepted: socket.socket, connection: Connection) -> None:
        def protocol() -> asyncio.Protocol:
            return self.config.http_protocol_class(  # type: ignore[call-arg]
                config=self.config, server_state=self.server_state, app_state={STATE_KEY: connection}
            )

        with suppress(OSError):  # An answer's body must not wait for the acknowledgement of its headers.
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # By default, TLS would give up on a long answer sooner than plain HTTP does.
        tls, patience = self.config.ssl, TRANSFER_SECONDS if self.config.ssl else None
        loop = asyncio.get_running_loop()
        try:
            await loop.connect_accepted_socket(protocol, accepted, ssl=tls, ssl_shutdown_timeout=patience)
        except OSError as error:  # The handshake failed, and the event loop closes the socket.
            error.__traceback__ = None  # It forms a cycle that would hold the TLS buffers until a full collection.

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self._connections.cut_overdue()
