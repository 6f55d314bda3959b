"""Steps that are tied by ramp limits."""

from dataclasses import replace

import numpy as np
import pytest
from case_text import write_study
from extensive_form import cheapest_horizon
from grids import INTACT_ONLY, breaches, line, outputs, random_grid, two_buses, unit

from scopf_daemon import assess, read_study, solve
from scopf_daemon.optimize.solve import solve_horizon

ACTIVE_FLOWS = 'flow_limit = "active"\n'
LINES_ONLY = '[contingencies]\ninclude = ["branches"]\n'


def ramping(row, mw_per_minute):
    return f"{row} 0 0 0 0 0 0 {mw_per_minute} 0 0 0 0"


def grid(rating=0, fast=300, slow_ramp=1, fast_ramp=0, prices=(10, 50)):
    """A cheap unit at bus 1, and a dear and slow one with the load."""
    units = {"cheap": ramping(unit(1, fast), fast_ramp), "dear": ramping(unit(2, 300), slow_ramp)}
    return two_buses([line(1, 2, rating)] * 2, prices=prices, **units)


def steps(folder, settings, tables, factors):
    study = read_study(write_study(folder, settings, **tables))
    buses = study.network.buses
    return [study.problem(replace(study.network, buses=replace(buses, load=buses.load * k))) for k in factors]


def in_force(*mw):
    return {f"gen:{number}": value / 100 for number, value in enumerate(mw, 1)}


def plan(problems, start, warm=None):
    return solve_horizon(problems, [15] * len(problems), start, warm or [None] * len(problems))


def step_by_step(problems, start):
    solutions = []
    for problem in problems:
        solutions += plan([problem], start)
        start = in_force(*outputs(solutions[-1].result))
    return solutions


def statuses(solutions):
    return [solution.result.status for solution in solutions]


def slow_unit(solutions):
    return [outputs(solution.result)[1] for solution in solutions]


@pytest.mark.parametrize("dear", [50, 5000])
def test_a_slow_unit_climbs_before_the_load_does_to_stay_n_1_secure(tmp_path, dear):
    problems = steps(tmp_path, ACTIVE_FLOWS + LINES_ONLY, grid(rating=110, prices=(10, dear)), (1, 1, 1, 1.6))
    assert statuses(step_by_step(problems, in_force(100, 0))) == ["secure"] * 3 + ["breach"]
    solutions = plan(problems, in_force(100, 0))
    assert statuses(solutions) == ["secure"] * 4
    assert slow_unit(solutions) == pytest.approx([5, 20, 35, 50], abs=0.15)
    assert solutions[2].result.at_ramp_limit == ("gen:2",)
    for problem, solution in zip(problems, solutions, strict=True):
        assert assess(problem, solution.dispatch).status == "secure"


def test_looking_ahead_spares_the_load_that_step_by_step_sheds(tmp_path):
    problems = steps(tmp_path, INTACT_ONLY, grid(fast=100), (1, 1, 1.4))
    assert step_by_step(problems, in_force(100, 0))[-1].result.shed[0].mw == pytest.approx(25, abs=0.1)
    solutions = plan(problems, in_force(100, 0))
    assert statuses(solutions) == ["secure"] * 3
    assert slow_unit(solutions) == pytest.approx([10, 25, 40], abs=0.01)


def test_a_climb_that_is_too_steep_sheds_only_what_it_must(tmp_path):
    solutions = plan(steps(tmp_path, INTACT_ONLY, grid(fast=100), (1, 1, 1.6)), in_force(100, 0))
    assert statuses(solutions) == ["secure", "secure", "breach"]
    assert slow_unit(solutions) == pytest.approx([15, 30, 45], abs=0.1)
    assert solutions[-1].result.shed[0].mw == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("factors", [(1, 0.2), (1, 0.8, 0.8), (0.5,)])
def test_a_fall_that_the_units_cannot_follow_is_named_and_costs_no_load(tmp_path, factors):
    tables = grid(fast_ramp=1) | {"branch": (line(1, 2, r=0.0005),) * 2}
    results = [solution.result for solution in plan(steps(tmp_path, INTACT_ONLY, tables, factors), in_force(100, 0))]
    too_steep = next(at for at, factor in enumerate(factors) if factor < 1)
    if factors[too_steep] < 0.8:
        assert set(breaches(results[too_steep])) == {("base", "ramp:1")}
        assert results[too_steep].budget_use["base"]["active"] > 1.02
    assert [result.status == "secure" for result in results] == [factor >= 0.8 for factor in factors]
    assert not any(result.shed for result in results)


def test_a_derating_that_cannot_be_ramped_to_is_followed_all_the_same(tmp_path):
    first, second = steps(tmp_path, INTACT_ONLY, grid(), (1, 1))
    units = replace(second.network.generators, p_max=np.array([3, 0.1]))
    solutions = plan([first, replace(second, network=replace(second.network, generators=units))], in_force(0, 100))
    assert statuses(solutions) == ["secure"] * 2
    assert slow_unit(solutions) == pytest.approx([85, 10], abs=0.02)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("", [85, 70]),
        ('[horizon]\nramp_mw_per_minute = { "gen:2" = 2 }', [70, 40]),
        ('[horizon]\nramp_mw_per_minute = { "gen:2" = 0 }', [0, 0]),
        ("[horizon]\nramp_limits = false", [0, 0]),
    ],
)
def test_ramps_start_from_the_set_points_in_force_and_the_study_can_override_them(tmp_path, settings, expected):
    solutions = plan(steps(tmp_path, INTACT_ONLY + settings, grid(), (1, 1)), in_force(0, 100))
    assert slow_unit(solutions) == pytest.approx(expected, abs=0.01)


def test_a_unit_starts_from_its_minimum_and_can_stop_at_once_but_ramps_to_a_derating(tmp_path):
    tables = grid(prices=(50, 10))
    tables["gen"] = (tables["gen"][0], ramping(unit(2, 300, 20), 1))
    study = read_study(write_study(tmp_path, INTACT_ONLY, **tables))
    units = study.network.generators

    def problem(running, most=300):
        changed = replace(units, in_service=np.array([True, running]), p_max=np.array([3, most / 100]))
        return study.problem(replace(study.network, generators=changed))

    solutions = plan([problem(False), problem(True), problem(True), problem(True, 25), problem(False)], in_force(100))
    assert statuses(solutions) == ["secure"] * 5
    assert slow_unit(solutions[1:4]) == pytest.approx([35, 40, 25], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_horizon_is_the_optimum_of_the_extensive_form(tmp_path, seed):
    tables = random_grid(seed, rating=95, q_max=150)
    tables["gen"] = tuple(
        ramping(row, rate) for row, rate in zip(tables["gen"], (0.6, 0.3, 0.5, 0.4, 0, 1, 0.2), strict=True)
    )
    settings = """[contingencies]
include = ["branch:1", "branch:2", "branch:7", "branch:8"]
active_limits = "constrain"
reactive_limits = "constrain"
voltage_allowance = 0.03
"""
    problems = steps(tmp_path, settings, tables, (0.88, 0.98, 1.08, 0.95))
    solutions = plan(problems, None)
    assert statuses(solutions) == ["secure"] * 4
    moves = np.diff([solution.dispatch.p for solution in solutions], axis=0)
    assert (abs(moves) <= 15 * problems[0].network.generators.ramp_per_minute + 1e-5).all()
    cost, untied = sum(one.result.cost for one in solutions), sum(solve(problem).result.cost for problem in problems)
    assert cost == pytest.approx(cheapest_horizon(problems, 15), rel=5e-4)  # where the search stops
    assert cost > 1.002 * untied


def test_the_next_cycle_starts_from_the_last_one_shifted_by_a_step(tmp_path):
    settings = ACTIVE_FLOWS + LINES_ONLY + "[uncertainty]\nload_std = 0.01"
    problems = steps(tmp_path, settings, grid(rating=110), (1, 1, 1.2, 1.5, 1.55))
    first = plan(problems[:4], in_force(100, 0))
    start = in_force(*outputs(first[0].result))
    cold, warm = plan(problems[1:], start), plan(problems[1:], start, [*(one.warm_start for one in first[1:]), None])
    assert slow_unit(warm) == pytest.approx(slow_unit(cold), abs=0.05)
    assert statuses(warm) == ["secure"] * 4
    effort = [sum(one.result.statistics.warm_iterations for one in run) for run in (warm, cold)]
    assert not any(one.result.statistics.cold_iterations for one in warm)
    assert effort[0] < effort[1]
