"""The power flow of given set points: reactive limits, branch flows, and why an outage has no solution."""

import numpy as np
import pandapower
import pandapower.networks
import pytest
from case_text import write_study
from grids import (
    INTACT_ONLY,
    MATPOWER_DATA,
    PQ,
    PV,
    REFERENCE,
    SHARED,
    assert_referee_agrees,
    bus,
    line,
    needs_shared,
    price,
    problem_of,
    unit,
)

import scopf_daemon
from scopf_daemon.formats.restore import restore


def weak_end(q_max=30, mvar=60, x=0.1, lines=1, v_min=0.9):
    """Bus 2 cannot hold its 1.03 p.u."""
    return {
        "bus": (bus(1, REFERENCE), bus(2, PV, 100, mvar, v_min=v_min)),
        "gen": (unit(1, 300, mw=100), unit(2, 0, q_max=q_max, v=1.03)),
        "branch": (line(1, 2, 300, x=x),) * lines,
        "gencost": (price(10), price(20)),
    }


def test_a_bus_at_its_reactive_limit_gives_up_its_voltage_and_is_no_breach(tmp_path):
    result = scopf_daemon.assess(problem_of(tmp_path, INTACT_ONLY, **weak_end()))
    # With no resistance, V⁴ + (2 Q x − 1) V² + (P² + Q²) x² = 0.
    expected = np.sqrt(max(np.roots([1, 2 * 0.3 * 0.1 - 1, (1 + 0.3**2) * 0.01])))
    assert (result.status, result.level) == ("secure", "none")
    assert (result.buses[1].vm_pu, result.buses[1].vm_set_pu) == pytest.approx((expected, 1.03))
    assert (result.generators[1].q_mvar, result.buses[0].vm_set_pu) == (pytest.approx(30), None)


def test_the_voltage_that_it_falls_to_is_judged(tmp_path):
    result = scopf_daemon.assess(problem_of(tmp_path, INTACT_ONLY, **weak_end(v_min=0.99)))
    assert [(one.limit, one.level) for one in result.breaches] == [("vmin:2", "critical")]


def test_constrained_reactive_limits_stay_a_breach_of_the_unit(tmp_path):
    result = scopf_daemon.assess(problem_of(tmp_path, INTACT_ONLY + 'reactive_limits = "constrain"', **weak_end()))
    assert [(one.limit, one.level) for one in result.breaches] == [("qmax:2", "advisory")]
    assert (result.buses[1].vm_pu, result.buses[1].vm_set_pu) == (pytest.approx(1.03), None)


def test_a_grid_that_solves_only_beyond_its_reactive_limits_is_critical(tmp_path):
    result = scopf_daemon.assess(problem_of(tmp_path, INTACT_ONLY, **weak_end(mvar=300)))
    assert (result.status, result.level) == ("breach", "critical")
    assert "no solution within the reactive limits" in result.reason


def test_a_limit_that_only_errors_reach_does_not_hide_the_voltage_behind_it(tmp_path):
    settings = INTACT_ONLY + "[uncertainty]\nload_std = 0.15"
    harmless, harmful = (
        scopf_daemon.assess(problem_of(tmp_path, settings, **weak_end(q_max=100, v_min=v_min)))
        for v_min in (0.9, 1.025)
    )
    assert ([one.limit for one in harmless.breaches], harmless.level) == (["qmax:2"], "advisory")
    assert ([one.limit for one in harmful.breaches], harmful.level) == (["vmin:2"], "warning")


def test_the_set_point_outlasts_the_result_and_the_files(tmp_path):
    study = scopf_daemon.load(write_study(tmp_path, INTACT_ONLY, **weak_end()))
    scopf_daemon.write_result(result := scopf_daemon.assess(study), tmp_path / "result.json")
    again = scopf_daemon.assess(*restore(study.problem(), scopf_daemon.read_result(tmp_path / "result.json")))
    scopf_daemon.write_set_points(study, result, tmp_path / "written.m")
    for one in (again, scopf_daemon.assess(scopf_daemon.load(tmp_path / "written.m"))):
        assert (one.buses[1].vm_pu, one.buses[1].vm_set_pu) == pytest.approx((result.buses[1].vm_pu, 1.03))


@needs_shared
@pytest.mark.parametrize("model", ["linear", "nonlinear"])
def test_the_referee_agrees_where_buses_are_at_their_limits(tmp_path, model):
    case = SHARED / "data/pglib/pglib_opf_case24_ieee_rts.m"
    study = tmp_path / "study.toml"
    study.write_text(f"[network]\ncase = '{case}'\n[uncertainty]\nload_std = 0.03\n[risk]\nmodel = '{model}'\n")
    result = scopf_daemon.assess(scopf_daemon.load(study))
    assert any(one.vm_set_pu for one in result.buses)
    assert_referee_agrees(study, result, tmp_path)


@pytest.mark.parametrize(("case", "levels"), [("200", {"none", "advisory"}), ("2000", {"critical"})])
def test_a_solved_case_gives_its_voltages_back_and_has_no_reactive_breach(case, levels):
    problem = scopf_daemon.load(MATPOWER_DATA / f"case_ACTIVSg{case}.m").problem()
    result = scopf_daemon.assess(problem)
    assert [one.vm_pu for one in result.buses] == pytest.approx(abs(problem.network.buses.voltage), abs=1e-4)
    assert (result.level in levels, [one for one in result.breaches if one.kind == "reactive"]) == (True, [])


def test_flows_and_loadings_agree_with_pandapower_intact_and_after_each_outage():
    def solved():
        pandapower.runpp(net, enforce_q_lims=True)
        return {f"line:{row}": loading for row, loading in net.res_line.loading_percent.items()}

    net = pandapower.networks.case39()
    net.ext_grid[["min_q_mvar", "max_q_mvar", "max_p_mw"]] = -9999.0, 9999.0, 9999.0
    settings = {"response": {"participation": {"ext_grid:0": 1.0}}, "contingencies": {"include": ["branches"]}}
    result = scopf_daemon.assess(scopf_daemon.load(net, **settings))
    branches, before = {one.id: one for one in result.branches}, solved()
    assert any(one.vm_set_pu for one in result.buses)
    assert {id_: branches[id_].loading_percent for id_ in before} == pytest.approx(before, abs=0.01)
    assert branches["line:0"].p_from_mw == pytest.approx(net.res_line.p_from_mw[0], abs=0.01)
    assert branches["line:0"].q_from_mvar == pytest.approx(net.res_line.q_from_mvar[0], abs=0.01)
    compared = 0
    for case in (one for one in result.contingencies if one.id.startswith("line:") and one.outcome == "solved"):
        net.line["in_service"] = net.line.index != int(case.id.partition(":")[2])
        rows = [row for row in result.n1_table if row.contingency == case.id and row.limit.startswith("flow:line:")]
        ours = {row.limit.removeprefix("flow:"): row.loading_percent for row in rows}
        assert ours == pytest.approx({id_: size for id_, size in solved().items() if size > 90}, abs=0.01)
        compared += len(ours)
    assert compared > 15


def test_an_outage_with_no_solution_says_how_far_it_gets_and_what_gives_way(tmp_path):
    tables = weak_end(q_max=60, mvar=40, x=0.6, lines=2)
    tables["bus"] += (bus(3, PQ, 5, 2),)
    tables["branch"] += (line(2, 3),)
    result = scopf_daemon.assess(problem_of(tmp_path, '[contingencies]\ninclude = ["branch:1"]', **tables))
    (case,) = result.contingencies
    assert (case.outcome, set(case.weakest_buses), case.units_out_of_reactive_power) == (
        "diverged",
        {"bus:2", "bus:3"},
        ("gen:2",),
    )
    assert (10 < case.solves_up_to_percent < 100, 0.5 < case.weakest_vm_pu < 0.95) == (True, True)
    (row,) = (row for row in result.n1_table if row.cause)
    assert (row.level, "of the outage" in row.cause, "Unit at Bus 2" in row.cause) == ("critical", True, True)
