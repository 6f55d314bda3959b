"""A power flow with no solution says why, where the cause is plain."""

import pandapower
import pytest
from test_powsybl_account import NETWORKS, solve

from scopf_daemon import assess, load
from scopf_daemon.cli.first_contact.inspection import inspect


def causes(result):
    return {one.id: one.cause for one in result.contingencies if one.outcome == "diverged"}


@pytest.mark.parametrize("run", [assess, solve])
@pytest.mark.parametrize("reactive_limits", ["switch", "constrain"])
def test_losing_the_last_regulator_is_not_solved(run, reactive_limits):
    result = run(load(NETWORKS / "one_regulator.xiidm", contingencies={"reactive_limits": reactive_limits}))
    assert result.status == "breach"
    assert causes(result) == {"gen:G1": "no unit is left to hold the voltage"}


@pytest.mark.parametrize("run", [assess, solve])
def test_a_grid_in_which_nothing_regulates_fails(run):
    result = run(load(NETWORKS / "no_regulator.xiidm"))
    assert result.status == "failed" and result.reason.startswith("nothing holds the voltage")


def test_check_warns_that_nothing_regulates():
    assert any("nothing holds the voltage" in line for line in inspect(NETWORKS / "no_regulator.xiidm", []).warnings)


def test_reactive_ranges_of_zero_are_named(tmp_path):
    (table := tmp_path / "limits.csv").write_text("id,q_min_mvar,q_max_mvar\ngen:G1,0,0\n")
    result = assess(load(NETWORKS / "one_regulator.xiidm", network={"table": str(table)}))
    assert "the reactive range of every regulating unit is 0 (gen:G1)" in result.reason


def two_lines(most_mvar):
    net = pandapower.create_empty_network()
    start, end = pandapower.create_buses(net, 2, 110)
    pandapower.create_ext_grid(net, start, min_q_mvar=-most_mvar, max_q_mvar=most_mvar)
    pandapower.create_load(net, end, 80, 40)
    for _ in range(2):
        pandapower.create_line_from_parameters(net, start, end, 50, 0.1, 0.4, 0, 1.0)
    return load(net, contingencies={"include": ["branches"]})


def test_a_reference_unit_that_is_past_its_limit_already_is_named():
    result = assess(two_lines(10))
    assert len(causes(result)) == 2
    assert "the reference unit at bus:0 is past its reactive limit" in result.reason


def test_a_lack_of_reactive_power_after_the_outage_is_named():
    assert "run out of reactive power" in causes(assess(two_lines(48)))["line:0"]
