"""Files are written as their names say, and `check --out` shows what was understood."""

import json
import subprocess
import sys

import pytest
from case_text import write_study

from scopf_daemon.cli import main

PERIOD = ("--from", "2020-07-05", "--until", "2020-07-06")
SERIES = "valid_at,series,mw,std_mw\n2026-07-05T14:00+02:00,load,140,\n2026-07-05T12:15Z,load,141.5,3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path)
    (tmp_path / "load.csv").write_text(SERIES)
    (tmp_path / "list.csv").write_text("id,elements\nx,branch:1 + Unit at Bus 2\n")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "name", "cure"),
    [
        *((("solve", "study.toml", "--out"), f"n1{end}", ".json") for end in (".xlsx", ".CSV", ".json.gz", ".m")),
        (("assess", "study.toml", "--out"), "n1.html", ".json"),
        (("validate", "study.toml", "result.json", "--out"), "v.parquet", ".json"),
        (("compare", "study.toml", "--out"), "c.csv", ".json"),
        (("sweep", "study.toml", "--out"), "s.pdf", ".json"),
        (("check", "study.toml", "--out"), "u.yaml", ".json"),
        (("fit", "load.csv", "--out"), "errors.xml", ".json"),
        (("rerun", "latest", "--out"), "run.zip", ".json"),
        (("report", "result.json", "--out"), "page.pdf", ".html"),
        (("report", "result.json", "--out"), "page.json", ".html"),
        (("replay", "study.toml", "load.csv", *PERIOD, "--out"), "replay.xlsx", "leave the ending out"),
        (("demo-data", *PERIOD), "data.zip", "leave the ending out"),
        (("backup",), "store.sql", ".db"),
        (("init", "grid.m", "--out"), "study.yaml", ".toml"),
        (("solve", "study.toml", "--set-points"), "points.xlsx", ".csv"),
    ],
)
def test_a_name_that_promises_another_format_is_refused(folder, capsys, command, name, cure):
    assert main([*command, name]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith(f"error: {name}: ")
    assert cure in err
    assert not (folder / name).exists()


@pytest.mark.parametrize("name", ["result", "r.JSON", "r.tmp", "r.out", "r.txt", "result.json.new", "r.2026-07-05"])
def test_a_name_that_promises_nothing_gets_json(folder, name):
    assert main(["assess", "study.toml", "--out", name]) in (0, 3)
    assert json.loads((folder / name).read_text())["format_version"] == 1


def test_check_writes_each_value_and_contingency(folder):
    assert main(["check", "study.toml", "load.csv", "list.csv", "--out", "u.json"]) == 0
    understood = json.loads((folder / "u.json").read_text())
    assert understood["values"] == [
        {"valid_at": "2026-07-05T12:00:00Z", "series": "load", "mw": 140, "file": "load.csv"},
        {"valid_at": "2026-07-05T12:15:00Z", "series": "load", "mw": 141.5, "std_mw": 3, "file": "load.csv"},
    ]
    assert [(one["id"], one["elements"]) for one in understood["contingencies"]] == [("x", ["branch:1", "gen:2"])]


def test_check_can_be_piped_and_always_has_both_keys():
    command = [sys.executable, "-m", "scopf_daemon", "check", "study.toml", "--out", "/dev/stdout"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == {"values": [], "contingencies": []}
    assert "Errors: 0" in done.stderr


def test_check_with_errors_leaves_no_file_that_reads_as_whole(folder, capsys):
    command = ["check", "study.toml", "load.csv", "list.csv", "--out", "u.json"]
    assert main(command) == 0
    (folder / "list.csv").write_text("id,elements,name\nx,branch:1,branch:2\n")
    assert main(command) == 2
    assert "u.json: not written" in capsys.readouterr().err
    assert not (folder / "u.json").exists()


@pytest.mark.parametrize("settings", ["lists = ['crac.json']", "lists = ['crac.json']\nwrong = 1", None])
def test_check_never_overwrites_an_input(folder, settings):
    content = '{"type": "CRAC", "contingencies": [{"id": "x", "networkElementsIds": ["gen:1"]}]}'
    (folder / "crac.json").write_text(content)
    write_study(folder, f"[contingencies]\n{settings or ''}")
    assert main(["check", "study.toml", *["crac.json"] * (settings is None), "--out", "crac.json"]) == 2
    assert (folder / "crac.json").read_text() == content


def test_check_heeds_the_advice_to_exclude(folder):
    actions = {"y": "REMOVE SHUNT 1 FROM BUS 1", "x": "REMOVE UNIT 1 FROM BUS 2"}
    (folder / "a.con").write_text("".join(f"CONTINGENCY {id_}\n{action}\nEND\n" for id_, action in actions.items()))
    write_study(folder, "[contingencies]\nlists = ['a.con']\nexclude = ['y']")
    assert main(["check", "study.toml", "a.con", "--out", "u.json"]) == 0
    assert [one["id"] for one in json.loads((folder / "u.json").read_text())["contingencies"]] == ["x"]
