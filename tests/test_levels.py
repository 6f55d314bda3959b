"""Levels, their order, the sentence that leads a verdict, and the N-1 table."""

import csv
import json
from dataclasses import replace

import openpyxl
import pytest
from case_text import write_study
from grids import INTACT_ONLY, MATPOWER_DATA, PQ, PV, REFERENCE, bus, line, price, problem_of, unit
from typer.testing import CliRunner

import scopf_daemon
from scopf_daemon.cli.app import app
from scopf_daemon.service.run import in_doubt
from scopf_daemon.views.sentences import lost_load_sentence, verdict_sentence

LINES = '[contingencies]\ninclude = ["branches"]\n'


def feeder(mw=100, rating=100, *, units=None, v_min=0.9, names=""):
    """Two lossless lines of no reactance to speak of, so that either carries the load when the other is out."""
    units = units or (unit(1, 300, mw=mw),)
    return {
        "bus": (bus(1, REFERENCE), bus(2, PQ, mw, v_min=v_min)),
        "gen": units,
        "branch": (line(1, 2, rating, x=1e-4),) * 2,
        "gencost": (price(10),) * len(units),
        "after": names,
    }


def assessed(folder, settings=LINES, **tables):
    return scopf_daemon.assess(problem_of(folder, settings, **tables))


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(("mw", "level"), [(99, "none"), (101, "warning"), (103, "critical")])
def test_a_flow_is_critical_from_two_percent_over(tmp_path, mw, level):
    result = assessed(tmp_path, **feeder(mw))
    assert (result.level, result.status == "secure") == (level, level == "none")


@pytest.mark.parametrize(("v_min", "level"), [(1.0002, "warning"), (1.009, "warning"), (1.011, "critical")])
def test_a_voltage_is_critical_from_a_hundredth_outside(tmp_path, v_min, level):
    assert assessed(tmp_path, **feeder(50, v_min=v_min)).level == level


def test_the_thresholds_are_settings(tmp_path):
    assert assessed(tmp_path, LINES + "[levels]\ncritical_flow_percent = 5", **feeder(103)).level == "warning"
    assert (
        assessed(tmp_path, LINES + "[levels]\ncritical_voltage_pu = 0.001", **feeder(50, v_min=1.002)).level
        == "critical"
    )


def test_an_overload_of_the_intact_grid_is_in_the_sentence(tmp_path):
    assert verdict_sentence(assessed(tmp_path, **feeder(228))).endswith("is at 114% already")


def test_budgets_that_allow_a_plain_overload_do_not_say_that_limits_hold(tmp_path):
    result = assessed(tmp_path, LINES + '[risk]\nweighting = "probability"\nbudget = { flow = 0.5 }', **feeder(150))
    assert verdict_sentence(result).endswith("but the budgets allow a loading of 150%")
    assert result.notes[-1].endswith("even a certain violation is no breach: flow")


def test_a_unit_over_its_limit_is_advisory_while_others_have_room(tmp_path):
    result = assessed(tmp_path, **feeder(90, units=(unit(1, 50, mw=80), unit(1, 300, mw=10))))
    assert (result.status, result.level, [one.limit for one in result.breaches]) == ("breach", "advisory", ["pmax:1"])
    assert verdict_sentence(result).endswith("no limit of the network is in breach")


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        (INTACT_ONLY, (40, 40)),
        ('[contingencies]\ninclude = ["generators"]\n', (60, 60)),
        ('[contingencies]\ninclude = ["generators"]\nactive_limits = "constrain"\n', (60, 60)),
    ],
)
def test_too_little_reserve_is_critical_however_it_shows(tmp_path, settings, sizes):
    assert (
        assessed(tmp_path, settings, **feeder(90, units=[unit(1, size, mw=45) for size in sizes])).level == "critical"
    )


def test_a_failure_and_a_doubt_are_unknown_whatever_was_found(tmp_path):
    for result in (assessed(tmp_path, **feeder(mw)) for mw in (50, 150)):
        assert (replace(result, status="failed").level, in_doubt(result, ["late"]).level) == ("unknown", "unknown")
        assert "late" in verdict_sentence(in_doubt(result, ["late"]))


def test_overloads_come_before_the_slack_unit_on_case39():
    result = scopf_daemon.assess(scopf_daemon.load(MATPOWER_DATA / "case39.m"))
    assert ([one.kind for one in result.breaches[:3]], result.breaches[-1].level) == (["flow"] * 3, "advisory")
    assert verdict_sentence(result).startswith(
        "Line Bus 23 - Bus 24 would carry 976 MVA, 163% of its rating, after the loss of Bus 21 - Bus 22"
    )
    assert lost_load_sentence(result).startswith("3 outages would drop load: 680 MW with Bus 16 - Bus 19")


@pytest.mark.parametrize(("flow_limit", "words"), [("apparent", "146 MVA"), ("active", "146 MW"), ("current", "366 A")])
def test_the_sentence_has_the_unit_of_the_rating(tmp_path, flow_limit, words):
    result = assessed(tmp_path, f'flow_limit = "{flow_limit}"\n{LINES}', **feeder(146))
    assert f"would carry {words}, 146% of its rating, after the loss of" in verdict_sentence(result)


def test_a_result_with_no_levels_is_graded_and_ranked_as_it_is_read(tmp_path):
    result = assessed(tmp_path, **feeder(150, units=(unit(1, 50, mw=140), unit(1, 300, mw=10))))
    scopf_daemon.write_result(result, path := tmp_path / "result.json")
    document = json.loads(path.read_text())
    old = [
        {key: one[key] for key in ("contingency", "limit", "risk", "budget", "excess")} for one in document["breaches"]
    ]
    path.write_text(json.dumps(document | {"level": "none", "breaches": old[::-1]}))
    read = scopf_daemon.read_result(path)
    assert (read.level, [one.level for one in read.breaches]) == ("critical", ["critical", "critical", "advisory"])
    assert "exceeded by 50 % of rating" in verdict_sentence(read)


@pytest.mark.parametrize(
    ("mw", "options", "status"),
    [
        (101, (), 3),
        (101, ("--fail-on", "critical"), 0),
        (101, ("--fail-on", "warning"), 3),
        (103, ("--fail-on", "critical"), 3),
    ],
)
def test_fail_on_chooses_the_threshold(tmp_path, mw, options, status):
    assert command("assess", write_study(tmp_path, LINES, **feeder(mw)), *options).exit_code == status


def test_fail_on_never_lets_a_failure_pass(tmp_path):
    tables = feeder(5000) | {"branch": (line(1, 2, x=0.5),)}
    ended = command(
        "assess", write_study(tmp_path, LINES, **tables), "--fail-on", "unknown", "--table", tmp_path / "t.csv"
    )
    assert (ended.exit_code, ended.stdout.startswith("Unknown: ")) == (1, True)
    assert {row["level"] for row in csv.DictReader((tmp_path / "t.csv").open())} == {"unknown"}


def test_the_table_lists_what_is_near_with_its_value_before_and_after(tmp_path):
    assert assessed(tmp_path, **feeder(89)).n1_table == ()
    assert len(assessed(tmp_path, LINES + "[table]\nfrom_percent = 80", **feeder(89)).n1_table) == 2
    frame = scopf_daemon.frames(assessed(tmp_path, LINES + "[uncertainty]\nload_std = 0.02", **feeder(94)))["n1_table"]
    row = frame.set_index("limit").loc["flow:2"]
    assert (row.contingency, row.unit, row.level) == ("branch:1", "MVA", "none")
    assert [row.base_value, row.value, row.limit_value, row.loading_percent] == pytest.approx(
        [47, 94, 100, 94], abs=0.01
    )
    assert row.probability == pytest.approx(7.1e-4, rel=0.05)


def test_an_outage_that_repeats_a_breach_of_the_intact_grid_does_not_read_as_safe(tmp_path):
    tables = feeder(60)
    tables |= {"bus": (*tables["bus"], bus(3, PV, 30)), "branch": (*tables["branch"], line(1, 3, 20))}
    result = assessed(tmp_path, '[contingencies]\ninclude = ["branch:1"]', **tables)
    assert [one.contingency for one in result.breaches] == ["base"]
    assert [(row.contingency, row.level) for row in result.n1_table] == [("base", "critical"), ("branch:1", "critical")]


@pytest.mark.parametrize("name", ["=1+1", "007", "1E5", "@home"])
def test_names_stay_text_in_the_files(tmp_path, name):
    study = write_study(tmp_path, LINES, **feeder(150, v_min=1.02, names=f"mpc.bus_name = {{'A'; '{name}'}};"))
    assert command("assess", study, "--table", tmp_path / "n1.csv", "--table", tmp_path / "n1.xlsx").exit_code == 3
    rows = list(csv.DictReader((tmp_path / "n1.csv").open()))
    book = openpyxl.load_workbook(tmp_path / "n1.xlsx")
    heading, *cells = book["N-1"].iter_rows()
    assert ([cell.value for cell in heading], len(cells)) == (list(rows[0]), len(rows))
    at = next(at for at, row in enumerate(rows) if row["limit"] == "vmin:2")
    cell = dict(zip(rows[0], cells[at], strict=True))
    assert (cell["name"].value, cell["name"].data_type, rows[at]["name"].lstrip("'")) == (name, "s", name)
    assert (cell["value"].value, cell["unit"].value) == (pytest.approx(230, abs=0.01), "kV")
    assert (rows[at]["name"][0] not in "=@", dict(book["Verdict"].values)["level"]) == (True, "critical")


@pytest.mark.parametrize(
    ("options", "cause"),
    [(("--table", "n1.pdf"), "as .csv or .xlsx"), (("--table", "a.csv", "--set-points", "a.csv"), "for both")],
)
def test_a_bad_name_for_the_table_is_refused_first(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in str(command("solve", write_study(tmp_path), *options).exception)


def test_solve_names_the_voltage_set_points_that_it_moves(tmp_path):
    assert (
        "Voltage set points moved: +0.080 p.u. at Bus 2 (to 1.100)"
        in command("solve", write_study(tmp_path, INTACT_ONLY)).stdout
    )
