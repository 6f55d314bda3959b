"""The N-1 sweep: its power flows against other ways to get them, and its screen against no screen."""

from dataclasses import replace

import numpy as np
import pytest
from case_text import edited
from grids import (
    MATPOWER_DATA,
    PQ,
    PV,
    REFERENCE,
    UNCERTAIN_LOADS,
    assert_referee_agrees,
    breaches,
    bus,
    line,
    needs_shared,
    outcomes,
    point_of,
    price,
    problem_of,
    problem_on,
    random_grid,
    unit,
)
from numpy.testing import assert_allclose
from plain_power_flow import PlainState

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.model import Behaviour
from scopf_daemon.security import workers
from scopf_daemon.security.assess import assess
from scopf_daemon.security.given import given_point
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.validate import validate

CONSTRAIN = '[contingencies]\nactive_limits = "constrain"\nreactive_limits = "constrain"\n'


def solved_states(point, shared=True):
    """By contingency: (voltages, units' outputs), where the one iteration finds a solution."""
    prepared, rules = point.prepared, point.prepared.problem.rules
    behaviour = Behaviour(
        rules.active_limits == "saturate", rules.reactive_limits == "switch", rules.losses == "reference"
    )
    batch, found = Batch(prepared.model(point.dispatch, behaviour), prepared.topology), {}
    for chosen in workers.in_batches(np.arange(len(prepared.outages))):
        point.take_out(batch, chosen)
        solved = batch.solve_shared(point.shared) if shared else batch.solve_newton(point.start)
        for lane in np.flatnonzero(solved[: len(chosen)]):
            voltage = batch.voltage(lane) * batch.states.live[:, lane]
            found[prepared.problem.contingencies[chosen[lane]]] = voltage, batch.states.p_unit[:, lane].copy()
    return found


def assert_same_voltages(actual, expected, label):
    """Up to a common angle."""
    at = abs(expected).argmax()
    assert_allclose(actual * np.exp(1j * np.angle(expected[at] / actual[at])), expected, atol=1e-6, err_msg=label)


def test_an_outage_is_the_grid_without_that_element(tmp_path):
    tables = random_grid(3)
    point = point_of(problem_of(tmp_path, CONSTRAIN, **tables))
    states = solved_states(point)
    assert len(states) == 17
    for contingency, (voltage, p) in states.items():
        table, row = contingency.split(":")
        changed = {table: edited(tables[table], int(row), {"branch": 11, "gen": 8}[table], 0)}
        if contingency == "branch:10":
            changed["bus"] = edited(tables["bus"], 8, 2, 4)
        smaller = problem_of(tmp_path, CONSTRAIN, **tables | changed)
        units = np.isin(point.prepared.network.generators.ids, smaller.network.generators.ids)
        n, before = len(smaller.network.buses), point.dispatch
        expected = Prepared(smaller).balance(Dispatch(before.p[units], before.q[units], before.voltage[:n]))
        assert_same_voltages(voltage[:n], expected.voltage, contingency)
        assert_allclose(p[units], expected.p, atol=1e-6)
        assert not p[~units].any()


@pytest.mark.parametrize("seed", range(3))
def test_saturation_and_switching_follow_the_model(tmp_path, seed):
    point = point_of(problem_of(tmp_path, **random_grid(seed, q_max=18)))
    states = solved_states(point, shared=False)
    assert len(states) == 17
    for contingency, (voltage, p) in states.items():
        plain = PlainState(point.prepared.problem, contingency)
        plain.solve(point.dispatch)
        assert_same_voltages(voltage, plain.voltage * plain.live, contingency)
        assert_allclose(p, plain.p, atol=1e-6, err_msg=contingency)


def test_outages_agree_with_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    tables = random_grid(4)
    point = point_of(problem_of(tmp_path, CONSTRAIN, **tables))
    network, dispatch = point.prepared.network, point.dispatch
    net = pandapower.create_empty_network(sn_mva=100)
    for _, _, mw, mvar, conductance, susceptance, *_ in (map(float, row.split()) for row in tables["bus"]):
        at = pandapower.create_bus(net, 230)
        pandapower.create_load(net, at, mw, mvar)
        pandapower.create_shunt(net, at, q_mvar=-susceptance, p_mw=conductance)
    elements = {}
    for name, row in zip(network.branches.ids, tables["branch"], strict=True):
        start, end, r, x, b, _, _, _, tap, shift, *_ = map(float, row.split())
        ends = (int(start) - 1, int(end) - 1)
        if tap:
            # Its transformers have no charging, so that goes beside them.
            ratings = (100, 230 * tap, 230, 100 * r, 100 * np.hypot(r, x), 0, 0)
            made = pandapower.create_transformer_from_parameters(net, *ends, *ratings, shift_degree=shift)
            sizes = (-50 * b / tap**2, -50 * b)
            charging = [pandapower.create_shunt(net, at, q_mvar=q) for at, q in zip(ends, sizes, strict=True)]
            elements[name] = [("trafo", made), *(("shunt", shunt) for shunt in charging)]
        else:
            made = pandapower.create_impedance(net, *ends, r, x, 100, bf_pu=b / 2, bt_pu=b / 2)
            elements[name] = [("impedance", made)]
    for at, name in enumerate(network.generators.ids):
        place, mw, share = network.generators.bus[at], 100 * dispatch.p[at], point.prepared.problem.participation[at]
        if network.regulated[place]:
            made = pandapower.create_gen(net, place, mw, abs(dispatch.voltage[place]), slack=at == 0)
            elements[name] = [("gen", made)]
            net.gen.loc[made, "slack_weight"] = share
        else:
            pandapower.create_sgen(net, place, mw, 100 * dispatch.q[at])
    shares = point.prepared.problem.participation * network.regulated[network.generators.bus]
    states = solved_states(point_of(replace(point.prepared.problem, participation=shares / shares.sum()), dispatch))
    for contingency in ("branch:1", "branch:5", "branch:8", "branch:9", "gen:2", "gen:4"):
        for table, row in elements[contingency]:
            net[table].loc[row, "in_service"] = False
        pandapower.runpp(net, distributed_slack=True, init="flat", numba=False, lightsim2grid=False)
        for table, row in elements[contingency]:
            net[table].loc[row, "in_service"] = True
        expected = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))
        assert_same_voltages(states[contingency][0], expected, contingency)


@pytest.mark.parametrize("case", ["case39", "case118", "case300"])
@pytest.mark.parametrize("rules", ["", CONSTRAIN + '[response]\nlosses = "reference"'], ids=["switch", "constrain"])
def test_the_shared_factorisation_finds_what_plain_newton_finds(tmp_path, case, rules):
    point = point_of(problem_on(tmp_path, MATPOWER_DATA / f"{case}.m", rules))
    shared, newton = solved_states(point), solved_states(point, shared=False)
    assert len(shared.keys() & newton.keys()) > 0.8 * len(newton) > 0.7 * len(point.prepared.outages)
    for contingency in shared.keys() & newton.keys():
        assert_same_voltages(shared[contingency][0], newton[contingency][0], contingency)
        assert_allclose(shared[contingency][1], newton[contingency][1], atol=1e-5, err_msg=contingency)


def chain(kinds, loads, units):
    return {
        "bus": [bus(at, kind, mw) for at, (kind, mw) in enumerate(zip(kinds, loads, strict=True), 1)],
        "gen": units,
        "branch": [line(at, at + 1) for at in range(1, len(kinds))],
        "gencost": [price(10)] * len(units),
    }


def loss(result, contingency):
    found = next(entry for entry in result.contingencies if entry.id == contingency)
    return found.outcome, found.lost_buses, found.lost_load_mw, found.lost_generation_mw


def test_the_larger_part_is_kept_even_without_the_reference_bus(tmp_path):
    tables = chain((REFERENCE, PQ, PV), (10, 70, 20), [unit(1, 200, mw=60), unit(3, 80, mw=40)])
    result = assess(problem_of(tmp_path, **tables))
    assert loss(result, "branch:1") == pytest.approx(("islanded", 1, 10, 60))
    assert loss(result, "branch:2") == pytest.approx(("islanded", 1, 20, 40))
    assert loss(result, "gen:2") == ("solved", None, None, None)
    excess = {key: pair.excess for key, pair in breaches(result).items()}
    assert excess == pytest.approx({("branch:1", "reserve:up"): 10, ("gen:1", "reserve:up"): 20}, abs=1e-4)


def test_of_equal_halves_the_one_with_the_first_bus_is_kept(tmp_path):
    tables = chain((PV, PQ, PQ, REFERENCE), (1, 20, 30, 4), [unit(1, 200, mw=15), unit(4, 200, mw=40)])
    assert loss(assess(problem_of(tmp_path, **tables)), "branch:2") == pytest.approx(("islanded", 2, 34, 40))


def test_one_of_two_parallel_lines_splits_nothing(tmp_path):
    tables = chain((REFERENCE, PQ, PV), (0, 50, 0), [unit(1, 200, mw=25), unit(3, 200, mw=25)])
    tables["branch"].append(line(2, 1))
    found = outcomes(assess(problem_of(tmp_path, **tables)))
    assert [found[f"branch:{row}"] for row in (1, 2, 3)] == ["solved", "islanded", "solved"]


@pytest.mark.parametrize("rules", ["", CONSTRAIN], ids=["saturate", "constrain"])
def test_a_part_that_is_left_with_no_unit_is_not_secure(tmp_path, rules):
    tables = chain((REFERENCE, PQ, PQ), (0, 30, 20), [unit(1, 200, mw=50)])
    result = assess(problem_of(tmp_path, rules, **tables))
    assert result.status == "breach"
    assert outcomes(result) == {"branch:1": "diverged", "branch:2": "islanded", "gen:1": "diverged"}


def test_losing_the_only_unit_that_responds_is_not_secure(tmp_path):
    tables = chain((REFERENCE, PQ, PV), (0, 70, 0), [unit(1, 200, mw=30), unit(3, 40, 40, mw=40)])
    result = assess(problem_of(tmp_path, '[contingencies]\ninclude = ["gen:1"]', **tables))
    assert result.status == "breach"


def unscreened_breaches(point):
    """The risk of every breach after an outage, from every limit of every state, one state at a time."""
    prepared, limits, problem = point.prepared, point.prepared.limits, point.prepared.problem
    behaviour = Behaviour(problem.rules.active_limits == "saturate", problem.rules.reactive_limits == "switch")
    batch, terms = Batch(prepared.model(point.dispatch, behaviour), prepared.topology), limits.outage
    names, found, intact = np.array([limits.id(at) for at in range(len(limits))]), {}, {}
    for at in np.flatnonzero(point.intact.risk > 1.02 * limits.intact.budget):
        intact[names[at]] = max(intact.get(names[at], 0), point.intact.risk[at])
    for state, contingency in enumerate(problem.contingencies):
        point.take_out(batch, np.array([state]))
        if not batch.solve_newton(point.start)[0]:
            continue
        batch.read(prepared.sources)
        bound = terms.bound.copy()
        bound[limits.group["qmax"]] = batch.states.q_max[:, 0]
        bound[limits.group["qmin"]] = -batch.states.q_min[:, 0]
        at = np.flatnonzero((batch.readings.watched[limits.quantity, 0] > 0) & np.isfinite(bound))
        excess = limits.sign[at] * batch.readings.value[limits.quantity[at], 0] - bound[at] - 1e-5
        std = np.sqrt(np.maximum(batch.readings.variance[limits.quantity[at], 0], 0))
        risks = limits.tails.risk(excess * terms.scale[at], std * terms.scale[at], limits.weighting)
        over = risks > 1.02 * terms.budget[at]
        for name, risk in zip(names[at][over].tolist(), risks[over], strict=True):
            if risk > 1.1 * intact.get(name, 0):
                found[contingency, name] = max(risk, found.get((contingency, name), 0))
    return found


@pytest.mark.parametrize("tails", ["normal", "heavy", "worst_case"])
@pytest.mark.parametrize("weighting", ["linear", "quadratic", "probability"])
@pytest.mark.parametrize("modes", ["[contingencies]\n", CONSTRAIN], ids=["switch", "constrain"])
@pytest.mark.parametrize(("case", "rating_factor"), [("case30", 0.9), ("case39", 0.8), ("case_ACTIVSg200", 0.6)])
def test_the_linear_screen_misses_no_breach(tmp_path, case, rating_factor, modes, weighting, tails):
    risk = f'[risk]\nmodel = "linear"\nweighting = "{weighting}"\nseverity = {{ voltage = 3.0, "flow:10" = 20.0 }}\n'
    settings = f'{UNCERTAIN_LOADS}tails = "{tails}"\n{modes}rating_factor = {rating_factor}\n{risk}'
    problem = problem_on(tmp_path, MATPOWER_DATA / f"{case}.m", settings)
    expected = unscreened_breaches(given_point(Prepared(problem), Dispatch.of_case(problem.network)))
    reported = {key: pair.risk for key, pair in breaches(assess(problem)).items() if key[0] != "base"}
    assert len(expected) > 5
    assert reported == pytest.approx(expected, rel=1e-3)


@needs_shared
@pytest.mark.parametrize("weighting", ["linear", "quadratic", "probability"])
def test_the_referee_agrees_with_the_assessment_of_a_stressed_grid(tmp_path, weighting):
    settings = f'{UNCERTAIN_LOADS}[risk]\nweighting = "{weighting}"\nlimit_budget = {{ "flow:1" = 0.001 }}'
    result = assess(problem_of(tmp_path, settings, **random_grid(5, rating=40, q_max=20)))
    assert len(result.breaches) > 5
    assert_referee_agrees(tmp_path / "study.toml", result, tmp_path)


def test_results_do_not_depend_on_the_number_of_threads(tmp_path, monkeypatch):
    problem = problem_on(tmp_path, MATPOWER_DATA / "case300.m", UNCERTAIN_LOADS)
    found = []
    for threads in (1, 2):
        monkeypatch.setattr(workers, "thread_count", lambda threads=threads: threads)
        sampled = validate(problem, Dispatch.of_case(problem.network), ["branch:50"], draws=300)
        found.append((replace(assess(problem), statistics=None), sampled))
    assert found[0][0].breaches
    assert found[0] == found[1]


def test_an_assessment_that_is_stopped_part_way_is_not_secure(tmp_path):
    problem = problem_on(tmp_path, MATPOWER_DATA / "case118.m", "[contingencies]\nvoltage_allowance = 0.4")
    answers = iter([False, False])
    result = assess(problem, monitor=Monitor(should_stop=lambda: next(answers, True)))
    assert result.status == "failed"
    assert {"solved", "not_evaluated"} <= set(outcomes(result).values())
    assert tuple(outcomes(result)) == problem.contingencies
    assert not result.budget_use
