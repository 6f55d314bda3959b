"""The book, the inbox, and what forecasts do to a study."""

import os
import sys
import time
from datetime import timedelta

import numpy as np
import pytest
from service_support import CASE, Desk, batch, database_in, eventually

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.inbox import QUIET_SECONDS, Inbox
from scopf_daemon.service.standing import SetPoints
from scopf_daemon.store.inputs import needed_batches
from scopf_daemon.store.schema import batches

NO_LEARNING = "[forecasts]\nlearn = false"


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture
def scenario(desk):
    def after(*rows):
        desk.send(*(f"2026-07-05T12:00Z,{row}" for row in rows))
        return desk.scenario()

    return after


def stored_batches(folder):
    with database_in(folder / "state").read() as connection:
        return needed_batches(connection)


def test_a_value_holds_until_the_next_of_its_series(desk):
    desk.send("2026-07-05T12:30Z,load,120", "2026-07-05T12:00Z,load,110")
    assert desk.values(-1, 0, 29, 30, 9999) == [[], [110], [110], [120], [120]]


def test_the_newest_issue_wins_in_any_order_and_under_either_name(tmp_path):
    desk = Desk(tmp_path, settings=NO_LEARNING)
    for series, mw, issued in (("Wind", 10, "11:00"), ("gen:4", 30, "11:40"), ("Wind", 20, "11:20")) * 2:
        desk.send(f"2026-07-05T12:00Z,{series},{mw},,2026-07-05T{issued}Z")
    assert desk.values(0) == Desk(tmp_path).values(0) == [[30]]
    assert len(stored_batches(tmp_path)) == 1


def test_a_later_arrival_wins_after_the_clock_is_set_back(desk, tmp_path):
    desk.send("2026-07-05T11:00Z,load,110")
    desk.clock.time -= timedelta(minutes=30)
    desk.send("2026-07-05T11:00Z,load,120")
    assert desk.values(0) == Desk(tmp_path).values(0) == [[120]]


def test_the_past_is_pruned_but_the_value_in_force_stays(desk, tmp_path):
    for hour in (12, 13, 14):
        desk.send(f"2026-07-05T{hour}:00Z,load,{hour}")
    assert desk.values(24 * 60) == Desk(tmp_path).values(24 * 60) == [[14]]
    assert len(stored_batches(tmp_path)) == 1


def test_a_series_that_the_study_lost_is_kept_for_when_it_returns(desk, tmp_path):
    desk.send("2026-07-05T12:00Z,Wind,7")
    assert Desk(tmp_path, case=CASE.replace("Wind", "Gale")).values(9999) == [[]]
    assert Desk(tmp_path).values(0) == [[7]]


def test_a_damaged_store_is_refused_by_name(desk, tmp_path):
    desk.send("2026-07-05T12:00Z,load,7")
    with desk.database.write() as connection:
        connection.execute(batches.update().values(content=b"rubbish"))
    with pytest.raises(InputError, match=r"scopf\.db: batch 1"):
        Desk(tmp_path)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Wnd,5", "unknown series 'Wnd'.*Wind"),
        ("load:area:9,5", "unknown series"),
        ("load,-5", "load cannot be negative"),
        ("status:Wind,0.5", "status:Wind takes 0"),
    ],
)
def test_one_bad_row_refuses_the_batch(desk, tmp_path, row, message):
    with pytest.raises(InputError, match=f"test, line 3: {message}"):
        desk.send("2026-07-05T12:00Z,load,90", f"2026-07-05T12:00Z,{row}")
    assert desk.values(0) == Desk(tmp_path).values(0) == [[]]


def test_a_name_with_two_meanings_is_refused(tmp_path):
    with pytest.raises(InputError, match="ambiguous between gen:4, Solar"):
        Desk(tmp_path, case=CASE.replace("Wind", "Solar")).send("2026-07-05T12:00Z,Solar,5")


@pytest.mark.parametrize(
    ("rows", "load"),
    [
        (["load,200"], [0, 40 + 8j, 160 + 20j]),
        (["load:area:2,40"], [0, 20 + 4j, 40 + 5j]),
        (["load:1,7"], [7, 20 + 4j, 80 + 10j]),
        (["load,200", "load:2,120"], [0, 120 + 24j, 80 + 10j]),
        (["load:area:2,40", "load:3,80"], [0, 20 + 4j, 80 + 10j]),
    ],
)
def test_loads_are_scaled_at_their_power_factor(scenario, rows, load):
    assert scenario(*rows).problem.network.buses.load * 100 == pytest.approx(load)


def test_a_total_that_cannot_hold_is_noted(scenario):
    network = scenario("load,50", "load:3,90").problem.network
    assert network.buses.load.real * 100 == pytest.approx([0, 20, 90])
    assert "load (50 MW) is not applied" in network.notes[-1]


def test_the_deviation_of_a_total_is_that_of_the_sum(scenario):
    errors = scenario("load,200,12").problem.errors
    variance = (errors.own_std**2).sum() + (errors.loadings.sum(axis=0) ** 2).sum()
    assert 100 * np.sqrt(variance) == pytest.approx(12)


def test_sources_and_fed_units_take_their_forecasts(scenario):
    problem = scenario("Solar,9,3", "status:Wind,1", "Wind,30,4", "status:gen:3,0").problem
    units = problem.network.generators
    assert units.names == ("North", "South", "Wind")
    assert (units.p_min[2], units.p_max[2], problem.participation[2]) == (0, 0.3, 0)
    assert problem.network.buses.fixed_injection[1] == 0.09
    assert problem.errors.own_std[-2:] == pytest.approx([0.03, 0.04])


def test_availability_neither_starts_a_unit_nor_enlarges_it(scenario):
    assert "status:gen:4 starts it" in scenario("Wind,30").problem.network.notes[-1]
    network = scenario("Wind,100", "status:Wind,1").problem.network
    assert network.generators.p_max[3] == 0.9
    assert "capacity of 90 MW" in network.notes[-1]


@pytest.mark.parametrize(("planned", "available", "standing"), [(30, 70, 70), (30, 10, 10), (20, 70, 20), (20, 10, 10)])
def test_the_standing_plan_follows_the_wind_unless_it_was_curtailed(scenario, planned, available, standing):
    before = scenario("status:Wind,1", "Wind,30").problem.network
    plan = SetPoints.recommended(before, Dispatch(np.array([40, 30, 5, planned]) / 100, np.zeros(4), np.ones(3) + 0j))
    now = scenario(f"Wind,{available}", "status:Peaker,1", "status:South,0")
    assert plan.carried_to(now).p * 100 == pytest.approx([40, 5, standing, 15])


def collect_after_quiet(inbox):
    inbox.collect()
    time.sleep(QUIET_SECONDS + 0.1)
    inbox.collect()


def test_the_inbox_leaves_unfinished_files_alone(desk, tmp_path):
    folder = tmp_path / "inbox"
    inbox = Inbox(folder, desk.intake)
    whole = batch("2026-07-05T12:00Z,load,125")
    (folder / "draft.csv.part").write_bytes(whole)
    (folder / "cut.csv").write_bytes(whole[:-2])
    collect_after_quiet(inbox)
    assert desk.values(0) == [[]]
    (folder / "cut.csv").write_bytes(whole)
    collect_after_quiet(inbox)
    assert desk.values(0) == [[125]]
    assert [path.name for path in folder.glob("*.csv*")] == ["draft.csv.part"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
def test_the_inbox_waits_for_a_writer_that_pauses_between_lines(desk, tmp_path):
    inbox = Inbox(tmp_path / "inbox", desk.intake)
    with (tmp_path / "inbox" / "slow.csv").open("wb", buffering=0) as file:
        file.write(batch("2026-07-05T12:00Z,load,110"))
        collect_after_quiet(inbox)
        file.write(b"2026-07-05T12:15Z,load,120\n")
    collect_after_quiet(inbox)
    assert desk.values(0, 15) == [[110], [120]]


def test_the_inbox_keeps_a_file_until_it_is_stored(desk, tmp_path):
    inbox = Inbox(tmp_path / "inbox", desk.intake)
    with desk.database.write() as connection:
        connection.exec_driver_sql("ALTER TABLE batches RENAME TO away")
    (tmp_path / "inbox" / "a.csv").write_bytes(batch("2026-07-05T12:00Z,load,110"))
    collect_after_quiet(inbox)
    assert desk.values(0) == [[]]
    with desk.database.write() as connection:
        connection.exec_driver_sql("ALTER TABLE away RENAME TO batches")
    inbox.collect()
    assert desk.values(0) == [[110]]


def test_rejected_files_of_one_name_are_all_kept(desk, tmp_path):
    inbox = Inbox(tmp_path / "inbox", desk.intake)
    dropped = tmp_path / "inbox" / "bad.csv"
    for series in ("first", "second"):
        dropped.write_bytes(batch(f"2026-07-05T12:00Z,{series},1"))
        eventually(lambda: inbox.collect() or not dropped.exists())
    rejected = tmp_path / "inbox" / "rejected"
    assert sorted(os.listdir(rejected)) == ["bad.1.csv", "bad.1.csv.reason.txt", "bad.csv", "bad.csv.reason.txt"]
    assert "bad.csv, line 2: unknown series 'second'" in (rejected / "bad.1.csv.reason.txt").read_text()


def test_a_restart_does_not_move_a_row_at_midnight(desk, tmp_path):
    desk.send("2026-07-06T23:00+01:00,load,120", "2026-07-06T01:00+01:00,load,110")
    assert desk.values(13 * 60) == Desk(tmp_path).values(13 * 60) == [[110]]
