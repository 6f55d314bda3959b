"""The true risk against brute force: AC power flows at many sampled errors, in every state."""

from dataclasses import replace

import numpy as np
import pytest
from grids import PQ, PV, REFERENCE, breaches, bus, line, point_of, price, problem_of, random_grid, unit
from scipy.stats import norm

from scopf_daemon.optimize.solve import solve
from scopf_daemon.risk.curves import beyond, curve_risks, line_points, trace_curves
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.risk.tails import Mixture, Normal
from scopf_daemon.risk.weighting import POWER, weigh
from scopf_daemon.security.assess import assess
from scopf_daemon.security.close_up import CloseUp
from scopf_daemon.security.draws import DrawnState
from scopf_daemon.security.linearization import Terms, new_linearization
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.sweep import sweep_contingencies
from scopf_daemon.security.tail_gradients import linearize_tails
from scopf_daemon.security.workers import SOLVED
from scopf_daemon.views.explanation import explain
from scopf_daemon.views.subject import Subject

WEIGHTINGS = tuple(POWER)
CITY = '[uncertainty]\nload_std = 0.05\n{tails}\n[contingencies]\ninclude = ["branches"]\n[risk]\n{risk}\n'


def city(folder, x=0.4, q_max=200, mw=105, tails="", risk=""):
    """A load behind two long lines, with one dear local unit that holds its voltage until its reactive limit."""
    tables = {
        "bus": (bus(1, REFERENCE, v_min=0.95, v_max=1.05), bus(2, PV, 300, 60, v_min=0.95, v_max=1.05)),
        "gen": (unit(1, 2000, mw=310 - mw, v=1.05), unit(2, 200, mw=mw, q_max=q_max, q_min=-100, v=1.0)),
        "branch": (line(1, 2, r=0.02, x=x),) * 2,
        "gencost": (price(10), price(60)),
    }
    return problem_of(folder, CITY.format(tails=tails, risk=risk), **tables)


def sampled_use(point, contingency, errors):
    """By limit: risk over budget, and its standard error."""
    state, limits = DrawnState(point, contingency), point.prepared.limits
    (outcome, found), sums = state.plan(errors).solve(), np.zeros((2, len(limits)))
    for _, limit, excess in found:
        weighted = weigh((excess - NEGLIGIBLE_EXCESS) * state.terms.scale[limit], limits.weighting)
        sums += [np.bincount(limit, weighted**power, len(limits)) for power in (1, 2)]
    sums[:, limits.collapse] = (outcome != SOLVED).sum()
    mean, square = sums / errors.shape[1]
    return mean / state.terms.budget, np.sqrt(np.maximum(square - mean**2, 0) / errors.shape[1]) / state.terms.budget


def listed_use(point, pairs, contingency):
    own, use = pairs.take(pairs.contingency == contingency), np.zeros(len(point.prepared.limits))
    use[own.limit] = own.risk / point.prepared.budget(own.contingency, own.limit)
    return use


@pytest.mark.parametrize("tails", [Normal(), Mixture.student(5)], ids=["normal", "heavy"])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("kink", [-np.inf, 0.2, 1.47, 2.5])
def test_a_curve_with_one_kink_is_integrated_as_the_formula_has_it(tails, weighting, kink):
    points, start = line_points(tails), max(kink, 0.0) + 0.1
    excess = np.maximum(points, kink)[None] - start
    curves = trace_curves(tails, points[None], excess, np.full((1, 2), np.nan), np.zeros(1))
    exact = tails.risk(np.array([-start]), np.ones(1), weighting)
    moments, fall = curve_risks(curves, np.array([[0, -1]]), np.zeros(1), np.ones(1), exact / 2, POWER[weighting])
    assert moments[0, POWER[weighting]] == pytest.approx(exact[0], rel=0.03)
    assert fall[0] == pytest.approx(tails.margin(np.ones(1), exact / 2, weighting)[0] - start, abs=0.03)


def test_shifts_across_the_line_move_its_probability():
    points, shifts = line_points(Normal()), np.array([[0.5, 0.1, -0.2, 0.4]])
    curves = trace_curves(Normal(), points[None], points[None] - 2, shifts, np.full(1, 2.0))
    moments, _ = curve_risks(curves, np.array([[0, -1]]), np.zeros(1), np.ones(1), np.full(1, 0.01), 0)
    assert moments[0, 0] == pytest.approx(norm.sf(2 - shifts).mean(), rel=0.01)


def test_a_collapse_that_the_linearised_risk_cannot_see_is_a_breach(tmp_path):
    dispatch = solve(linear := city(tmp_path, risk='model = "linear"')).dispatch
    assert assess(linear, dispatch).status == "secure"
    problem = city(tmp_path)
    result, point = assess(problem, dispatch), point_of(problem, dispatch)
    pair = breaches(result)["branch:1", "collapse"]
    sampled = sampled_use(point, 0, problem.errors.sample(np.random.default_rng(0), 8000))[0][-1]
    assert (result.status, result.risk_model, pair.kind, pair.linear_risk) == ("breach", "nonlinear", "collapse", 0)
    assert pair.risk / pair.budget == pytest.approx(sampled, rel=0.05)
    assert result.budget_use["contingency"]["collapse"] == pair.risk / pair.budget > 100
    found = explain(Subject(problem, result), "branch:1", "collapse")
    assert [driver.name for driver in found.drivers] == ["load at Bus 2"]
    assert next(one.move for one in found.reliefs if one.id == "gen:2") > 0


@pytest.mark.parametrize("tails", ["normal", "heavy"])
@pytest.mark.parametrize("budget", [0.001, 0.01])
def test_a_dispatch_stands_back_from_the_nose_by_what_its_budget_needs(tmp_path, budget, tails):
    problem = city(tmp_path, tails=f'tails = "{tails}"', risk=f"budget = {{ collapse = {budget} }}")
    solution = solve(problem)
    assert solution.result.status == "secure"
    assert "collapse" in {pair.limit for pair in solution.result.binding}
    # There is one error, so a fine grid of it finds the nose.
    distance = np.linspace(0, 7, 2801)
    state = DrawnState(point_of(problem, solution.dispatch), 0)
    outcome, _ = state.plan(problem.errors.own_std[:, None] * distance).solve()
    nose = distance[outcome != SOLVED].min(keepdims=True)
    assert beyond(problem.errors.tails, nose)[0] == pytest.approx(2 * budget, rel=0.04)


def test_the_worst_case_puts_what_it_can_past_the_nose(tmp_path):
    dispatch = solve(normal := city(tmp_path)).dispatch
    distance = -next(pair.excess for pair in solve(normal).result.binding if pair.limit == "collapse")
    worst = breaches(assess(city(tmp_path, tails='tails = "worst_case"'), dispatch))["branch:1", "collapse"]
    assert worst.risk == pytest.approx(1 / (1 + distance**2), rel=0.02)


def test_a_bus_at_its_reactive_limit_is_no_false_alarm(tmp_path):
    assert solve(city(tmp_path, x=0.25, q_max=130, risk='model = "linear"')).result.status == "breach"
    problem = city(tmp_path, x=0.25, q_max=130)
    solution = solve(problem)
    use, error = sampled_use(
        point_of(problem, solution.dispatch), 0, problem.errors.sample(np.random.default_rng(0), 40000)
    )
    assert solution.result.status == "secure"
    assert (use - 3 * error).max() < 1.1
    assert use.max() > 0.7


def strained(folder, seed):
    """Reactive limits are tight, so the optimum leaves buses at the edge of switching."""
    tails = ("normal", "heavy")[seed // 3 % 2]
    settings = (
        f'[uncertainty]\nload_std = 0.08\nload_correlation = {0.3 * (seed % 2)}\ntails = "{tails}"\n'
        f'[risk]\nweighting = "{WEIGHTINGS[seed % 3]}"\nmodel = "linear"'
    )
    linear = problem_of(folder, settings, **random_grid(seed, rating=75, q_max=30 + 3 * (seed % 4)))
    return replace(linear, risk=replace(linear.risk, model="nonlinear")), solve(linear).dispatch


@pytest.mark.parametrize("seed", range(12))
def test_the_screen_clears_no_pair_that_sampling_finds_over_its_budget(tmp_path, seed):
    problem, dispatch = strained(tmp_path, seed)
    point, errors = point_of(problem, dispatch), problem.errors.sample(np.random.default_rng(seed), 6000)
    sweep, near = sweep_contingencies(point, SILENT), 0
    pairs = point.intact.join(sweep.pairs)
    for state in (-1, *np.flatnonzero(sweep.outcome == SOLVED)):
        use, error = sampled_use(point, None if state < 0 else state, errors)
        listed = listed_use(point, pairs, state)
        is_traced = np.isin(np.arange(len(use)), pairs.limit[(pairs.contingency == state) & (pairs.tail >= 0)])
        is_repeat = (point.tolerated_risk > 0) & (state >= 0)
        assert not ((use - 4 * error > 1.2 * np.maximum(listed, 1)) & ~is_repeat).any()
        assert not (is_traced & (listed > 1.5 * np.maximum(use + 4 * error, 1))).any()
        near += (is_traced & (use > 0.5)).sum()
    assert near > 2


def test_the_true_risk_is_the_linearised_one_where_errors_are_small(tmp_path):
    problem = problem_of(tmp_path, "[uncertainty]\nload_std = 0.004\n", **random_grid(0))
    solution = solve(problem)
    traced = [pair for pair in solution.result.binding if pair.risk > 0.5 * pair.budget]
    assert traced
    assert [pair.risk for pair in traced] == pytest.approx([pair.linear_risk for pair in traced], rel=0.02)


def test_results_repeat_exactly_and_a_close_up_agrees_with_the_sweep(tmp_path):
    problem, dispatch = strained(tmp_path, 1)
    first, second = assess(problem, dispatch), assess(problem, dispatch)
    assert first.breaches == second.breaches != ()
    assert solve(problem).result.generators == solve(problem).result.generators
    point = point_of(problem, dispatch)
    pairs = sweep_contingencies(point, SILENT).pairs
    state = int(pairs.contingency[pairs.risk.argmax()])
    assert CloseUp(point, state).pairs.risk.max() == pytest.approx(pairs.risk.max(), rel=1e-6)


def test_a_stop_before_the_lines_are_traced_leaves_those_outages_not_evaluated(tmp_path):
    problem, dispatch = strained(tmp_path, 1)
    progress = []
    monitor = Monitor(
        on_progress=lambda task, done, total: progress.append(done == total), should_stop=lambda: any(progress)
    )
    result = assess(problem, dispatch, monitor)
    assert result.status == "failed"
    assert "not_evaluated" in {one.outcome for one in result.contingencies}


def test_a_tail_gradient_is_the_slope_of_the_true_margin(tmp_path):
    problem = city(tmp_path)
    point = point_of(problem, solve(problem).dispatch)
    prepared, dispatch, sweep = point.prepared, point.dispatch, sweep_contingencies(point, SILENT)
    pair = sweep.pairs.take((sweep.pairs.limit == prepared.limits.collapse) & (sweep.pairs.contingency == 0))
    found = new_linearization(point, 1, 1)
    terms = Terms(np.zeros(1, np.int64), pair.contingency, pair.limit, np.ones(1))
    assert linearize_tails(point, terms, sweep.tail_points.take(pair.tail), found).all()

    def need(move):
        moved = OperatingPoint(prepared, prepared.balance(replace(dispatch, p=dispatch.p + move * np.array([-1, 1]))))
        pairs = CloseUp(moved, 0).pairs
        return (pairs.excess + pairs.margin)[pairs.limit == prepared.limits.collapse][0]

    slope = (need(0.03) - need(-0.03)) / 0.06
    assert found.by_control[0, 1] - found.by_control[0, 0] == pytest.approx(slope, rel=0.1)


LARGE_UNIT = unit(1, 5000, -2000, mw=500, q_max=5000)
BESIDE_LARGE_ERRORS = "[uncertainty]\nload_std = 0.08\nload_range_mw = [{least}, inf]\nsource = [{source}]\n"


def assert_as_sampled(problem, dispatch, contingency, limit, rel):
    point = point_of(problem, dispatch)
    limits, state = point.prepared.limits, -1 if contingency is None else contingency
    at = [limits.id(one) == limit for one in range(len(limits))]
    use, _ = sampled_use(point, contingency, problem.errors.sample(np.random.default_rng(0), 40000))
    listed = listed_use(point, point.intact.join(sweep_contingencies(point, SILENT).pairs), state)
    assert listed[at].max() == pytest.approx(use[at].max(), rel=rel)
    return use[at].max()


def test_a_weak_pocket_behind_a_pv_bus_collapses_beside_larger_errors(tmp_path):
    source = '{ name = "wind", bus = 5, forecast_mw = 200, std_mw = 80 }'
    cities = [bus(at, PQ, 900, 100, v_min=0.8) for at in (3, 4)]
    problem = problem_of(
        tmp_path,
        BESIDE_LARGE_ERRORS.format(least=50, source=source) + '[contingencies]\ninclude = ["branch:5"]',
        bus=[bus(1, REFERENCE), bus(2, PV, 100, 10), *cities, bus(5, PV, 200)],
        gen=[LARGE_UNIT, unit(5, 0, q_max=500), unit(2, 0, q_max=55)],
        branch=[line(1, to, x=x) for to, x in ((2, 0.65), (3, 0.01), (4, 0.01), (5, 0.1), (2, 0.2))],
        gencost=[price(10)] * 3,
    )
    assert assert_as_sampled(problem, None, 0, "collapse", rel=0.15) > 20


@pytest.mark.parametrize("pockets", [2, 3, 8])
def test_the_noses_of_many_pockets_add_up_and_are_all_kept_at_bay(tmp_path, pockets):
    ends = range(2, pockets + 2)
    problem = problem_of(
        tmp_path,
        "[uncertainty]\nload_std = 0.1\n[contingencies]\ninclude = []",
        bus=[bus(1, REFERENCE), *(bus(at, PV, 100, 10) for at in ends)],
        gen=[LARGE_UNIT, *(unit(at, 80, q_max=300) for at in ends)],
        branch=[line(1, at, x=1.1) for at in ends],
        gencost=[price(10)] + [price(50)] * pockets,
    )
    solution = solve(problem)
    assert solution.result.status == "secure"
    assert min(one.va_deg for one in solution.result.buses) > -90
    assert 0.5 < assert_as_sampled(problem, solution.dispatch, None, "collapse", rel=0.5) < 1.4


@pytest.mark.parametrize(("mw", "mvar"), [(50, 0), (50, 20), (55, 35)])
def test_a_feeder_whose_wind_cancels_its_load_is_not_cleared_by_its_flat_slope(tmp_path, mw, mvar):
    source = '{ name = "wind", bus = 2, forecast_mw = 50, std_mw = 25 }'
    problem = problem_of(
        tmp_path,
        BESIDE_LARGE_ERRORS.format(least=500, source=source) + "[contingencies]\ninclude = []",
        bus=[bus(1, REFERENCE), bus(2, PQ, mw, mvar), bus(3, PQ, 900, 100), bus(4, PQ, 900, 100)],
        gen=[LARGE_UNIT],
        branch=[line(1, 2, 60), line(1, 3, x=0.01), line(1, 4, x=0.01)],
        gencost=[price(10)],
    )
    assert assert_as_sampled(problem, None, None, "flow:1", rel=0.15) > 3
