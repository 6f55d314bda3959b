import json
import math
import os
from dataclasses import replace

import numpy as np
import pytest
from case_text import BUS, write_study
from numpy.testing import assert_allclose

from scopf_daemon.formats.restore import restore
from scopf_daemon.formats.results import read_result, result_to_jsonable, write_result
from scopf_daemon.formats.study import read_study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.result import (
    BusResult,
    ContingencyResult,
    Estimate,
    GeneratorResult,
    PairResult,
    Result,
    SampledState,
    Shed,
    Statistics,
    Validation,
)

PAIR = PairResult("branch:2", "flow:3", "B - C", "flow", 0.31, 0.1, -0.2, 1.5, "% of rating", level="warning")
RESULT = Result(
    status="breach",
    cost=1234.5678901234567,
    weighting="linear",
    generators=(GeneratorResult("gen:1", "Gösgen", 20.0, 5.0, 0.75), GeneratorResult("gen:2", "G", 100.0, -3.0, 0.25)),
    buses=(BusResult("bus:1", "A", 1.0, 0.0, 21.5), BusResult("bus:2", "B", 1.02, 90.0), BusResult("bus:7", "C", 1, 0)),
    contingencies=(ContingencyResult("branch:2", "A - C", "islanded", 1, 0.0, 0.0),),
    breaches=(PAIR,),
    shed=(Shed("bus:7", 25.0),),
    budget_use={"base": {"flow": 0.5}},
    notes=("a note",),
    statistics=Statistics(rounds=2, seconds={"assess": 0.1}),
)
MINIMAL = {
    "format_version": 1,
    "status": "breach",
    "cost": 100,
    "generators": [{"id": "gen:1", "p_mw": 16, "q_mvar": 4.1, "participation": 1}],
    "buses": [{"id": "bus:1", "vm_pu": 1.04, "va_deg": -7.1}],
    "contingencies": [{"id": "branch:1", "outcome": "solved"}],
    "breaches": [{"contingency": "branch:1", "limit": "vmin:1", "risk": 0.31, "budget": 0.1}],
    "shed": [],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


@pytest.fixture
def problem(tmp_path):
    bus = (*BUS, "9 4 0 0 0 0 1 1 0 230 1 1.1 0.9")
    return read_study(write_study(tmp_path, "[uncertainty]\nload_std = 0.1", bus=bus)).problem()


def test_a_result_comes_back_exactly(path):
    write_result(RESULT, path)
    assert read_result(path) == RESULT
    assert json.loads(path.read_text()) == result_to_jsonable(RESULT)


def test_fields_that_are_none_are_left_out():
    document = result_to_jsonable(RESULT)
    assert "reason" not in document
    assert ["price_per_mwh" in bus for bus in document["buses"]] == [True, False, False]


def test_json_is_strict_whatever_the_numbers(path):
    statistics = Statistics(rounds=np.int64(3), converged=np.False_)
    write_result(replace(RESULT, cost=np.nan, budget_use={"base": {"flow": np.inf}}, statistics=statistics), path)
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (document["cost"], document["budget_use"]) == (None, {"base": {"flow": None}})
    assert (document["statistics"]["rounds"], document["statistics"]["converged"]) == (3, False)
    assert math.isnan(read_result(path).cost)


def test_a_validation_is_written_too(path):
    estimate = Estimate(0.1, 0.05, 0.2)
    states = (SampledState("base", 0, estimate),)
    write_result(
        Validation(draws=9, seed=1, weighting="linear", joint_violation_probability=estimate, states=states, pairs=()),
        path,
    )
    document = json.loads(path.read_text())
    assert document["states"][0]["joint_violation_probability"] == {"value": 0.1, "low": 0.05, "high": 0.2}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_result(RESULT, path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_a_link_is_written_through(path):
    link = path.with_name("latest.json")
    link.symlink_to(path)
    write_result(RESULT, link)
    assert link.is_symlink()
    assert read_result(path) == RESULT


def test_a_result_with_only_the_required_fields(path):
    path.write_text(json.dumps(MINIMAL | {"made_by": "another program", "reason": None}), encoding="utf-16")
    result = read_result(path)
    assert result.generators == (GeneratorResult("gen:1", "gen:1", 16, 4.1, 1),)
    assert (result.breaches[0].kind, result.breaches[0].risk, result.reason) == ("voltage", 0.31, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"status": "secure",\n', "line 3: not valid JSON"),
        ("[]", "not a result"),
        (json.dumps(MINIMAL | {"format_version": 2}), "format_version: 2"),
        (json.dumps(MINIMAL | {"status": "fine"}), "status: must be 'secure'"),
        (json.dumps(MINIMAL | {"buses": [{"id": "bus:1", "vm_pu": 1}]}), "buses[1].va_deg: is missing"),
        (json.dumps(MINIMAL | {"generators": 3}), "generators: expected a list"),
        (json.dumps(MINIMAL).replace('"budget": 0.1', '"budget": 0'), "breaches[1].budget: must be greater than 0"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_result_is_refused_by_file_key_and_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=r"result\.json") as caught:
        read_result(path)
    assert message in str(caught.value)


def test_set_points_are_restored_by_id(problem):
    buses = (BusResult("bus:9", "isolated", 0, 0), *RESULT.buses[::-1])
    _, dispatch = restore(problem, replace(RESULT, generators=RESULT.generators[::-1], buses=buses))
    assert_allclose([dispatch.p, dispatch.q], [[0.2, 1], [0.05, -0.03]])
    assert_allclose(dispatch.voltage, [1, 1.02j, 1])


def test_shed_load_keeps_its_power_factor_and_its_forecast_error(problem):
    restored, _ = restore(problem, RESULT)
    assert_allclose(restored.network.buses.load * 100, [0, 40 + 10j, 75 + 22.5j])
    assert_allclose(restored.errors.own_std * 100, [4, 10])
    assert problem.network.buses.load[2] == 1 + 0.3j


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": "failed"}, "no set points"),
        ({"generators": RESULT.generators[:1]}, "generators: missing: gen:2"),
        ({"generators": RESULT.generators * 2}, "listed twice"),
        ({"generators": (*RESULT.generators, GeneratorResult("gen:3", "", 1, 0, 0))}, "not in service.*gen:3"),
        ({"generators": [replace(unit, p_mw=math.nan) for unit in RESULT.generators]}, "p_mw of gen:1"),
        ({"generators": [replace(unit, participation=0.5) for unit in RESULT.generators]}, "study gives 0.75"),
        ({"buses": [replace(bus, vm_pu=0) for bus in RESULT.buses]}, "vm_pu of bus:1"),
        ({"shed": (Shed("bus:7", 101),)}, "its load of 100 MW"),
        ({"shed": (Shed("bus:8", 1),)}, "bus:8"),
        ({"binding": (replace(PAIR, contingency="branch:9"),)}, "branch:9"),
    ],
)
def test_a_result_of_another_study_is_bad_input(problem, change, message):
    with pytest.raises(InputError, match=f"old.json does not fit the study: .*{message}"):
        restore(problem, replace(RESULT, **change), "old.json")
