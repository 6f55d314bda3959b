"""Corrective action, and redispatch from a schedule."""

from dataclasses import replace

import numpy as np
import pytest
from case_text import write_study
from grids import (
    INTACT_ONLY,
    MATPOWER_DATA,
    PV,
    REFERENCE,
    breaches,
    bus,
    line,
    outputs,
    price,
    random_grid,
    two_buses,
    unit,
)
from plain_power_flow import PlainState
from service_support import Desk

from scopf_daemon import InputError, assess, load, read_result, solve, write_result

BRANCHES = "[contingencies]\ninclude = ['ac_branches']\nrating_factor = 1.5\n"
LINK = {"name": "dc", "from_bus": 1, "to_bus": 2, "p_max_mw": 12}


def double_circuit(folder, minutes, **sections):
    """One circuit may carry 75 MW at once, and 50 MW once the dear unit has come up at 1 MW a minute."""
    tables = two_buses([line(1, 2, 50, x=0.01)] * 2, cheap=unit(1, 300, mw=70), dear=unit(2, 300, mw=30))
    corrective = {"within": f"{minutes}m"} if minutes else {}
    ramps = {"ramp_mw_per_minute": {"gen:1": 5, "gen:2": 1}, "ramp_limits": False}
    return load(write_study(folder, BRANCHES, **tables), corrective=corrective, horizon=ramps, **sections)


@pytest.mark.parametrize(("minutes", "sent"), [(0, 75), (5, 55), (15, 65), (60, 75)])
def test_the_normal_rating_must_be_reached_in_time(tmp_path, minutes, sent):
    result = solve(double_circuit(tmp_path, minutes)).result
    assert (result.status, outputs(result)[0]) == ("secure", pytest.approx(sent, abs=0.05))
    assert [action.contingency for action in result.actions] == ["branch:1", "branch:2"] * bool(minutes)
    for action in result.actions:
        assert action.confirmed
        assert {move.id: move.move_mw for move in action.moves} == pytest.approx(
            {"gen:1": 50 - sent, "gen:2": sent - 50}, abs=0.05
        )
    if minutes in (5, 15):
        assert {pair.limit[:11] for pair in result.binding} == {"normal_flow"}
        assert sum(pair.shadow_price for pair in result.binding) == pytest.approx(40 / 2, rel=0.02)


def test_an_action_that_falls_short_is_a_breach(tmp_path):
    result = assess(double_circuit(tmp_path, 10))
    assert (result.status, [action.confirmed for action in result.actions]) == ("breach", [False, False])
    assert breaches(result)["branch:1", "normal_flow:2"].excess == pytest.approx(20, abs=0.3)
    assert result.budget_use["contingency"]["flow"] > 1
    write_result(result, tmp_path / "result.json")
    assert read_result(tmp_path / "result.json").actions == result.actions


def test_a_link_corrects_at_once(tmp_path):
    result = solve(double_circuit(tmp_path, 5, links={"add": [LINK], "optimize": False})).result
    assert (result.status, outputs(result)[0]) == ("secure", pytest.approx(67, abs=0.05))
    assert (result.actions[0].moves[0].id, result.actions[0].moves[0].p_mw) == ("link:dc", pytest.approx(12, abs=0.02))


@pytest.mark.parametrize(("seed", "uncertainty"), [(1, 0), (2, 0), (3, 0.03)])
def test_an_independent_power_flow_confirms_every_action(tmp_path, seed, uncertainty):
    path = write_study(tmp_path, "[contingencies]\nvoltage_allowance = 0.05", **random_grid(seed, 55))
    ramps = {"ramp_mw_per_minute": {f"gen:{n}": 0.6 for n in range(1, 8)}}

    def solved(factor, **corrective):
        sections = {"contingencies": {"rating_factor": factor}, "uncertainty": {"load_std": uncertainty}}
        problem = load(path, corrective=corrective, horizon=ramps, **sections).problem()
        return problem, solve(problem)

    problem, solution = solved(1.5, within="10m")
    result, preventive = solution.result, solved(1.0)[1]
    assert result.status == "secure"
    assert solved(1.5)[1].result.cost - 0.1 < result.cost
    # Optima are local: which of two units on one bus saturates makes two basins, so the comparison starts in one.
    assert (
        preventive.result.status != "secure"
        or solve(problem, preventive.warm_start).result.cost < preventive.result.cost
    )
    assert result.actions
    actions, network = {action.contingency: action.moves for action in result.actions}, problem.network
    for state in problem.contingencies:
        injection = np.zeros(len(network.buses))
        for move in actions.get(state, ()):
            assert abs(move.move_mw) <= 6 + 1e-6
            injection[network.generators.bus[network.generators.ids.index(move.id)]] += move.move_mw / 100
        after = PlainState(replace(problem, rules=replace(problem.rules, rating_factor=1.0)), state)
        assert max(after.solve(solution.dispatch, injection).values()) < 1.1e-4, (
            state
        )  # what the search and the referee let pass
        for move in actions.get(state, ()):
            row = network.generators.ids.index(move.id)
            assert 100 * after.p[row] + move.move_mw == pytest.approx(move.p_mw, abs=1e-3)
            assert 100 * network.generators.p_min[row] - 0.1 < move.p_mw < 100 * network.generators.p_max[row] + 0.1


def congested(folder, rating, **objective):
    """Three units at each end, scheduled to send 90 MW."""
    tables = {
        "bus": (bus(1, REFERENCE), bus(2, PV, 150)),
        "gen": (*[unit(1, 100, mw=30)] * 3, unit(2, 22, mw=20), *[unit(2, 100, mw=20)] * 2),
        "branch": (line(1, 2, rating, x=0.001),),
        "gencost": (price(10),) * 6,
    }
    return solve(
        load(write_study(folder, INTACT_ONLY, **tables), objective={"minimize": "redispatch"} | objective)
    ).result


def moves(result):
    return {move.id: pytest.approx(move.move_mw, abs=0.01) for move in result.moves}


PRICES = {"up_price": {"default": 60, "gen:4": 30, "gen:5": 40}, "down_price": {"default": 5, "gen:2": -8}}


def test_redispatch_takes_the_cheapest_offers(tmp_path):
    result = congested(tmp_path, 80, **PRICES)
    assert moves(result) == {"gen:2": -10, "gen:5": 8, "gen:4": 2}
    assert result.redispatch_cost == pytest.approx(-80 + 320 + 60, abs=0.1)
    assert congested(tmp_path, 95, **PRICES).moves == ()


@pytest.mark.parametrize(
    ("rating", "prices", "size"),
    [(80, PRICES, 10), (88, PRICES, 5), (80, {}, 10)],
    ids=["dropped", "raised", "equal prices"],
)
def test_a_dead_band_leaves_a_few_real_moves(tmp_path, rating, prices, size):
    result = congested(tmp_path, rating, dead_band_mw=5, **prices)
    assert result.status == "secure"
    assert sorted(move.move_mw for move in result.moves) == pytest.approx([-size, size], abs=0.01)


def test_a_dead_band_on_a_real_grid():
    sections = {"contingencies": {"include": []}, "uncertainty": {"load_std": 0.02}}
    plain = solve(load(MATPOWER_DATA / "case118.m", contingencies={"include": []})).result
    objective = {"minimize": "redispatch", "schedule_mw": {one.id: one.p_mw for one in plain.generators}}
    many, few = (
        solve(
            load(
                MATPOWER_DATA / "case118.m",
                objective=objective | {"dead_band_mw": band},
                response={"participation": rule},
                **sections,
            )
        ).result
        for band, rule in ((0, "optimize"), (3, "optimize"))
    )
    assert many.status == few.status == "secure"
    assert [move for move in few.moves if abs(move.move_mw) < 2.99] == [] or "dead band" in few.notes[-1]
    assert len(few.moves) <= max(len(many.moves), 2)


def test_the_daemon_follows_a_schedule(tmp_path):
    desk = Desk(tmp_path, settings="[objective]\nminimize = 'redispatch'\ndead_band_mw = 2")
    desk.send("2026-07-05T12:15Z,schedule:North,20", "2026-07-05T12:15Z,schedule:South,70")
    first, second = (step.result for step in desk.cycle().steps)
    assert outputs(first) + outputs(second) == pytest.approx([50, 40, 10, 20, 70, 10], abs=0.3)
    assert len(first.moves) == len(second.moves) == 1


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ({"up_price": {"gen:1": 5}}, 'up_price: give a "default", or a price for gen:2'),
        ({"up_price": 5, "down_price": -6}, "must not earn more"),
        ({"minimize": "cost", "dead_band_mw": 1}, "dead_band_mw: has no effect"),
    ],
)
def test_bad_prices_are_refused(tmp_path, objective, message):
    with pytest.raises(InputError, match=message):
        congested(tmp_path, 80, **objective)
