"""`fit` and `replay`, on a history whose errors are known."""

import io
import json
import shutil
import signal
import subprocess
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter
from service_support import CASE, COMMAND, NOON, PATIENCE_SECONDS, eventually, write_study

from scopf_daemon.backtest import replay
from scopf_daemon.backtest.methods import Method
from scopf_daemon.backtest.record import Cycle, Outcome, Standing
from scopf_daemon.backtest.summary import summarize_replay
from scopf_daemon.cli import main
from scopf_daemon.cli.history_tables import show_replay
from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.study import read_study
from scopf_daemon.risk.policy import RiskPolicy
from scopf_daemon.security.result import PairResult
from scopf_daemon.service.alerts.findings import Observation
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.standing import SetPoints

QUARTER = timedelta(minutes=15)
PAST, CYCLES = 600, 48
RELEASED = Path(__file__).with_name("released")


def write_history(path, wrong_from=None):
    """Bus 3's load is more than one line can carry, and errs by 3 MW."""
    errors = 3 * np.random.default_rng(0).standard_normal((PAST + CYCLES, 3))
    rows = ["valid_at,series,mw,issued_at"]
    for step, misses in enumerate(errors, -PAST):
        time = NOON + step * QUARTER
        rows += [f"{format_time(time + ahead * QUARTER)},load:3,140,{format_time(time)}" for ahead in range(2)]
        for third, miss in enumerate(misses + 25 * (wrong_from is not None and step >= wrong_from)):
            rows.append(f"{format_time(time + third * QUARTER / 3)},actual:load:3,{140 + miss},")
    path.write_text("\n".join(rows))
    return path


def arguments(folder, *more, cycles=CYCLES, history="history.csv", out="replay"):
    period = ("--from", format_time(NOON), "--until", format_time(NOON + cycles * QUARTER))
    return ["replay", str(folder / "study.toml"), str(folder / history), *period, "--out", str(folder / out), *more]


def summary(folder, out="replay"):
    return {one["method"]: one for one in json.loads((folder / out / "summary.json").read_text())["methods"]}


def records(folder, out="replay"):
    return [json.loads(line) for line in (folder / out / "weighted.jsonl").read_text().splitlines()]


@pytest.fixture
def folder(tmp_path):
    write_study(
        tmp_path, settings="[risk]\nbudget = { flow = 0.1, active = 5 }", case=CASE.replace("1.1 0.9", "1.2 0.8")
    )
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace("[uncertainty]", 'flow_limit = "active"\n[uncertainty]'))
    write_history(tmp_path / "history.csv")
    return tmp_path


def test_the_methods_trade_cost_against_overloads_and_the_budget_holds(folder, capsys):
    assert main(arguments(folder)) == 0
    found = summary(folder)
    assert list(found) == ["opf", "scopf", "probability", "weighted"]
    costs = [found[name]["mean_cost"] for name in ("opf", "scopf", "weighted")]
    assert costs == sorted(costs)
    opf, scopf, weighted = (
        next(one for one in found[name]["exceedances"] if (one["state"], one["kind"]) == ("contingency", "flow"))
        for name in ("opf", "scopf", "weighted")
    )
    assert (opf["share_of_times"], scopf["share_of_times"]) == pytest.approx((1, 0.5), abs=0.12)
    assert weighted["share_of_times"] < 0.25
    assert opf["worst"] >= opf["percentile_99"] > opf["mean"] > scopf["worst"]
    (flows,) = (one for one in found["weighted"]["budget_use"] if one["kind"] == "flow")
    assert 0.4 < flows["ratio"] < 1.5
    assert (found["weighted"]["cycles"], found["weighted"]["times"]) == (CYCLES, 3 * CYCLES)
    assert "Realised over budgeted" in capsys.readouterr().out
    # Plans that ignore outages are overloaded by each actual. Secure ones pass a limit at times, within their budgets.
    blind, guarded = ({one["kind"]: one for one in found[name]["warnings"]["scores"]} for name in ("opf", "weighted"))
    assert blind["flow"]["hits"] + blind["flow"]["misses"] >= CYCLES - 1
    assert guarded["flow"]["quiet"] > CYCLES / 3


def test_the_summary_scores_the_standing_plans_warnings(folder):
    def cycle(status, *standing):
        return Cycle(NOON, status, "breach", 1.0, 1, False, 0.0, [], 0, Observation((), ()), Standing(*standing))

    cycles = [
        cycle("secure", "critical", ["flow"], ["flow"], 5, "warning"),  # It follows no plan.
        cycle("secure", "warning", ["flow"], ["flow"], 1, "none"),
        cycle("secure", "warning", ["voltage"], ["flow"], 2, "advisory"),
        cycle("secure", "advisory", [], ["flow"], 0, "advisory"),
        cycle("secure", "none", [], [], 0, "none"),
        cycle("breach", "unknown", [], None, None, None),
        cycle("secure", "critical", ["flow"], [], 4, "critical"),
    ]
    found, stream = summarize_replay("m", cycles, read_study(folder / "study.toml").settings), io.StringIO()
    show_replay([found], stream)
    text = " ".join(stream.getvalue().split())
    assert "m 5 3 60.0% 1.5 actions 2" in text
    assert "m flow 2 2 1 1 m voltage 0 0 1 5 m any 3 1 1 1" in text


def test_no_plan_sees_the_future(folder):
    write_history(folder / "other.csv", wrong_from=5)
    for history, out in (("history.csv", "replay"), ("other.csv", "other")):
        assert main(arguments(folder, "--method", "weighted", cycles=6, history=history, out=out)) == 0
    plans = [json.loads((folder / out / "weighted.checkpoint.json").read_text()) for out in ("replay", "other")]
    assert plans[0]["plan"] == plans[1]["plan"]
    assert records(folder)[5]["outcomes"] != records(folder, "other")[5]["outcomes"]


def test_a_killed_replay_resumes_to_the_same_end(folder):
    command, lines = arguments(folder, "--method", "weighted", cycles=16), folder / "replay" / "weighted.jsonl"
    with subprocess.Popen([*COMMAND, *command], stdout=subprocess.DEVNULL) as process:
        eventually(lambda: lines.exists() and lines.read_text().count("\n") > 3)
        process.send_signal(signal.SIGKILL)
        process.wait(PATIENCE_SECONDS)
    kept = lines.read_text().splitlines()[:3]
    with lines.open("a") as file:
        file.write('{"valid_at": "2026-')
    assert main(command) == main(arguments(folder, "--method", "weighted", cycles=16, out="whole")) == 0
    assert lines.read_text().splitlines()[:3] == kept
    resumed, whole = (summary(folder, out)["weighted"] for out in ("replay", "whole"))
    assert resumed["cycles"] == whole["cycles"] == 16
    assert (resumed["mean_cost"], resumed["alerts"]) == (whole["mean_cost"], whole["alerts"])


def test_a_fitted_model_seeds_a_replay_unless_it_knows_the_future(folder, capsys):
    write_study(folder, settings='[forecasts]\nerror_model = "errors.json"')
    fit = ["fit", str(folder / "history.csv"), "--out", str(folder / "errors.json")]
    assert main(fit) == 0
    deviation = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("load:3")).split()[-1]
    assert float(deviation) == pytest.approx(3, rel=0.05)
    assert main(arguments(folder, cycles=1)) == 2
    assert "would know the future" in capsys.readouterr().err
    assert main([*fit, "--until", format_time(NOON)]) == 0
    assert main(arguments(folder, "--method", "weighted:normal:2", cycles=1)) == 0
    write_history(folder / "history.csv", wrong_from=0)
    assert main(arguments(folder, cycles=1)) == 2
    assert "holds a replay of another study, history or start" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("wighted", "is not one of opf"),
        ("opf:2", "ignores uncertainty"),
        ("probability:200", "probability of 1 or more"),
    ],
)
def test_a_bad_method_is_refused(folder, capsys, method, message):
    assert main(arguments(folder, "--method", method)) == 2
    assert message in capsys.readouterr().err


def test_history_with_no_issue_times_needs_a_lead(tmp_path, capsys):
    (tmp_path / "past.csv").write_text("valid_at,series,mw,actual_mw\n2026-07-05T12:00Z,Wind,10,12\n")
    fit = ["fit", str(tmp_path / "past.csv"), "--out", str(tmp_path / "errors.json")]
    assert main(fit) == 2
    assert "past.csv, line 2: has no issued_at" in capsys.readouterr().err
    assert main([*fit, "--lead", "1h"]) == 0
    assert "Too little history" in capsys.readouterr().out


def test_the_summary_counts_unsolved_times_under_secure_plans_only(folder):
    def cycle(status, *outcomes):
        return Cycle(NOON, status, "secure", 1.0, 1, False, 0.0, list(outcomes), 0, Observation((), ()))

    solved, unsolved, collapsed = Outcome(1.0, 0, {}, {}), Outcome(1.0, 3, {}, {}), Outcome(None, 0, {}, {})
    cycles = [cycle("breach", unsolved, solved), cycle("secure", unsolved, collapsed, *[solved] * 6)]
    settings, stream = read_study(folder / "study.toml").settings, io.StringIO()
    mixed, never = summarize_replay("mixed", cycles, settings), summarize_replay("never", cycles[:1], settings)
    assert (mixed.times_under_secure_plans, mixed.times_unsolved_under_secure_plans) == (8, 2)
    assert (mixed.share_unsolved_under_secure_plans, never.share_unsolved_under_secure_plans) == (0.25, None)
    show_replay([mixed, never], stream)
    assert "mixed 8 2 25.00% never 0 0 no secure plan" in " ".join(stream.getvalue().split())


def test_binding_collapse_pairs_are_left_out_of_the_realised_use(folder):
    study = read_study(folder / "study.toml")
    flow = PairResult("branch:1", "flow:2", "B", "flow", 0.2, 0.2, -1.0, 1.0, "% of rating")
    binding = [flow, replace(flow, limit="collapse", kind="collapse")]
    realised = replay._meet(study, Outlook(NOON, {}), SetPoints.of_case(study.network), Method("weighted"))
    assert replay._outcome(realised, binding).budget_use == {"flow": (1, 0.0)}


@pytest.mark.parametrize(
    ("method", "budget"),
    [("weighted", 0.004), ("probability", 0.004), ("probability:0.5", 0.002), ("weighted:500", 0.999)],
)
def test_a_method_keeps_the_model_and_scales_the_collapse_budget(method, budget):
    policy = Method.parse(method).policy(RiskPolicy(model="linear", budget={"collapse": 0.004, "flow": 7}))
    assert (policy.model, policy.budget_of("collapse")) == ("linear", budget)


@pytest.mark.parametrize("is_readable", [True, False], ids=["its warm starts", "warm starts of an unknown format"])
def test_a_replay_by_the_release_is_reported_and_resumed(tmp_path, is_readable):
    folder = shutil.copytree(RELEASED, tmp_path / "released")
    before, checkpoint = records(folder), folder / "replay" / "weighted.checkpoint.json"
    if not is_readable:
        checkpoint.write_text(json.dumps(json.loads(checkpoint.read_text()) | {"warm_starts": ""}))
    assert main(["report", str(folder / "replay")]) == 0
    assert main(arguments(folder, "--method", "weighted", cycles=3)) == 0
    cycles = TypeAdapter(list[Cycle])
    assert cycles.validate_python(records(folder)[:2]) == cycles.validate_python(before)
    assert summary(folder)["weighted"]["times_under_secure_plans"] == 3
