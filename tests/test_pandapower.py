import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest
from grids import SHARED, needs_shared

from scopf_daemon import InputError, assess, frames, load, solve, write_set_points

INTACT = {"contingencies": {"include": []}}
UNLIMITED = {"contingencies": {"include": [], "reactive_limits": "constrain"}}
pytestmark = pytest.mark.filterwarnings("ignore")


def assert_same_power_flow(net, result):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, voltage_depend_loads=False, max_iteration=30)
    ours = frames(result)["buses"].set_index("id").loc[[f"bus:{bus}" for bus in net.bus.index]]
    theirs = net.res_bus.fillna(0)
    voltages = [
        table.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(angle.to_numpy()))
        for table, angle in ((ours, ours.va_deg), (theirs, theirs.va_degree))
    ]
    at = abs(voltages[1]).argmax()
    assert abs(voltages[0] / np.sign(voltages[0][at]) - voltages[1] / np.sign(voltages[1][at])).max() < 1e-6


def with_every_element():
    net = examples.example_multivoltage()
    net.trafo.loc[0, ["tap_pos", "tap_changer_type"]] = 2, "Ratio"
    net.trafo3w.loc[0, ["tap_pos", "tap_changer_type"]] = -1, "Ratio"
    pp.create_storage(net, 33, p_mw=1.5, max_e_mwh=10, q_mvar=0.2)
    pp.create_ward(net, 34, 1, 0.5, 0.3, -0.2)
    return net


def with_a_shifter_and_a_link():
    net = examples.case14()
    columns = ["tap_changer_type", "tap_side", "tap_neutral", "tap_min", "tap_max", "tap_pos", "tap_step_degree"]
    net.trafo.loc[0, [*columns, "tap_step_percent"]] = "Ideal", "hv", 0, -10, 10, 3, 1.5, 0
    pp.create_dcline(net, 3, 13, 8, 2, 0.1, 1.02, 1.04, max_p_mw=30)
    net.line.loc[1, "parallel"] = 2
    return net


NETS = [
    examples.case9,
    examples.case118,
    examples.create_cigre_network_mv,
    with_every_element,
    with_a_shifter_and_a_link,
]


@pytest.mark.parametrize("make", NETS)
def test_the_power_flow_agrees_live_and_from_a_file(make, tmp_path):
    net = make()
    pp.to_json(net, tmp_path / "net.json")
    for source in (net, tmp_path / "net.json"):
        assert_same_power_flow(copy.deepcopy(net), assess(load(source, **UNLIMITED)))


@needs_shared
@pytest.mark.parametrize(
    "name", ["rts_gmlc/pandapower_net.json", "other_formats/pandapower/case24_ieee_rts_from_tag_v2.10.1.json"]
)
def test_files_of_older_versions(name):
    assert_same_power_flow(pp.from_json(SHARED / "data" / name), assess(load(SHARED / "data" / name, **UNLIMITED)))


def test_the_optimum_is_pandapowers():
    net = examples.case9()
    net.ext_grid["controllable"] = True
    result = solve(load(net, **INTACT)).result
    pp.runopp(net, numba=False)
    assert result.cost == pytest.approx(net.res_cost, rel=1e-4)
    assert [unit.id for unit in result.generators] == ["ext_grid:0", "gen:0", "gen:1"]


@pytest.mark.parametrize("make", [examples.case9, with_a_shifter_and_a_link])
def test_set_points_written_back_give_the_same_power_flow(make, tmp_path):
    net = make()
    pp.to_json(net, tmp_path / "net.json")
    study = load(tmp_path / "net.json", **INTACT)
    result = solve(study).result
    write_set_points(study, result, net)
    write_set_points(study, result, tmp_path / "out.json")
    for written in (net, pp.from_json(tmp_path / "out.json")):
        assert_same_power_flow(written, result)


def test_what_is_left_out_is_listed():
    net = examples.case9()
    net.load["const_z_p_percent"] = 30.0
    pp.control.ConstControl(net, "load", "p_mw", [0])
    notes = " ".join(assess(load(net, **INTACT)).notes)
    assert "taken at constant power: consumer:0" in notes
    assert "controllers are not run" in notes


def test_a_file_never_runs_code(tmp_path, monkeypatch):
    mark = tmp_path / "ran"
    (tmp_path / "planted_module.py").write_text(f"open({str(mark)!r}, 'w')\nclass Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(examples.case9()))
    document["_object"]["extra"] = {"_module": "planted_module", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert "objects that are not plain data are not opened: net.extra" in load(tmp_path / "net.json").network.notes
    assert not mark.exists()
    assert "planted_module" not in sys.modules
    document["_object"]["line"]["_object"] = str(tmp_path / "other.json")
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="other files are never opened"):
        load(tmp_path / "net.json")


def test_a_fault_names_its_element():
    net = examples.case9()
    net.line.loc[4, "to_bus"] = 99
    with pytest.raises(InputError, match=r"line.*4.*99"):
        load(net)
