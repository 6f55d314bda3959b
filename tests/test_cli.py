import importlib
import io
import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from case_text import BRANCH, BUS, case_text, edited, write_study

from scopf_daemon.cli import main
from scopf_daemon.cli.verdict import is_refuted, show_result
from scopf_daemon.formats.results import read_result, write_result
from scopf_daemon.security.result import Estimate, PairResult, Result, SampledPair, SampledState, Shed, Validation

SECURE = '[uncertainty]\nload_std = 0.02\n[contingencies]\ninclude = ["branches"]'
WEAK_LINE = edited(BRANCH, 3, 6, 90)  # too weak for bus 7's load once branch:2 is out
MARKUP_NAMES = "mpc.bus_name = {'[bold]A'; 'B [/x]'; ':smile:'};"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "result.json"


def replace_assess(monkeypatch, function):
    monkeypatch.setattr(importlib.import_module("scopf_daemon.security.assess"), "assess", function)


def test_help_lists_the_commands_and_imports_nothing_heavy():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "scopf_daemon", "--help"], capture_output=True, text=True, check=True
    )
    assert all(f"  {command} " in process.stdout for command in ("solve", "assess", "validate", "run", "demo"))
    assert not re.findall(r"\| +(numba|scipy|cyipopt|fastapi|apscheduler)$", process.stderr, re.MULTILINE)


def test_version(run):
    status, output, _ = run("--version")
    assert status == 0
    assert re.fullmatch(r"scopf-daemon \d+\.\d+\S*\n", output)


@pytest.mark.parametrize("arguments", [["slove"], ["solve"], ["validate", "a", "b", "--draws", "0"]])
def test_wrong_usage_is_bad_input(run, arguments):
    status, _, errors = run(*arguments)
    assert (status, "Usage:" in errors) == (2, True)


@pytest.mark.parametrize("command", ["solve", "assess", "run"])
def test_a_bad_case_is_one_line_and_status_2(run, tmp_path, command):
    status, output, errors = run(command, write_study(tmp_path, branch=edited(BRANCH, 2, 2, 9)))
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert "grid.m, line 15: mpc.branch: row 2: tbus 9" in errors


def test_with_no_costs_solve_says_that_it_moves_least(run, tmp_path):
    status, verdict, _ = run("solve", write_study(tmp_path, SECURE, gencost=None))
    assert (status, "the redispatch from its set points is minimised" in verdict) == (0, True)


@pytest.mark.parametrize(
    ("name", "cause"), [("gone/result.json", "no folder"), (".", "it is a folder"), ("grid.m", "overwrite an input")]
)
def test_a_bad_output_path_is_found_before_the_work(run, tmp_path, monkeypatch, name, cause):
    replace_assess(monkeypatch, lambda *_, **__: pytest.fail("the work was started"))
    status, _, errors = run("assess", write_study(tmp_path), "--out", tmp_path / name)
    assert (status, cause in errors) == (2, True)


def test_a_secure_assessment(run, tmp_path, out):
    status, output, errors = run("assess", write_study(tmp_path, SECURE), "--out", out)
    assert (status, read_result(out).status) == (0, "secure")
    assert output.startswith("No breach: Every limit holds, in the intact grid and after 3 contingencies.\nSecure\n")
    assert "contingencies 3" in errors


def test_a_breach_is_shown_in_the_files_own_names(run, tmp_path):
    status, output, _ = run("assess", write_study(tmp_path, SECURE, branch=WEAK_LINE, after=MARKUP_NAMES))
    assert status == 3
    assert re.search(r"critical +B \[/x\] - :smile: \(flow:3\) +\[bold\]A - :smile: \(branch:2\) .*%", output)


def test_a_grid_with_no_power_flow_is_a_failure_with_a_result(run, tmp_path, out):
    status, output, _ = run("assess", write_study(tmp_path, bus=edited(BUS, 3, 3, 1e5)), "--out", out)
    assert (status, read_result(out).status) == (1, "failed")
    assert [line.partition(":")[0] for line in output.splitlines()[:2]] == ["Unknown", "Failed"]


def test_the_verdict_names_shed_load_and_keeps_to_the_worst():
    pair = PairResult("base", "pmax:1", "limit of G", "active", 4.0, 0.02, 4.0, 2.0, "MW", linear_risk=0.0)
    result = Result(
        status="breach",
        cost=1.0,
        weighting="linear",
        generators=(),
        buses=(),
        contingencies=(),
        breaches=(pair,) * 25,
        shed=(Shed("bus:1", 1.0), Shed("bus:7", 2.5)),
        notes=("a caveat",),
    )
    show_result(result, stream := io.StringIO())
    text = stream.getvalue()
    assert "Load shed: 3.50 MW (2.5 MW at bus:7, 1 MW at bus:1)" in text
    assert (text.count("+4.00 ± 2.00 MW"), "Note: a caveat" in text) == (10, True)


@pytest.mark.skipif(not Path("/dev/stdout").exists(), reason="there is no /dev/stdout")
def test_a_result_can_be_piped(tmp_path):
    command = [sys.executable, "-m", "scopf_daemon", "assess", write_study(tmp_path, SECURE), "--out", "/dev/stdout"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(process.stdout)["status"] == "secure"
    assert "Secure" in process.stderr


def test_an_unexpected_error_is_one_line_unless_the_trace_is_asked_for(run, tmp_path, monkeypatch):
    replace_assess(monkeypatch, lambda *_, **__: 1 / 0)
    monkeypatch.delenv("SCOPF_TRACEBACK", raising=False)
    status, _, errors = run("assess", write_study(tmp_path))
    assert (status, "Traceback" in errors) == (1, False)
    assert errors.splitlines()[-1].startswith("error: unexpected ZeroDivisionError")
    monkeypatch.setenv("SCOPF_TRACEBACK", "1")
    assert "Traceback" in run("assess", write_study(tmp_path))[2]


def test_ctrl_c_stops_the_workers_and_writes_nothing_even_if_it_is_swallowed(run, tmp_path, out, monkeypatch):
    told_to_stop = []

    def interrupted(problem, monitor):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            told_to_stop.append(monitor.should_stop())

    replace_assess(monkeypatch, interrupted)
    handler = signal.getsignal(signal.SIGINT)
    status, output, errors = run("assess", write_study(tmp_path), "--out", out)
    assert (status, output, told_to_stop, out.exists()) == (130, "", [True], False)
    assert "Traceback" not in errors
    assert signal.getsignal(signal.SIGINT) is handler


def test_the_example_in_the_study_manual_runs(run, tmp_path):
    manual = (Path(__file__).parents[1] / "docs" / "study.md").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    (tmp_path / "grid.m").write_text(case_text())
    assert run("assess", tmp_path / "study.toml")[0] == 0


@pytest.mark.parametrize(("low", "diverged", "refuted"), [(0.09, 0, False), (0.11, 0, True), (0.0, 1, True)])
def test_a_validation_with_no_verdict_is_refuted_by_its_intervals_or_a_diverged_draw(low, diverged, refuted):
    estimate = Estimate(0.2, low, 0.3)
    validation = Validation(
        draws=100,
        seed=0,
        weighting="linear",
        joint_violation_probability=estimate,
        states=(SampledState("base", diverged, estimate),),
        pairs=(SampledPair("base", "flow:1", "A - B", 0.1, 0.1, estimate, estimate),),
    )
    assert is_refuted(validation) == refuted


def test_solve_then_validate(run, tmp_path, out):
    study, report = write_study(tmp_path, SECURE), tmp_path / "validation.json"
    assert run("solve", study, "--out", out)[0] == 0
    assert all(bus.price_per_mwh > 0 for bus in read_result(out).buses)
    status, output, _ = run("validate", study, out, "--draws", 100, "--seed", 4, "--all-contingencies", "--out", report)
    validation = json.loads(report.read_text())
    assert (status, validation["draws"], validation["seed"]) == (0, 100, 4)
    assert {state["contingency"] for state in validation["states"]} == {"base", "branch:1", "branch:2", "branch:3"}
    assert "after 3 of 3 contingencies" in output


def test_validate_confirms_a_breach_in_the_contingency_that_the_result_names(run, tmp_path, out):
    study = write_study(tmp_path, SECURE, branch=WEAK_LINE)
    run("assess", study, "--out", out)
    status, output, _ = run("validate", study, out, "--draws", 50)
    assert (status, "after 1 of 3 contingencies" in output) == (3, True)
    assert re.search(r"\(branch:2\) .*\(flow:3\) .* over", output)


def test_validate_takes_the_twenty_worst_contingencies(run, tmp_path, out):
    study, report = write_study(tmp_path, SECURE, branch=BRANCH * 8), tmp_path / "validation.json"
    run("assess", study, "--out", out)
    pairs = [PairResult(f"branch:{row}", "flow:1", "", "flow", row, 100, 0, 0, "") for row in range(1, 25)]
    write_result(replace(read_result(out), binding=tuple(pairs)), out)
    errors = run("validate", study, out, "--draws", 10, "--out", report)[2]
    sampled = {state["contingency"] for state in json.loads(report.read_text())["states"]}
    assert sampled == {"base", *(f"branch:{row}" for row in range(5, 25))}
    assert "the worst 20 of 24" in errors


def test_validate_refuses_the_result_of_another_study(run, tmp_path, out):
    run("assess", write_study(tmp_path), "--out", out)
    status, _, errors = run("validate", write_study(tmp_path, '[response]\nparticipation = "pmax"'), out)
    assert (status, "result.json does not fit the study" in errors) == (2, True)
