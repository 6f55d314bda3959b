"""Plans that keep room for the next forecast, and that leave voltage set points alone."""

from dataclasses import replace

import numpy as np
import pytest
from case_text import write_study
from grids import INTACT_ONLY, MATPOWER_DATA, PQ, REFERENCE, bus, line, price, problem_of, two_buses, unit
from test_levels import LINES, command

import scopf_daemon

HEADROOM = "[headroom]\nflow_percent = 2\nvoltage_pu = 0.003\n"


def solved(folder, settings, **tables):
    return scopf_daemon.solve(problem_of(folder, settings, **tables)).result


@pytest.mark.parametrize(("outages", "lines"), [(INTACT_ONLY, 1), (LINES, 2)])
def test_a_flow_keeps_its_headroom(tmp_path, outages, lines):
    result = solved(tmp_path, outages + HEADROOM, **two_buses([line(1, 2, 100, x=0.01)] * lines, 150))
    assert (result.status, result.n1_table[0].loading_percent) == ("secure", pytest.approx(98, abs=0.05))


def test_a_voltage_keeps_its_headroom_but_a_set_point_needs_none(tmp_path):
    tables = {
        "bus": (bus(1, REFERENCE, v_max=1.04), bus(2, PQ, 100, -30, v_max=1.03), bus(3, REFERENCE), bus(4, PQ, 100)),
        "gen": (unit(1, 300), unit(3, 300)),
        "branch": (line(1, 2, r=0.01), line(3, 4, r=0.05)),
        "gencost": (price(10),) * 2,
    }
    _, load, held, _ = solved(tmp_path, INTACT_ONLY + HEADROOM, **tables).buses
    assert (load.vm_pu, held.vm_pu) == pytest.approx((1.027, 1.1), abs=1e-4)


@pytest.mark.parametrize(("outages", "lines"), [(INTACT_ONLY, 1), (LINES, 2)])
@pytest.mark.parametrize("errors", ["", "[uncertainty]\nload_std = 0.0005\n"])
def test_headroom_that_cannot_be_had_costs_no_security(tmp_path, outages, lines, errors):
    tables = two_buses([line(1, 2, 100, x=0.01)] * lines, 150, dear=unit(2, 51))
    result = solved(tmp_path, outages + HEADROOM + errors, **tables)
    assert (result.status, result.shed) == ("secure", ())


def test_a_verdict_does_not_count_it(tmp_path):
    tables = two_buses([line(1, 2, 100, x=0.01)] * 2, 150, cheap=unit(1, 300, mw=99), dear=unit(2, 300, mw=51))
    assert scopf_daemon.assess(problem_of(tmp_path, LINES + HEADROOM, **tables)).level == "none"


def test_a_new_study_has_it(tmp_path):
    write_study(tmp_path)
    assert command("init", tmp_path / "grid.m", "--out", tmp_path / "new.toml").exit_code == 0
    assert scopf_daemon.load(tmp_path / "new.toml").problem().headroom.flow == 0.02


def test_voltage_set_points_in_force_stay_unless_a_limit_needs_them():
    problem = scopf_daemon.load(MATPOWER_DATA / "case30.m", contingencies={"include": []}).problem()
    network, first = problem.network, scopf_daemon.solve(problem)
    in_force = {one.id: one.vm_pu for one in first.result.buses}
    lighter = replace(problem, network=replace(network, buses=replace(network.buses, load=0.9 * network.buses.load)))
    free, held = (scopf_daemon.solve(replace(lighter, voltages_in_force=given)) for given in ({}, in_force))
    moves = [
        (abs(abs(one.dispatch.voltage) - abs(first.dispatch.voltage))[network.regulated] > 5e-4).sum()
        for one in (free, held)
    ]
    assert (held.result.status, moves[0] >= 4, moves[1] <= 1) == ("secure", True, True)
    assert held.result.cost == pytest.approx(free.result.cost, rel=5e-3)
    too_low = scopf_daemon.solve(replace(problem, voltages_in_force=dict.fromkeys(network.buses.ids, 0.9)))
    assert (too_low.result.status, np.all(abs(too_low.dispatch.voltage) > 0.949)) == ("secure", True)
