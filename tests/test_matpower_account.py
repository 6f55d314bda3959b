"""Whatever a MATPOWER case holds is used, or named as left out."""

import numpy as np
import pytest
from case_text import BRANCH, BUS, GEN, case_text, edited
from scipy.io import savemat
from test_matpower import MATPOWER_DATA, network

from scopf_daemon import assess, load
from scopf_daemon.formats.networks.matpower.reader import parse_matpower, read_matpower
from scopf_daemon.grid.omission import caveats

WIDE_GEN = [row + " 0" * 11 for row in GEN]


def with_angles(*limits):
    return [row.replace("-360 360", f"-{limit} {limit}") for row, limit in zip(BRANCH, limits, strict=True)]


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"after": "mpc.wind_cap = [1 2; 3 4];"}, "mpc.wind_cap is not used (2)"),
        ({"after": "mpc.if.map = [1 2; 1 3]; mpc.if.lims = [1 -9 9];"}, "mpc.if (interface limits) is not used (3)"),
        ({"bus": [f"{row} 7" for row in BUS]}, "mpc.bus column 14 is not used (3)"),
        ({"gen": [f"{WIDE_GEN[0]} 0 0 0 0 5", f"{WIDE_GEN[1]} 0 0 0 0 0"]}, "mpc.gen column 26 is not used (1)"),
        ({"gen": edited(WIDE_GEN, 1, 12, 200)}, "capability curves are ignored (1)"),
        ({"branch": with_angles(360, 30, 360)}, "angle limits are not checked after an outage (1)"),
        ({"branch": with_angles(30, 30, 10)}, "angle limits are not checked after an outage (1)"),
        ({"branch": with_angles(8, 8, 8)}, "angle limits are not checked after an outage (3)"),
        ({"branch": edited(BRANCH, 1, 6, -5)}, "branches with a negative rateA have no limit (1)"),
    ],
)
def test_what_could_hide_a_violation_stands_beside_the_verdict(parts, expected):
    assert caveats(network(**parts).left_out) == [expected]


@pytest.mark.parametrize(
    "parts",
    [
        {"branch": with_angles(30, 30, 30)},
        {"branch": edited(with_angles(360, 360, 5), 3, 11, 0)},
        {"gen": edited(edited(WIDE_GEN, 2, 12, 200), 2, 8, 0)},
        {"bus": [f"{row} 0" for row in BUS], "after": "mpc.storage = [];"},
    ],
)
def test_routine_limits_defaults_and_rows_out_of_service_raise_nothing(parts):
    assert network(**parts).notes == ()


def test_results_and_labels_are_named_as_harmless():
    grid = network(branch=[f"{row} 5 0 -5 0" for row in BRANCH], after="mpc.genfuel = {'coal'; 'wind'};")
    assert grid.notes == (
        "not used, and of no bearing on the verdict: mpc.branch Pf (3), mpc.branch Pt (3), mpc.genfuel (2)",
    )


def test_the_flows_of_a_solved_case_of_version_1_are_not_angle_limits():
    text = case_text(branch=[row.replace("-360 360", "-5 2 5 -2") for row in BRANCH]).replace("'2'", "'1'")
    assert np.isinf(parse_matpower(text, "grid.m").branches.angle_max).all()


@pytest.mark.parametrize("case", ["case9", "case24_ieee_rts", "case118", "case300", "case_ACTIVSg200", "case_RTS_GMLC"])
def test_plain_cases_get_no_warning(case):
    assert caveats(read_matpower(MATPOWER_DATA / f"{case}.m").left_out) == []


def test_a_binary_case_is_accounted_for(tmp_path):
    tables = {"bus": BUS, "gen": GEN, "branch": BRANCH}
    case = {name: np.loadtxt(rows) for name, rows in tables.items()} | {"baseMVA": 100, "version": "2"}
    savemat(tmp_path / "grid.mat", {"mpc": case | {"limits": np.ones((4, 2)), "if": {"map": [1, 2]}}, "scratch": 1})
    grid = load(tmp_path / "grid.mat").network
    assert caveats(grid.left_out) == ["mpc.limits is not used (4)", "mpc.if (interface limits) is not used (1)"]
    assert grid.notes[-1] == "variables beside the case are not read: scratch"


@pytest.mark.parametrize(
    ("ramps", "mw_per_minute", "notes"),
    [
        ("0 5 15", 0.5, 0),
        ("0 5 0", 0.5, 0),
        ("0 0 15", 0.5, 0),
        ("0 10 15", 0.5, 1),
        ("4 5 0", 0.5, 1),
        ("3 3 3", 3, 1),
    ],
)
def test_the_lowest_ramp_rate_counts(ramps, mw_per_minute, notes):
    grid = network(gen=[f"{row} 0 0 0 0 0 0 {ramps} 0 0" for row in GEN])
    assert grid.generators.ramp_per_minute * 100 == pytest.approx(mw_per_minute)
    assert len(grid.notes) == notes


def assessed(folder, **parts):
    (folder / "grid.m").write_text(case_text(gencost=None, **parts))
    return assess(load(folder / "grid.m", contingencies={"include": []}))


def test_a_converter_with_no_range_draws_its_reactive_power_and_sets_no_voltage(tmp_path):
    result = assessed(tmp_path, after="mpc.dcline = [2 7 1 20 20 0 0 0.95 0.95 0 99 -9 -9 -8 -8 0 0];")
    assert result.buses[1].vm_pu == pytest.approx(1.02)
    assert [power.imag for power in result.links[0].outputs.values()] == pytest.approx([-9, -8])


def test_a_unit_at_a_pq_bus_keeps_its_reactive_output_beside_a_converter_that_regulates(tmp_path):
    line = "mpc.dcline = [1 7 1 20 20 0 0 1 1.01 0 99 0 0 -90 90 0 0];"
    result = assessed(tmp_path, gen=(*GEN, "7 0 4 300 -300 1 100 1 50 0"), after=line)
    assert (result.buses[2].vm_pu, result.generators[2].q_mvar) == pytest.approx((1.01, 4))
