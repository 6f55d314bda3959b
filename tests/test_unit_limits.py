"""A unit past its own limit is advisory only where the network is no worse off once it has stopped there."""

import pytest
from grids import (
    INTACT_ONLY,
    PQ,
    PV,
    REFERENCE,
    assert_referee_agrees,
    bus,
    line,
    needs_shared,
    price,
    problem_of,
    unit,
)
from test_levels import LINES, assessed, feeder

import scopf_daemon
from scopf_daemon.views.remedy import remedy_view
from scopf_daemon.views.sentences import verdict_sentence

CONSTRAIN = 'active_limits = "constrain"\nreactive_limits = "constrain"\n'


def town(load, rating, *units):
    """What the units at bus 1 do not give comes from bus 2, over two lossless lines."""
    return {
        "bus": (bus(1, REFERENCE, load), bus(2, PV)),
        "gen": units,
        "branch": (line(1, 2, rating, x=1e-3),) * 2,
        "gencost": (price(10),) * len(units),
    }


@pytest.mark.parametrize("set_points", [(300, 30), (360, 40)], ids=["the load has grown", "set too high"])
@pytest.mark.parametrize(("rating", "level"), [(80, "critical"), (99, "warning"), (110, "advisory")])
def test_what_a_unit_cannot_give_comes_over_the_lines(tmp_path, set_points, rating, level):
    result = assessed(tmp_path, **town(400, rating, *(unit(at, 300, mw=mw) for at, mw in enumerate(set_points, 1))))
    assert result.level == level
    if level != "advisory":
        assert [one.p_mw for one in result.generators] == pytest.approx([300, 100], abs=1e-3)
        assert result.breaches[0].value == pytest.approx(100, abs=0.01)
        assert "units have stopped" in result.notes[-1]


@needs_shared
def test_the_referee_agrees_with_the_state_in_which_units_have_stopped(tmp_path):
    result = assessed(tmp_path, **town(400, 80, unit(1, 300, mw=300), unit(2, 300, mw=30)))
    assert_referee_agrees(tmp_path / "study.toml", result, tmp_path)


def test_a_unit_that_does_not_participate_is_stopped_too(tmp_path):
    result = assessed(tmp_path, **feeder(200, 300, units=(unit(1, 100, mw=90), unit(1, 50, 50, mw=110))))
    assert result.level == "critical"
    assert verdict_sentence(result).endswith("and no other unit has room")


def test_a_cure_does_not_rest_on_output_that_is_not_there(tmp_path):
    units = unit(1, 100, mw=160), unit(1, 300, mw=50), unit(2, 900, mw=90)
    result = scopf_daemon.remedy(problem_of(tmp_path, LINES, **town(300, 80, *units)))
    first, _, far = (one.p_mw for one in result.generators)
    assert (result.level, len(result.remedy), first <= 100.001, far <= 80.01) == ("none", 2, True, True)


@pytest.mark.parametrize("settings", [INTACT_ONLY, LINES + CONSTRAIN])
@pytest.mark.parametrize(("second", "level"), [(100, "warning"), (300, "advisory")])
def test_errors_that_may_exhaust_every_unit_are_a_warning(tmp_path, settings, second, level):
    tables = feeder(199, 400, units=(unit(1, 100, mw=99.5), unit(1, second, mw=99.5)))
    assert assessed(tmp_path, settings + "[uncertainty]\nload_std = 0.05", **tables).level == level


def test_a_method_that_knows_no_reactive_limits_is_judged_with_them(tmp_path):
    tables = {
        "bus": (bus(1, REFERENCE, v_max=1.0), bus(2, PV, 100, 60, v_min=0.95)),
        "gen": (unit(1, 400, mw=100), unit(2, 10, q_max=5)),
        "branch": (line(1, 2, x=0.2),),
        "gencost": (price(10), price(50)),
    }
    problem_of(tmp_path, INTACT_ONLY + '[method]\nname = "dc"', **tables)
    result = scopf_daemon.solve(scopf_daemon.load(tmp_path / "study.toml")).result
    assert (result.level, result.breaches[0].limit) == ("critical", "vmin:2")


def test_a_study_that_lets_units_pass_their_limits_says_what_rests_on_that(tmp_path):
    tables = {
        "bus": (bus(1, REFERENCE, v_max=1.0), bus(2, PV), bus(3, PQ, 60, 30, v_min=0.95)),
        "gen": (unit(1, 400, mw=60), unit(2, 10, q_max=20)),
        "branch": (line(1, 2, x=0.1),) * 2 + (line(2, 3, x=0.25),),
        "gencost": (price(10),) * 2,
    }
    result = scopf_daemon.remedy(problem_of(tmp_path, INTACT_ONLY + CONSTRAIN, **tables))
    assert verdict_sentence(result).endswith("as if units had no such limits")
    assert "MVAr beyond the upper reactive limit" in remedy_view(result.remedy, result.remedy_outcome).headline
