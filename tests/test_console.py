"""The console in headless Chromium, against the running daemon. Leaving a Tab checks for errors and other hosts."""

import csv
import io
import re
import signal

import pytest
from browser import CRITICAL, MARKUP, SECURE, UNKNOWN, Tab, chromium
from playwright.sync_api import expect
from service_support import CASE, Process, write_study

pytestmark = pytest.mark.integration
NAMED = CASE + f"mpc.bus_name = {{ 'Hill'; 'Dale'; '{MARKUP}' }};\n"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    with Process(folder, "run", write_study(folder, interval="2s", case=NAMED)) as daemon:
        yield daemon


@pytest.fixture
def tab(browser, daemon):
    daemon.set_load(100)
    with Tab(browser, daemon.http.base_url) as tab:
        tab.sees("recommended", SECURE)
        yield tab


@pytest.fixture
def breached(tab, daemon):
    daemon.set_load(250)
    tab.sees("recommended", CRITICAL)
    tab.press("Hold")
    return tab


def test_a_breach_appears_and_clears_with_no_reload(tab, daemon):
    daemon.set_load(250)
    tab.sees("standing", CRITICAL)
    tab.sees("recommended", CRITICAL)
    expect(tab.page).to_have_title(re.compile(f"{CRITICAL} now, {CRITICAL} as recommended"))
    daemon.set_load(100)
    tab.sees("standing", SECURE)
    tab.sees("recommended", SECURE)
    expect(tab.page.locator(".clocks")).to_contain_text(re.compile(r"Result .*s old.*Forecasts up to.*Next cycle"))
    assert tab.requests.count(tab.requests[0]) == 1


def test_a_pair_opens_with_its_distribution_drivers_and_relief(breached):
    breached.open("Why")
    breached.page.get_by_label("Search").fill("no such name")
    expect(breached.page.locator("tr.opens")).to_have_count(0)
    breached.page.get_by_label("Search").fill("flow hill")
    breached.rows("Pairs").first.click()
    dialog = breached.page.locator("dialog.pair")
    expect(dialog.locator("svg")).to_contain_text("ating")
    expect(breached.rows("Drivers").first).to_contain_text(f"load at {MARKUP}")
    expect(breached.rows("Relief").first).to_be_visible()
    breached.page.keyboard.press("Escape")
    expect(dialog).to_be_hidden()


def test_markup_in_a_name_is_text_in_every_view(breached):
    texts = breached.visit_every_view()
    assert list(texts) == ["Now", "N-1", "Ahead", "Why", "What to do", "Where", "What if", "Alerts", "History"]
    for view in ("Now", "N-1", "Ahead", "Why", "Where", "Alerts"):
        assert MARKUP in texts[view], view
        assert breached.open(view).locator("script, img").count() == 0
    assert not re.search(r"\b(undefined|NaN|null)\b|\[object", " ".join(texts.values()))


def test_a_what_if_is_assessed_and_leaves_the_live_plan(tab, daemon):
    tab.open("What if")
    tab.page.get_by_label("Change the forecast of").fill("load")
    tab.page.get_by_label("to, in MW").fill("240")
    tab.press("Assess")
    expect(tab.page.locator(".what-if-verdict")).to_have_text(f"{SECURE} → {CRITICAL}")
    expect(tab.rows("Breaches with the changes").first).to_contain_text("new")
    tab.page.get_by_role("button", name="Undo: load").click()
    tab.page.get_by_label("Take out").fill("no such line")
    tab.press("Assess")
    expect(tab.page.locator("main")).to_contain_text("'no such line' is not a branch, a unit or a link")
    tab.expect_refusals(400)
    before = daemon.get("runs/latest")["id"]
    assert daemon.run_where(lambda run: run["id"] != before)["status"] == "secure"


def test_the_redispatch_of_a_past_run_downloads_as_shown(tab, daemon):
    run = daemon.set_load(140)
    moved = next(
        one for one in daemon.every("runs") if daemon.get(f"runs/{one['id']}/overview")["redispatch"]["changes"]
    )
    tab.page.goto(f"{tab.address}/#run={moved['id']}")
    expect(tab.page.get_by_text("Not live")).to_be_visible()
    tab.open("What to do")
    rows = list(csv.DictReader(io.StringIO(tab.download().decode())))
    outputs = {row["name"]: float(row["after"]) for row in rows if row["quantity"] == "output"}
    units = {unit["name"]: unit["p_mw"] for unit in daemon.get(f"runs/{moved['id']}")["steps"][0]["generators"]}
    assert run["status"] == "secure"
    assert outputs
    assert outputs == pytest.approx({name: units[name] for name in outputs}, abs=0.01)
    expect(tab.rows("Moves").first).to_contain_text(next(iter(outputs)))


def test_keys_reach_the_views_and_a_past_run(tab):
    tab.page.keyboard.press("9")
    expect(tab.page.locator("[aria-current=page]")).to_have_text("History")
    tab.rows("Runs").last.get_by_role("button").press("Enter")
    expect(tab.page.get_by_text("Not live")).to_be_visible()
    tab.press("Back to live")
    expect(tab.page.get_by_text("Not live")).to_be_hidden()


def test_times_are_local_and_name_their_zone(browser, daemon):
    daemon.set_load(100)
    with Tab(browser, daemon.http.base_url, timezone_id="Asia/Tokyo", color_scheme="dark") as tab:
        expect(tab.page.locator(".clocks")).to_contain_text(re.compile(r"\d\d:\d\d.*(GMT\+9|JST)"))


@pytest.mark.parametrize("end", [signal.SIGSTOP, signal.SIGKILL], ids=["hangs", "dies"])
def test_a_silent_daemon_never_reads_as_secure(browser, tmp_path, end):
    with Process(tmp_path, "run", write_study(tmp_path)) as daemon, Tab(browser, daemon.http.base_url) as tab:
        tab.sees("recommended", SECURE)
        expect(tab.page.locator(".remedy")).to_contain_text("No action is needed")
        tab.settled()
        daemon.process.send_signal(end)
        expect(tab.page.locator(".banner.alarm")).to_contain_text("No connection")
        tab.sees("recommended", UNKNOWN)
        expect(tab.page.locator(".remedy")).to_contain_text("No remedy is known")
        assert "✓" not in tab.page.title() + tab.page.locator("body").inner_text()
        if end == signal.SIGSTOP:
            daemon.process.send_signal(signal.SIGCONT)
            tab.sees("recommended", SECURE)
        tab.errors[:] = [error for error in tab.errors if "ERR_CONNECTION" not in error]


def test_a_stale_result_never_reads_as_secure(browser, tmp_path):
    study = write_study(tmp_path, interval="2s", horizon='\ndeadline = "10m"')
    with Process(tmp_path, "run", study) as daemon, Tab(browser, daemon.http.base_url) as tab:
        tab.sees("recommended", SECURE)
        (worker := daemon.worker).suspend()
        try:
            expect(tab.page.locator(".banner.alarm")).to_contain_text("Stale result")
            tab.sees("standing", UNKNOWN)
            tab.sees("recommended", UNKNOWN)
            expect(tab.page.locator(".remedy")).to_contain_text("No remedy is known")
            assert "Not available: stale" in tab.open("N-1").inner_text()
            assert "✓" not in tab.page.title() + tab.page.locator("body").inner_text()
        finally:
            worker.resume()


def test_the_token_is_asked_for_and_stays_out_of_addresses(browser, tmp_path):
    token = "a-token-that-is-long-enough-to-be-taken"
    daemon = Process(tmp_path, "run", write_study(tmp_path), environment={"SCOPF_TOKEN": token})
    with daemon, Tab(browser, daemon.http.base_url) as tab:
        field = tab.page.get_by_role("dialog").get_by_label("Token")
        field.fill("wrong")
        tab.press("Connect")
        expect(tab.page.get_by_text("That token was refused.")).to_be_visible()
        assert "triangle" not in tab.page.content()
        field.fill(token)
        tab.press("Connect")
        tab.sees("recommended", SECURE)
        tab.page.reload()
        tab.sees("recommended", SECURE)
        assert not [url for url in tab.requests if token in url]
        tab.expect_refusals(401)


def test_a_doubt_takes_the_verdicts_away_until_it_is_dismissed(tab, daemon):
    daemon.http.post("/api/v1/network", content=MARKUP, headers={"content-type": "text/x-matlab"})
    banner = tab.page.locator("[data-doubt=refused_snapshot]")
    expect(banner).to_contain_text("a snapshot was refused")
    tab.sees("standing", UNKNOWN)
    tab.sees("recommended", UNKNOWN)
    expect(tab.page.locator(".remedy")).to_contain_text("No remedy is known")
    expect(tab.page.locator(".verdicts")).to_contain_text("Standing (assumed)")
    tab.page.once("dialog", lambda dialog: dialog.accept())
    tab.press("Dismiss")
    expect(banner).to_have_count(0)
    tab.sees("recommended", SECURE)
