"""Which of a row and a snapshot holds, what is measured, and what a refusal leaves in doubt."""

import io
import time
from dataclasses import replace
from datetime import timedelta

import pandas as pd
import pytest
from mesh import all_but, mesh
from service_support import CASE, NOON, Desk, batch, eventually
from test_identity import doubts, running, take

from scopf_daemon.formats.files import File
from scopf_daemon.security.result import LinkResult, ShifterResult, SourceResult
from scopf_daemon.service.api.set_points import set_point_rows
from scopf_daemon.service.board import Posted
from scopf_daemon.service.inbox import Inbox
from scopf_daemon.service.run import failure
from scopf_daemon.service.service import Service
from scopf_daemon.store import schema

HEADER = "valid_at,series,mw,until"


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path, case=mesh())


def send(desk, *rows):
    return desk.send(*(row.replace("@", "2026-07-05T") for row in rows), header=HEADER)


def wait(desk, minutes):
    desk.clock.time += timedelta(minutes=minutes)


def revision_after(desk, minutes):
    wait(desk, minutes)
    desk.intake.pass_time()
    return desk.intake.revision.grid


def course(desk, element, *minutes):
    found = []
    for minute in minutes:
        desk.clock.time = NOON + timedelta(minutes=minute)
        found.append(int(element in running(desk)))
    return found


@pytest.mark.parametrize(
    ("rows", "is_open", "expected"),
    [
        (["@11:00Z,0"], False, [1, 1, 1]),
        (["@11:00Z,1"], True, [0, 0, 0]),
        (["@11:00Z,1,@14:00Z"], True, [0, 0, 0]),
        (["@11:00Z,0,@12:45Z"], False, [0, 0, 1]),
        (["@11:00Z,0", "@12:45Z,1"], False, [0, 0, 1]),
        (["@11:00Z,0", "@12:45Z,1"], True, [0, 0, 1]),
        (["@12:30Z,0"], False, [1, 0, 0]),
        (["@11:00Z,1", "@12:30Z,1", "@13:00Z,1"], True, [0, 0, 0]),
        (["@12:30Z,1"], True, [0, 0, 0]),
    ],
)
def test_what_a_snapshot_leaves_of_earlier_rows(desk, rows, is_open, expected):
    send(desk, *(row.replace(",", ",status:branch:1,", 1) for row in rows))
    wait(desk, 5)
    take(desk, mesh(out=["branch:1"] * is_open))
    desk.restart()
    assert course(desk, "branch:1", 6, 30, 60) == expected


def test_a_planned_start_outlives_snapshots_that_have_the_unit_off(tmp_path):
    desk = Desk(tmp_path)
    send(desk, "@12:30Z,status:Peaker,1")
    take(desk, CASE)
    assert course(desk, "gen:5", 1, 30) == [0, 1]


def test_a_late_row_may_open_a_line_but_not_close_one(desk):
    take(desk, mesh(out=["branch:1"]))
    assert send(desk, "@11:00Z,status:branch:1,1", "@11:00Z,status:branch:4,0") == (2, 1)
    assert running(desk) == all_but("branch:1", "branch:4")
    take(desk, mesh())
    assert send(desk, "@11:00Z,status:branch:4,0") == (1, 0)
    assert running(desk) == all_but("branch:4")


def test_a_model_ends_only_the_rows_about_what_it_takes_out(tmp_path):
    desk = Desk(tmp_path)
    send(desk, "@11:00Z,status:Peaker,1", "@11:00Z,status:branch:1,0", "@11:00Z,status:Town,1")
    desk.intake.take_network(CASE.replace("100 1  60", "100 0  60").encode(), "model.m", is_measured=False)
    assert running(desk) == {"branch:2", "branch:3", "gen:1", "gen:2", "gen:5"}


def test_a_network_from_a_store_of_the_first_format_outranks_the_old_rows_that_it_contradicts(desk):
    send(desk, "@08:00Z,status:branch:1,1", "@08:00Z,status:branch:4,0")
    take(desk, mesh(out=["branch:1"]))
    with desk.database.write() as connection:
        connection.execute(schema.grid_state.delete())
    for _ in range(2):
        desk.restart()
        assert running(desk) == all_but("branch:1", "branch:4")
    send(desk, "@12:00Z,status:branch:1,1")
    desk.restart()
    assert running(desk) == all_but("branch:4")


def test_a_snapshot_that_lags_undoes_neither_a_later_trip_nor_a_later_snapshot(desk):
    def take_of(minutes, **grid):
        return desk.intake.take_network(mesh(**grid).encode(), "new.m", valid_at=NOON + timedelta(minutes=minutes))

    send(desk, "@12:00Z,status:branch:1,0")
    take_of(-1)
    assert "it is not used" in take_of(-2, out=["branch:4"]).warnings[0]
    assert running(desk) == all_but("branch:1")


def test_only_a_change_within_the_horizon_supersedes_a_run(desk):
    desk.inputs()
    send(desk, "@12:00Z,status:branch:1,1", "@12:00Z,load,105", "@12:30Z,status:branch:4,0")
    assert desk.intake.revision.news == 0
    send(desk, "@12:29Z,status:branch:5,0")
    assert desk.intake.revision.grid == 1
    for _ in range(3):
        take(desk, mesh())
    assert desk.intake.revision[:2] == (4, 2)


def test_a_line_that_closes_just_after_the_tick_is_closed_in_its_cycle(desk):
    send(desk, "@11:00Z,status:branch:1,0", "@12:00:02Z,status:branch:1,1")
    desk.clock.time += timedelta(seconds=3)
    assert desk.intake.inputs(NOON).outlooks[0].values[("branch_status", "branch:1")] == 1


def test_three_files_within_an_interval_are_no_feed_but_one_each_cycle_is(desk):
    for minutes, expected in ((1, []), (15, ["snapshots_stopped"])):
        for _ in range(10 if expected else 3):
            wait(desk, minutes)
            take(desk, mesh())
            assert doubts(desk) == []
        wait(desk, 46)
        assert doubts(desk) == expected


def standing(desk):
    run, _ = desk.planner.assess_standing(desk.inputs())
    outputs = {unit.name: unit.p_mw for unit in run.standing.result.generators}
    return outputs, run.standing_basis, [doubt.cause for doubt in run.doubts]


def test_a_unit_that_is_measured_alone_stays_as_measured(tmp_path):
    desk = Desk(tmp_path)
    send(desk, "@12:00Z,status:Peaker,1", "@12:00Z,setpoint:Peaker,0", "@12:00Z,setpoint:North,10")
    outputs, basis, causes = standing(desk)
    assert [outputs["North"], outputs["Peaker"]] == pytest.approx([10, 0], abs=1e-3)
    assert (basis, causes) == ("assumed", ["unit_under_minimum"])


def test_a_trip_after_a_snapshot_is_no_imbalance(desk):
    take(desk, mesh())
    send(desk, "@12:00Z,status:gen:2,0")
    assert standing(desk)[1:] == ("measured", [])


def test_measured_loads_and_set_points_yield_to_the_forecast_of_a_later_time(desk):
    send(desk, "@12:00Z,load,100", "@12:15Z,load,101", "@12:45Z,load,120")
    take(desk, mesh(load=104))
    found = []
    for minutes in (20, 30):
        wait(desk, minutes)
        outputs, *others = standing(desk)
        found.append((round(sum(outputs.values())), *others))
    assert found == [(104, "measured", []), (120, "assumed", [])]


def test_an_actual_total_holds_over_forecasts_by_bus(desk):
    send(desk, "@12:00Z,load:3,60", "@12:00Z,load:4,40", "@12:00Z,actual:load,130")
    outputs, _, causes = standing(desk)
    assert (round(sum(outputs.values())), causes) == (130, ["forecast_gap"])


@pytest.mark.parametrize(("measured", "causes"), [(42, []), (5, ["forecast_gap"]), (70, ["forecast_gap"])])
def test_wind_that_is_measured_far_from_its_forecast(tmp_path, measured, causes):
    desk = Desk(tmp_path)
    send(desk, "@12:00Z,status:Wind,1", "@12:00Z,Wind,40")
    desk.cycle()
    send(desk, f"@12:00Z,setpoint:Wind,{measured}")
    outputs, _, found = standing(desk)
    assert (outputs["Wind"], found) == (pytest.approx(measured), causes)


def test_a_plan_that_the_measured_units_cannot_reach_is_not_secure(tmp_path):
    desk = Desk(tmp_path, horizon="\nramp_mw_per_minute = { North = 1.0 }\n")
    desk.cycle()
    assert [step.result.status for step in desk.planner.reassess(desk.inputs())] == ["secure"] * 2
    send(desk, "@12:00Z,setpoint:North,5")
    result = desk.planner.reassess(desk.inputs())[0].result
    assert (result.status, [(pair.limit, pair.level) for pair in result.breaches]) == (
        "breach",
        [("ramp:1", "warning")],
    )


def test_cycles_in_quick_succession_do_not_add_up_their_ramps(tmp_path):
    desk, outputs = Desk(tmp_path, horizon="\nramp_mw_per_minute = { North = 1.0 }\n"), []
    send(desk, "@12:00Z,load:2,300")
    for _ in range(5):
        outputs.append(desk.cycle().steps[0].result.generators[0].p_mw)
        wait(desk, 1)
    assert outputs == pytest.approx([65, 80, 80, 80, 80], abs=0.01)


def table(write):
    content = io.BytesIO()
    write(pd.DataFrame({"valid_at": ["yesterday"], "series": ["status:branch:1"], "mw": [0]}), content)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        batch("noon,Status:branch:1,0"),
        "valid_at;series;mw\nnoon;rating:branch:1;5".encode("utf-16"),
        b'[{"valid_at": "2026-07-05T12:00Z", "series": "pmax:gen:1", "mw": ',
        b"valid_at,Line 1 closed,unknown\n2026-07-05T12:00Z,0,0\n",
        table(pd.DataFrame.to_excel),
        table(pd.DataFrame.to_parquet),
    ],
    ids=["csv", "utf-16", "cut", "mapped", "xlsx", "parquet"],
)
def test_a_refused_file_of_any_form_that_holds_a_status_or_a_limit_is_a_doubt(tmp_path, content):
    desk = Desk(tmp_path, case=mesh(), settings="[forecasts.columns]\n'Line 1 closed' = 'status:branch:1'")
    desk.intake.note_refusal("for a test", File("file", batch("noon,load,1")))
    assert doubts(desk) == []
    desk.intake.note_refusal("for a test", File("file", content))
    assert doubts(desk) == ["refused_batch"]


def test_a_snapshot_makes_up_for_a_refused_trip_only_if_it_is_the_later(desk):
    desk.intake.note_refusal("for a test", File("file", batch("2026-07-05T12:00Z,status:branch:1,0")))
    desk.intake.take_network(mesh().encode(), "new.m", valid_at=NOON - timedelta(minutes=1))
    assert doubts(desk) == ["refused_batch"]
    take(desk, mesh())
    assert doubts(desk) == []


def test_a_snapshot_does_not_make_up_for_a_refused_plan(desk):
    desk.intake.note_refusal("for a test", File("file", batch("2026-07-05T14:00Z,status:branch:1,0")))
    take(desk, mesh())
    assert doubts(desk) == ["refused_batch"]
    send(desk, "@14:00Z,status:branch:1,0")
    assert doubts(desk) == []


def test_the_inbox_raises_a_doubt_for_a_snapshot_that_it_refuses_or_cannot_store(desk, tmp_path):
    def rename(old, new):
        with desk.database.write() as connection:
            connection.exec_driver_sql(f"ALTER TABLE {old} RENAME TO {new}")

    inbox = Inbox(tmp_path / "inbox", desk.intake)
    rename("overrides", "away")
    (tmp_path / "inbox" / "grid.m").write_text(mesh())
    assert eventually(lambda: inbox.collect() or doubts(desk)) == ["refused_snapshot"]
    rename("away", "overrides")
    inbox.collect()
    assert doubts(desk) == []
    (tmp_path / "inbox" / "grid.m").write_text("\n")
    assert eventually(lambda: inbox.collect() or doubts(desk)) == ["refused_snapshot"]


def test_a_failed_step_shows_all_the_set_points_that_stay_in_force(desk):
    good = desk.cycle()
    others = {
        "links": (LinkResult("link:1", "DC", 10, 0, 9, 0, "bus:1", "bus:3"),),
        "shifters": (ShifterResult("branch:2", "PST", 4.0, 7),),
        "sources": (SourceResult("Solar", "bus:2", 5, 1, 0.2),),
    }
    good = replace(good, steps=(replace(good.steps[0], result=replace(good.steps[0].result, **others)),))
    failed = replace(good, steps=(replace(good.steps[0], result=failure(desk.intake.study, "a fault")),))
    ids = [row.id for row in set_point_rows(failed.with_last_plan(good))]
    assert ids == ["gen:1", "gen:2", "gen:3", "link:1:from", "link:1:to", "source:Solar", "branch:2"]


def test_a_trip_whose_senders_clock_is_behind_outranks_the_snapshot_before_it(desk):
    take(desk, mesh())
    assert desk.send("2026-07-05T11:59:55Z,status:branch:1,0,,2026-07-05T11:59:55Z") == (1, 0)
    assert running(desk) == all_but("branch:1")


@pytest.mark.parametrize("by", ["row", "row and snapshot", "snapshot before the schedule arrives"])
def test_an_older_schedule_does_not_undo_a_trip(desk, by):
    schedule = [f"2026-07-05T{hour}:00Z,status:gen:2,1,,2026-07-04T12:00Z" for hour in (12, 13, 14, 15)]
    wait(desk, 5)
    if by.startswith("row"):
        desk.send(*schedule)
        send(desk, "@12:05Z,status:gen:2,0")
    if "snapshot" in by:
        take(desk, mesh(out=["gen:2"]))
    if not by.startswith("row"):
        desk.send(*schedule[1:])
    assert course(desk, "gen:2", 6, 60, 130) == [0, 0, 0]
    desk.restart()
    assert course(desk, "gen:2", 180) == [0]
    send(desk, "@16:00Z,status:gen:2,1")
    assert course(desk, "gen:2", 240) == [1]


def test_an_older_schedule_of_ratings_does_not_undo_a_derating(desk):
    send(desk, *(f"@{hour}:00Z,rating:branch:2,{280 + hour}" for hour in (11, 13, 14)))
    for rating in (10, 11):
        wait(desk, 1)
        take(desk, mesh(ratings={"branch:2": rating}))
    wait(desk, 60)
    assert desk.problem().network.branches.rating[1] == 0.11


def test_a_snapshot_that_has_no_rating_leaves_a_rows_derating(desk):
    send(desk, "@11:00Z,rating:branch:2,10")
    for _ in range(2):
        assert take(desk, mesh(ratings={"branch:2": 0})).superseded == 0
    assert desk.problem().network.branches.rating[1] == 0.1


def test_a_trip_that_a_snapshot_has_confirmed_outlasts_a_model(desk):
    send(desk, "@11:00Z,status:branch:1,0")
    take(desk, mesh(out=["branch:1", "branch:4"]))
    answer = desk.intake.take_network(mesh().encode(), "model.m", is_measured=False)
    assert "branch:4" in answer.warnings[-1]
    assert running(desk) == all_but("branch:1")


@pytest.mark.parametrize(("generation", "causes"), [(105, []), (135, ["forecast_gap"])])
def test_a_source_is_not_added_to_a_snapshot_that_balances_without_it(desk, generation, causes):
    send(desk, "@12:00Z,Solar,30")
    take(desk, mesh(load=135, outputs={"gen:1": generation, "gen:2": 0, "gen:3": 0}))
    outputs, _, found = standing(desk)
    assert (sum(outputs.values()), found) == (pytest.approx(generation, abs=0.5), causes)


@pytest.mark.parametrize(
    ("refused", "no_answer", "answer"),
    [
        ("@12:00Z,status:branch:1,0", "@20:00Z,status:branch:1,0,@21:00Z", "@12:00Z,status:branch:1,0"),
        ("@12:00Z,status:brnch:1,0", "@12:00Z,rating:branch:2,299", "@12:00Z,status:branch:1,0"),
        ("@12:00Z,status:brnch:1,0", "@12:00Z,status:branch:2,1", "@12:00Z,status:branch:1,0"),
        ("@14:00Z,status:branch:1,0,@15:00Z", "@12:00Z,status:branch:1,1", "@14:00Z,status:branch:1,0,@15:00Z"),
        ("@14:00Z,status:branch:1,0,teatime", None, "@14:00Z,status:branch:1,0,@15:00Z"),
    ],
)
def test_only_a_report_of_the_same_thing_makes_up_for_a_refused_one(desk, refused, no_answer, answer):
    desk.intake.note_refusal("for a test", File("file", batch(refused.replace("@", "2026-07-05T"), header=HEADER)))
    send(desk, no_answer) if no_answer else take(desk, mesh())
    assert doubts(desk) == ["refused_batch"]
    send(desk, answer)
    assert doubts(desk) == []


@pytest.mark.parametrize("name", ["se.xiidm", "se.zip", "se.m.gz", "SE.RAW"])
def test_neither_a_model_nor_an_older_snapshot_makes_up_for_a_refused_snapshot(desk, name):
    take(desk, mesh())
    wait(desk, 5)
    desk.intake.note_refusal("for a test", File(name, b""))
    desk.intake.take_network(mesh().encode(), "old.m", valid_at=NOON + timedelta(minutes=1))
    desk.intake.take_network(mesh().encode(), "model.m", is_measured=False)
    assert doubts(desk) == ["refused_snapshot"]
    take(desk, mesh())
    assert doubts(desk) == []


def test_files_that_have_waited_count_from_when_they_came(desk):
    desk.intake.take_series(batch("2026-07-05T11:58Z,status:branch:1,1"), "closed.csv", seconds_ago=120)
    desk.intake.take_network(mesh(out=["branch:1"]).encode(), "open.m", desk.intake.arrival(115))
    assert running(desk) == all_but("branch:1")


def test_measured_outputs_are_judged_on_the_present_grid_until_a_planned_change_begins(desk):
    take(desk, mesh())
    send(desk, "@12:10Z,status:gen:3,0,@13:00Z")
    outputs, _, causes = standing(desk)
    assert (outputs["Unit 2 at Bus 2"], causes) == (pytest.approx(20, abs=0.1), [])
    assert [revision_after(desk, minutes) for minutes in (9, 1, 1)] == [2, 3, 3]
    assert "Unit 2 at Bus 2" not in standing(desk)[0]


def test_a_change_after_a_short_first_step_supersedes_the_run_when_it_begins(tmp_path):
    desk = Desk(tmp_path, case=mesh(), interval="1h")
    send(desk, "@12:10Z,status:branch:1,0", "@12:40Z,status:branch:4,0")
    desk.inputs()
    assert [revision_after(desk, minutes) for minutes in (0, 39, 1)] == [1, 1, 2]


def test_a_unit_that_runs_during_its_planned_outage_is_a_doubt(desk):
    send(desk, "@11:00Z,status:gen:3,0,@13:00Z")
    for out, causes in ((["gen:3"], []), ([], ["unit_running_in_outage"])):
        wait(desk, 1)
        take(desk, mesh(out))
        assert standing(desk)[2] == causes


@pytest.mark.parametrize("is_planned_with_a_forecast", [True, False])
def test_wind_that_has_risen_since_the_snapshot_is_in_the_standing_plan(tmp_path, is_planned_with_a_forecast):
    desk = Desk(tmp_path)
    send(desk, "@12:00Z,status:Wind,1", *["@12:00Z,Wind,10"] * is_planned_with_a_forecast)
    desk.cycle()
    take(desk, CASE.replace("2  0 0   0    0 1 100 0", "2 10 0 0 0 1 100 1").replace("1 50 0", "1 40 0"))
    wait(desk, 2)
    send(desk, "@12:02Z,Wind,60", "@12:02Z,actual:Wind,60")
    assert standing(desk)[0]["Wind"] == pytest.approx(60)


def test_a_run_that_stays_superseded_for_its_lifetime_is_an_alert(desk):
    service = Service(desk.intake.study, desk.database, None, desk.clock)
    service._backlog.fault = "nothing flushes it here"
    service.board.publish(Posted(desk.cycle(), time.monotonic()))
    service.intake.take_network(mesh().encode(), "new.m")
    found = []
    for seconds in (0, service.board.lifetime.total_seconds()):
        service._last_current -= seconds
        service._watch()
        found.append([alert.finding.key for alert in service.alerts.open if alert.finding.name == "silent_daemon"])
    assert found == [[], ["superseded"]]
