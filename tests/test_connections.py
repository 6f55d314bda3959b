"""Connections that do nothing are timed out and capped, and never keep out a client that has work to do."""

import logging
import os
import resource
import signal
from contextlib import contextmanager
from http.client import HTTPResponse
from threading import Event

import anyio
import httpx
import psutil
import pytest
from idle_clients import HALF_A_HANDSHAKE, HEALTH, SENDS, Clients, certify, drip
from service_support import LONG_AGO, PATIENCE_SECONDS, Process, batch, eventually, generation_is, write_study
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from scopf_daemon.formats.study import read_study
from scopf_daemon.service import logs
from scopf_daemon.service.api import connections
from scopf_daemon.service.api.server import HttpServer

TOKEN = "a-token-of-some-length"
LARGE = 8_000_000  # bytes, which is more than the kernel buffers
ROOM = 8


def with_token(method, path, length=0):
    headers = f"Host: a\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {length}"
    return f"{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode()


def answer_to(client):
    response = HTTPResponse(client)
    response.begin()
    return response.status, len(response.read())


class Site(Clients):
    """The daemon's server in this process, before an app that echoes, or answers at length, or when it is released."""

    def __init__(self, folder, tls):
        trust, settings = (
            certify(folder) if tls else None,
            'token_file = "token"\n' + 'tls_certificate = "tls.pem"' * tls,
        )
        (folder / "token").write_text(TOKEN)
        self.server = HttpServer(read_study(write_study(folder, settings=settings)), "127.0.0.1:0")
        super().__init__(int(self.server.url.rpartition(":")[2]), trust)
        self.begun, self.release = [], Event()
        self.server.start(self._app)
        self.callback(self.server.close)

    async def _app(self, scope, receive, send):
        self.begun.append(path := scope["path"])
        if path == "/slow":
            await anyio.to_thread.run_sync(self.release.wait, PATIENCE_SECONDS)
        try:
            body = bytes(LARGE) if path in ("/console/map.js", "/large") else await Request(scope, receive).body()
        except ClientDisconnect:
            return
        await Response(body)(scope, receive, send)

    def holds(self, client):
        return client.getsockname()[1] in self.held_by(os.getpid())

    def probe(self):
        """Once this is answered, every earlier connection has been accepted."""
        assert answer_to(self.connect(HEALTH)) == (200, 0)

    def start(self, method, path, length=0):
        count, client = len(self.begun), self.connect(with_token(method, path, length))
        eventually(lambda: len(self.begun) > count)
        return client


@pytest.fixture(params=[False, True], ids=["plain", "tls"])
def site(request, tmp_path):
    with Site(tmp_path, request.param) as site:
        yield site
        site.release.set()
        assert site.server.is_alive


@pytest.fixture
def crowded(site, monkeypatch):
    """Nothing times out here, so a connection that ends was shed."""
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", ROOM)
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 10 * PATIENCE_SECONDS)
    return site


def test_every_kind_of_idle_connection_is_timed_out(site, monkeypatch):
    clients = [site.connect(sent) for sent in SENDS.values()]
    clients += [site.connect(sent, shakes_hands=False) for sent in (b"", HALF_A_HANDSHAKE[:1])]
    dripping = [site.connect(SENDS[kind]) for kind in ("half a header", "a refused request without its body")]
    site.probe()
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 0.5)

    def is_rid_of_them():
        for client in dripping:
            drip(client)
        return not any(map(site.holds, clients + dripping))

    assert eventually(is_rid_of_them)


def test_an_admitted_client_has_longer_but_not_for_ever(site, monkeypatch):
    slow, upload = site.start("GET", "/slow"), site.start("POST", "/echo", 3)
    download, unread = site.start("GET", "/large"), site.start("GET", "/large")
    silent = site.connect()
    site.probe()
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 0)
    eventually(lambda: not site.holds(silent))
    upload.sendall(b"abc")
    assert (answer_to(upload), answer_to(download)) == ((200, 3), (200, LARGE))
    monkeypatch.setattr(connections, "TRANSFER_SECONDS", 0)
    eventually(lambda: not site.holds(unread))
    monkeypatch.undo()
    site.release.set()
    assert answer_to(slow) == (200, 0)


@pytest.mark.parametrize("kind", SENDS)
def test_every_kind_gives_way_to_a_newcomer(crowded, kind):
    clients = [crowded.connect(SENDS[kind]) for _ in range(2 * ROOM)]
    crowded.probe()
    assert eventually(lambda: sum(map(crowded.holds, clients)) < ROOM)


def test_the_oldest_are_shed_and_work_under_way_is_not(crowded):
    slow, upload = crowded.start("GET", "/slow"), crowded.start("POST", "/echo", 3)
    download, elsewhere = crowded.start("GET", "/large"), crowded.connect(source="127.0.0.2")
    silent = [crowded.connect(shakes_hands=False) for _ in range(3 * ROOM)]
    crowded.probe()
    assert eventually(lambda: [one for one in silent if crowded.holds(one)] == silent[5 - ROOM :])
    crowded.release.set()
    upload.sendall(b"abc")
    elsewhere.sendall(HEALTH)
    answers = [answer_to(client) for client in (slow, upload, download, elsewhere)]
    assert answers == [(200, 0), (200, 3), (200, LARGE), (200, 0)]


def test_stalled_uploads_give_way_and_newcomers_do_not_shed_each_other(crowded):
    for _ in range(ROOM):
        crowded.start("POST", "/echo", 3)
    newcomers = [crowded.connect() for _ in range(2)]
    crowded.probe()
    for client in newcomers:
        client.sendall(HEALTH)
    assert [answer_to(client) for client in newcomers] == [(200, 0)] * 2


def test_a_newcomer_waits_while_the_server_works_for_all(crowded, caplog):
    busy = [crowded.start("GET", "/slow") for _ in range(ROOM)]
    crowded.connect(shakes_hands=False)
    eventually(lambda: "new ones must wait" in caplog.text)
    crowded.release.set()
    assert [answer_to(client) for client in busy] == [(200, 0)] * ROOM
    crowded.probe()


def test_a_large_upload_arrives_whole(site):
    upload = site.start("POST", "/echo", LARGE)
    upload.sendall(bytes(LARGE))
    assert answer_to(upload) == (200, LARGE)


def test_a_repeated_line_is_left_out_and_counted(caplog, monkeypatch):
    log = logging.getLogger("throttled")
    monkeypatch.setattr(log, "filters", [logs.Throttle()])
    for number in range(5):
        if number == 4:
            log.warning("Another")
            monkeypatch.setattr(logs, "THROTTLE_SECONDS", 0)
        log.warning("Line %d", number)
    assert caplog.messages == ["Line 0", "Another", "Line 4 (and 3 more since the last)"]


@contextmanager
def daemon_with_1024_files(folder, tls=False):
    trust = certify(folder) if tls else None
    study = write_study(folder, interval="1s", settings='tls_certificate = "tls.pem"' * tls)
    client = {"headers": {"authorization": f"Bearer {TOKEN}"}, "limits": httpx.Limits(max_keepalive_connections=0)}
    with Process(folder, "run", study, environment={"SCOPF_TOKEN": TOKEN}, verify=trust or True, **client) as daemon:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (1024, 1024))
        daemon.set_load(100)
        with Clients(daemon.http.base_url.port, trust) as clients:
            yield daemon, clients


@pytest.mark.integration
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_the_daemon_works_on_under_more_idle_connections_than_it_may_open_files(tmp_path, tls):
    silent = [(b"", False)]
    mixed = [(sent, True) for sent in SENDS.values()] + [(HALF_A_HANDSHAKE, False), (b"not HTTP\r\n\r\n", False)]
    with daemon_with_1024_files(tmp_path, tls) as (daemon, clients):
        for load, kinds in ((80, mixed), (90, silent)):
            for number in range(1050):
                clients.connect(*kinds[number % len(kinds)])
            assert [daemon.http.get(route).status_code for route in ("/healthz", "/metrics")] == [200, 200]
            assert psutil.Process(daemon.process.pid).num_fds() < 600
            assert daemon.set_load(load)["stored"]
        daemon.worker.kill()
        (tmp_path / "rows.csv").write_bytes(batch(f"{LONG_AGO},load,110"))
        (tmp_path / "rows.csv").rename(tmp_path / "inbox" / "rows.csv")
        assert daemon.run_where(generation_is(110))["stored"]
        daemon.wait_for(lambda: not clients.held_by(daemon.process.pid))
        assert daemon.metrics()("scopf_refused_inputs_total") == [0]
        assert daemon.stop(signal.SIGTERM) == 0
    assert "Too many open files" not in daemon.output
    assert "idle ones are closed to make room; 127.0.0.1 holds" in daemon.output
    assert len([line for line in daemon.log if line["level"] != "info"]) < 30


@pytest.mark.integration
def test_a_daemon_with_no_file_left_says_so_briefly_and_recovers(tmp_path):
    with daemon_with_1024_files(tmp_path) as (daemon, clients):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (3, 1024))
        waiting = [clients.connect(HEALTH) for _ in range(50)]
        daemon.wait_for(lambda: "Cannot accept a connection: Too many open files" in daemon.output)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (1024, 1024))
        assert {answer_to(client)[0] for client in waiting} == {200}
        assert daemon.output.count("Cannot accept") == 1
