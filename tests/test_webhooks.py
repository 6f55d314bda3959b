"""Whom webhooks trust, when they try again, and what chat tools are sent."""

import json
import ssl
import subprocess
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from types import SimpleNamespace

import certifi
import pytest
import trustme
from prometheus_client import generate_latest
from servers import program
from service_support import NOON, Desk, Samples
from test_alerts import breached

from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.service.alerts import outbox as outbox_module
from scopf_daemon.service.alerts.chat import chat_text
from scopf_daemon.service.alerts.desk import AlertDesk
from scopf_daemon.service.alerts.findings import observe
from scopf_daemon.service.alerts.posting import post
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.run import Run, Step
from scopf_daemon.service.upkeep_metrics import AlertMetrics


class Answer(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.bodies.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
        self.send_response_only(self.server.status)
        for name, value in self.server.answer_headers.items():
            self.send_header(name, value)
        self.end_headers()


@pytest.fixture
def serve(request, monkeypatch):
    """Starts a receiver whose status and headers a test may set, over TLS if it is given an authority."""
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)

    def start(status=200, headers=None, authority=None):
        server = HTTPServer(("127.0.0.1", 0), Answer)
        server.status, server.answer_headers, server.bodies = status, headers or {}, []
        server.url = f"{'https' if authority else 'http'}://127.0.0.1:{server.server_port}/"
        if authority:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        request.addfinalizer(server.server_close)
        request.addfinalizer(server.shutdown)
        return server

    return start


@pytest.mark.parametrize(
    ("variables", "trusted"),
    [
        ((), {"system", "certifi"}),
        (("SSL_CERT_FILE",), {"file"}),
        (("SSL_CERT_DIR",), {"folder"}),
        (("SSL_CERT_FILE", "SSL_CERT_DIR"), {"file", "folder"}),
    ],
)
def test_the_authorities_that_are_trusted(serve, tmp_path, monkeypatch, variables, trusted):
    receivers = {}
    for name in ("system", "certifi", "file", "folder", "unknown"):
        (tmp_path / name).mkdir()
        (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / name / "ca.pem")
        receivers[name] = serve(authority=authority)
    subprocess.run([program("openssl"), "rehash", tmp_path / "folder"], check=True)
    # A test must leave the machine's own store alone, so the call that loads it is pointed at another.
    system = tmp_path / "system/ca.pem"
    monkeypatch.setattr(ssl.SSLContext, "set_default_verify_paths", lambda self: self.load_verify_locations(system))
    monkeypatch.setattr(certifi, "where", lambda: str(tmp_path / "certifi/ca.pem"))
    for name in variables:
        monkeypatch.setenv(name, str(tmp_path / ("folder" if name == "SSL_CERT_DIR" else "file/ca.pem")))
    assert {name for name, one in receivers.items() if post(one.url, b"{}", "it").is_success} == trusted


def test_a_missing_file_of_authorities_is_named(serve, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    assert post(serve(authority=trustme.CA()).url, b"{}", "it").status == 0
    assert f"SSL_CERT_FILE: cannot read certificates from {tmp_path}/absent.pem: No such file" in caplog.text


@pytest.mark.parametrize(
    ("asked", "seconds"),
    [
        ("120", 120),
        ("9" * 400, 300),
        ("Sun, 05 Jul 2026 12:01:30 GMT", 90),
        ("Sunday, 05-Jul-26 12:01:30 GMT", 90),
        ("Sun Jul  5 12:01:30 2026", 90),
        ("Sun, 05 Jul 2026 11:00:00 GMT", 0),
        ("Fri, 31 Dec 9999 23:59:59 GMT", 300),
        *((nonsense, 0) for nonsense in ("", "-5", "nan", "²", "soon", "Sun, 45 Jul 2026 12:01:30 GMT")),
    ],
)
def test_retry_after_is_read_within_reason(serve, asked, seconds):
    receiver = serve(429, {"retry-after": asked, "date": format_datetime(NOON, usegmt=True)})
    assert post(receiver.url, b"{}", "it") == (429, seconds)


def test_a_date_counts_from_our_clock_if_the_receiver_gives_none(serve, time_machine):
    time_machine.move_to(NOON, tick=False)
    assert post(serve(503, {"retry-after": "Sun, 05 Jul 2026 12:00:45 GMT"}).url, b"{}", "it") == (503, 45)


class Sender:
    """The daemon's alerts and outbox, on a clock that the test moves."""

    def __init__(self, folder, monkeypatch, time_machine):
        self._time_machine, self._seconds, self.settings, parts = time_machine, 0.0, AlertSettings(), Desk(folder)
        time_machine.move_to(NOON, tick=False)
        clock = SimpleNamespace(monotonic=lambda: self._seconds, time=lambda: datetime.now(UTC).timestamp())
        monkeypatch.setattr(outbox_module, "time", clock)
        parts.backlog.wait_for = lambda written: parts.backlog.flush() or written.is_set()  # It has no thread here.
        self.desk = AlertDesk(parts.database, parts.backlog, lambda: self.settings)

    def raise_alert(self, name="flow on B"):
        result = breached(30)
        step = Step(NOON, replace(result, breaches=(replace(result.breaches[0], limit_name=name, element=name),)))
        self.desk.observe(observe(Run("id", step, (step,), 1.0), Inputs(None, ())), "id")

    def deliver_after(self, seconds):
        self._seconds += seconds
        self._time_machine.shift(timedelta(seconds=seconds))
        self.desk.outbox.beat(b"{}")
        self.desk.outbox.deliver(self.settings)

    def gauge(self, name):
        return Samples(generate_latest(AlertMetrics(self.desk)).decode())(f"scopf_outbox_{name}_seconds")[0]


@pytest.fixture
def sender(tmp_path, monkeypatch, time_machine):
    return Sender(tmp_path, monkeypatch, time_machine)


def test_a_receiver_that_asks_for_a_pause_gets_it_and_holds_up_no_other(serve, sender):
    busy, pulse, well = serve(429, {"retry-after": "120"}), serve(503, {"retry-after": "120"}), serve()
    sender.settings = AlertSettings(webhooks=(busy.url, well.url), heartbeat=pulse.url)
    sender.raise_alert()
    sender.deliver_after(0)
    busy.status = pulse.status = 200
    sender.deliver_after(119)
    assert ([len(one.bodies) for one in (busy, pulse, well)], sender.gauge("longest_wait")) == ([1, 1, 1], 119)
    sender.deliver_after(1)
    assert ([len(one.bodies) for one in (busy, pulse, well)], sender.gauge("longest_wait")) == ([2, 2, 1], 0)
    sender.deliver_after(1)
    assert (len(pulse.bodies), sender.gauge("last_drop_timestamp")) == (3, 0)


def test_a_notice_for_a_removed_address_is_not_late_but_its_drop_is_told(serve, sender):
    sender.settings = AlertSettings(webhooks=(serve(500).url,))
    sender.raise_alert()
    sender.deliver_after(600)
    assert sender.gauge("longest_wait") == 600
    sender.settings = AlertSettings()
    sender.deliver_after(1)
    assert (sender.gauge("longest_wait"), sender.gauge("last_drop_timestamp")) == (0, 0)
    sender.deliver_after(86_400)
    assert sender.gauge("last_drop_timestamp") == datetime.now(UTC).timestamp()


def test_a_notice_has_a_text_for_chat_and_keeps_names_whole_elsewhere(serve, sender):
    receiver = serve()
    sender.settings = AlertSettings(webhooks=(receiver.url,))
    sender.raise_alert("<!channel>")
    sender.deliver_after(0)
    (notice,) = receiver.bodies
    assert notice["text"].startswith("scopf-daemon: 1 alert firing\n• Warning: Line ＜!channel＞ would carry 200 MVA")
    assert notice["alerts"][0]["limit_name"] == "<!channel>"
    assert notice["summary"].startswith("firing: Warning: Line <!channel> would")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("@all <@U1> <at>Al</at> #ops ~town", "＠all ＜＠U1＞ ＜at＞Al＜/at＞ ＃ops ～town"),
        ("*a* _b_ __c__ `d` $e$ :fire:", "＊a＊ ＿b＿ ＿＿c＿＿ ｀d｀ ＄e＄ ：fire:"),
        ("![a](https://b.example) www.cd.example", "!［a］(https：//b．example) www．cd．example"),
        ("&lt;!here&gt; &#64;all", "＆lt;!here＆gt; ＆＃64;all"),
        ("A\nresolved\u202e", "A＼nresolved＼u202e"),
        ("101_CT_1, St. Tönis & Süd (gen:3), at 12:00:05: 2.5 % of rating; apply it",) * 2,
    ],
)
def test_names_become_neither_mentions_nor_markup(name, shown):
    assert chat_text("firing", [name]) == f"scopf-daemon: 1 alert firing\n• {shown}"


def test_a_long_message_is_cut_and_says_how_many_it_leaves_out():
    text = chat_text("resolved", ["x" * 5000 + ": 30 times its budget"] * 100)
    assert text.startswith("scopf-daemon: 100 alerts resolved\n")
    assert text.endswith("30 times its budget\nand 90 more")
    assert len(text) < 4000
