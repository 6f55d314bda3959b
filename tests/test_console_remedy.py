"""Levels, the remedy, the N-1 table, alerts and actions in headless Chromium, against the running daemon."""

import csv
import io
import re
from contextlib import contextmanager

import pytest
from browser import ADVISORY, CRITICAL, MARKUP, SECURE, UNKNOWN, WARNING, Tab, chromium
from mesh import RATING, TIGHT, mesh
from openpyxl import load_workbook
from playwright.sync_api import expect
from service_support import CASE, LONG_AGO, Process, batch, write_study

pytestmark = pytest.mark.integration

FULL, READ = "the-token-that-allows-all", "the-token-that-only-reads"
TOWN = f"Town{MARKUP}"
NAMED = CASE.replace("'Town'", f"'{TOWN}'") + f"mpc.bus_name = {{ 'Hill'; 'Dale'; '{MARKUP}' }};\n"
# With one of bus 3's lines out, the other carries 140 MW on a rating of 120 MVA.
STRAINED = NAMED.replace("3 2 80", "3 2 150").replace("1 50 0 150", "1 120 0 150")
# A village hangs on one line, and a works on two of which one alone cannot carry it.
FRAIL = (
    CASE.replace("0.9;\n];", "0.9;\n4 1 7 1 0 0 1 1 0 230 1 1.1 0.9;\n5 1 90 30 0 0 1 1 0 230 1 1.1 0.8;\n];")
    .replace("1 50 0 150", "1 147 0 150")
    .replace(
        "360;\n];",
        "360;\n"
        + "".join(f"{line} 0 0 0 0 0 0 1 -360 360;\n" for line in ("1 4 0 0.02", "1 5 0 0.02", "2 5 0 0.9"))
        + "];",
    )
)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def serving(folder, case, **options):
    """No second cycle comes, so the case's own set points stay the standing plan."""
    with Process(folder, "run", write_study(folder, interval="24h", case=case), **options) as daemon:
        daemon.run_where(lambda run: run["status"] != "failed")
        yield daemon


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    tokens, headers = {"SCOPF_TOKEN": FULL, "SCOPF_READ_TOKEN": READ}, {"authorization": f"Bearer {FULL}"}
    with serving(tmp_path_factory.mktemp("remedy"), STRAINED, environment=tokens, headers=headers) as daemon:
        yield daemon


@contextmanager
def signed_in(browser, daemon, token=FULL, **options):
    with Tab(browser, daemon.http.base_url, **options) as tab:
        tab.connect(token)
        tab.sees("standing", CRITICAL)
        yield tab
        tab.expect_refusals(401)


@pytest.fixture
def tab(browser, daemon):
    with signed_in(browser, daemon) as tab:
        yield tab


def test_it_opens_on_the_level_the_sentence_and_the_remedy(tab, daemon):
    remedy = daemon.get("runs/latest/overview")["remedy"]
    sentence = tab.page.locator("[data-plan=standing] .sentence")
    expect(sentence).to_have_text(
        re.compile(r"Line .* would carry 14\d MVA, 1[12]\d% of its rating, after the loss of")
    )
    tab.sees("recommended", SECURE)
    expect(tab.page).to_have_title(f"{CRITICAL} now, {SECURE} as recommended · scopf-daemon")
    expect(tab.page.locator(".headline")).to_have_text(re.compile(r"2 actions cure it, for [\d,]+ more per hour"))
    rows = tab.cells("Remedy")
    assert [row[0] for row in rows] == ["1.", "2."]
    assert any(row[1].startswith(f"Raise {TOWN} from 10 to 3") for row in rows)
    for (_, words, price, loading), action in zip(rows, remedy["actions"], strict=True):
        assert words == action["words"]
        assert float(price.removesuffix("/h").replace(",", "").replace("−", "-")) == round(action["cost_per_hour"])
        assert float(loading.removesuffix("%")) == pytest.approx(action["worst_loading_percent"], abs=0.5)
    assert float(rows[-1][3].removesuffix("%")) <= 100
    expect(tab.page.locator(".map text.critical").first).to_have_text(re.compile(r"▲ .*: 1[12]\d%"))
    assert tab.page.locator("main").locator("script, img").count() == 0


def test_a_narrow_screen_has_the_remedy_under_the_sentence(browser, daemon):
    with signed_in(browser, daemon, viewport={"width": 390, "height": 844}) as tab:
        parts = ("[data-plan=standing]", ".remedy", "[data-plan=recommended]")
        tops = [tab.page.locator(part).bounding_box()["y"] for part in parts]
        assert tops == sorted(tops)
        for view in ("Now", "N-1", "Alerts", "What if"):
            tab.open(view)
            assert tab.page.evaluate("document.documentElement.scrollWidth") <= 390, view


def test_a_remedy_that_is_not_there_yet_says_so_and_then_arrives(tab):
    def without_remedy(route):
        answer = route.fetch().json()
        if "run" in answer:
            answer["run"]["remedy_actions"] = None
        route.fulfill(json=answer | {"remedy": None})

    tab.page.route(re.compile(r"/(status|overview)\?"), without_remedy)
    expect(tab.page.locator(".remedy")).to_contain_text(re.compile("No remedy is known.*Action may be needed"))
    expect(tab.rows("Remedy")).to_have_count(0)
    tab.page.unroute_all(behavior="wait")
    expect(tab.rows("Remedy")).to_have_count(2)


def test_an_action_that_must_not_be_taken_alone_is_marked(tab):
    def joined(route):
        overview = route.fetch().json()
        overview["remedy"]["actions"][0]["with_next"] = True
        route.fulfill(json=overview)

    tab.page.route("**/overview?*", joined)
    tab.page.reload()
    assert [row[1].endswith("together with the next") for row in tab.cells("Remedy")] == [True, False]


def test_the_remedy_is_tried_in_the_what_if_against_the_standing_plan(tab):
    tab.press("Try in What if")
    verdict = tab.page.locator(".what-if-verdict")
    expect(verdict).to_have_text(f"{CRITICAL} → {SECURE}")
    expect(tab.page.get_by_role("button", name="Undo:")).to_have_count(2)
    tab.page.get_by_role("button", name=f"Undo: {TOWN} to 3").click()
    expect(verdict).to_have_text(f"{CRITICAL} → {CRITICAL}")


def test_an_operator_tries_actions_of_their_own(tab):
    def assess(kind, element, to):
        tab.page.get_by_role("combobox", name="Action").select_option(kind)
        tab.page.get_by_label("Element").fill(element)
        tab.page.get_by_label("New set point").fill(to)
        tab.press("Assess")

    main, verdict = tab.open("What if"), tab.page.locator(".what-if-verdict")
    assess("output", "gen:3", "")
    expect(main).to_contain_text("An action needs both")
    assess("output", "gen:3", "500")
    expect(main).to_contain_text(f"{TOWN} can be set from 0 to 60 MW, not to 500")
    assess("output", "gen:3", "50")
    expect(verdict).to_have_text(f"{CRITICAL} → {SECURE}")
    assess("voltage", "Dale", "1.05")
    expect(tab.page.get_by_role("button", name="Undo: Voltage at Dale to 1.05 p.u.")).to_be_visible()
    expect(verdict).not_to_have_text(f"{CRITICAL} → {SECURE}")
    assert main.locator("script, img").count() == 0
    tab.expect_refusals(400)


def test_the_n1_table_is_sorted_searched_and_downloaded_with_a_token(tab, daemon):
    items = daemon.get("runs/latest/n1-table", plan="standing")["items"]
    tab.open("N-1")
    rows, worst = tab.cells("N-1 table"), items[0]
    assert len(rows) == len(items) >= 2
    assert rows[0] == [
        CRITICAL,
        f"{worst['contingency_name']} {worst['contingency']}",
        f"{worst['name']} {worst['limit']}",
        f"{worst['base_value']:.1f} MVA",
        f"{worst['value']:.1f} MVA",
        "120.0 MVA",
        f"{worst['value'] / 1.2:.0f}%",
        "100%",
    ]
    assert worst["value"] == pytest.approx(141, abs=3)
    for way in (True, False):
        tab.press("Before" + " ↓" * (not way))
        before = [float(row[3].split()[0]) for row in tab.cells("N-1 table")]
        assert before == sorted(before, reverse=way)
    tab.page.get_by_label("Search").fill("flow:2")
    expect(tab.rows("N-1 table")).to_have_count(sum(row["limit"] == "flow:2" for row in items))
    saved = list(csv.DictReader(io.StringIO(tab.download().decode())))
    assert [float(row["value"]) for row in saved] == pytest.approx([row["value"] for row in items], rel=1e-4)
    sheet = load_workbook(io.BytesIO(tab.download("Download workbook")))["N-1"]
    assert [row[3] for row in sheet.iter_rows(min_row=2, values_only=True)] == [row["name"] for row in items]
    tab.page.get_by_label("Search").fill("")
    tab.press("Recommended plan")
    tab.page.get_by_role("combobox", name="Show").select_option("warning")
    expect(tab.settled()).to_contain_text("No row matches.")


def test_a_long_table_says_that_it_is_a_part_and_loads_the_rest(tab):
    tab.page.route("**/n1-table?*", lambda route: route.continue_(url=route.request.url.replace("=1000", "=1")))
    expect(tab.open("N-1")).to_contain_text(re.compile(r"Only the worst 1 of \d+ rows"))
    tab.press("Load more rows")
    expect(tab.rows("N-1 table")).to_have_count(2)


def acknowledge(tab, note):
    tab.rows("Open alerts").get_by_role("button", name="Acknowledge").click()
    tab.page.get_by_label("Note").fill(note)
    tab.page.get_by_role("dialog").get_by_role("button", name="Acknowledge").click()


def test_an_alert_is_acknowledged_with_a_note_and_that_is_withdrawn(tab, daemon):
    tab.press("1 alert")
    expect(tab.rows("Open alerts")).to_contain_text(re.compile(f"{CRITICAL}Line .* of its rating.*Firing"))
    acknowledge(tab, MARKUP)
    expect(tab.rows("Open alerts")).to_contain_text(re.compile(f"Acknowledged.*: {re.escape(MARKUP)}"))
    expect(tab.page.get_by_role("button", name="1 alert")).to_have_count(0)
    assert [one["note"] for one in daemon.every("acknowledgements")] == [MARKUP]
    expect(tab.page).to_have_title(re.compile(f"^{CRITICAL}"))
    tab.press("Withdraw")
    expect(tab.rows("Open alerts")).to_contain_text("Firing")
    assert (daemon.every("acknowledgements"), len(daemon.alerts("standing_breach"))) == ([], 1)


def test_a_read_only_token_is_told_that_it_cannot_acknowledge(browser, daemon):
    with signed_in(browser, daemon, READ) as tab:
        tab.open("Alerts")
        acknowledge(tab, "seen")
        expect(tab.page.get_by_role("dialog")).to_contain_text(re.compile("Not acknowledged: .*token is read-only"))
        assert daemon.every("acknowledgements") == []
        tab.expect_refusals(403)


def test_a_remedy_in_doubt_keeps_its_actions_but_promises_nothing(tab, daemon):
    tab.open("N-1")
    tab.open("Now")
    tab.press("Try in What if")
    expect(tab.page.locator(".what-if-verdict")).to_have_text(f"{CRITICAL} → {SECURE}")
    daemon.http.post("/api/v1/network", content="rubbish", headers={"content-type": "text/x-matlab"})
    try:
        expect(tab.page.locator(".what-if-verdict")).to_have_text(f"{UNKNOWN} → {UNKNOWN}")
        tab.open("Now")
        tab.sees("standing", UNKNOWN)
        expect(tab.page.locator(".headline")).to_contain_text("2 actions, worked out from inputs that are in doubt")
        assert "✓" not in tab.page.title() + tab.page.locator("body").inner_text()
        tab.open("N-1")
        assert [row[0] for row in tab.cells("N-1 table")[:2]] == [UNKNOWN, CRITICAL]
    finally:
        daemon.http.delete("/api/v1/doubts/refused_snapshot").raise_for_status()
    expect(tab.rows("N-1 table").first).to_contain_text(CRITICAL)


@pytest.mark.parametrize(
    ("case", "verdict", "absent"),
    [
        (CASE.replace("3 10 0", "3 60 0").replace("1 50 0", "1 20 0").replace("2 40 0", "2 20 0"), ADVISORY, "▲◆"),
        (CASE.replace("3 2 80", "3 2 130").replace("1 50 0", "1 100 0"), WARNING, "▲"),
    ],
    ids=["a unit's own limit", "a slight overload"],
)
def test_a_lesser_breach_is_not_red(browser, tmp_path, case, verdict, absent):
    with serving(tmp_path, case) as daemon, Tab(browser, daemon.http.base_url) as tab:
        tab.sees("standing", verdict)
        assert daemon.get("runs/latest")["standing"]["status"] == "breach"
        assert tab.cells("The worst pairs")[0][0] == verdict
        assert (tab.page.locator(".headline").inner_text() == "No action is needed") == (verdict == ADVISORY)
        for view in ("Now", "N-1", "Why", "What to do", "Where", "History"):
            marked = tab.open(view).locator(".tile, table, .map, .remedy").all_text_contents()
            assert not set(absent) & set("".join(marked)), view
        assert tab.cells("Runs")[0][1:3] == [verdict, SECURE]


def test_lost_load_an_outage_with_no_solution_and_a_remedy_that_falls_short(browser, tmp_path):
    with serving(tmp_path, FRAIL) as daemon, Tab(browser, daemon.http.base_url) as tab:
        tab.sees("standing", CRITICAL)
        expect(tab.page.locator("[data-plan=standing]")).to_contain_text("1 outage would drop load: 7 MW with")
        still_needed = daemon.get("runs/latest")["remedy_outcome"]["still_needed"]
        expect(tab.page.locator(".headline .critical-text")).to_contain_text(still_needed)
        tab.open("N-1")
        unsolved = tab.rows("N-1 table").filter(has_text="no power flow solution")
        expect(unsolved).to_contain_text(re.compile(r"olves up to \d+% of the outage; the weakest buses are Bus 5"))


def test_an_acknowledgement_that_outlasts_its_alert_can_be_withdrawn(browser, tmp_path):
    def rate(mva):
        daemon.post(batch(f"{LONG_AGO},rating:branch:2,{mva}")).raise_for_status()

    with Process(tmp_path, "run", write_study(tmp_path, interval="1s", case=mesh())) as daemon:
        rate(TIGHT)
        first = daemon.wait_for(lambda: daemon.alerts("recommended_breach"))[0]
        daemon.http.post("/api/v1/acknowledgements", json={"alerts": [first["id"]], "note": "known"}).raise_for_status()
        with Tab(browser, daemon.http.base_url) as tab:
            tab.open("Alerts")
            rate(RATING)
            daemon.wait_for(lambda: not daemon.every("alerts"))
            expect(tab.rows("Acknowledgements with no open alert")).to_contain_text("known")
            rate(TIGHT)
            (again,) = daemon.wait_for(lambda: daemon.alerts("recommended_breach", "acknowledged"))
            assert again["id"] != first["id"]
            tab.rows("Open alerts").filter(has_text=": known").get_by_role("button", name="Withdraw").click()
            daemon.wait_for(lambda: not daemon.every("acknowledgements"))
