"""`report`, and the end of the terminal's verdict."""

import json
import re

import pytest
from browser import CRITICAL, MARKUP, SECURE, Tab, chromium
from playwright.sync_api import expect
from service_support import CASE, write_study
from test_powsybl_account import NETWORKS
from test_replay import arguments, write_history

from scopf_daemon.cli import main

STRAINED = CASE.replace("3 2 80", "3 2 150") + f"mpc.bus_name = {{ 'Hill'; 'Dale'; '{MARKUP}' }};\n"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, case=STRAINED)
    return tmp_path


@pytest.fixture
def solved(folder):
    assert main(["solve", "study.toml", "--out", "result.json"]) == 0
    return folder


def test_solve_ends_with_the_main_moves(folder, capsys):
    assert main(["solve", "study.toml"]) == 0
    assert "MW at Town (to 3" in " ".join(capsys.readouterr().out.split("Main moves")[1].split())


def test_assess_ends_with_the_way_to_a_cure_and_the_remedy_names_the_move(folder, capsys):
    assert main(["assess", "study.toml"]) == 3
    assert capsys.readouterr().out.splitlines()[-1].startswith("`remedy` finds the fewest actions")
    assert main(["remedy", "study.toml"]) == 0
    assert "1. Raise Town from 15 to 3" in " ".join(capsys.readouterr().out.split())
    write_study(folder)
    assert main(["assess", "study.toml"]) == 0
    assert capsys.readouterr().out.endswith("No move is needed.\n")


def test_a_study_that_has_changed_is_left_out_or_refused(solved, capsys):
    write_study(solved, case=STRAINED.replace("0 120 0", "0 100 0"))
    assert main(["report", "result.json"]) == 0
    assert "does not fit the study" in capsys.readouterr().err
    assert main(["report", "result.json", "--study", "study.toml"]) == 2


def test_only_a_report_is_overwritten(solved):
    before = (solved / "study.toml").read_text()
    assert main(["report", "result.json", "--out", "study.toml"]) == 2
    assert (solved / "study.toml").read_text() == before


@pytest.mark.parametrize(
    "text", ["", "[]", '{"status": "secure"}', '{"steps": 1}', '{"methods": 1}', '{"entries": []}']
)
def test_another_file_is_named_in_the_error(folder, capsys, text):
    (folder / "other.json").write_text(text)
    assert main(["report", "other.json"]) == 2
    assert "other.json" in capsys.readouterr().err


@pytest.mark.integration
def test_the_report_of_a_solve_stands_alone(solved, browser):
    assert main(["report", "result.json"]) == 0
    with Tab(browser, (solved / "result.html").as_uri(), offline=True) as tab:
        tab.sees("standing", CRITICAL)
        tab.sees("recommended", SECURE)
        expect(tab.page.locator(".remedy")).to_contain_text("No remedy is known")
        assert MARKUP in tab.visit_every_view()["Where"]
        assert "Download" not in tab.open("N-1").inner_text()
        assert tab.cells("N-1 table")[0][0] == CRITICAL
        tab.open("What to do")
        assert b",Town,output," in tab.download()
        tab.open("Why")
        tab.rows("Pairs").first.click()
        expect(tab.rows("Relief").first).to_contain_text("Town")


@pytest.mark.integration
def test_the_report_of_a_remedy_opens_on_its_actions(folder, browser):
    assert main(["remedy", "study.toml", "--out", "result.json"]) == 0
    assert main(["report", "result.json"]) == 0
    actions = json.loads((folder / "result.json").read_text())["remedy"]
    with Tab(browser, (folder / "result.html").as_uri(), offline=True) as tab:
        tab.sees("standing", CRITICAL)
        expect(tab.rows("Remedy")).to_have_count(len(actions))
        town = next(one for one in actions if one["name"] == "Town")
        expect(tab.page.locator(".remedy")).to_contain_text(f"Raise Town from 15 to {town['to']:g} MW")
        expect(tab.page.get_by_role("button", name="Try in What if")).to_have_count(0)


@pytest.mark.integration
def test_a_report_says_when_its_table_is_only_a_part(solved, browser, monkeypatch):
    monkeypatch.setattr("scopf_daemon.report.content._MOST_TABLE_ROWS", 2)
    assert main(["report", "result.json"]) == 0
    with Tab(browser, (solved / "result.html").as_uri()) as tab:
        expect(tab.open("N-1")).to_contain_text(re.compile(r"Only the worst 1 of \d+ rows"))
        expect(tab.rows("N-1 table")).to_have_count(1)


@pytest.mark.integration
def test_a_result_with_no_study_still_has_its_verdict(solved, browser):
    result = json.loads((solved / "result.json").read_text())
    del result["study"]
    (solved / "result.json").write_text(json.dumps(result))
    assert main(["report", "result.json"]) == 0
    with Tab(browser, (solved / "result.html").as_uri()) as tab:
        tab.sees("recommended", SECURE)
        assert "--study" in " ".join(tab.visit_every_view().values())


@pytest.mark.integration
@pytest.mark.parametrize("command", ["compare --method analytical --method dc", "sweep --factor 1 --factor 4"])
def test_the_report_of_a_comparison_has_a_row_for_each_entry(folder, browser, command):
    assert main([*command.split(), "study.toml", "--out", "both.json"]) == 0
    assert main(["report", "both.json"]) == 0
    with Tab(browser, (folder / "both.html").as_uri()) as tab:
        tab.visit_every_view()
        tab.open("Comparison")
        expect(tab.rows("Comparison")).to_have_count(2)


@pytest.mark.integration
def test_the_report_of_a_replay_has_each_method(folder, browser):
    write_history(folder / "history.csv")
    assert main(arguments(folder, cycles=4)) == 0
    assert main(["report", "replay"]) == 0
    with Tab(browser, (folder / "replay" / "summary.html").as_uri()) as tab:
        text = tab.visit_every_view()["Replay"]
        assert all(method in text for method in ("opf", "scopf", "probability", "weighted"))
        expect(tab.open("Replay").get_by_role("table", name="Unsolved outages under secure plans")).to_contain_text(
            "0 times0%"
        )
        methods = json.loads((folder / "replay" / "summary.json").read_text())["methods"]
        counts = ("hits", "misses", "false_alarms", "quiet")
        scores = [[score[name] for name in counts] for one in methods for score in one["warnings"]["scores"]]
        shown = tab.cells("Warnings against the actuals")
        assert [[int(cell.split()[0]) for cell in row[2:]] for row in shown] == scores
        assert len(tab.cells("Warnings of the standing plan")) == len(methods)


@pytest.mark.integration
def test_what_could_hide_a_violation_stands_beside_the_verdict(folder, browser):
    assert main(["assess", str(NETWORKS / "angle_limit.xiidm"), "--out", "result.json"]) == 0
    assert main(["report", "result.json"]) == 0
    with Tab(browser, (folder / "result.html").as_uri(), offline=True) as tab:
        expect(tab.page.locator(".tile").first).to_contain_text("could hide a violation: voltageAngleLimit")
