"""The remedy: how short it is, how cheap, in what order, and what it says where there is no cure."""

import json
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from case_text import write_study
from grids import (
    MATPOWER_DATA,
    PQ,
    PV,
    REFERENCE,
    SHARED,
    assert_referee_agrees,
    bus,
    line,
    needs_shared,
    price,
    problem_of,
    random_grid,
    unit,
)
from test_levels import LINES, command, feeder

import scopf_daemon
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.levels import reaches
from scopf_daemon.security.monitor import Monitor


def importing_town(sizes=(100, 100), prices=(30, 50)):
    """150 MW come over two lines of 100 MVA. The town's own units stand idle."""
    return {
        "bus": (bus(1, REFERENCE), bus(2, PV, 150)),
        "gen": (unit(1, 300, mw=150), *(unit(2, size) for size in sizes)),
        "branch": (line(1, 2, 100, x=0.01),) * 2,
        "gencost": tuple(map(price, (10, *prices))),
    }


def remedied(folder, settings=LINES, **tables):
    return scopf_daemon.remedy(problem_of(folder, settings, **tables))


def moves(result):
    return {one.id: one.to - one.from_ for one in result.remedy}


def is_calm(result):
    return not reaches(result.level, "warning")


def test_nothing_is_done_where_nothing_is_needed(tmp_path):
    secure = remedied(tmp_path, **feeder(90))
    advisory = remedied(tmp_path, **feeder(90, units=(unit(1, 50, mw=80), unit(1, 300, mw=10))))
    assert [(one.level, one.remedy) for one in (secure, advisory)] == [("none", ()), ("advisory", ())]


def test_the_cheapest_of_the_shortest_lists_moves_no_more_than_it_must(tmp_path):
    result = remedied(tmp_path, **importing_town())
    assert (result.level, moves(result)) == ("none", pytest.approx({"gen:1": -51, "gen:2": 51}))
    assert sum(one.cost_per_hour for one in result.remedy) == pytest.approx(result.remedy_outcome.cost_per_hour)
    assert result.remedy_outcome.cost_per_hour == pytest.approx(51 * 20)
    assert result.remedy_outcome.worst_loading_before_percent == pytest.approx(150, abs=0.1)
    assert result.remedy[-1].worst_loading_percent == pytest.approx(99, abs=0.1)


def test_a_shorter_list_wins_over_a_cheaper_one(tmp_path):
    assert set(moves(remedied(tmp_path, **importing_town((30, 30, 100), (11, 11, 90))))) == {"gen:1", "gen:4"}


def test_a_saving_does_not_make_a_move_larger(tmp_path):
    assert moves(remedied(tmp_path, **importing_town(prices=(5, 50))))["gen:2"] == pytest.approx(51)


def test_where_the_cap_allows_no_cure_the_best_list_says_what_more_it_takes(tmp_path):
    result = scopf_daemon.remedy(problem_of(tmp_path, LINES, **importing_town((15, 20, 25), (30,) * 3)), max_actions=2)
    assert (result.level, moves(result)) == ("critical", pytest.approx({"gen:1": -25, "gen:4": 25}))
    assert result.remedy_outcome.still_needed == "a cure takes 4 actions, and the cap is 2"


def test_units_move_within_their_ramp_rates(tmp_path):
    ramps = LINES + '[horizon]\nramp_mw_per_minute = { "gen:2" = 2, "gen:3" = 1 }\n'
    late, in_time = (
        remedied(tmp_path, f'{ramps}[remedy]\nwithin = "{span}"', **importing_town()) for span in ("10m", "20m")
    )
    assert moves(late) == pytest.approx({"gen:1": -30, "gen:2": 20, "gen:3": 10})
    assert late.remedy_outcome.still_needed.startswith("the units cannot ramp far enough in 10 minutes")
    assert (in_time.level, moves(in_time)) == ("none", pytest.approx({"gen:1": -51, "gen:2": 40, "gen:3": 11}))


def test_a_shortage_of_reserve_gets_no_moves_that_cannot_help(tmp_path):
    tables = feeder(90, units=[unit(1, 60, mw=45)] * 2)
    result = remedied(tmp_path, '[contingencies]\ninclude = ["generators"]', **tables)
    assert (result.level, result.remedy) == ("critical", ())
    assert result.remedy_outcome.still_needed.startswith("it takes at least 30 MW more upward reserve")


def test_a_low_voltage_is_cured_by_one_set_point(tmp_path):
    result = remedied(tmp_path, **feeder(50, v_min=1.0204))
    assert [(one.type, one.id, one.to, one.to_kv) for one in result.remedy] == [("voltage", "bus:1", 1.021, 234.83)]


def test_an_outage_with_no_solution_is_cured(tmp_path):
    tables = importing_town((200,), (30,)) | {"branch": (line(1, 2, x=0.8),) * 2}
    before = scopf_daemon.assess(problem := problem_of(tmp_path, LINES, **tables))
    assert {one.outcome for one in before.contingencies} == {"diverged"}
    assert (is_calm(result := scopf_daemon.remedy(problem)), len(result.remedy) <= 2) == (True, True)


@pytest.mark.parametrize(
    ("control", "kind"),
    [
        ('[links]\nadd = [{ name = "Cable", from_bus = 1, to_bus = 2, p_max_mw = 80 }]', "link"),
        ('[shifters]\nadd = [{ branch = "branch:3", min_deg = -10, max_deg = 10, taps = 21 }]', "shifter"),
    ],
)
def test_a_link_or_a_phase_shifter_cures_in_one_action(tmp_path, control, kind):
    tables = importing_town() | {"branch": (line(1, 2, 100, x=0.1),) * 2 + (line(1, 2, 200, x=0.4),)}
    result = remedied(
        tmp_path,
        f"{LINES}{control}" if kind == "link" else f'[contingencies]\ninclude = ["branch:1"]\n{control}',
        **tables,
    )
    (action,) = result.remedy
    assert (is_calm(result), action.type, action.to) == (True, kind, round(action.to))
    assert [*(one.p_from_mw for one in result.links), *(one.angle_deg for one in result.shifters)] == pytest.approx(
        [action.to]
    )


def test_each_synchronous_area_gets_its_own_actions_under_one_cap(tmp_path):
    tables = importing_town()
    tables = {
        "bus": (*tables["bus"], bus(3, REFERENCE), bus(4, PQ, 20, v_min=1.01)),
        "gen": (*tables["gen"], unit(3, 100, mw=20)),
        "branch": (*tables["branch"], *(line(3, 4),) * 2),
        "gencost": (*tables["gencost"], price(10)),
    }
    problem = problem_of(tmp_path, LINES, **tables)
    whole, capped = (scopf_daemon.remedy(problem, max_actions=cap) for cap in (5, 2))
    assert (whole.level, set(moves(whole))) == ("none", {"gen:1", "gen:2", "bus:3"})
    assert (capped.level, capped.remedy_outcome.still_needed) == (
        "critical",
        "a cure takes 3 actions, and the cap is 2",
    )


def test_a_search_that_is_stopped_gives_no_list(tmp_path):
    result = scopf_daemon.remedy(
        problem_of(tmp_path, LINES, **importing_town()), None, Monitor(should_stop=lambda: True)
    )
    assert (result.level, result.remedy) == ("unknown", None)


def moved(problem, dispatch, changes):
    """The set points with these outputs in MW and voltages in p.u., by id."""
    network = problem.network
    p = [changes.get(id_, old * 100) / 100 for id_, old in zip(network.generators.ids, dispatch.p, strict=True)]
    size = [changes.get(id_, abs(old)) for id_, old in zip(network.buses.ids, dispatch.voltage, strict=True)]
    return Dispatch(np.array(p), dispatch.q, size * np.exp(1j * np.angle(dispatch.voltage)))


def fewest_actions(problem, dispatch, most):
    """By trying every voltage set point, and every pair of units."""
    buses, units = problem.network.buses, problem.network.generators
    single = [{id_: v} for id_ in buses.take(problem.network.regulated).ids for v in np.arange(0.9, 1.1001, 0.005)]
    pairs = [
        {units.ids[up]: 100 * dispatch.p[up] + mw, units.ids[down]: 100 * dispatch.p[down] - mw}
        for up, down in permutations(range(len(units)), 2)
        for mw in np.arange(3, 100 * min(units.p_max[up] - dispatch.p[up], dispatch.p[down] - units.p_min[down]), 3)
    ]
    for count, trials in enumerate((single, pairs)[:most], 1):
        if any(is_calm(scopf_daemon.assess(problem, moved(problem, dispatch, trial))) for trial in trials):
            return count
    return None


@pytest.mark.parametrize("seed", range(6))
def test_no_exhaustive_search_finds_a_shorter_list(seed):
    problem = scopf_daemon.load(MATPOWER_DATA / "case9.m", contingencies={"include": ["branches"]}).problem()
    best, units, random = scopf_daemon.solve(problem).dispatch, problem.network.generators, np.random.default_rng(seed)
    spoiled = best
    while is_calm(scopf_daemon.assess(problem, spoiled)):
        p = np.clip(best.p + random.normal(0, 0.45, 3), units.p_min, units.p_max)
        spoiled = replace(best, p=p, voltage=best.voltage * (1 - 0.015 * random.random(9) * (seed % 2)))
    result = scopf_daemon.remedy(problem, spoiled)
    assert (is_calm(result), fewest_actions(problem, spoiled, len(result.remedy) - 1)) == (True, None)


@pytest.mark.parametrize("seed", range(4))
def test_no_stop_on_the_way_is_worse_than_the_start(tmp_path, seed):
    problem = problem_of(tmp_path, LINES + "[table]\nfrom_percent = 10", **random_grid(seed, rating=40))
    before, result = scopf_daemon.assess(problem), scopf_daemon.remedy(problem)
    dispatch = moved(problem, Dispatch.of_case(problem.network), {one.id: one.p_mw for one in before.generators})

    def loadings(of):
        rows = sorted((row for row in of.n1_table if row.loading_percent), key=lambda row: row.loading_percent)
        return {row.limit: row.loading_percent for row in rows}

    assert result.remedy
    for done, action in enumerate(result.remedy, 1):
        if not action.with_next:
            now = loadings(
                scopf_daemon.assess(problem, moved(problem, dispatch, {one.id: one.to for one in result.remedy[:done]}))
            )
            assert max(now.values()) == pytest.approx(action.worst_loading_percent, abs=1e-3)
            assert all(size < max(loadings(before).get(limit, 0), 100) + 0.1 for limit, size in now.items())


@needs_shared
def test_a_spoiled_dispatch_of_118_buses_is_cured_and_the_other_units_stay(tmp_path):
    study = SHARED / "studies/secure-ieee118.toml"
    problem = scopf_daemon.load(study).problem()
    best, ids = scopf_daemon.solve(problem).dispatch, problem.network.generators.ids
    for up, down in (("gen:30", "gen:29"), ("gen:28", "gen:12")):
        spoiled = replace(best, p=best.p + 1.2 * ((np.array(ids) == up) * 1.0 - (np.array(ids) == down)))
        before, result = scopf_daemon.assess(problem, spoiled), scopf_daemon.remedy(problem, spoiled)
        assert (before.level, is_calm(result), len(result.remedy) <= 4) == ("critical", True, True)
        units = zip(before.generators, result.generators, strict=True)
        assert max(abs(old.p_mw - new.p_mw) for old, new in units if old.id not in moves(result)) < 3
    assert_referee_agrees(study, result, tmp_path, sample=20)


def test_gurobi_finds_the_same_list(tmp_path):
    result = remedied(tmp_path, LINES + '[method]\nsolver = "gurobi"', **importing_town())
    assert moves(result) == pytest.approx({"gen:1": -51, "gen:2": 51})


def test_the_command_writes_the_list_and_ends_by_the_level_that_is_left(tmp_path):
    study, out = write_study(tmp_path, LINES, **importing_town()), tmp_path / "result.json"
    ended = command("remedy", study, "--out", out)
    assert (ended.exit_code, ended.stdout.startswith("Critical: Line ")) == (0, True)
    assert "Lower Unit at Bus 1 from 150 to 99 MW (gen:1)" in ended.stdout
    written = {(one["type"], one["id"], round(one["from"]), one["to"]) for one in json.loads(out.read_text())["remedy"]}
    assert written == {("output", "gen:1", 150, 99), ("output", "gen:2", 0, 51)}
    assert sorted(scopf_daemon.frames(scopf_daemon.read_result(out))["remedy"]["to"]) == [51, 99]
    assert command("remedy", study, "--max-actions", 0, "--out", out).exit_code == 3
    assert json.loads(out.read_text())["remedy"] == []
