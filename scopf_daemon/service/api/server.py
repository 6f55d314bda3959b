"""The listening socket, and the thread that serves it."""

import logging
import os
import socket
import ssl
from threading import Thread

import uvicorn
from starlette.types import ASGIApp

from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.api.acceptor import Acceptor
from scopf_daemon.service.api.access import Access, is_loopback, read_access
from scopf_daemon.service.api.connections import track_work
from scopf_daemon.service.api.guard import Guard

log = logging.getLogger(__name__)

GRACE_SECONDS = 2  # for requests under way at shutdown
_BACKLOG = 2048  # connections that wait in the kernel, where they take no file descriptor


class CannotListen(InputError):
    pass


class HttpServer:
    """Binds at once, so that a port in use is known before anything else starts."""

    def __init__(self, study: Study, listen: str) -> None:
        name, _, port = listen.rpartition(":")
        self._name = name.strip("[]")
        try:
            family, *_, address = socket.getaddrinfo(self._name, int(port), type=socket.SOCK_STREAM)[0]
            self._host = str(address[0])
            self.access = self.read_access(study)
            self._socket = socket.create_server(address, family=family, backlog=_BACKLOG)
        except OSError as error:
            cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
            raise CannotListen(f"{study.path}: service.listen: cannot listen on {listen}: {cause}") from None
        host = f"[{self._host}]" if family == socket.AF_INET6 else self._host
        self.url = f"{'https' if self.access.tls else 'http'}://{host}:{self._socket.getsockname()[1]}"
        if not self.access.tls and not is_loopback(self._host):
            log.warning("The token crosses the network in the clear; set service.tls_certificate, or use a TLS proxy")
        self._serving: tuple[uvicorn.Server, Thread] | None = None

    def read_access(self, study: Study) -> Access:
        """Assigned to `access`, it holds from the next request on."""
        return read_access(study, self._host)

    def start(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            track_work(Guard(app, lambda: self.access, self._name)),
            loop="asyncio",  # Connections are watched through their sockets, which uvloop would take over.
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            timeout_graceful_shutdown=GRACE_SECONDS,
        )
        config.load()
        if tls := self.access.tls:
            tls.sni_callback = self._use_current_certificate
            config.ssl = tls
        server = Acceptor(config, self._socket)
        thread = Thread(target=server.run, args=([],), name="http", daemon=True)
        thread.start()
        self._serving = server, thread

    @property
    def is_alive(self) -> bool:
        return self._serving is not None and self._serving[1].is_alive()

    def close(self) -> None:
        if self._serving:
            server, thread = self._serving
            server.should_exit = True
            thread.join(GRACE_SECONDS + 1)
        self._socket.close()

    def _use_current_certificate(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = self.access.tls or connection.context
