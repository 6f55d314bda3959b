"""The studies and public cases in ../shared give their known results."""

import math
import tomllib

import pytest
from grids import INTACT_ONLY, SHARED, assert_referee_agrees, needs_shared, problem_on

from scopf_daemon import load
from scopf_daemon.optimize.solve import solve

pytestmark = needs_shared

STUDIES = SHARED / "studies"
TABLES = ("expected.toml", "expected_true_risk.toml") if SHARED.is_dir() else ()
LINEAR, TRUE_ONLY = [tomllib.loads((STUDIES / name).read_text(encoding="utf-8")) for name in TABLES] or ({}, {})
TRUE_RISK_ALLOWANCE = 1.01  # on the costs of the secure studies, which are those of the linear model
TOO_LONG = {"stressed-goc500"}  # half a minute
SAMPLED_CONTINGENCIES = 40
# The AC objective values in BASELINE.md of IEEE PES PGLib-OPF v23.07 (CC BY 4.0), which gives five digits.
PGLIB_BASELINE = {
    "case5_pjm": 1.7552e04,
    "case14_ieee": 2.1781e03,
    "case24_ieee_rts": 6.3352e04,
    "case30_ieee": 8.2085e03,
    "case39_epri": 1.3842e05,
    "case57_ieee": 3.7589e04,
    "case73_ieee_rts": 1.8976e05,
    "case118_ieee": 9.7214e04,
    "case200_activ": 2.7558e04,
    "case300_ieee": 5.6522e05,
}


@pytest.mark.parametrize(
    ("name", "model"),
    [(name, "nonlinear") for name in LINEAR | TRUE_ONLY if name not in TOO_LONG]
    + [(name, "linear") for name in LINEAR if name.startswith(("secure", "paper-rts24"))],
)
def test_a_study_gives_what_is_expected(tmp_path, name, model):
    study, expected = STUDIES / f"{name}.toml", dict((LINEAR | TRUE_ONLY)[name])
    if model == "nonlinear" and name.startswith("secure"):
        expected["cost_at_most"] *= TRUE_RISK_ALLOWANCE
    result = solve(load(study, risk={"model": model}).problem()).result
    assert result.risk_model == model
    assert result.status != "failed"
    assert result.status == expected.pop("status", result.status)
    assert expected.pop("cost_at_least", 0) <= result.cost <= expected.pop("cost_at_most", math.inf)
    assert len(result.breaches) <= expected.pop("breaches_at_most", math.inf)
    if expected.pop("intact_grid_secure", False):
        assert not result.shed
        assert not [pair for pair in result.breaches if pair.contingency == "base"]
    assert not expected, "these expectations are not checked"
    assert_referee_agrees(study, result, tmp_path, SAMPLED_CONTINGENCIES if len(result.buses) > 60 else None)


@pytest.mark.parametrize("case", PGLIB_BASELINE)
def test_the_plain_optimal_power_flow_meets_the_pglib_baseline(tmp_path, case):
    result = solve(problem_on(tmp_path, SHARED / "data" / "pglib" / f"pglib_opf_{case}.m", INTACT_ONLY)).result
    assert result.status == "secure"
    assert result.cost == pytest.approx(PGLIB_BASELINE[case], rel=1e-4)
