"""The figures behind the console, each against a separate computation."""

from dataclasses import replace

import numpy as np
import pytest
from grids import UNCERTAIN_LOADS, line, problem_of, random_grid, two_buses, unit
from test_corrective import double_circuit

from scopf_daemon import InputError, solve
from scopf_daemon.security.assess import assess
from scopf_daemon.views.explanation import explain
from scopf_daemon.views.picture import picture
from scopf_daemon.views.redispatch import redispatch
from scopf_daemon.views.risks import ANY_STATE, risks
from scopf_daemon.views.subject import Subject


@pytest.fixture(params=[0, 1, 2])
def subject(tmp_path, request):
    problem = problem_of(tmp_path, UNCERTAIN_LOADS, **random_grid(request.param, rating=45, q_max=25))
    return Subject(problem, assess(problem))


def of_each_kind(result):
    return {pair.limit.split(":")[0]: pair for pair in reversed(result.breaches)}.values()


def test_an_explanation_has_the_assessments_figures(subject):
    assert subject.result.breaches
    for pair in subject.result.breaches:
        found = explain(subject, pair.contingency, pair.limit)
        assert (found.pair.excess, found.pair.std) == pytest.approx((pair.excess, pair.std), rel=1e-3, abs=1e-5)
        assert abs(found.value - found.bound) == pytest.approx(abs(pair.excess), rel=1e-3, abs=1e-5)
        if pair.std > 1e-6:
            assert found.pair.probability == pytest.approx(pair.probability, abs=1e-3)
            assert sum(driver.share for driver in found.drivers) == pytest.approx(1, abs=0.04)


def test_the_drivers_effects_give_the_deviation(subject, monkeypatch):
    monkeypatch.setattr("scopf_daemon.views.explanation._LEAST_SHARE", 0)
    pair = next(one for one in subject.result.breaches if one.limit.startswith("flow"))
    swings = np.array(
        [one.effect_per_mw * one.std_mw for one in explain(subject, pair.contingency, pair.limit).drivers]
    )
    assert np.sqrt(0.7 * swings @ swings + 0.3 * swings.sum() ** 2) == pytest.approx(pair.std, rel=1e-3)


def test_a_relief_is_what_the_power_flow_gives_for_a_small_move(subject):
    network, tried = subject.problem.network, set()
    for pair in of_each_kind(subject.result):
        before = explain(subject, pair.contingency, pair.limit)
        for relief in before.reliefs:
            p, voltage, step = subject.dispatch.p.copy(), subject.dispatch.voltage.copy(), 0.01 * relief.move
            if relief.unit == "MW":
                p[network.generators.ids.index(relief.id)] += step / network.base_mva
            else:
                at = network.buses.ids.index(relief.id)
                voltage[at] *= 1 + step / abs(voltage[at])
            moved = assess(subject.problem, replace(subject.dispatch, p=p, voltage=voltage))
            after = explain(Subject(subject.problem, moved), pair.contingency, pair.limit)
            assert 100 * (before.pair.excess - after.pair.excess) == pytest.approx(relief.relief, rel=0.05)
            tried.add(relief.unit)
    assert "MW" in tried


def test_the_map_has_each_limits_worst_breach(subject):
    worst = {}
    for pair in subject.result.breaches:
        worst[pair.limit] = max(worst.get(pair.limit, 0), pair.risk / pair.budget)
    found = risks(subject, ANY_STATE)
    assert {row.limit: row.budget_use for row in found.pairs if row.is_breach} == pytest.approx(worst, rel=1e-3)
    for limit, use in worst.items():
        if limit.startswith("flow:"):
            assert found.spots[limit.replace("flow", "branch")].budget_use == pytest.approx(use, rel=1e-3)


def test_an_outage_that_splits_the_grid_shows_what_is_lost(subject):
    found = risks(subject, "branch:10")
    assert set(found.lost) == {"branch:10", "bus:8", "gen:7"}
    assert found.spots.keys().isdisjoint(found.lost)


def test_a_state_with_no_solution_shows_nothing_as_fine(tmp_path):
    grid = two_buses([line(1, 2, x=0.05), line(1, 2, x=5)], cheap=unit(1, 300, mw=100), dear=unit(2, 1, q_max=0))
    problem = problem_of(tmp_path, **grid)
    subject = Subject(problem, assess(problem))
    found = risks(subject, "branch:1")
    assert (found.is_solved, found.spots) == (False, {})
    with pytest.raises(InputError, match="no power flow solution"):
        explain(subject, "branch:1", "flow:branch:2")


def test_a_pair_after_corrective_action_is_explained_after_it(tmp_path):
    study = double_circuit(tmp_path, 5)
    result = solve(study).result
    pair = result.binding[0]
    found = explain(Subject(study.problem(), result), pair.contingency, pair.limit)
    assert pair.limit.startswith("normal_flow")
    assert (found.rating_mva, found.pair.excess) == pytest.approx((50, pair.excess), abs=0.01)


def test_the_redispatch_leads_from_one_plan_to_the_other(tmp_path):
    study = double_circuit(tmp_path, 5)
    before, after = assess(study.problem()), solve(study).result
    moves = redispatch(before, after)
    outputs = {one.id: one.change for one in moves.changes if one.quantity == "output"}
    assert outputs == pytest.approx({"gen:1": -15, "gen:2": 15}, abs=0.05)
    assert (moves.cost, moves.remaining, moves.new) == pytest.approx((15 * 40, 0, 0), abs=2)
    assert redispatch(before, replace(after, status="failed")) is None


def test_buses_with_no_coordinates_are_laid_out_apart(subject):
    places = np.array([(bus.x, bus.y) for bus in picture(subject.problem.network).buses])
    gaps = np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(len(places), 1)]
    assert gaps.min() > 0.05 * gaps.max()
