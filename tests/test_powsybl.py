"""Networks that pypowsybl reads, and PSS/E files, against its power flow."""

import json
import shutil

import numpy as np
import pypowsybl as powsybl
import pytest
from grids import SHARED, needs_shared

from scopf_daemon import InputError, assess, load

INTACT = {"contingencies": {"include": []}}
UNLIMITED = {"contingencies": {"include": [], "reactive_limits": "constrain"}}
EXACT = {"newtonRaphsonConvEpsPerEq": "1e-10", "slackBusPMaxMismatch": "1e-6", "lowImpedanceThreshold": "1e-12"}


def their_voltages(network, outputs, within_q_limits=False):
    """Per unit, by bus, at our units' outputs."""
    network.update_generators(id=list(outputs), target_p=list(outputs.values()))
    parameters = powsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=within_q_limits,
        hvdc_ac_emulation=False,
        provider_parameters=EXACT
        | {"generatorsWithZeroMwTargetAreNotStarted": "false", "reactiveRangeCheckMode": "MAX"},
    )
    assert powsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    buses = network.get_bus_breaker_view_buses().query("synchronous_component == 0").dropna(subset="v_mag")
    kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return dict(zip(buses.index, buses.v_mag / kv * np.exp(1j * np.deg2rad(buses.v_angle)), strict=True))


def largest_difference(result, theirs, our_id=lambda bus: f"bus:{bus}"):
    ours = {bus.id: bus.vm_pu * np.exp(1j * np.deg2rad(bus.va_deg)) for bus in result.buses}
    ratio = np.array([ours[our_id(bus)] / voltage for bus, voltage in theirs.items()])
    return abs(ratio / np.sign(ratio[0]) - 1).max()


def difference(path, network, within_q_limits=False, **settings):
    result = assess(load(path, **(INTACT if within_q_limits else UNLIMITED) | settings))
    outputs = {unit.id[4:]: unit.p_mw for unit in result.generators if unit.id.startswith("gen:")}
    return largest_difference(result, their_voltages(network, outputs, within_q_limits))


@pytest.mark.parametrize(
    "name",
    [
        "ieee57",
        "ieee300",
        "eurostag_tutorial_example1_network",
        "four_substations_node_breaker_network",
        "metrix_tutorial_six_buses_network",
    ],
)
@pytest.mark.parametrize("within_q_limits", [False, True])
def test_the_power_flow_of_xiidm_agrees(name, within_q_limits, tmp_path):
    network = getattr(powsybl.network, f"create_{name}")()
    network.save(tmp_path / "grid.xiidm")
    assert difference(tmp_path / "grid.xiidm", network, within_q_limits) < 1e-6


def test_an_open_end_still_draws_its_charging(tmp_path):
    network = powsybl.network.create_ieee14()
    network.update_lines(id="L1-5-1", connected2=False)
    network.save(tmp_path / "grid.xiidm")
    assert difference(tmp_path / "grid.xiidm", network) < 1e-6


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "ucte/12_node_network.uct",
        "ucte/19700101_0000_FO4_UX1.uct",
        "ucte/simple-eu.uct",
        "xiidm/nordic32.xiidm",
        "xiidm/ieee118.xiidm",
    ],
)
@pytest.mark.parametrize("within_q_limits", [False, True])
def test_public_files_agree(name, within_q_limits):
    path = SHARED / "data/other_formats" / name
    assert difference(path, powsybl.network.load(path), within_q_limits) < 1e-6


@needs_shared
def test_cgmes_from_a_folder_and_from_a_zip(tmp_path):
    folder = SHARED / "data/other_formats/cgmes_microgrid"
    archive = shutil.make_archive(tmp_path / "model", "zip", folder)
    assert load(folder).network.branches.ids == load(archive).network.branches.ids
    # One unit regulates a remote bus, and holds its own here.
    network, ours = powsybl.network.load(archive), load(folder).network
    remote = next(note for note in ours.notes if "remote" in note).rpartition("gen:")[2]
    unit = ours.generators.ids.index(f"gen:{remote}")
    kv = ours.generators.v_set[unit] * ours.buses.base_kv[ours.generators.bus[unit]]
    assert difference(folder, network) < 1e-4
    network.update_generators(id=remote, regulated_element_id=remote, target_v=kv)
    assert difference(folder, network) < 1e-6


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "rts_gmlc/RTS-GMLC.RAW",
        "other_formats/go_challenge1/scenario_02/case.raw",
        "contingency_lists/psse_con/despacho/IEEE 30 bus.RAW",
    ],
)
def test_psse_files_agree(name, tmp_path):
    path = shutil.copy(SHARED / "data" / name, tmp_path / "case.raw")
    result, network = assess(load(path, **UNLIMITED)), powsybl.network.load(path)
    # PSS/E's swing bus holds its voltage even with no reactive range.
    for id_ in network.get_generators().query("min_q == max_q == 0 and target_p > 0").index:
        network.update_generators(id=id_, min_q=-9999, max_q=9999, voltage_regulator_on=True)
    known = {id_.replace(" ", ""): id_ for id_ in network.get_generators().index}
    outputs = {known["B{}-G{}".format(*unit.id[4:].split("-"))]: unit.p_mw for unit in result.generators}
    assert largest_difference(result, their_voltages(network, outputs), lambda bus: f"bus:{bus[1:]}") < 1e-6


@pytest.fixture
def eurostag(tmp_path):
    powsybl.network.create_eurostag_tutorial_example1_network().save(tmp_path / "grid.xiidm")
    return tmp_path / "grid.xiidm"


def test_lists_and_results_speak_in_the_files_ids(eurostag):
    plain = {"type": "default", "contingencies": [{"id": "c", "elements": [{"id": "NHV1_NHV2_1", "type": "BRANCH"}]}]}
    band = {"nominalVoltageLowBound": 380.0, "lowClosed": True}
    criteria = {
        "type": "lineCriterion",
        "countryCriterion": {"countries1": ["BE"], "countries2": ["FR"]},
        "nominalVoltageCriterion": {"voltageInterval1": band},
        "regexCriterion": {"regex": "_2$"},
    }
    (eurostag.parent / "list.json").write_text(json.dumps({"type": "list", "contingencyLists": [plain, criteria]}))
    study = load(eurostag, contingencies={"lists": ["list.json"]})
    result = assess(study)
    assert [one.id for one in result.contingencies] == ["c", "line:NHV1_NHV2_2"]
    assert ("c", "flow:line:NHV1_NHV2_2") in {(pair.contingency, pair.limit) for pair in result.breaches}
    assert study.problem().rules.flow_limit == "current"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(eurostag, encoding):
    eurostag.write_bytes(eurostag.read_text().replace('"GEN"', '"GÉN"').replace("\n", "\r\n").encode(encoding))
    assert "gen:GÉN" in load(eurostag).network.generators.ids


@pytest.mark.parametrize(
    ("content", "message"), [('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"), ("<a>", "cannot read")]
)
def test_bad_files_are_refused(tmp_path, content, message):
    (tmp_path / "grid.xiidm").write_text(content)
    with pytest.raises(InputError, match=f"grid.xiidm: .*{message}"):
        load(tmp_path / "grid.xiidm")
