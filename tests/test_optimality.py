"""Constraint generation on random small grids: against the extensive form, and the properties of any optimum."""

from dataclasses import replace

import numpy as np
import pytest
from case_text import edited
from extensive_form import cheapest_dispatch
from grids import UNCERTAIN_LOADS, assert_referee_agrees, needs_shared, outputs, problem_of, random_grid
from plain_power_flow import PlainState, load_errors
from scipy.special import ndtri

from scopf_daemon.optimize.solve import solve
from scopf_daemon.security.assess import assess

COST_TOLERANCE = 5e-4  # relative; the search stops when no more than about this is to be had
CONSTRAIN = '[contingencies]\nactive_limits = "constrain"\nreactive_limits = "constrain"\nexclude = ["branch:10"]\n'
WEIGHTINGS = ("linear", "quadratic", "probability")
SEEDS = range(3)  # one for each weighting


def secure(problem, warm_start=None):
    solution = solve(problem, warm_start)
    assert solution.result.status == "secure", solution.result.reason
    return solution


def risk_settings(seed, more=""):
    return f'{UNCERTAIN_LOADS}[risk]\nweighting = "{WEIGHTINGS[seed % 3]}"\n{more}'


@pytest.mark.parametrize("seed", range(3))
def test_constraint_generation_reaches_the_optimum_of_the_extensive_form(tmp_path, seed):
    problem = problem_of(tmp_path, CONSTRAIN, **random_grid(seed))
    result, (cost, dispatch) = secure(problem).result, cheapest_dispatch(problem)
    for state in ("base", *problem.contingencies):
        assert max(PlainState(problem, state).solve(dispatch).values()) < 1e-6
    assert cost > 1.01 * secure(replace(problem, contingencies=())).result.cost
    assert result.cost == pytest.approx(cost, rel=COST_TOLERANCE)
    assert 0 < result.statistics.pairs_entered < result.statistics.pairs_possible / 2


def test_under_uncertainty_it_is_the_optimum_for_its_own_margins(tmp_path):
    problem = problem_of(tmp_path, CONSTRAIN + risk_settings(2, 'model = "linear"'), **random_grid(0))
    solution, errors = secure(problem), load_errors(problem.network, 0.05, 0.3)
    states = ("base", *problem.contingencies)
    std = {state: PlainState(problem, state).deviations(solution.dispatch, *errors) for state in states}

    def margin(state, limit, end):
        return ndtri(0.99 if state == "base" else 0.98) * std[state][limit, end]

    assert solution.result.cost == pytest.approx(cheapest_dispatch(problem, margin)[0], rel=COST_TOLERANCE)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tighter_budget_never_costs_less(tmp_path, seed):
    costs = []
    for budget in (0.2, 0.02, 0.002):
        budgets = f"budget = {{ flow = {budget}, active = {budget}, reactive = {budget}, voltage = {budget / 10} }}"
        costs.append(secure(problem_of(tmp_path, risk_settings(seed, budgets), **random_grid(seed))).result.cost)
    assert costs[0] < costs[1] < costs[2]


@pytest.mark.parametrize("seed", SEEDS)
def test_more_contingencies_never_cost_less(tmp_path, seed):
    problem = problem_of(tmp_path, risk_settings(seed), **random_grid(seed))
    costs = [secure(replace(problem, contingencies=problem.contingencies[:n])).result.cost for n in (0, 4, 17)]
    assert (np.diff(costs) > -COST_TOLERANCE * costs[0]).all()
    assert costs[-1] > costs[0]


def shuffled(tables, seed):
    """The tables in another order, and the former row of each unit."""
    random = np.random.default_rng(seed)
    order = {name: random.permutation(len(tables[name])) for name in ("bus", "branch", "gen")}
    order["gencost"] = order["gen"]
    return {name: [rows[at] for at in order[name]] for name, rows in tables.items()}, order["gen"]


@pytest.mark.parametrize("seed", SEEDS)
def test_reordering_rows_changes_nothing(tmp_path, seed):
    tables = random_grid(seed)
    reordered, former = shuffled(tables, seed)
    problems = [problem_of(tmp_path, risk_settings(seed), **case) for case in (tables, reordered)]
    stressed = [replace(problem, rules=replace(problem.rules, rating_factor=0.5)) for problem in problems]
    first, second = ([pair.risk for pair in assess(problem).breaches] for problem in stressed)
    assert first
    assert sorted(second) == pytest.approx(sorted(first), rel=1e-5)
    first, second = (secure(problem).result for problem in problems)
    assert second.cost == pytest.approx(first.cost, rel=COST_TOLERANCE)
    assert outputs(second) == pytest.approx(np.array(outputs(first))[former], abs=0.5)


@needs_shared
@pytest.mark.parametrize(("seed", "rating", "status"), [(0, 70, "secure"), (1, 70, "secure"), (2, 25, "breach")])
def test_the_referee_agrees_with_secure_and_insecure_results(tmp_path, seed, rating, status):
    problem = problem_of(tmp_path, CONSTRAIN * (seed % 2) + risk_settings(seed), **random_grid(seed, rating))
    result = solve(problem).result
    assert result.status == status
    assert_referee_agrees(tmp_path / "study.toml", result, tmp_path)


def test_the_reported_risks_are_those_of_the_set_points(tmp_path):
    problem = problem_of(tmp_path, risk_settings(0), **random_grid(0, rating=35))
    solution = solve(problem)
    reported, assessed = (
        {(pair.contingency, pair.limit): pair.risk for pair in result.breaches}
        for result in (solution.result, assess(problem, solution.dispatch))
    )
    assert reported
    assert reported == pytest.approx(assessed, rel=1e-4)


def with_more_load(problem, extra):
    buses = replace(problem.network.buses, load=problem.network.buses.load + extra)
    return replace(problem, network=replace(problem.network, buses=buses))


@pytest.mark.parametrize("contingencies", ["include = []", ""], ids=["intact", "n-1"])
def test_nodal_prices_are_the_cost_of_more_load(tmp_path, exact_search, contingencies):
    problem = problem_of(
        tmp_path, f"[contingencies]\n{contingencies}", **random_grid(0, 70 if not contingencies else 45)
    )
    prices = [entry.price_per_mwh for entry in secure(problem).result.buses]
    assert max(prices) > 1.2 * min(prices)
    for at in (0, 1, 6):
        up, down = (secure(with_more_load(problem, mw / 100 * np.eye(8)[at])).result.cost for mw in (1, -1))
        assert prices[at] == pytest.approx((up - down) / 2, rel=0.01)


@pytest.mark.parametrize("measure", ["apparent", "current", "active"])
@pytest.mark.parametrize("contingencies", ["include = []", ""], ids=["intact", "n-1"])
def test_shadow_prices_are_the_saving_from_a_higher_rating(tmp_path, exact_search, contingencies, measure):
    settings = f'flow_limit = "{measure}"\n[contingencies]\n{contingencies}'
    tables = random_grid(0, 70 if not contingencies else 45)
    flows = [pair for pair in secure(problem_of(tmp_path, settings, **tables)).result.binding if pair.kind == "flow"]
    limit = flows[0].limit
    row = int(limit.partition(":")[2])
    rating = float(tables["branch"][row - 1].split()[5])
    higher, lower = (
        secure(problem_of(tmp_path, settings, **tables | {"branch": edited(tables["branch"], row, 6, rating * factor)}))
        for factor in (1.002, 0.998)
    )
    saving = (lower.result.cost - higher.result.cost) / 0.4
    assert sum(pair.shadow_price for pair in flows if pair.limit == limit) == pytest.approx(saving, rel=0.02)


def iterations(solution):
    return solution.result.statistics.cold_iterations + solution.result.statistics.warm_iterations


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_warm_start_gives_the_cold_answer_in_fewer_iterations(tmp_path, seed):
    problem = problem_of(tmp_path, risk_settings(seed), **random_grid(seed))
    following = with_more_load(problem, 0.01 * problem.network.buses.load)
    warm, cold = secure(following, secure(problem).warm_start), secure(following)
    assert warm.result.cost == pytest.approx(cold.result.cost, rel=COST_TOLERANCE)
    assert warm.result.statistics.cold_iterations == 0
    assert iterations(warm) < iterations(cold)


@pytest.mark.parametrize(("table", "row", "column", "seed"), [("gen", 3, 8, 2), ("gen", 7, 8, 1), ("branch", 9, 11, 0)])
def test_a_warm_start_survives_an_element_going_out_and_coming_back(tmp_path, table, row, column, seed):
    tables = random_grid(seed, rating=90)
    whole = problem_of(tmp_path, risk_settings(seed), **tables)
    reduced = problem_of(tmp_path, risk_settings(seed), **tables | {table: edited(tables[table], row, column, 0)})
    with_it, without_it = secure(whole), secure(reduced)
    assert secure(reduced, with_it.warm_start).result.cost == pytest.approx(without_it.result.cost, rel=COST_TOLERANCE)
    assert secure(whole, without_it.warm_start).result.cost == pytest.approx(with_it.result.cost, rel=COST_TOLERANCE)


@pytest.mark.parametrize("load_factor", [0.05, 1.6, 3.0])
def test_a_warm_start_carries_no_concession_into_an_easier_step(tmp_path, load_factor):
    problem = problem_of(tmp_path, risk_settings(0), **random_grid(0))
    hard = solve(with_more_load(problem, (load_factor - 1) * problem.network.buses.load), secure(problem).warm_start)
    assert hard.result.status == "breach"
    assert secure(problem, hard.warm_start).result.cost == pytest.approx(
        secure(problem).result.cost, rel=COST_TOLERANCE
    )
