"""Optimised shares, power ratios, links and phase shifters."""

import runpy
import tomllib
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from case_text import write_study
from grids import (
    INTACT_ONLY,
    PV,
    REFERENCE,
    SHARED,
    assert_referee_agrees,
    bus,
    line,
    needs_shared,
    outputs,
    point_of,
    random_grid,
    two_buses,
    unit,
)
from plain_power_flow import PlainState
from service_support import Desk
from test_pandapower import assert_same_power_flow, with_a_shifter_and_a_link

from scopf_daemon import InputError, assess, load, solve, validate, write_set_points
from scopf_daemon.demo.rts import read_series, units
from scopf_daemon.formats.restore import restore
from scopf_daemon.formats.warm_starts import format_warm_starts, parse_warm_starts
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.linearization import Terms, linearize
from scopf_daemon.security.operating_point import OperatingPoint

EXAMPLE = Path(__file__).parent.parent / "examples" / "ieee39_hvdc"
WIND = {"name": "wind", "bus": 4, "forecast_mw": 20, "std_mw": 6}
LINK = {"name": "dc", "from_bus": 1, "to_bus": 7, "p_max_mw": 40, "p_mw": 5, "loss_mw": 0.3, "loss_percent": 1.5}
LINK |= {"q_min_mvar": -10, "q_max_mvar": 15}
SHIFTER = {"branch": "branch:9", "min_deg": -8, "max_deg": 8, "taps": 17}
HELD = {
    "uncertainty": {"load_std": 0.03, "load_correlation": 0.3, "source": [WIND]},
    "response": {},
    "links": {"add": [LINK], "optimize": False},
    "shifters": {"add": [SHIFTER], "optimize": False},
    "contingencies": {"voltage_allowance": 0.05, "rating_factor": 1.2},
}
CONTROLS = {
    "shares": {"response": {"participation": "optimize"}},
    "ratio": {"uncertainty": {"source": [WIND | {"power_factor": 0.9}]}},
    "link": {"links": {"optimize": True}},
    "link share": {"links": {"participation": "optimize"}},
    "shifter": {"shifters": {"optimize": True}},
}


def study_with(folder, *changes, seed=1, rating=70):
    sections = {name: dict(section) for name, section in HELD.items()}
    for change in changes:
        for name, section in change.items():
            sections[name] = sections.get(name, {}) | section
    return load(write_study(folder, **random_grid(seed, rating)), **sections)


@pytest.mark.parametrize(("seed", "weighting"), [(1, "linear"), (2, "quadratic"), (3, "probability")])
def test_no_control_raises_the_cost_and_all_together_lower_it(tmp_path, seed, weighting):
    def cost(*controls):
        problem = study_with(tmp_path, {"risk": {"weighting": weighting}}, *controls, seed=seed).problem()
        solution = solve(problem)
        assert solution.result.status == assess(*restore(problem, solution.result)).status == "secure"
        return solution.result.cost

    held, each = cost(), {name: cost(control) for name, control in CONTROLS.items()}
    assert {name: value for name, value in each.items() if value > held} == {}
    assert cost(*CONTROLS.values()) < min(held - 1, min(each.values()) * 1.0005)


@pytest.mark.parametrize("rules", [{}, {"active_limits": "constrain", "reactive_limits": "constrain"}])
def test_gradients_by_the_levers_are_those_of_the_power_flow(tmp_path, rules):
    changes = {"contingencies": rules, "links": {"participation": "optimize"}}
    problem = study_with(tmp_path, *CONTROLS.values(), changes).problem()
    first = point_of(problem)
    prepared, ids = first.prepared, first.prepared.levers.ids
    given = dict(zip(ids, prepared.levers.value, strict=True)) | {"participation:link:dc": 0.3, "q_per_p:wind": 0.2}
    dispatch = prepared.balance(replace(first.dispatch, levers=given))
    states = [problem.contingencies.index(id_) for id_ in ("branch:1", "branch:10", "gen:4", "link:dc")]
    limits = np.flatnonzero(np.isfinite(prepared.limits.outage.bound))
    contingency, limit = np.repeat(states, len(limits)), np.tile(limits, len(states))
    terms, every = Terms(np.arange(len(limit)), contingency, limit, np.ones(len(limit))), np.ones(len(prepared.outages))

    def at(step, moved=None):
        levers = given | ({moved: given[moved] + step} if moved else {})
        point = OperatingPoint(prepared, replace(dispatch, levers=levers))
        return linearize(point, terms, len(terms), every, every > 0)

    found = at(0)
    exists = np.isfinite(found.excess)
    for column, id_ in enumerate(ids, -len(ids)):
        up, down = at(1e-5, id_), at(-1e-5, id_)
        assert found.by_control[exists, column] == pytest.approx(
            ((up.excess - down.excess) / 2e-5)[exists], abs=2e-3
        ), id_
        if not id_.startswith(
            "shift"
        ):  # the sensitivities are held, though all levers but a link's share move the state
            slope, ours = ((up.std**2 - down.std**2) / 2e-5)[exists], found.by_variance[exists, column]
            assert np.linalg.norm(ours - slope) < (0.03 if "link" in id_ else 0.4) * np.linalg.norm(slope), id_


def test_the_share_goes_to_the_unit_with_room_unless_its_reserve_is_dear(tmp_path):
    tables = two_buses([line(1, 2)], 150, cheap=unit(1, 100), prices=(10, 12))
    path = write_study(
        tmp_path, INTACT_ONLY + "[uncertainty]\nload_std = 0.05\n[risk]\nweighting = 'probability'", **tables
    )
    free = solve(load(path, response={"participation": "optimize"})).result
    assert [one.participation for one in free.generators] == pytest.approx([0, 1], abs=1e-3)
    assert [one.reserve_mw for one in free.generators] == pytest.approx([0, 2.326 * 7.5], abs=0.02)
    priced = solve(
        load(path, response={"participation": "optimize", "reserve_price": {"gen:2": 3, "gen:1": 0.5}})
    ).result
    assert outputs(priced) == pytest.approx([100 - 2.326 * 7.5, 50 + 2.326 * 7.5], abs=0.03)
    assert priced.reserve_cost == pytest.approx(0.5 * 2.326 * 7.5, abs=0.05)


def test_only_the_chosen_units_share(tmp_path):
    result = solve(
        study_with(tmp_path, {"response": {"participation": "optimize", "units": ["gen:1", "*at Bus 3"]}})
    ).result
    shares = np.array([one.participation for one in result.generators])
    assert (shares[:3].min() > 0, shares[3:].max(), shares.sum()) == (True, 0, pytest.approx(1))


@pytest.mark.parametrize(("prices", "taken"), [((10, 50), 60), ((50, 10), -(60 - 1) / 1.02)])
def test_a_link_runs_to_its_limit_either_way_and_loses_power(tmp_path, prices, taken):
    tables = two_buses([line(1, 2, 10)], prices=prices) | {"bus": (bus(1, REFERENCE, 100), bus(2, PV, 100))}
    link = {"name": "dc", "from_bus": 1, "to_bus": 2, "p_max_mw": 60, "loss_mw": 1, "loss_percent": 2}
    result = solve(load(write_study(tmp_path, INTACT_ONLY, **tables), links={"add": [link]})).result
    (found,) = result.links
    assert (found.p_from_mw, found.p_to_mw) == pytest.approx((taken, taken - 1 - 0.02 * abs(taken)), abs=1e-3)
    assert sum(outputs(result)) == pytest.approx(201 + 0.02 * abs(taken), abs=1e-3)


def test_a_link_with_a_share_keeps_a_margin_that_sampling_confirms(tmp_path):
    tables = two_buses([line(1, 2, 30)], 150)
    link = {"name": "dc", "from_bus": 1, "to_bus": 2, "p_max_mw": 60}
    path = write_study(
        tmp_path, INTACT_ONLY + "[uncertainty]\nload_std = 0.04\n[risk]\nweighting = 'probability'", **tables
    )
    study = load(path, links={"add": [link], "participation": {"dc": -0.5}})
    solution = solve(study)
    assert solution.result.links[0].p_from_mw == pytest.approx(60 - 2.326 * 0.5 * 6, abs=0.01)
    sampled = {pair.limit: pair for pair in validate(study, solution.dispatch, [], 20_000).pairs}
    assert sampled["pmin:link:dc:from"].violation_probability.value == pytest.approx(0.01, abs=0.003)
    # The link carries all of the far unit's response, so the line carries none.
    assert outputs(solution.result)[0] - solution.result.links[0].p_from_mw == pytest.approx(30, abs=0.01)


def test_a_links_outage_is_secured(tmp_path):
    link = {"name": "dc", "from_bus": 1, "to_bus": 2, "p_max_mw": 60}
    path = write_study(tmp_path, "[contingencies]\ninclude = ['links']", **two_buses([line(1, 2, 40)]))
    result = solve(load(path, links={"add": [link]})).result
    assert (result.status, outputs(result)[0]) == ("secure", pytest.approx(40, abs=0.05))


def test_a_shifter_steers_the_flow_and_ends_on_a_tap(tmp_path):
    tables = two_buses([line(1, 2, 30), line(1, 2, 100)], 120)
    path, shifter = (
        write_study(tmp_path, INTACT_ONLY, **tables),
        {"branch": "branch:1", "min_deg": -5, "max_deg": 5, "taps": 11},
    )
    held, moved = (solve(load(path, shifters={"add": [shifter], "optimize": flag})).result for flag in (False, True))
    assert (outputs(held)[0], outputs(moved)[0]) == pytest.approx((60, 120), abs=0.1)
    assert (moved.shifters[0].angle_deg, moved.shifters[0].tap) == (pytest.approx(2), 8)


def test_an_independent_power_flow_confirms_links_shifters_and_ratios(tmp_path):
    study = study_with(tmp_path, *CONTROLS.values())
    result = solve(study).result
    with pytest.warns(UserWarning, match="holds the sources"):
        write_set_points(study, result, tmp_path / "out.m")
    again = load(tmp_path / "out.m", contingencies=HELD["contingencies"]).problem()
    dispatch, intact = Dispatch.of_case(again.network), PlainState(again)
    again = replace(again, participation=np.r_[[one.participation for one in result.generators], 0, 0])
    assert np.angle(again.network.branches.tap[8], deg=True) == pytest.approx(result.shifters[0].angle_deg)
    intact.solve(dispatch)
    assert abs(intact.voltage) == pytest.approx([one.vm_pu for one in result.buses], abs=1e-7)
    assert 100 * intact.p == pytest.approx(
        [*outputs(result), -result.links[0].p_from_mw, result.links[0].p_to_mw], abs=1e-5
    )
    for state in (id_ for id_ in again.contingencies if not id_.startswith("link")):
        assert max(PlainState(again, state).solve(dispatch).values()) < 1e-5, state


def test_pandapower_confirms_its_own_link_and_shifter():
    net = with_a_shifter_and_a_link()
    study = load(net, contingencies={"include": []})
    result = solve(study).result
    write_set_points(study, result, net)
    assert net.trafo.tap_pos[0] == result.shifters[0].tap != 3
    assert net.dcline.p_mw[0] != pytest.approx(8)
    assert_same_power_flow(net, result)


def test_levers_carry_over_in_a_stored_warm_start(tmp_path):
    problem = study_with(tmp_path, *CONTROLS.values()).problem()
    cold = solve(problem)
    warm = solve(problem, parse_warm_starts(format_warm_starts([cold.warm_start]))[0]).result
    assert (warm.status, warm.cost) == ("secure", pytest.approx(cold.result.cost, rel=5e-4))
    assert warm.statistics.cold_iterations == 0


def test_the_daemon_keeps_the_levers_in_its_standing_plan(tmp_path):
    settings = """[response]\nparticipation = "optimize"\n[corrective]\nwithin = "10m"
    [links]\nparticipation = "optimize"
    add = [{ name = "dc", from_bus = 1, to_bus = 3, p_max_mw = 20, loss_percent = 1 }]
    [shifters]\nadd = [{ branch = "branch:2", min_deg = -2, max_deg = 2 }]"""
    desk = Desk(tmp_path, settings=settings, horizon="\nramp_mw_per_minute = { North = 3, South = 3, Town = 2 }")
    desk.send("2026-07-05T12:00Z,load,120", "2026-07-05T12:15Z,load,125")
    run = desk.cycle()
    planned, standing = run.steps[0].result, desk.cycle().standing.result
    assert run.status == standing.status == "secure"
    assert standing.shifters == planned.shifters
    assert standing.links[0].p_from_mw == pytest.approx(planned.links[0].p_from_mw)
    assert [one.participation for one in standing.generators] == pytest.approx(
        [one.participation for one in planned.generators]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": {"add": [LINK | {"to_bus": 99}]}}, r"links.add\[1\]: the case has no bus:99"),
        ({"links": {"add": [LINK | {"p_mw": 50}]}}, "p_mw must lie between"),
        ({"links": {"participation": {"dx": 0.1}}}, 'no link "dx"'),
        ({"shifters": {"add": [SHIFTER | {"branch": "gen:1"}]}}, "gen:1 is not a branch"),
        ({"response": {"units": ["gen:99"]}}, "response.units"),
        ({"uncertainty": {"source": [WIND | {"power_factor": 0.99, "q_per_p": 0.5}]}}, "q_per_p is outside"),
    ],
)
def test_bad_controls_are_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        study_with(tmp_path, change)


@needs_shared
@pytest.mark.parametrize(
    ("name", "most"),
    [("paper-rts24-loads", 1.062 * 36770.7), ("secure-rts24", 66422.7), ("secure-rts24-constrain", 76761.4)],
)
@pytest.mark.parametrize(("model", "allowance"), [("linear", 1.0), ("nonlinear", 1.01)])
def test_optimised_shares_on_the_reference_studies(tmp_path, name, most, model, allowance):
    text = (SHARED / "studies" / f"{name}.toml").read_text().replace("../data", str(SHARED / "data"))
    optimized = text.replace('"pmax"', '"optimize"') + '\n[response]\nparticipation = "optimize"' * (
        "[response]" not in text
    )
    (tmp_path / "study.toml").write_text(optimized)
    result = solve(load(tmp_path / "study.toml", risk={"model": model})).result
    assert (result.status, result.statistics.converged) == ("secure", True)
    assert result.cost < allowance * most
    assert_referee_agrees(tmp_path / "study.toml", result, tmp_path)


@needs_shared
def test_the_39_bus_example():
    rows = runpy.run_path(str(EXAMPLE / "run.py"))["compare"](SHARED / "data/pglib/pglib_opf_case39_epri.m")
    fixed, optimized = rows["fixed"], rows["optimised"]
    assert fixed["secure"] and optimized["secure"]
    assert 0 < optimized["cost of uncertainty, %"] < fixed["cost of uncertainty, %"]
    assert optimized["margins entered"] < optimized["margins possible"] / 8
    assert [row["worst violation probability, %"] for row in (fixed, optimized)] == pytest.approx([5, 5], abs=1)


def test_the_examples_wind_is_that_of_rts_gmlc():
    stated, series = (
        tomllib.loads((EXAMPLE / "study.toml").read_text())["uncertainty"],
        read_series(date(2020, 1, 1), 366),
    )
    capacity, errors = {one.name: one.p_max_mw for one in units()}, []
    for source, plant in zip(stated["source"], ("317_WIND_1", "303_WIND_1"), strict=True):
        mw = series.actual[:, series.names.index(plant)] * source["capacity_mw"] / capacity[plant]
        errors.append(mw[12:] - mw[:-12])
        assert (source["forecast_mw"], source["std_mw"]) == pytest.approx((mw.mean(), errors[-1].std()), abs=0.05)
    assert stated["source_correlation"] == pytest.approx(np.corrcoef(errors)[0, 1], abs=0.005)
