"""The read-only token can look and ask what-if, and can change nothing."""

import re
import signal

import pytest
from browser import SECURE, Tab, chromium
from idle_clients import Clients
from service_support import LONG_AGO, Process, batch, write_study

from scopf_daemon.formats.study import read_study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.api.access import TOKEN_VARIABLES, read_access
from scopf_daemon.service.api.guard import MOST_READER_POSTS

FULL, READ, OTHER = "the-token-that-allows-all", "the-token-that-only-reads", "yet-another-long-token"
WHAT_IF, OUTAGE = "/api/v1/runs/latest/what-if", {"out": ["branch:1"]}
ROW = batch(f"{LONG_AGO},load,100")


def bearing(token, **more):
    return {"authorization": f"Bearer {token}"} | more


@pytest.fixture
def access_with(tmp_path, monkeypatch):
    def read(settings="", **environment):
        for name in TOKEN_VARIABLES:
            monkeypatch.delenv(name, raising=False)
        for name, value in environment.items():
            monkeypatch.setenv(name, str(value))
        return read_access(read_study(write_study(tmp_path, settings=settings)), "127.0.0.1")

    return read


def test_the_read_token_is_found_in_the_same_order_as_the_full_one(access_with, tmp_path):
    (tmp_path / "named").write_text(f"{READ}-named\n")
    (tmp_path / "own").write_text(f"{READ}-own\n")
    both, key = {"SCOPF_TOKEN": FULL, "SCOPF_READ_TOKEN": READ}, 'read_token_file = "own"'
    assert access_with(SCOPF_TOKEN=FULL).read_token is None
    assert access_with(**both).read_token == READ
    assert access_with(key, **both).read_token == f"{READ}-own"
    assert access_with(key, **both, SCOPF_READ_TOKEN_FILE=tmp_path / "named").read_token == f"{READ}-named"
    assert READ not in repr(access_with(**both))


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"SCOPF_READ_TOKEN": READ}, "SCOPF_READ_TOKEN: .* without a full token; give one in service.token_file"),
        (
            {"SCOPF_TOKEN": FULL, "SCOPF_READ_TOKEN": f"{FULL} "},
            "SCOPF_READ_TOKEN: .* same as the full token in SCOPF_",
        ),
        ({"SCOPF_TOKEN": FULL, "SCOPF_READ_TOKEN": ""}, "SCOPF_READ_TOKEN: a token is 16 to"),
        ({"SCOPF_TOKEN": FULL, "SCOPF_READ_TOKEN_FILE": "absent-file"}, "absent-file"),
    ],
)
def test_a_read_token_that_would_mislead_is_refused(access_with, environment, message):
    with pytest.raises(InputError, match=message) as raised:
        access_with(**environment)
    assert FULL not in str(raised.value) and READ not in str(raised.value)


def start(folder, settings=""):
    (folder / "read-token").write_text(READ)
    study = write_study(folder, settings=f'read_token_file = "read-token"\n{settings}')
    return Process(folder, "run", study, environment={"SCOPF_TOKEN": FULL}, headers=bearing(READ))


def post_as_feed(daemon):
    return daemon.http.post("/api/v1/forecasts", content=ROW, headers=bearing(FULL, **{"content-type": "text/csv"}))


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with start(tmp_path_factory.mktemp("reader")) as daemon:
        daemon.run_where(lambda run: run["status"] == "secure")
        yield daemon


@pytest.mark.integration
def test_it_reads_and_asks_what_if(daemon):
    routes = ("/metrics", "/api/v1/status", "/api/v1/runs/latest/setpoints.csv", "/api/v1/acknowledgements")
    assert [daemon.http.get(route).status_code for route in routes] == [200] * 4
    assert daemon.http.post(WHAT_IF, json=OUTAGE).status_code == 200
    assert daemon.http.post(WHAT_IF, json=OUTAGE, headers={"origin": "http://a.example"}).status_code == 403


@pytest.mark.integration
def test_everything_else_is_refused_and_is_no_refused_input(daemon):
    paths = daemon.http.get("/openapi.json").json()["paths"]
    writes = {(method, re.sub(r"{\w+}", "latest", path)) for path in paths for method in paths[path] if method != "get"}
    writes.remove(("post", WHAT_IF))
    assert ("post", "/api/v1/forecasts") in writes
    writes |= {("delete", "/api/v1/not-yet-a-route/1"), ("put", WHAT_IF), ("delete", WHAT_IF), ("post", "/metrics")}
    writes |= {("post", f"/api/v1/forecasts?name={WHAT_IF}"), ("post", f"{WHAT_IF}/%2E%2E/forecasts")}
    for method, path in writes:
        response = daemon.http.request(method, path, content=b"bad", headers={"content-type": "text/csv"})
        assert (response.status_code, "read-only" in response.json()["detail"]) == (403, True), (method, path)
    assert daemon.http.post("/api/v1/forecasts", content=b"bad", headers=bearing(OTHER)).status_code == 401
    assert daemon.http.post(WHAT_IF, json={"out": 7}).status_code == 400
    assert daemon.metrics()("scopf_refused_inputs_total") == [0]
    assert post_as_feed(daemon).status_code == 200


@pytest.mark.integration
def test_its_stalled_what_ifs_leave_room_for_the_feed(daemon):
    headers = f"Host: a\r\nAuthorization: Bearer {READ}\r\nContent-Type: application/json\r\nContent-Length: 9"
    with Clients(daemon.http.base_url.port) as clients:
        for _ in range(40 * MOST_READER_POSTS):
            clients.connect(f"POST {WHAT_IF} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        daemon.wait_for(lambda: daemon.http.post(WHAT_IF, json=OUTAGE).status_code == 429)
        assert post_as_feed(daemon).status_code == 200
    assert daemon.wait_for(lambda: daemon.http.post(WHAT_IF, json=OUTAGE).is_success)


@pytest.mark.integration
def test_the_console_works_with_it_and_says_what_is_not_allowed(daemon):
    post = """async ([view, body]) => {
        const { Api } = await import("./console/api.js");
        return new Api(() => {}).post("latest", view, {}, body).then(() => "answered", (error) => error.message);
    }"""
    with chromium() as browser, Tab(browser, daemon.http.base_url) as tab:
        tab.page.get_by_role("dialog").get_by_label("Token").fill(READ)
        tab.press("Connect")
        tab.sees("recommended", SECURE)
        assert not [view for view, text in tab.visit_every_view().items() if "Not available" in text]
        assert tab.page.evaluate(post, ["what-if", OUTAGE]) == "answered"
        refusal = tab.page.evaluate(post, ["a-change", {}])
        assert refusal.startswith("this is not allowed, because this token is read-only")
        tab.errors[:] = [error for error in tab.errors if "401" not in error and "403" not in error]


@pytest.mark.integration
def test_it_spends_none_of_the_feeds_allowance_and_is_renewed_on_sighup(tmp_path):
    def after_reload(token, outcome):
        (tmp_path / "read-token").write_text(token)
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for(lambda: outcome in daemon.output)
        return [daemon.http.get("/metrics", headers=bearing(one)).status_code for one in (READ, OTHER, FULL)]

    with start(tmp_path, "requests_per_minute = 2") as daemon:
        assert [daemon.post(ROW).status_code for _ in range(5)] == [403] * 5
        daemon.wait_for(lambda: daemon.http.post(WHAT_IF, content=b"").status_code == 429)
        assert post_as_feed(daemon).status_code == 200
        assert after_reload(FULL, "the same as the full token") == [200, 401, 200]
        assert after_reload(OTHER, "Reloaded") == [401, 200, 200]
    assert not [token for token in (READ, OTHER, FULL) if token in daemon.output]
