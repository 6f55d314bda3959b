"""The search's own parts: its two levels, its damping, its clearances, its penalties and its warm starts."""

import base64
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grids import SHARED, UNCERTAIN_LOADS, needs_shared, problem_of, random_grid

from scopf_daemon import load
from scopf_daemon.formats.warm_starts import format_warm_starts, parse_warm_starts
from scopf_daemon.optimize.search.clearance import within_spending
from scopf_daemon.optimize.search.damping import Damping
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.optimize.search.penalties import Penalties
from scopf_daemon.optimize.solve import solve
from scopf_daemon.security.assess import assess
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import Prepared


def scaled(problem, factor):
    buses = replace(problem.network.buses, load=problem.network.buses.load * factor)
    return replace(problem, network=replace(problem.network, buses=buses))


@pytest.fixture
def problem(tmp_path):
    return problem_of(tmp_path, UNCERTAIN_LOADS, **random_grid(0))


def test_rounds_assess_a_working_set_and_the_result_rests_on_a_full_sweep(problem):
    lines = []
    solution = solve(problem, monitor=Monitor(on_message=lines.append))
    is_full, statistics = ["on all outages" in line for line in lines], solution.result.statistics
    assert is_full[0] and is_full[-1] and not all(is_full)
    assert sum(is_full) == statistics.full_sweeps < statistics.rounds
    assert 0 < len(solution.warm_start.working_set) < len(problem.contingencies)
    assert assess(problem, solution.dispatch).budget_use["contingency"] == pytest.approx(
        solution.result.budget_use["contingency"], rel=1e-4
    )


def test_a_quiet_interval_takes_one_solve_and_one_sweep(problem):
    first = solve(problem)
    again = solve(scaled(problem, 1.0005), solve(problem, first.warm_start).warm_start).result
    assert (again.status, again.statistics.rounds, again.statistics.full_sweeps) == ("secure", 1, 1)
    assert again.statistics.cold_iterations == 0


def test_the_confirming_sweep_finds_what_a_warm_working_set_lacks(problem):
    cold = solve(problem)
    blind = solve(replace(problem, contingencies=problem.contingencies[-1:]))
    assert assess(problem, blind.dispatch).status == "breach"
    warm = solve(problem, blind.warm_start).result
    assert (warm.status, warm.cost) == ("secure", pytest.approx(cold.result.cost, rel=2e-3))
    assert warm.statistics.full_sweeps > 1


def test_under_a_deadline_a_warm_search_confirms_while_there_is_time(problem):
    start, lines = solve(problem).warm_start, []
    monitor = Monitor(
        on_message=lines.append, seconds_left=lambda: 10.0 - 6 * len(lines), should_stop=lambda: len(lines) > 1
    )
    result = solve(scaled(problem, 1.1), start, monitor).result
    assert ["on all outages" in line for line in lines] == [False, True]
    assert result.status != "failed"
    assert result.statistics.cut_short


@needs_shared
@pytest.mark.parametrize("name", ["secure-rts24", "secure-ieee118"])
def test_cold_and_warm_agree_in_a_few_sweeps(name):
    problem, random = load(SHARED / "studies" / f"{name}.toml").problem(), np.random.default_rng(0)
    warm = solve(problem)
    for level in (0.996, 0.992):
        following = scaled(problem, level * (1 + 0.002 * random.standard_normal(len(problem.network.buses))))
        warm, cold = solve(following, warm.warm_start), solve(following).result
        assert warm.result.status == cold.status == "secure"
        assert warm.result.cost == pytest.approx(cold.cost, rel=2e-3)
        assert warm.result.statistics.full_sweeps <= 2
        assert cold.statistics.full_sweeps <= 5


def test_a_stored_warm_start_gives_the_same_answer(problem):
    start, following = solve(problem).warm_start, scaled(problem, 1.01)
    stored, nothing = parse_warm_starts(format_warm_starts([start, None]))
    assert nothing is None
    assert solve(following, stored).result.generators == solve(following, start).result.generators


def test_a_warm_start_of_the_first_format_still_gives_a_point_and_a_working_set():
    checkpoint = json.loads(next((Path(__file__).parent / "released").rglob("*.checkpoint.json")).read_text())
    content = base64.b64decode(checkpoint["warm_starts"])
    starts = parse_warm_starts(content)
    assert all(len(start.iterate.variables) == len(start.damping) > 0 for start in starts)
    assert not any(len(start.cuts.table) for start in starts)


def test_a_control_that_swings_is_damped_more_and_one_that_goes_on_less(problem):
    prepared = Prepared(problem)
    damping, (swings, goes_on, rests) = Damping(prepared, PARAMETERS), prepared.layout.controls[:3]
    move, before = np.zeros(prepared.layout.size), damping.around(np.zeros(0)).stiffness
    for way in (1, -1):
        move[[swings, goes_on]] = 0.1 * way, 0.1
        damping.follow(move)
    after = damping.around(np.zeros(0)).stiffness
    assert after[swings] > before[swings] and after[goes_on] < before[goes_on] and after[rests] == before[rests]
    damping.tighten(move, error=1.0)
    tightened = damping.around(np.zeros(0)).stiffness
    assert tightened[goes_on] > after[goes_on] and tightened[rests] == before[rests]


def test_clearances_go_whole_to_cheap_limits_and_never_cost_more_than_allowed():
    price = np.array([0.0, 0.01, 5.0, 50.0])
    widths = within_spending(np.ones(4), price, 1.0)
    assert widths[:2].tolist() == [1.0, 1.0]
    assert widths @ price == pytest.approx(1.0)
    assert widths[2] == pytest.approx(10 * widths[3])


@pytest.mark.parametrize(("for_a_part", "bought"), [(True, [1]), (False, [])])
def test_only_a_pair_that_the_high_penalty_cures_gets_it(for_a_part, bought):
    penalties, left = Penalties(PARAMETERS), np.array([1, 2])

    def still_left():
        return np.setdiff1d(left, np.intersect1d(penalties.escalated, [1]))

    found = penalties.steer(left, for_a_part, still_left, lambda answer: answer)
    assert (penalties.escalated.tolist(), found is not None) == (bought, for_a_part)
    assert not penalties.may_escalate(left, for_a_part)
    assert penalties.relent(left) == for_a_part
    assert not len(penalties.escalated)
