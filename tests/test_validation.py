"""Sampled risks against predicted ones, and against probabilities that are known exactly."""

import json
from dataclasses import replace

import numpy as np
import pytest
from grids import (
    INTACT_ONLY,
    PQ,
    REFERENCE,
    UNCERTAIN_LOADS,
    bus,
    line,
    price,
    problem_of,
    random_grid,
    two_buses,
    unit,
)
from pydantic import TypeAdapter
from scipy.special import ndtr, ndtri

from scopf_daemon.cli import main
from scopf_daemon.cli.verdict import is_refuted
from scopf_daemon.formats.results import result_to_jsonable
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.optimize.solve import solve
from scopf_daemon.risk.weighting import normal_risk
from scopf_daemon.security import validate as module
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.result import Validation
from scopf_daemon.security.validate import validate

TEN_PERCENT = 'flow_limit = "active"\n[uncertainty]\nload_std = 0.1\n'


def star(folder, settings=""):
    """Independent loads of 100 ± 10 MW, at the ends of lossless lines rated one and two deviations above that."""
    tables = {
        "bus": (bus(1, REFERENCE), bus(2, PQ, 100), bus(3, PQ, 100)),
        "gen": (unit(1, 500, mw=200),),
        "branch": (line(1, 2, 110), line(1, 3, 120)),
        "gencost": (price(10),),
    }
    problem = problem_of(folder, TEN_PERCENT + settings, **tables)
    return problem, Dispatch.of_case(problem.network)


def covers(estimate, truth):
    return estimate.low <= truth <= estimate.high


def is_near(estimate, truth):
    """Within twice the interval's half width, which is about four standard errors."""
    return abs(estimate.value - truth) <= estimate.high - estimate.low


@pytest.mark.parametrize("weighting", ["linear", "quadratic", "probability"])
def test_at_an_optimum_the_empirical_risks_are_near_the_predicted_ones(tmp_path, weighting):
    problem = problem_of(tmp_path, f'{UNCERTAIN_LOADS}[risk]\nweighting = "{weighting}"', **random_grid(0))
    solution = solve(problem)
    sampled = validate(problem, solution.dispatch, None, draws=5000)
    pairs = {(pair.contingency, pair.limit): pair for pair in sampled.pairs}
    binding = [pair for pair in solution.result.binding if pair.risk > 0.5 * pair.budget]
    assert {pair.contingency == "base" for pair in binding} == {True, False}
    for pair in binding:
        found = pairs[pair.contingency, pair.limit]
        assert found.predicted_risk == pytest.approx(pair.risk, rel=1e-3)
        assert is_near(found.empirical_risk, pair.risk), found


def test_the_intervals_cover_the_truth_about_nineteen_times_in_twenty(tmp_path):
    problem, dispatch = star(tmp_path)
    risk, covered = normal_risk(-10 / 1.1, 10 / 1.1, "linear"), []
    for seed in range(100):
        pair = next(pair for pair in validate(problem, dispatch, [], 500, seed).pairs if pair.limit == "flow:1")
        covered.append((covers(pair.empirical_risk, risk), covers(pair.violation_probability, ndtr(-1))))
    assert all(88 <= sum(column) < 100 for column in zip(*covered, strict=True))


def test_the_joint_probability_counts_each_draw_once(tmp_path):
    sampled = validate(*star(tmp_path), ["branch:1", "branch:2"], draws=20_000)
    either = 1 - ndtr(1) * ndtr(2)
    expected = {"base": either, "branch:1": ndtr(-2), "branch:2": ndtr(-1)}
    assert [state.contingency for state in sampled.states] == list(expected)
    for state in sampled.states:
        assert is_near(state.joint_violation_probability, expected[state.contingency]), state
    assert sampled.joint_violation_probability == sampled.states[0].joint_violation_probability


@pytest.mark.parametrize("uncertainty", ["", "[uncertainty]\nload_std = 0.002\n"], ids=["certain", "uncertain"])
def test_a_grid_far_from_its_limits_has_no_violations(tmp_path, uncertainty):
    problem = problem_of(tmp_path, uncertainty, **random_grid(0, rating=500, q_max=200))
    sampled = validate(problem, Dispatch.of_case(problem.network), ["branch:1", "branch:10", "gen:3"], draws=203)
    assert sampled.pairs == ()
    assert [state.joint_violation_probability.value for state in sampled.states] == [0] * 4
    assert sampled.joint_violation_probability.high == pytest.approx(1 - 0.025 ** (1 / 203))


def test_limits_that_bind_with_no_uncertainty_are_not_violations(tmp_path):
    problem = problem_of(tmp_path, **random_grid(0))
    solution = solve(problem)
    assert solution.result.binding
    sampled = validate(problem, solution.dispatch, problem.contingencies, draws=10)
    assert sampled.joint_violation_probability.value == 0


def test_a_draw_with_no_solution_is_a_violation(tmp_path):
    # Both ends hold 1 p.u., so the line can carry 100 MW: one deviation more than it does.
    tables = two_buses([line(1, 2, x=1)], 100 / 1.1, cheap=unit(1, 500, mw=100 / 1.1), dear=unit(2, 0))
    problem = problem_of(tmp_path, TEN_PERCENT + INTACT_ONLY, **tables)
    sampled = validate(problem, Dispatch.of_case(problem.network), [], draws=4000)
    assert sampled.joint_violation_probability.value == sampled.states[0].diverged_draws / 4000
    assert is_near(sampled.joint_violation_probability, ndtr(-1))


def test_draws_that_are_not_evaluated_never_count_as_safe(tmp_path):
    sampled = validate(*star(tmp_path), [], draws=100, monitor=Monitor(should_stop=lambda: True))
    assert sampled.joint_violation_probability.value == sampled.worst_violation_probability == 1
    (state,) = sampled.states
    assert (sampled.verdict, state.unevaluated_draws, state.diverged_draws) == ("incomplete", 100, 0)
    assert {(pair.limit, pair.empirical_risk.high) for pair in sampled.pairs} == {
        ("flow:1", np.inf),
        ("flow:2", np.inf),
    }


def test_a_seed_fixes_the_draws(tmp_path):
    first, again, other = (validate(*star(tmp_path), [], 300, seed) for seed in (1, 1, 2))
    assert first == again
    assert first.pairs != other.pairs


def near_the_nose(folder, deviations, settings="", rating=0, lines=1):
    """Both ends hold 1 p.u., so one line carries 100 MW at most. That is this many deviations over the load."""
    load = 100 / (1 + 0.1 * deviations)
    tables = two_buses([line(1, 2, rating, x=1)] * lines, load, cheap=unit(1, 500, mw=load), dear=unit(2, 0))
    problem = problem_of(folder, TEN_PERCENT + settings, **tables)
    return problem, Dispatch.of_case(problem.network)


def by_limit(sampled, contingency="base"):
    return {pair.limit: pair for pair in sampled.pairs if pair.contingency == contingency}


@pytest.mark.parametrize(("budget", "verdict"), [(0.001, "refuted"), (0.02, "passed")])
def test_draws_with_no_solution_are_judged_by_the_collapse_budget(tmp_path, budget, verdict):
    sampled = validate(*near_the_nose(tmp_path, 2, f"[risk]\nbudget = {{ collapse = {budget} }}"), [], draws=4000)
    collapse = by_limit(sampled)["collapse"]
    assert collapse.empirical_risk == collapse.violation_probability
    assert collapse.empirical_risk.value == sampled.states[0].diverged_draws / 4000
    assert is_near(collapse.empirical_risk, ndtr(-2))
    assert (collapse.budget, collapse.is_over_budget, sampled.verdict) == (budget, verdict == "refuted", verdict)


def test_the_collapse_budget_is_multiplied_after_a_contingency(tmp_path):
    sampled = validate(*near_the_nose(tmp_path, 1, "[risk]\npost_contingency_factor = 3", lines=2), ["branch:1"], 500)
    assert "collapse" not in by_limit(sampled)
    assert by_limit(sampled, "branch:1")["collapse"].budget == pytest.approx(0.003)


def test_a_draw_with_no_solution_counts_towards_no_other_limit(tmp_path):
    # The rating is the forecast, so the line is overloaded from there up to the nose.
    given = near_the_nose(tmp_path, 0.5, '[risk]\nweighting = "probability"', rating=100 / 1.05)
    found = by_limit(validate(*given, [], draws=4000))
    assert is_near(found["flow:1"].empirical_risk, ndtr(0.5) - 0.5)
    assert is_near(found["collapse"].empirical_risk, ndtr(-0.5))


def wide_star(folder, weighting, use, spokes=60):
    """Every line is rated two deviations over its load, and has this budget use."""
    tables = {
        "bus": (bus(1, REFERENCE), *(bus(at, PQ, 100) for at in range(2, spokes + 2))),
        "gen": (unit(1, 200 * spokes, mw=100 * spokes, q_max=100 * spokes),),
        "branch": tuple(line(1, at, 120) for at in range(2, spokes + 2)),
        "gencost": (price(10),),
    }
    budget = float(normal_risk(np.array(-20 / 1.2), np.array(10 / 1.2), weighting)) / use
    settings = f'{TEN_PERCENT}[risk]\nweighting = "{weighting}"\nbudget = {{ flow = {budget} }}'
    problem = problem_of(folder, settings, **tables)
    return problem, Dispatch.of_case(problem.network)


@pytest.mark.parametrize("weighting", ["linear", "quadratic", "probability"])
def test_many_pairs_just_within_the_tolerance_pass_and_those_well_over_it_do_not(tmp_path, weighting):
    given = wide_star(tmp_path, weighting, use=1.19)
    runs = [validate(*given, [], 2000, seed) for seed in range(40)]
    assert sum(sampled.verdict != "passed" for sampled in runs) <= 0.05 * len(runs)
    assert sum(any(pair.empirical_risk.low > pair.budget for pair in one.pairs) for one in runs) > len(runs) / 2
    sampled = validate(*wide_star(tmp_path, weighting, use=3), [], 10_000)
    assert (sampled.verdict, sum(pair.is_over_budget for pair in sampled.pairs) > 50) == ("refuted", True)


def test_every_limit_of_every_sampled_state_counts_as_tested(tmp_path):
    given = star(tmp_path, '[risk]\nweighting = "probability"\nbudget = { flow = 0.09 }')
    alone, three = (validate(*given, outages, 1000) for outages in ([], ["branch:1", "branch:2"]))
    assert three.tested_pairs == 3 * alone.tested_pairs > 3 * len(alone.pairs)
    assert 0 < 3 * by_limit(alone)["flow:1"].p_value == pytest.approx(by_limit(three)["flow:1"].p_value)


@pytest.mark.parametrize("probability", [0.001, 0.02, 1])
def test_skewed_hits_at_the_bound_are_rarely_rejected(probability):
    random, trials, draws = np.random.default_rng(0), 2000, 500
    sizes = random.lognormal(-2, 2, (trials, draws)) * (random.random((trials, draws)) < probability)
    bets = module._Bets(np.full(trials, probability), draws)
    bets.add(np.nonzero(sizes)[0], sizes[sizes > 0])
    assert np.mean([bets.chance(at) < 0.05 for at in range(trials)]) <= 0.05


def test_few_hits_give_no_false_certainty(tmp_path):
    given, truth = wide_star(tmp_path, "quadratic", use=1), normal_risk(-20 / 1.2, 10 / 1.2, "quadratic")
    flows = [pair for seed in range(5) for pair in validate(*given, [], 100, seed).pairs if "flow" in pair.limit]
    assert any(pair.empirical_risk.value == 0 for pair in flows)
    assert all(pair.empirical_risk.high > pair.empirical_risk.value for pair in flows)
    assert np.mean([covers(pair.empirical_risk, truth) for pair in flows]) > 0.95
    assert not any(pair.is_over_budget for pair in flows)


def test_with_no_uncertainty_two_draws_are_proof(tmp_path):
    problem = problem_of(tmp_path, **two_buses([line(1, 2, 99)], cheap=unit(1, 300, mw=100), dear=unit(2, 0)))
    sampled = validate(problem, Dispatch.of_case(problem.network), [], draws=2)
    risk = by_limit(sampled)["flow:1"].empirical_risk
    assert (sampled.verdict, risk.low, risk.high) == ("refuted", risk.value, risk.value)


def test_the_grouping_of_states_changes_nothing(tmp_path, monkeypatch):
    arguments = (*star(tmp_path), ["branch:1", "branch:2"], 3000)
    together = validate(*arguments)
    monkeypatch.setattr(module, "_STATES_AT_ONCE", 2)
    assert validate(*arguments) == together


def test_a_validation_opens_with_or_without_its_verdict(tmp_path):
    sampled = validate(*star(tmp_path), [], 1000)
    document, read = result_to_jsonable(sampled), TypeAdapter(Validation).validate_python
    assert read(document) == sampled
    added = {"verdict", "tested_pairs", "tolerance", "confidence", "unevaluated_draws", "p_value", "is_over_budget"}
    older = read(json.loads(json.dumps(document), object_hook=lambda one: {k: one[k] for k in one.keys() - added}))
    assert (older.verdict, older.pairs[0].p_value, is_refuted(older)) == (None, None, True)


@pytest.mark.parametrize(
    ("probability", "is_stopped", "status", "words"),
    [
        (0.001, False, 0, "No sampled risk is surely over 1.2 times its budget"),
        (0.02, False, 3, "Risks surely over 1.2 times their budget: 1"),
        (0.001, True, 1, "No verdict"),
    ],
)
def test_the_exit_status_follows_the_verdict(tmp_path, monkeypatch, capsys, probability, is_stopped, status, words):
    def stopped(*arguments, monitor, **options):
        return validate(*arguments, monitor=replace(monitor, should_stop=lambda: True), **options)

    near_the_nose(tmp_path, -ndtri(probability), INTACT_ONLY)
    monkeypatch.chdir(tmp_path)
    main(["assess", "study.toml", "--out", "result.json"])
    capsys.readouterr()
    if is_stopped:
        monkeypatch.setattr(module, "validate", stopped)
    assert main(["validate", "study.toml", "result.json", "--draws", "5000"]) == status
    output = capsys.readouterr().out
    assert words in output
    assert ("Draws with no power flow solution" in output) == (not is_stopped)
