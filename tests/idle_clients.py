"""The ways in which a client can hold a connection to a test's own server and do nothing with it."""

import resource
import socket
import ssl
from contextlib import ExitStack, suppress

import psutil
import trustme
from service_support import PATIENCE_SECONDS

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
SENDS = {
    "nothing": b"",
    "half a header": b"GET /metrics HTTP/1.1\r\nHost: loc",
    "one request": HEALTH,
    "one request and half of the next": HEALTH + b"GET /hea",
    "a refused request without its body": b"POST /api/v1/forecasts HTTP/1.1\r\nHost: a\r\nContent-Length: 999\r\n\r\nx",
    "requests whose answers it never reads": b"GET /console/map.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 12,
}
HALF_A_HANDSHAKE = b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03"


def certify(folder):
    """Writes tls.pem, and returns a context that trusts it."""
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "tls.pem")
    return ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())


class Clients(ExitStack):
    def __init__(self, port, trust=None):
        super().__init__()
        self._port, self._trust = port, trust
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4096, hard)), hard))

    def connect(self, sent=b"", shakes_hands=True, source="127.0.0.1"):
        client = self.enter_context(socket.socket())
        client.settimeout(PATIENCE_SECONDS)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)  # so that unread answers pile up at the server
        client.bind((source, 0))
        client.connect(("127.0.0.1", self._port))
        if self._trust and shakes_hands:
            client = self.enter_context(self._trust.wrap_socket(client, server_hostname="127.0.0.1"))
        client.sendall(sent)
        return client

    def held_by(self, pid):
        """The clients' ports for which that process has a file descriptor."""
        return {
            one.raddr.port
            for one in psutil.Process(pid).net_connections()
            if one.raddr and one.laddr.port == self._port
        }


def drip(client):
    with suppress(OSError):
        client.send(b"x")
