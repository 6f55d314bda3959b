"""init, check, the table of additions, and set points written back."""

import csv
import re
import tomllib

import numpy as np
import pytest
from case_text import case_text, write_study
from grids import MATPOWER_DATA
from scipy.io import savemat
from test_psse import raw_text

from scopf_daemon import InputError, assess, frames, load, read_result, solve
from scopf_daemon.cli import main
from scopf_daemon.formats.networks.matpower.matlab import parse_struct
from scopf_daemon.formats.settings import parse_settings

INTACT = {"contingencies": {"include": []}}


def test_init_writes_a_study_that_passes_check_and_never_overwrites(tmp_path, capsys):
    study = tmp_path / "study.toml"
    assert main(["init", str(MATPOWER_DATA / "case9.m"), "--out", str(study)]) == 0
    assert main(["check", str(study)]) == 0
    assert "Contingencies: 12" in capsys.readouterr().out
    written = study.read_text()
    assert main(["init", str(MATPOWER_DATA / "case14.m"), "--out", str(study)]) == 2
    assert study.read_text() == written
    in_force = tomllib.loads(re.sub(r"^# (\w+ = )", r"\1", written, flags=re.MULTILINE))
    assert parse_settings(in_force, study).monitor.areas == (1,)


def test_check_reports_every_problem_at_once_and_what_it_understood(tmp_path, capsys):
    settings = "[uncertainty]\nload_sd = 1\n[risk]\nweighting = 'lin'\nseverity = { 'flow:9' = 2 }\n"
    study = write_study(tmp_path, settings + "[contingencies]\nexclude = ['gen:5']")
    files = {
        "good.csv": "time,load\n2026-07-05T12:00Z,140\n",
        "bad.csv": "time,load\n2026-07-05 12:00,140\n",
        "a.con": "CONTINGENCY x\nREMOVE UNIT 1 FROM BUS 7\nEND\n",
        "table.csv": "id,rating_mva\nbranch:1,10\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert main(["check", str(study), *(str(tmp_path / name) for name in files)]) == 2
    out, err = capsys.readouterr()
    for cause in ("load_sd", "risk.weighting", "flow:9", "gen:5", "bad.csv, line 2", "a.con, line 2"):
        assert cause in err
    for understood in ("Buses: 3", "load: 1 values, 140 to 140", "table.csv: table", "Errors: 6"):
        assert understood in out


def test_a_table_adds_costs_ramps_and_limits(tmp_path):
    table = "Name;Cost per MWh;Ramp MW per minute;p_max_mw;Rating (MVA)\n"
    table += "gen:1;50,5;2;;\nUnit at Bus 2;10;;120;\nbranch:1;;;;99\n"
    (tmp_path / "t.csv").write_text(table)
    study = load(write_study(tmp_path, gencost=None), network={"table": "t.csv"}, **INTACT)
    result = solve(study).result
    assert result.generators[1].p_mw == pytest.approx(120, abs=1e-3)
    assert result.cost == pytest.approx(1200 + 50.5 * result.generators[0].p_mw, abs=0.1)
    assert (study.network.generators.ramp_per_minute[0], study.network.branches.rating[0]) == (0.02, 0.99)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,cost_per_mwh\ngen:1,5", "would give their power for free: gen:2"),
        ("id,rating_mva\ngen:1,5\nbranch:7,5", "line 2: gen:1 is a unit(.|\n)*line 3: the case has no"),
        ("id,rating\nbranch:1,5", 'did you mean "rating_mva"'),
    ],
)
def test_a_bad_table_is_refused(tmp_path, table, message):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        load(write_study(tmp_path, gencost=None), network={"table": "t.csv"})


@pytest.mark.parametrize("case", ["grid.m", "grid.raw"])
def test_set_points_as_a_case_and_as_a_table(tmp_path, case):
    link = "mpc.dcline = [1 7 1 20 19 0 0 1 1 0 50 0 0 0 0 0.5 0.025];"
    (tmp_path / case).write_text(case_text(after=link) if case == "grid.m" else raw_text())
    targets = [word for name in ("out.m", "out.csv") for word in ("--set-points", str(tmp_path / name))]
    assert main(["solve", str(tmp_path / case), "--out", str(tmp_path / "r.json"), *targets]) in (0, 3)
    solved, again = frames(read_result(tmp_path / "r.json")), frames(assess(load(tmp_path / "out.m", **INTACT)))
    for table, columns in (("buses", ["vm_pu", "va_deg"]), ("generators", ["p_mw", "q_mvar"])):
        assert again[table][columns].to_numpy() == pytest.approx(solved[table][columns].to_numpy(), abs=1e-5)
    with (tmp_path / "out.csv").open() as file:
        rows = {row["id"]: float(row["p_mw"]) for row in csv.DictReader(file)}
    assert [rows[id_] for id_ in solved["generators"].id] == list(solved["generators"].p_mw)
    assert ("link:1:to" in rows) == (case == "grid.m")


def test_set_points_never_overwrite_the_case(tmp_path):
    study = write_study(tmp_path)
    assert main(["solve", str(study), "--set-points", str(tmp_path / "grid.m")]) == 2
    assert (tmp_path / "grid.m").read_text() == case_text()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_binary_case_is_its_text(tmp_path, compressed):
    fields = parse_struct(case_text(), "case")
    mpc = {name: fields[name].matrix().values for name in ("bus", "gen", "branch", "gencost")}
    savemat(tmp_path / "grid.mat", {"mpc": mpc | {"baseMVA": 100.0, "version": "2"}}, do_compression=compressed)
    assert assess(load(tmp_path / "grid.mat")).buses == assess(load(write_study(tmp_path))).buses


def test_a_case_that_converts_its_units_is_read_rightly():
    result = assess(load(MATPOWER_DATA / "case33bw.m", **INTACT))
    # Baran and Wu's feeder: 3,715 kW of load, and 202.7 kW of losses.
    assert result.generators[0].p_mw == pytest.approx(3.9177, abs=1e-4)
    assert np.min([bus.vm_pu for bus in result.buses]) == pytest.approx(0.9131, abs=1e-4)
