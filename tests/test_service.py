"""The daemon as a process, over HTTP."""

import gzip
import json
import math
import signal
import socket
import subprocess
import time
from datetime import datetime, timedelta

import pytest
from service_support import CASE, COMMAND, LONG_AGO, PATIENCE_SECONDS, Desk, Process, batch, generation_is, write_study

from scopf_daemon.cli import main
from scopf_daemon.service.limits import MAX_BATCH_BYTES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("daemon")


@pytest.fixture(scope="module")
def running(folder):
    with Process(folder, "run", write_study(folder, interval="0.5s")) as daemon:
        yield daemon


@pytest.fixture
def daemon(running):
    """At the case's own load, with both plans secure."""
    assert running.post(batch(f"{LONG_AGO},load,100")).json() == {"accepted": 1, "superseded": 0}
    running.run_where(lambda run: generation_is(100)(run) and run["status"] == run["standing"]["status"] == "secure")
    return running


def test_a_run_is_published(daemon):
    run = daemon.run_where(bool)
    first, second = (datetime.fromisoformat(step["valid_at"]) for step in run["steps"])
    assert second - first == timedelta(minutes=15)
    assert run["standing"]["valid_at"] == run["steps"][0]["valid_at"]
    assert daemon.http.get("/healthz").status_code == daemon.http.get("/readyz").status_code == 200
    metrics = daemon.metrics()
    assert metrics("scopf_contingencies", outcome="solved") == [3]
    assert metrics("scopf_risk_budget", kind="flow") == [0.05]
    assert min(metrics("scopf_solver_iterations_total") + metrics("scopf_last_success_timestamp_seconds")) > 0


def test_a_posted_forecast_causes_a_breach_that_then_clears(daemon):
    daemon.post(f'[{{"valid_at": "{LONG_AGO}", "series": "load", "mw": 250}}]', "application/json").raise_for_status()
    run = daemon.run_where(generation_is(250))
    assert run["status"] == run["standing"]["status"] == "breach"
    assert {pair["limit"] for pair in run["steps"][0]["breaches"]} >= {"flow:2", "flow:3"}
    metrics = daemon.metrics()
    for plan in ("standing", "recommended"):
        assert 0 < metrics("scopf_risk_breaches", plan=plan, kind="flow")[0] < math.inf
        assert 1 < metrics("scopf_risk_budget_use_ratio", plan=plan, kind="flow", state="contingency")[0] < math.inf

    daemon.post(batch(f"{LONG_AGO},load,110")).raise_for_status()
    daemon.run_where(lambda run: run["status"] == run["standing"]["status"] == "secure")
    metrics = daemon.metrics()
    assert set(metrics("scopf_risk_breaches")) == {0}
    assert metrics("scopf_plan_secure") == [1, 1]


def test_a_cycle_that_fails_is_published_as_failed_and_the_daemon_recovers(daemon):
    def commit(status):
        daemon.post(batch(*(f"{LONG_AGO},status:gen:{unit},{status}" for unit in (1, 2, 3)))).raise_for_status()

    commit(0)
    run = daemon.run_where(lambda run: run["status"] == "failed" and not run["superseded"])
    assert "no generator is in service" in run["steps"][0]["reason"]
    assert set(daemon.metrics()("scopf_risk_breaches")) == {math.inf}
    commit(1)
    assert daemon.run_where(lambda run: run["status"] == "secure")["standing"]["status"] == "secure"


def test_the_inbox_takes_good_files_and_keeps_bad_ones(daemon, folder):
    (folder / "inbox" / "bad.csv").write_bytes(batch(f"{LONG_AGO},load,NaN"))
    (folder / "inbox" / "good.csv").write_bytes(batch(f"{LONG_AGO},load,120"))
    daemon.run_where(generation_is(120))
    assert not list((folder / "inbox").glob("*.csv"))
    assert "bad.csv, line 2: mw 'NaN'" in (folder / "inbox" / "rejected" / "bad.csv.reason.txt").read_text()


def test_actuals_and_networks_arrive_by_http_and_inbox(daemon, folder):
    def post(route, content, content_type):
        return daemon.http.post(f"/api/v1/{route}", content=content, headers={"content-type": content_type})

    def rated(mva):
        return CASE.replace("0 120 0", f"0 {mva} 0")

    assert post("network", rated(15), "text/x-matlab").json() == {"warnings": [], "superseded": 0}
    daemon.run_where(lambda run: run["status"] == "breach")
    (folder / "inbox" / "grid.m").write_text(rated(120).rpartition("mpc.gen_name")[0] + "\n")
    daemon.run_where(lambda run: run["status"] == "secure")
    assert post("network", "rubbish", "text/x-matlab").status_code == 400
    assert daemon.metrics()("scopf_refused_inputs_total")[0] > 0
    daemon.http.delete("/api/v1/doubts/refused_snapshot").raise_for_status()
    post("network?measured=false", CASE, "text/x-matlab").raise_for_status()

    daemon.post(batch("2021-01-01T00:00Z,Solar,5,2,2020-12-31T23:00Z")).raise_for_status()
    assert post("actuals", batch("2021-01-01T00:05Z,Solar,11"), "text/csv").json()["accepted"] == 1
    variance = {"tails": "normal", "measure": "variance"}
    daemon.wait_for(lambda: daemon.metrics()("scopf_calibration_realised", **variance) == [pytest.approx(9)])
    assert daemon.metrics()("scopf_calibration_predicted", **variance) == [1]
    assert daemon.metrics()("scopf_fallback_series", reason="stale") == [1]
    daemon.post(batch("2021-01-01T00:00Z,Solar,0")).raise_for_status()


def test_bad_requests_are_refused_with_their_cause(daemon):
    unknown = daemon.post(batch(f"{LONG_AGO},lod,1"))
    assert unknown.status_code == 400
    assert "line 2: unknown series 'lod'" in unknown.json()["detail"]
    assert daemon.post(batch(f"{LONG_AGO},load,1"), "text/plain").status_code == 415
    assert daemon.post(b" " * (MAX_BATCH_BYTES + 1)).status_code == 413
    assert daemon.post(iter([b" " * MAX_BATCH_BYTES, b" "])).status_code == 413


def test_logs_are_json_and_carry_the_runs_id(daemon):
    run = daemon.get("runs/latest")
    line = daemon.wait_for(
        lambda: next((one for one in daemon.log if one.get("run") == run["id"] and "status" in one), 0)
    )
    assert (line["level"], line["status"]) == ("info", run["status"])


def test_the_metrics_tell_the_price_of_security_and_the_size_of_a_violation(daemon):
    run = daemon.set_load(200)
    assert run["price_of_security"] > 0.1 * run["steps"][0]["cost"]
    daemon.set_load(250)
    metrics, worst = daemon.metrics(), daemon.get("runs/latest/breaches")["items"][0]
    (size,) = metrics("scopf_expected_violation", plan="recommended", kind="flow", state="contingency")
    assert size == pytest.approx(worst["expected_violation"], rel=0.01) == pytest.approx(worst["excess"], rel=0.01)
    assert min(metrics("scopf_rounds_total") + metrics("scopf_stage_seconds_total", stage="programme")) > 0
    assert 0 < metrics("scopf_forecast_age_seconds")[0] < math.inf


def test_sighup_takes_a_good_study_and_refuses_a_bad_one(daemon, folder):
    def reload(**study):
        write_study(folder, **{"interval": "0.5s"} | study)
        seen = daemon.output.count("eloaded")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for(lambda: daemon.output.count("eloaded") > seen)
        cycles = sum(daemon.metrics()("scopf_cycles_total"))
        daemon.wait_for(lambda: sum(daemon.metrics()("scopf_cycles_total")) > cycles + 1)
        metrics = daemon.metrics()
        return metrics("scopf_last_reload_successful") + metrics("scopf_risk_budget", kind="flow")

    assert reload(settings="[risk]\nbudget = { flow = 0.3 }") == [1, 0.3]
    assert reload(settings="[risk]\nbudget = { flw = 0.4 }") == [0, 0.3]
    assert reload(port=1) == [0, 0.3]
    assert 'did you mean \\"flow\\"' in daemon.output
    assert "service.listen: can change only at a restart" in daemon.output
    assert reload() == [1, 0.05]


def test_a_second_daemon_on_the_same_sqlite_store_is_refused(daemon, folder):
    ended = subprocess.run([*COMMAND, "run", "study.toml"], cwd=folder, capture_output=True, timeout=PATIENCE_SECONDS)
    assert ended.returncode == 2
    assert b"another daemon is using this store" in ended.stderr
    assert daemon.set_load(105)["status"] == "secure"


def test_rerun_reproduces_a_run_while_the_daemon_goes_on(daemon, folder, capsys):
    run = daemon.set_load(190)
    daemon.set_load(100)
    assert run["steps"][0]["statistics"]["warm_iterations"]
    assert main(["rerun", run["id"], "--study", str(folder / "study.toml"), "--out", str(folder / "again.json")]) == 0
    assert f"Run {run['id']} is reproduced" in capsys.readouterr().out
    for old, new in zip(run["steps"], json.loads((folder / "again.json").read_text())["steps"], strict=True):
        assert (new["generators"], new["buses"]) == (old["generators"], old["buses"])
    assert main(["rerun", "nonsense", "--store", str(folder / "state")]) == 2


def test_a_restart_resumes_warm_with_what_was_acknowledged(tmp_path):
    study = write_study(tmp_path)
    with Process(tmp_path, "run", study) as daemon:
        first, worker = daemon.run_where(bool), daemon.worker
        daemon.post(batch(f"{LONG_AGO},load,125")).raise_for_status()
    worker.wait(PATIENCE_SECONDS)
    with Process(tmp_path, "run", study) as daemon:
        latest = daemon.get("runs/latest")
        assert latest["id"] != first["id"] or (latest["stale"], latest["status"]) == (True, "failed")
        run = daemon.run_where(generation_is(125))
        assert [step["statistics"]["cold_iterations"] for step in run["steps"]] == [0, 0]
        assert daemon.get(f"runs/{first['id']}") == first
        assert daemon.stop(signal.SIGINT) == 0
    assert "Traceback" not in daemon.output


def test_overrunning_cycles_never_overlap_and_sigterm_ends_one_cleanly(tmp_path):
    started = time.monotonic()
    with Process(tmp_path, "run", write_study(tmp_path, interval="2ms")) as daemon:
        daemon.wait_for(lambda: sum(daemon.metrics()("scopf_cycles_total")) >= 10)
        metrics = daemon.metrics()
        assert metrics("scopf_skipped_cycles_total")[0] > 0
        assert metrics("scopf_cycle_duration_seconds_sum")[0] < time.monotonic() - started
        assert daemon.stop(signal.SIGTERM) == 0
    assert "Traceback" not in daemon.output


def test_a_port_in_use_is_bad_input(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        study = write_study(tmp_path, port=taken.getsockname()[1])
        ended = subprocess.run([*COMMAND, "run", study], capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert ended.returncode == 2
    assert "service.listen: cannot listen on 127.0.0.1" in ended.stderr
    assert not (tmp_path / "state").exists()


def test_the_standing_plan_is_the_case_and_then_the_recommendation_for_that_time(tmp_path):
    desk = Desk(tmp_path)
    desk.send("2026-07-05T12:00Z,load:3,150", "2026-07-05T12:15Z,load:3,165")
    first = desk.cycle()
    assert (first.standing.result.status, first.status) == ("breach", "secure")
    desk.clock.time += timedelta(minutes=15)
    second = desk.cycle()
    assert second.standing.result.status == "secure"
    assert second.standing.result.cost == pytest.approx(first.steps[1].result.cost, rel=1e-4)
    assert second.steps[0].result.statistics.cold_iterations == 0


def test_a_packed_export_is_answered_with_what_was_left_out(daemon):
    content = gzip.compress(f"time,load,Wind\n{LONG_AGO},100,ND\n".encode())
    answer = daemon.http.post("/api/v1/forecasts", content=content, headers={"content-type": "application/gzip"})
    assert answer.json()["warnings"] == ["Cells left out that hold no value: ND in Wind (1)"]
