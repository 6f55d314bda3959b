"""A control room's ordinary stories, each on the real process."""

import sqlite3
import threading
import zlib
from contextlib import closing

import psutil
import pytest
from mesh import LINES, TIGHT, ControlRoom, all_but, at, in_service, mesh, shuffled
from servers import Receiver

from scopf_daemon.cli import main

pytestmark = pytest.mark.integration

DAY = 86400
DERATED = {"branch:2": TIGHT}


@pytest.fixture
def room(tmp_path):
    with ControlRoom(tmp_path) as daemon:
        daemon.secure()
        yield daemon


def output(step, unit=None):
    return sum(one["p_mw"] for one in step["generators"] if unit in (None, one["id"]))


def assert_in_doubt(room, *causes):
    assert room.doubts() == list(causes)
    assert not any(room.verdicts())
    assert [room.metrics()("scopf_doubts", cause=cause) for cause in causes] == [[1]] * len(causes)
    room.wait_for(lambda: len(room.alerts("doubtful_inputs")) == len(causes))


def assert_trusted(room):
    room.secure()
    assert all(room.verdicts())
    room.wait_for(lambda: not room.alerts("doubtful_inputs"))


def test_a_snapshot_ends_old_rows_but_not_planned_outages(room):
    room.rows(f"{at(-5 * DAY)},status:branch:1,0", f"{at(-4 * DAY)},status:branch:1,1").raise_for_status()
    room.rows(f"{at(-4 * DAY)},status:gen:3,1", f"{at(-4 * DAY)},rating:branch:2,300").raise_for_status()
    room.rows(f"{at(-DAY)},status:branch:5,0,,{at(DAY)}").raise_for_status()
    answer = room.snapshot(mesh(out=["branch:1", "gen:3"], ratings=DERATED)).json()
    assert answer["superseded"] == 3
    assert all(series in answer["warnings"][0] for series in ("status:branch:1", "status:gen:3", "rating:branch:2"))
    run = room.settled()
    assert in_service(run["standing"]) == in_service(run["steps"][0]) == all_but("branch:1", "gen:3", "branch:5")
    assert "flow:2" in {pair["limit"] for pair in run["standing"]["breaches"]}


def test_a_snapshots_set_points_and_loads_are_the_standing_plan(room, tmp_path):
    assert room.get("runs/latest")["standing_basis"] == "assumed"
    room.rows(f"{at(-600)},load,100").raise_for_status()
    snapshot = mesh(load=106, outputs={"gen:1": 6, "gen:2": 100, "gen:3": 0})
    room.snapshot(snapshot).raise_for_status()
    run = room.settled()
    assert (run["standing_basis"], run["doubts"], room.metrics()("scopf_standing_plan_measured")) == (
        "measured",
        [],
        [1],
    )
    assert [output(run["standing"], unit) for unit in ("gen:1", "gen:2")] == pytest.approx([6, 100], abs=0.2)
    assert output(run["steps"][0]) == pytest.approx(100, abs=0.5)
    assert main(["rerun", run["id"], "--study", str(tmp_path / "study.toml")]) == 0

    room.snapshot(snapshot, measured="false").raise_for_status()
    run = room.settled()
    assert (run["standing_basis"], output(run["standing"])) == ("assumed", pytest.approx(100, abs=0.5))
    assert output(run["standing"], "gen:1") > 50


def test_measurements_far_from_the_forecast_are_assessed_as_they_are_and_doubted(room):
    room.rows(f"{at(-5)},load,100").raise_for_status()
    measured = [f"{at()},setpoint:gen:{unit},{mw}" for unit, mw in ((1, 90), (2, 60), (3, 0))]
    room.rows(*measured).raise_for_status()
    room.run_where(lambda run: run["doubts"])
    assert_in_doubt(room, "imbalance")
    room.rows(f"{at()},actual:load,150").raise_for_status()
    run = room.run_where(lambda run: output(run["standing"]) == pytest.approx(150, abs=1))
    assert run["standing_basis"] == "measured"
    room.wait_for(lambda: room.doubts() == ["forecast_gap"] and len(room.alerts("doubtful_inputs")) == 1)
    assert_in_doubt(room, "forecast_gap")
    room.rows(f"{at()},load,150").raise_for_status()
    room.run_where(lambda run: run["status"] == "secure" and output(run["steps"][0]) == pytest.approx(150, abs=1))


def test_an_outage_stays_with_its_line_when_rows_are_reordered_or_left_out(room):
    room.rows(f"{at(-5)},status:branch:4,0,,{at(DAY)}").raise_for_status()
    room.snapshot(mesh(order=shuffled("branch:5", "gen:3", "branch:4"), absent=["branch:1"])).raise_for_status()
    run = room.settled()
    assert in_service(run["standing"]) == all_but("branch:1", "branch:4")
    assert {one["id"]: one["name"] for one in run["standing"]["contingencies"]}["branch:5"] == "Bus 2 - Bus 4"


def test_a_listed_contingency_that_is_gone_is_skipped_with_a_note(tmp_path):
    (tmp_path / "list.con").write_text("CONTINGENCY L12\nOPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1\nEND\n")
    with ControlRoom(tmp_path, edit=("[contingencies]", '[contingencies]\nlists = ["list.con"]')) as room:
        room.snapshot(mesh(absent=["branch:1"])).raise_for_status()
        run = room.secure()
        assert "contingencies are skipped where the element is out of service: L12" in run["steps"][0]["notes"]


def test_a_time_of_issue_in_the_future_does_not_block_the_correction(tmp_path):
    with ControlRoom(tmp_path, interval="0.5s") as room:
        slot = at(-60)
        assert room.rows(f"{slot},load,80,{at(3500)}").json() == {"accepted": 1, "superseded": 0}
        room.run_where(lambda run: output(run["steps"][0]) == pytest.approx(80, abs=1))
        assert room.get("status")["forecast_age_seconds"] >= 0
        assert room.rows(f"{slot},load,130,{at(-120)}").json() == {"accepted": 1, "superseded": 0}
        assert room.rows(f"{slot},load,90,{at(-900)}").json() == {"accepted": 1, "superseded": 1}
    with ControlRoom(tmp_path, is_new=False) as room:
        assert output(room.settled()["steps"][0]) == pytest.approx(130, abs=1)


def test_a_refused_snapshot_or_outage_is_a_doubt_also_after_a_crash(tmp_path):
    with Receiver() as receiver:
        with ControlRoom(tmp_path, settings=f'[alerts]\nwebhooks = ["{receiver.url}"]') as room:
            set_points = room.secure()["steps"][0]["generators"]
            assert room.rows(f"{at()},load,100", f"{at()},new_farm,1").status_code == 400
            assert all(room.verdicts())
            assert room.snapshot(mesh(costs=False)).status_code == 400
            assert room.rows(f"{at()},status:branch:1,0", f"{at()},new_farm,1").status_code == 400
            assert_in_doubt(room, "refused_snapshot", "refused_batch")
            before = room.get("runs/latest")
            assert before["steps"][0]["generators"] == set_points
            assert room.http.get("/readyz").is_success
            room.wait_for(lambda: receiver.alerts("doubtful_inputs", "firing"))
        with ControlRoom(tmp_path, is_new=False) as room:
            run = room.settled()
            assert run["doubts"] == before["doubts"]
            assert_in_doubt(room, "refused_snapshot", "refused_batch")
            assert room.get("runs")["items"][0]["status"] == "failed"
            assert not room.alerts("unevaluated_contingencies")
            assert main(["rerun", run["id"], "--study", str(tmp_path / "study.toml")]) == 0

            assert room.http.delete("/api/v1/doubts/refused_snapshot").status_code == 204
            assert room.http.delete("/api/v1/doubts/refused_snapshot").status_code == 404
            room.rows(f"{at()},load,100", f"{at()},status:branch:5,1").raise_for_status()
            assert room.doubts() == ["refused_batch"]
            room.rows(f"{at()},status:branch:1,0").raise_for_status()
            assert_trusted(room)


@pytest.mark.parametrize(
    ("route", "query", "kind", "cause"),
    [
        ("network", {}, "text/plain", "refused_snapshot"),
        ("network", {"measured": "perhaps"}, "text/x-matlab", "refused_snapshot"),
        ("forecasts", {}, "text/plain", "refused_batch"),
    ],
)
def test_a_refusal_for_its_headers_is_a_doubt_too(room, route, query, kind, cause):
    content = mesh() if route == "network" else f"valid_at,series,mw\n{at()},status:branch:1,0\n"
    assert room.http.post(f"/api/v1/{route}", content=content, params=query, headers={"content-type": kind}).is_error
    assert room.doubts() == [cause]


def test_a_what_if_in_doubt_is_not_secure(room):
    room.rows(f"{at()},rating:branch:2,{TIGHT}").raise_for_status()
    room.settled(lambda run: run["kind"] == "cycle")
    room.snapshot("rubbish")
    found = room.http.post(
        "/api/v1/runs/latest/what-if", json={"out": ["branch:2"]}, params={"plan": "standing"}
    ).json()
    assert (found["status"], found["breach_count"]) == ("failed", 0)


def test_snapshots_that_have_stopped_are_a_doubt_and_a_single_one_is_not(tmp_path):
    with ControlRoom(tmp_path, interval="1s") as room:
        room.snapshot(mesh(), valid_at=at(-40 * DAY)).raise_for_status()
        run = room.secure()
        ages = [run["network_age_seconds"], room.get("status")["network_age_seconds"]]
        assert [*ages, *room.metrics()("scopf_network_age_seconds")] == pytest.approx([40 * DAY] * 3, abs=600)
        for seconds in (-300, -290, -280, -270):
            room.snapshot(mesh(), valid_at=at(seconds)).raise_for_status()
        assert_in_doubt(room, "snapshots_stopped")
    with ControlRoom(tmp_path, is_new=False) as room:
        room.settled()
        assert_in_doubt(room, "snapshots_stopped")
        room.snapshot(mesh()).raise_for_status()
        assert_trusted(room)


def test_a_snapshot_without_ratings_keeps_the_breach_and_is_doubted(room):
    room.snapshot(mesh(ratings=DERATED)).raise_for_status()
    room.wait_for(lambda: room.alerts("standing_breach"))
    assert "lost 100% of the ratings" in room.snapshot(mesh(ratings=dict.fromkeys(LINES, 0))).json()["warnings"][0]
    assert "flow:2" in {pair["limit"] for pair in room.settled()["standing"]["breaches"]}
    assert_in_doubt(room, "lost_ratings")
    room.snapshot(mesh()).raise_for_status()
    assert_trusted(room)


def test_a_snapshot_that_a_reload_drops_is_a_doubt(room, tmp_path):
    room.snapshot(mesh(out=["branch:1"])).raise_for_status()
    room.secure()
    room.reload()
    assert all(room.verdicts())
    (tmp_path / "triangle.m").write_text(mesh() + "% a comment\n")
    room.reload()
    room.settled()
    assert_in_doubt(room, "dropped_snapshot")
    room.snapshot(mesh(out=["branch:1"])).raise_for_status()
    assert_trusted(room)


def test_a_trip_supersedes_the_run_until_it_is_assessed_and_a_cycle_follows(room):
    room.rows(f"{at()},status:branch:1,0").raise_for_status()
    harmless = room.secure()
    assert (harmless["kind"], in_service(harmless["steps"][1])) == ("assessment", all_but("branch:1"))
    assert sum(room.metrics()("scopf_cycles_total")) == 1

    assessor = psutil.Process(room.process.pid).children()[1]
    assessor.suspend()
    for line in (4, 5, 4, 5):
        room.rows(f"{at()},status:branch:{line},0").raise_for_status()
        room.rows(f"{at()},status:branch:{line},1").raise_for_status()
    room.rows(f"{at()},pmax:gen:1,5").raise_for_status()
    run = room.get("runs/latest")
    assert (run["id"], run["superseded"], run["stale"]) == (harmless["id"], True, True)
    assert not any(room.verdicts())
    assessor.resume()
    run = room.settled(lambda run: run["kind"] == "cycle")
    assert (run["status"], output(run["steps"][0], "gen:1") < 5.01) == ("secure", True)
    metrics = room.metrics()
    assert (sum(metrics("scopf_cycles_total")), metrics("scopf_assessments_total")[0] <= 3) == (2, True)


def test_a_trip_is_judged_while_a_cycle_is_under_way(room):
    room.worker.suspend()
    room.rows(f"{at()},pmax:gen:1,5").raise_for_status()
    room.wait_for(lambda: room.get("status")["is_solving"])
    room.rows(f"{at()},rating:branch:2,{TIGHT}").raise_for_status()
    room.run_where(lambda run: "flow:2" in {pair["limit"] for pair in run["standing"]["breaches"]} and not run["stale"])
    assert room.wait_for(lambda: room.alerts("standing_breach"))
    assert not room.alerts("recommended_breach")
    room.worker.resume()
    run = room.settled(lambda run: run["kind"] == "cycle")
    assert run["status"] == "breach"
    assert "secure" not in [one["status"] for one in room.every("runs")][:-1]


def test_the_standing_verdict_does_not_wait_for_the_optimiser(tmp_path):
    with ControlRoom(tmp_path, case=mesh(ratings=DERATED), edit=("steps = 2", "steps = 400")) as room:
        room.wait_for(lambda: room.alerts("standing_breach"))
        room.worker.suspend()
        run, metrics = room.get("runs/latest"), room.metrics()
        assert (run["standing"]["status"], run["status"], sum(metrics("scopf_cycles_total"))) == ("breach", "failed", 0)
        assert 1 <= metrics("scopf_risk_breaches", plan="standing", kind="flow")[0] < 100
        assert room.get("runs/latest/risks", plan="standing")
        room.worker.resume()


def test_a_snapshot_reads_no_stored_forecast(room, tmp_path):
    room.rows(f"{at(-5)},load,120").raise_for_status()
    with closing(sqlite3.connect(tmp_path / "state" / "scopf.db")) as store, store:
        store.execute("UPDATE batches SET content = ?", [zlib.compress(b"rubbish")])
    room.snapshot(mesh(load=120, out=["branch:1"])).raise_for_status()
    assert output(room.secure()["steps"][0]) == pytest.approx(120, abs=1)


def test_a_trip_that_overtakes_a_snapshot_is_the_newer(room):
    has_begun, has_tripped = threading.Event(), threading.Event()

    def slowly():
        yield mesh()[:20].encode()
        has_begun.set()
        has_tripped.wait()
        yield mesh()[20:].encode()

    sender = threading.Thread(target=lambda: room.snapshot(slowly()).raise_for_status())
    sender.start()
    has_begun.wait()
    room.get("status")
    room.rows(f"{at()},status:branch:1,0").raise_for_status()
    has_tripped.set()
    sender.join()
    assert in_service(room.settled()["standing"]) == all_but("branch:1")


def test_the_process_that_answers_the_console_has_the_daemons_own_priority(room):
    room.get("runs/latest/network")
    daemon = psutil.Process(room.process.pid)
    assert [child.nice() for child in daemon.children()] == [daemon.nice()] * 3


def test_a_trip_that_the_rate_limit_turns_away_is_a_doubt(tmp_path):
    with ControlRoom(tmp_path, settings="requests_per_minute = 60") as room:
        room.wait_for(lambda: room.rows(f"{at()},load,100").status_code == 429)
        assert room.get("doubts")["items"] == []
        room.wait_for(lambda: room.rows(f"{at()},status:branch:1,0").status_code == 429)
        assert [doubt["cause"] for doubt in room.get("doubts")["items"]] == ["refused_batch"]
