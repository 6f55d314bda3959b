"""Levels, the remedy, the N-1 table and an operator's own actions, in the real daemon."""

import csv
import io
from dataclasses import replace

import openpyxl
import pytest
from service_support import CASE, NOON, Desk, Process, write_study

from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.run import format_run, parse_run

# The town's 150 MW leave 140 MW for the one line that stays, of 120 MVA.
OVERLOADED = CASE.replace("3 2 80 10", "3 2 150 10").replace("1 50 0 150", "1 120 0 150")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remedy")
    with Process(folder, "run", write_study(folder, interval="1d", case=OVERLOADED)) as process:
        process.run = process.run_where(lambda run: run["status"] == "secure")
        yield process


def what_if(daemon, actions):
    return daemon.http.post("/api/v1/runs/latest/what-if?plan=standing", json={"actions": actions})


def test_a_run_has_its_levels_its_sentence_and_its_remedy(daemon):
    run = daemon.run
    assert (run["level"], run["standing_level"], run["remedy_outcome"]["level_after"]) == ("none", "critical", "none")
    assert " MVA, 117% of its rating, after the loss of " in run["standing"]["sentence"]
    assert [one["to"] > one["from"] for one in sorted(run["remedy"], key=lambda one: one["id"])] == [False, True]
    (listed,) = daemon.every("runs")
    assert (listed["level"], listed["standing_level"]) == ("none", "critical")
    assert {one["level"] for one in daemon.every("breaches")} == {"critical", "warning"}
    assert daemon.get("runs/latest/overview")["remedy"]["headline"].startswith("2 actions cure it, for ")


def test_the_metrics_and_the_alert_have_the_level(daemon):
    (alert,) = daemon.wait_for(lambda: daemon.alerts("standing_breach"))
    assert (alert["level"], alert["summary"].startswith("Critical: Line "), "2 actions" in alert["summary"]) == (
        "critical",
        True,
        True,
    )
    metrics = daemon.metrics()
    assert metrics("scopf_plan_level", plan="standing") == [0, 0, 0, 1, 0]
    assert metrics("scopf_level_breaches", plan="standing", level="critical") == [2]
    assert metrics("scopf_alerts_firing", alert="standing_breach", level="critical") == [1]
    assert metrics("scopf_remedy_actions") == [2]


def test_the_table_is_the_same_as_json_csv_and_workbook(daemon):
    rows = daemon.every("runs/latest/n1-table", plan="standing", limit=1)
    assert [(row["level"], round(row["loading_percent"])) for row in rows] == [("critical", 117)] * 2 + [
        ("warning", 101)
    ]
    text, book = (daemon.http.get(f"/api/v1/runs/latest/n1-table.{end}?plan=standing") for end in ("csv", "xlsx"))
    sheet = list(openpyxl.load_workbook(io.BytesIO(book.content))["N-1"].values)
    assert [row["limit"] for row in csv.DictReader(io.StringIO(text.text))] == [row["limit"] for row in rows]
    assert [row[sheet[0].index("value")] for row in sheet[1:]] == pytest.approx(
        [row["value"] for row in rows], rel=1e-5
    )


def test_a_what_if_takes_the_remedy_and_actions_of_ones_own(daemon):
    assert what_if(daemon, daemon.run["remedy"]).json()["level"] == "none"
    too_little = [{"type": "output", "id": "town", "to": 15}, {"type": "voltage", "id": "bus:1", "to": 1.002}]
    assert what_if(daemon, too_little).json()["level"] == "critical"


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"type": "output", "id": "Town", "to": 61}, "actions[1]: Town can be set from 0 to 60 MW, not to 61"),
        ({"type": "output", "id": "Peaker", "to": 20}, "is not a running unit"),
        ({"type": "voltage", "id": "bus:1", "to": 230}, "from 0.5 to 1.5 p.u."),
        ({"type": "shifter", "id": "branch:1", "to": 2}, "is not a phase shifter"),
        ({"type": "output", "id": "Town"}, "to"),
    ],
)
def test_an_action_that_cannot_be_taken_is_refused(daemon, action, cause):
    answer = what_if(daemon, [action])
    assert (answer.status_code, cause in answer.json()["detail"]) == (400, True)


def test_a_remedy_is_stored_but_never_outlasts_its_verdict(tmp_path):
    desk, doubt = Desk(tmp_path, case=OVERLOADED), [Doubt("imbalance", "off", NOON)]
    run = desk.cycle()
    assert (len(run.remedy.actions), parse_run(format_run(run)).remedy) == (2, run.remedy)
    for withdrawn in (run.gone_stale(), run.gone_superseded()):
        assert (withdrawn.level, withdrawn.standing_level, withdrawn.remedy) == ("unknown", "unknown", None)
    assert (run.under(doubt).standing_level, run.under(doubt).remedy.outcome.level_after) == ("unknown", "unknown")
    calm = desk.cycle()
    assert (calm.remedy.actions, calm.under(doubt).remedy) == ((), None)
    assert b'"remedy":null' in format_run(replace(calm, standing=calm.standing.withdrawn("late")))
