"""What arrives while the daemon runs, on time, late or wrong, as the next cycle sees it."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from service_support import CASE, NOON, Desk, eventually

from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.networks.matpower.matlab import parse_struct
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.inbox import Inbox

QUARTER = timedelta(minutes=15)
SLOW = "\nramp_mw_per_minute = { North = 1.0 }\n"


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


def output(result, name):
    return next(unit.p_mw for unit in result.generators if unit.name == name)


def deviation(problem, rows=slice(None)):
    """Of the sum of these sources' errors, in MW."""
    errors = problem.errors
    return 100 * np.sqrt((errors.own_std[rows] ** 2).sum() + (errors.loadings[rows].sum(axis=0) ** 2).sum())


def test_planned_outages_have_a_start_and_an_end_and_may_overlap(desk):
    desk.send(
        "2026-07-05T12:15Z,status:branch:1,0,2026-07-05T13:00Z",
        "2026-07-05T12:30Z,status:branch:1,0,2026-07-05T12:45Z",
        header="valid_at,series,value,until",
    )
    in_service = []
    for _ in range(5):
        in_service.append("branch:1" in desk.problem().network.branches.ids)
        desk.clock.time += QUARTER
    assert in_service == [True, False, False, False, True]


def test_a_step_has_the_tightest_limits_of_its_span(desk):
    desk.send(
        "2026-07-05T12:01Z,status:branch:1,0,2026-07-05T12:10Z",
        "2026-07-05T12:05Z,rating:branch:2,200,",
        "2026-07-05T12:05Z,rating:branch:3,100,",
        header="valid_at,series,value,until",
    )
    assert desk.problem().network.branches.rating == pytest.approx([1.2, 1.0])


def test_a_row_that_was_superseded_stays_so_after_its_successor_has_ended(desk, tmp_path):
    desk.send("2026-07-05T12:00Z,status:Peaker,1", "2026-07-05T12:00Z,pmax:North,390")
    desk.send("2026-07-05T12:00Z,status:Peaker,1,2026-07-05T12:30Z", header="valid_at,series,value,until")
    assert desk.values(600) == Desk(tmp_path).values(600) == [[390]]


def test_a_feed_that_repeats_itself_or_has_ended_goes_stale(desk):
    desk.send("2026-07-05T12:00Z,Wind,5,2026-07-05T12:15Z", header="valid_at,series,mw,until")
    for _ in range(3):
        desk.send("2026-07-05T12:00Z,load,110")
        desk.clock.time += 2 * QUARTER
    assert desk.values(0) == [[5, 110]]
    assert desk.cycle().steps[0].result.stale_series == ("Wind", "load")


def test_the_same_value_issued_anew_at_the_clocks_time_is_news(desk):
    for _ in range(4):
        desk.clock.time += 2 * QUARTER
        desk.send(f"2026-07-05T12:00Z,load,110,,{desk.clock.time.isoformat()}")
    assert desk.cycle().steps[0].result.stale_series == ()


def test_a_net_load_of_zero_keeps_its_deviation(desk):
    desk.send("2026-07-05T12:00Z,load:2,0,15")
    assert deviation(desk.problem(), slice(1)) == pytest.approx(15)


def test_an_outage_that_cuts_off_load_is_never_secure(desk):
    desk.send(*(f"2026-07-05T12:15Z,status:branch:{row},0" for row in (2, 3)))
    first, second = (step.result for step in desk.cycle().steps)
    assert (first.status, second.status) == ("secure", "breach")
    assert [(shed.bus, shed.mw) for shed in second.shed] == [("bus:3", pytest.approx(80))]


def test_a_lower_rating_and_a_derated_unit_change_the_next_plan(desk):
    assert output(desk.cycle().steps[0].result, "Town") < 1
    desk.send("2026-07-05T12:00Z,rating:branch:2,60", "2026-07-05T12:00Z,pmax:South,10")
    run = desk.cycle()
    assert (run.standing.result.status, run.status) == ("breach", "secure")
    assert output(run.steps[0].result, "Town") > 20
    assert output(run.steps[0].result, "South") == pytest.approx(10, abs=0.01)


def test_warm_starts_outlast_changes_of_commitment_topology_and_network(desk):
    desk.cycle()
    desk.send("2026-07-05T12:00Z,status:Peaker,1", "2026-07-05T12:00Z,status:South,0")
    desk.intake.take_network(
        CASE.replace("360;\n];", "360;\n1 3 0.002 0.02 0 120 0 0 0 0 1 -360 360;\n];").encode(), "new.m"
    )
    desk.send("2026-07-05T12:15Z,status:branch:2,0")
    run = desk.cycle()
    assert run.status == "secure"
    assert [len(step.result.contingencies) for step in run.steps] == [4, 3]
    assert [step.result.statistics.cold_iterations for step in run.steps] == [0, 0]


def test_measured_set_points_are_the_standing_plan_and_the_start_of_the_ramps(tmp_path):
    desk = Desk(tmp_path, horizon=SLOW)
    desk.cycle()
    desk.send(
        *(
            f"2026-07-05T12:10Z,{row}"
            for row in ("setpoint:North,5", "setpoint:South,95", *(f"voltage:{bus},1.03" for bus in (1, 2, 3)))
        )
    )
    desk.clock.time += QUARTER
    run = desk.cycle()
    assert output(run.standing.result, "North") == pytest.approx(5, abs=0.5)
    assert run.standing.result.buses[0].vm_pu == pytest.approx(1.03)
    assert [output(step.result, "North") for step in run.steps] == pytest.approx([20, 35], abs=0.01)


def test_successive_cycles_move_a_unit_by_one_ramp_each(tmp_path):
    desk, climbed = Desk(tmp_path, horizon=SLOW), []
    desk.send("2026-07-05T12:00Z,load:2,200")
    for _ in range(3):
        climbed.append(output(desk.cycle().steps[0].result, "North"))
        desk.clock.time += QUARTER
    assert climbed == pytest.approx([65, 80, 95], abs=0.01)


def test_a_new_network_outlasts_a_restart_until_the_studys_own_case_changes(desk, tmp_path):
    desk.send("2026-07-05T12:00Z,load:2,33")
    assert desk.intake.take_network(CASE.replace("3 2 80", "3 2 70").encode(), "new.m") == ([], 0)
    for restarted in (desk, Desk(tmp_path)):
        assert restarted.problem().network.buses.load.real * 100 == pytest.approx([0, 33, 70])
    assert Desk(tmp_path, case=CASE.replace("3 2 80", "3 2 75")).problem().network.buses.load.real[2] == 0.75


@pytest.mark.parametrize(
    ("text", "message"),
    [(CASE[:300], "new.m, line"), (CASE.partition("mpc.gencost")[0], "new.m does not fit the study.*no costs")],
)
def test_a_bad_network_is_refused_and_the_old_one_stays(desk, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        desk.intake.take_network(text.encode(), "new.m")
    assert desk.cycle().status == Desk(tmp_path).cycle().status == "secure"


def test_ids_that_have_moved_are_warned_of(desk):
    (warning,) = desk.intake.take_network(CASE.replace("3 10 0 150", "2 10 0 150").encode(), "new.m").warnings
    assert warning.endswith("gen:3")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("load,NaN", "not a finite number"),
        ("load,110000", "load of 110000 is far over the case's 100 MW; is it in kW"),
        ("load,0.11", "far under the case's 100 MW; is it in GW"),
        ("load:2,20000", "is it in kW"),
        ("Wind,200", "far over the unit's range of 0 to 90 MW"),
        ("Wind,50,5000", "std_mw of 5000"),
        ("Solar,9000", "is it in kW"),
        ("actual:Wind,45000", "is it in kW"),
        ("setpoint:North,50000", "is it in kW"),
        ("rating:branch:2,0", "far under the case's rating"),
        ("voltage:1,230", "per unit"),
        ("load,120,,2026-07-05T14:00Z", "issued_at .* is in the future"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused_and_the_last_good_one_stays(desk, row, message):
    desk.send("2026-07-05T12:00Z,load,110")
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        desk.send(f"2026-07-05T12:00Z,{row}")
    assert desk.problem().network.buses.load.real.sum() == pytest.approx(1.1)


def test_a_stale_series_keeps_its_value_with_wider_uncertainty_and_says_so(desk):
    desk.send("2026-07-05T12:00Z,load,110,2")
    found = []
    for hours in (0.5, 2, 3, 50):
        desk.clock.time = NOON + timedelta(hours=hours)
        found.append(deviation(desk.problem()))
    assert found == pytest.approx(np.hypot(2, 2.2 * np.sqrt([0, 2, 3, 4])))
    result = desk.cycle().steps[0].result
    assert result.stale_series == ("load",)
    assert "stale series keep their last values, with wider uncertainty: load" in result.notes
    desk.send(f"{format_time(desk.clock.time)},load,110,2")
    assert desk.cycle().steps[0].result.stale_series == ()


def test_an_expected_series_that_never_came_is_missing(tmp_path):
    desk = Desk(tmp_path, settings='[forecasts]\nexpected = ["load"]')
    assert deviation(desk.problem()) > 4
    assert desk.cycle().steps[0].result.stale_series == ("load",)


def test_quantiles_give_the_deviation(desk):
    desk.send("2026-07-05T12:00Z,Solar,20,13.6,26.4", header="valid_at,series,mw,p10_mw,p90_mw")
    assert deviation(desk.problem(), slice(2, 3)) == pytest.approx(5, rel=2e-3)
    with pytest.raises(InputError, match="mw 100 is far from p10_mw 0 and p90_mw 0"):
        desk.send("2026-07-05T12:00Z,load,100,0,0", header="valid_at,series,mw,p10_mw,p90_mw")


def test_errors_are_learned_as_actuals_arrive_and_outlast_a_restart(tmp_path):
    desk, random = Desk(tmp_path), np.random.default_rng(0)
    desk.send("2026-07-05T12:00Z,Solar,20")
    assert "too little history" in desk.problem().network.notes[0]
    assert desk.problem().errors.tails.name == "normal"
    times = [NOON - QUARTER * back for back in range(400, 0, -1)]
    rows = [f"{format_time(time)},Solar,20,{format_time(time)},{23 + 2 * random.normal()}" for time in times]
    for _ in range(2):
        desk.send(*rows, header="valid_at,series,mw,issued_at,actual_mw")
        desk.problem()
    for problem in (desk.problem(), Desk(tmp_path).problem()):
        assert problem.network.buses.fixed_injection[1].real * 100 == pytest.approx(23, abs=0.4)
        assert deviation(problem, slice(2, 3)) == pytest.approx(2, rel=0.4)
        assert (problem.errors.tails.name, problem.network.notes) == ("heavy", ())
    desk.send("2026-07-05T12:00Z,Solar,20,7")
    assert desk.problem().network.buses.fixed_injection[1] == pytest.approx(0.2)
    assert deviation(desk.problem(), slice(2, 3)) == pytest.approx(7)


def test_the_inbox_tells_networks_and_exports_apart_by_content(tmp_path):
    desk = Desk(tmp_path, settings="[forecasts]\ntime_zone = 'Europe/Berlin'\ncolumns = { Netzlast = 'load' }")
    inbox = Inbox(tmp_path / "inbox", desk.intake)
    fields = parse_struct(CASE.replace("3 2 80", "3 2 30"), "case")
    tables = {name: fields[name].matrix().values for name in ("bus", "gen", "branch", "gencost")}
    savemat(tmp_path / "inbox" / "grid.mat", {"mpc": tables | {"baseMVA": 100.0}})
    rows = {"Datum von": ["05.07.2026 14:00"], "Datum bis": ["05.07.2026 14:15"], "Netzlast [MWh]": [30]}
    pd.DataFrame(rows).to_excel(tmp_path / "inbox" / "export.xlsx", index=False)
    eventually(lambda: inbox.collect() or not list((tmp_path / "inbox").glob("[eg]*")))
    assert desk.problem().network.buses.load.real * 100 == pytest.approx([0, 48, 72])
