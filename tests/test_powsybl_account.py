"""All that a CGMES, UCTE or XIIDM model holds is used, named as left out, or refused."""

import io
import re
import shutil
from pathlib import Path

import numpy as np
import pypowsybl as powsybl
import pytest
from test_powsybl import INTACT

import scopf_daemon
from scopf_daemon import InputError, assess, load, read_result, write_result
from scopf_daemon.cli.verdict import show_result
from scopf_daemon.grid.omission import caveats

NETWORKS = Path(__file__).parent / "networks"


def solve(study):
    return scopf_daemon.solve(study).result


def excess(result, contingency, limit):
    return next(pair.excess for pair in result.breaches if (pair.contingency, pair.limit) == (contingency, limit))


def voltage(result, bus="bus:B"):
    return next(one.vm_pu for one in result.buses if one.id == bus)


def first_lines(result):
    show_result(result, stream := io.StringIO())
    return " ".join(stream.getvalue().splitlines()[:2])


@pytest.fixture
def edited(tmp_path):
    def edit(name, *pairs):
        text = (NETWORKS / f"{name}.xiidm").read_text()
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "grid.xiidm").write_text(text)
        return tmp_path / "grid.xiidm"

    return edit


def saved(network, tmp_path):
    network.save(tmp_path / "grid.xiidm")
    return tmp_path / "grid.xiidm"


def their_voltage(network, bus="B"):
    assert powsybl.loadflow.run_ac(network)[0].status.name == "CONVERGED"
    return network.get_bus_breaker_view_buses().v_mag[bus] / 400


@pytest.mark.parametrize(
    ("name", "amperes", "rating"),
    [("fictitious_injection", 836.7, 700), ("two_limit_groups", 742.9, 600), ("plant_behind_link", 1011.9, 700)],
)
def test_the_current_after_an_outage_is_pypowsybls(name, amperes, rating):
    result = assess(load(NETWORKS / f"{name}.xiidm"))
    assert rating * (1 + excess(result, "line:L1", "flow:line:L2") / 100) == pytest.approx(amperes, abs=0.1)
    assert not caveats(result.left_out)


@pytest.mark.parametrize(
    ("name", "intact", "kv"),
    [("fixed_q_unit", 0.95, 352.2), ("lcc_negative_factor", 0.9396, 346.7), ("stopped_unit", 0.9272, 325.6)],
)
def test_the_voltage_after_an_outage_is_pypowsybls(name, intact, kv):
    result = assess(load(NETWORKS / f"{name}.xiidm"))
    assert voltage(result) == pytest.approx(intact, abs=1e-4)
    assert 360 - 4 * excess(result, "line:L1", "vmin:B") == pytest.approx(kv, abs=0.1)


def test_a_fixed_output_stays_fixed_while_the_regulating_unit_is_out(edited):
    path = edited("fixed_q_unit", 'targetV="380.0" targetQ="0.0" bus="B"', 'targetV="380.0" targetQ="0.0"')
    assert voltage(assess(load(path, **INTACT))) == pytest.approx(their_voltage(powsybl.network.load(path)), abs=1e-4)


def test_solve_does_not_start_a_stopped_unit():
    result = solve(load(NETWORKS / "stopped_unit.xiidm", **INTACT))
    assert "gen:OFF" not in {unit.id for unit in result.generators}
    assert any("stopped" in note and "gen:OFF" in note for note in result.notes)


def test_a_condenser_regulates_at_no_power(edited):
    result = assess(load(edited("stopped_unit", 'id="OFF"', 'id="OFF" isCondenser="true"')))
    assert voltage(result) == pytest.approx(1.0)
    assert not [pair for pair in result.breaches if pair.limit.startswith("pmin")]


def test_units_at_no_power_or_kept_out_of_the_response_are_no_reserve(edited, tmp_path):
    network = powsybl.network.load(edited("stopped_unit", 'minP="100.0"', 'minP="0.0"'))
    network.create_extensions("activePowerControl", id="G2", droop=4.0, participate=False)
    path = saved(network, tmp_path)
    assert load(path).problem().participation.tolist() == [1, 0, 0]
    assert load(path, response={"participation": "range"}).problem().participation.all()


def test_the_first_of_two_voltage_targets_counts():
    result = assess(load(NETWORKS / "two_targets.xiidm"))
    assert voltage(result, "bus:A") == pytest.approx(1.03)
    assert any("different voltage targets" in note for note in result.notes)


def test_reactive_limits_that_are_all_zero_are_not_given():
    result = assess(load(NETWORKS / "no_reactive_limits.xiidm"))
    assert voltage(result) == pytest.approx(0.9664, abs=1e-4)
    assert "reactive limits of 0" in first_lines(result)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("angle_limit", "voltageAngleLimit"),
        ("ac_emulation", "emulate an AC line"),
        ("node_breaker_tee", "breakers"),
        ("remote_regulation", "remote bus"),
        ("svc_standby", "standbyAutomaton"),
    ],
)
def test_a_control_that_is_not_modelled_is_in_the_verdicts_first_lines(name, words, tmp_path):
    result = assess(load(NETWORKS / f"{name}.xiidm"))
    assert words in first_lines(result) and any(words in note for note in result.notes)
    write_result(result, tmp_path / "result.json")
    assert read_result(tmp_path / "result.json").left_out == result.left_out


def test_a_breaker_for_each_feeder_raises_no_warning(edited):
    assert not caveats(load(edited("node_breaker_tee", "DISCONNECTOR", "BREAKER")).network.left_out)


LOAD = '<iidm:load id="D" loadType="UNDEFINED" p0="500.0" q0="50.0" bus="B" connectableBus="B"/>'
UNKNOWN = '<iidm:extension id="{}"><x:governor xmlns:x="urn:example" gain="2"/></iidm:extension>'


@pytest.mark.parametrize(
    ("old", "new", "what", "count", "could_hide"),
    [
        ("</iidm:network>", UNKNOWN.format("G1") + UNKNOWN.format("G2") + "</iidm:network>", "governor", 2, True),
        (LOAD, LOAD[:-2] + '><iidm:exponentialModel np="1.5" nq="2.0"/></iidm:load>', "exponentialModel", 1, True),
        (LOAD, LOAD[:-2] + '><iidm:exponentialModel np="0.0" nq="0.0"/></iidm:load>', "exponentialModel", 1, False),
        ('energySource="OTHER"', 'energySource="HYDRO"', "generator.energySource", 2, False),
        ('Ids1="A_SUMMER,B_WINTER"', 'Ids1="B_WINTER"', "not selected", 2, False),
        (' selectedOperationalLimitsGroupIds1="A_SUMMER,B_WINTER"', "", "none is selected", 2, True),
    ],
)
def test_what_is_not_used_is_named_and_counted(edited, old, new, what, count, could_hide):
    [omission] = load(edited("two_limit_groups", old, new)).network.left_out
    assert what in omission.what and (omission.count, omission.could_hide_violation) == (count, could_hide)


def test_a_battery_regulates_within_its_limits(tmp_path):
    network = powsybl.network.load(NETWORKS / "two_limit_groups.xiidm")
    place = {"voltage_level_id": "VB", "bus_id": "B"}
    network.create_batteries(id="BAT", min_p=-50, max_p=50, target_p=10, target_q=0, **place)
    network.create_minmax_reactive_limits(id="BAT", min_q=-200, max_q=150)
    network.create_extensions("voltageRegulation", id="BAT", voltage_regulator_on=True, target_v=401.0)
    network.create_extensions("activePowerControl", id="G1", droop=4.0, participate=True)
    control = '<apc:activePowerControl participate="true" droop="4.0" maxTargetP="30.0"/>'
    rewrite(path := saved(network, tmp_path), '(<iidm:extension id="BAT">)', rf"\1{control}")
    study = load(path)
    units = study.network.generators
    assert (units.q_min[-1], units.q_max[-1], units.p_min[-1], units.p_max[-1]) == (-2, 1.5, -0.5, 0.3)
    assert voltage(assess(study)) == pytest.approx(their_voltage(network))


def test_a_boundary_lines_generation_keeps_its_reactive_limits(edited):
    border = (
        '<iidm:boundaryLine id="X" p0="0.0" q0="0.0" r="0.1" x="1.0" generationMinP="0.0" generationMaxP="90.0" '
        'generationVoltageRegulationOn="true" generationTargetP="50.0" generationTargetV="400.0" bus="B" '
        'connectableBus="B"><iidm:reactiveCapabilityCurve><iidm:point p="0.0" minQ="-40.0" maxQ="60.0"/>'
        '<iidm:point p="100.0" minQ="-20.0" maxQ="20.0"/></iidm:reactiveCapabilityCurve></iidm:boundaryLine>'
    )
    units = load(edited("two_limit_groups", LOAD, LOAD + border)).network.generators
    at = units.ids.index("gen:X")
    assert np.allclose([units.q_min[at], units.q_max[at]], [-0.3, 0.4])


def test_a_link_keeps_to_its_operators_range(tmp_path):
    network = powsybl.network.load(NETWORKS / "plant_behind_link.xiidm")
    network.create_extensions("hvdcOperatorActivePowerRange", id="DC", opr_from_cs1_to_cs2=750, opr_from_cs2_to_cs1=20)
    [link] = load(saved(network, tmp_path)).network.links
    assert (link.p_min, link.p_max) == (-0.2, 7.5)


def test_iidm_as_json_is_accounted_for_alike(tmp_path):
    powsybl.network.load(NETWORKS / "angle_limit.xiidm").save(tmp_path / "grid.jiidm", "JIIDM")
    assert load(tmp_path / "grid.jiidm").network.left_out == load(NETWORKS / "angle_limit.xiidm").network.left_out


def test_binary_iidm_is_refused_by_name(tmp_path):
    powsybl.network.load(NETWORKS / "angle_limit.xiidm").save(tmp_path / "grid.biidm", "BIIDM")
    with pytest.raises(InputError, match="binary IIDM"):
        load(tmp_path / "grid.biidm")


@pytest.fixture
def cgmes(tmp_path):
    return shutil.copytree(NETWORKS / "cgmes", tmp_path / "model")


def rewrite(path, pattern, new):
    text, count = re.subn(pattern, new, path.read_text(), count=1, flags=re.DOTALL)
    assert count
    path.write_text(text)


def test_cgmes_keeps_its_exchange(cgmes):
    result = assess(load(cgmes))
    assert excess(result, "line:L1", "flow:line:L2") == pytest.approx(18.0, abs=0.1)
    assert {pair.kind for pair in result.breaches} == {"flow"} and not caveats(result.left_out)
    assert {unit.id: unit.p_mw for unit in solve(load(cgmes, **INTACT)).generators}["gen:X_ACLS_EI"] == pytest.approx(
        -250
    )


def test_cgmes_without_its_boundary_is_refused(cgmes):
    rewrite(cgmes / "grid_TP.xml", r'<cim:TopologicalNode rdf:ID="_X_ACLS_TN">.*?</cim:TopologicalNode>', "")
    with pytest.raises(InputError, match=r"without its boundary.*X_ACLS_TN"):
        load(cgmes)


@pytest.mark.parametrize("profile", ["EQ", "TP", "SSH"])
def test_cgmes_without_a_profile_is_refused(cgmes, profile):
    (cgmes / f"grid_{profile}.xml").unlink()
    with pytest.raises(InputError, match=f"add its {profile} file"):
        load(cgmes)


def test_cgmes_equipment_that_the_importer_drops_is_named(cgmes):
    for profile in ("EQ", "SSH"):
        path = cgmes / f"grid_{profile}.xml"
        path.write_text(re.sub(r"cim:EnergyConsumer(?=[ >])", "cim:PowerElectronicsConnection", path.read_text()))
    assert "cim:PowerElectronicsConnection is not used (1)" in first_lines(assess(load(cgmes)))


def test_placeholders_are_warned_of_until_a_table_mends_them(edited, tmp_path):
    endless = '"600.0"><iidm:temporaryLimit name="a" acceptableDuration="600" value="99999.0"/></iidm:currentLimits>'
    path = edited("two_limit_groups", 'maxP="2000.0"', 'maxP="9999.0"', '"600.0"/>', endless, ",B_WINTER", "")
    assert [line[:17] for line in caveats(load(path).network.left_out)] == ["units with limits", "emergency ratings"]
    rows = "gen:G1,900,\ngen:G2,900,\nline:L1,,500\nline:L2,,500\n"
    (table := tmp_path / "limits.csv").write_text("id,p_max_mw,emergency_rating_mva\n" + rows)
    assert not caveats(load(path, network={"table": str(table)}).network.left_out)


@pytest.mark.parametrize(("siemens", "could_hide"), [(0.0, False), (1e-4, True)])
def test_a_bypassed_line_is_named(tmp_path, siemens, could_hide):
    network = powsybl.network.load(NETWORKS / "two_limit_groups.xiidm")
    network.create_buses(id="B2", voltage_level_id="VB")
    network.create_switches(id="S", voltage_level_id="VB", bus1_id="B", bus2_id="B2", kind="BREAKER", open=False)
    ends = {"voltage_level1_id": "VB", "voltage_level2_id": "VB", "bus1_id": "B", "bus2_id": "B2"}
    network.create_lines(id="LOOP", r=0.1, x=1.0, g1=0, b1=siemens, g2=0, b2=0, **ends)
    result = assess(load(saved(network, tmp_path)))
    assert "branches whose two ends are one bus are left out: line:LOOP" in result.notes
    assert bool(caveats(result.left_out)) == could_hide


def test_cgmes_with_a_load_that_no_ssh_file_sets_is_refused(cgmes):
    rewrite(cgmes / "grid_SSH.xml", r"<cim:EnergyConsumer rdf:about.*?</cim:EnergyConsumer>", "")
    with pytest.raises(InputError, match="no SSH file gives the power of D,"):
        load(cgmes)


def test_cgmes_with_two_states_is_refused_also_from_a_folder_within(cgmes):
    (cgmes / "later").mkdir()
    rewrite(Path(shutil.copy(cgmes / "grid_SSH.xml", cgmes / "later")), r"\.p>300<", ".p>400<")
    with pytest.raises(InputError, match=r"different values for EnergyConsumer\.p of D"):
        load(cgmes)


def limit_set(id_, terminal, amperes):
    return (
        f'<cim:OperationalLimitSet rdf:ID="_{id_}"><cim:OperationalLimitSet.Terminal rdf:resource="#_{terminal}"/>'
        f'</cim:OperationalLimitSet><cim:CurrentLimit rdf:ID="_{id_}_L"><cim:IdentifiedObject.name>PATL'
        f"</cim:IdentifiedObject.name><cim:CurrentLimit.value>{amperes}</cim:CurrentLimit.value>"
        f'<cim:OperationalLimit.OperationalLimitSet rdf:resource="#_{id_}"/>'
        '<cim:OperationalLimit.OperationalLimitType rdf:resource="#_PATL_OLT"/></cim:CurrentLimit>'
    )


def test_every_cgmes_set_of_limits_holds_or_is_warned_of(cgmes):
    sets = limit_set("S1", "L2_ACLS_T_2", 500) + limit_set("S2", "L2_ACLS_T_2", 550) + limit_set("S3", "D_EC_T_1", 9)
    rewrite(cgmes / "grid_EQ.xml", "</rdf:RDF>", f"{sets}</rdf:RDF>")
    network = load(cgmes).network
    assert network.branches.rating[network.branches.ids.index("line:L2")] == pytest.approx(np.sqrt(3) * 4 * 0.5)
    assert [one.elements for one in network.left_out if one.could_hide_violation] == [("D",)]


@pytest.mark.parametrize(
    ("name", "words"), [("coupler.uct", "couplers are not checked"), ("fixed_q_beyond_limits.m", "beyond their units'")]
)
def test_a_limit_that_is_not_checked_is_warned_of(name, words):
    assert words in first_lines(assess(load(NETWORKS / name)))


def test_a_fictitious_load_that_is_cut_off_counts_as_shed(tmp_path):
    network = powsybl.network.load(NETWORKS / "fictitious_injection.xiidm")
    network.remove_elements("D")
    network.update_lines(id=["L1", "L2"], connected2=[False, False])
    assert [(one.bus, one.mw) for one in assess(load(saved(network, tmp_path))).shed] == [("bus:B", 250)]


def test_solve_keeps_the_reactive_set_point_of_a_unit_with_no_limits_given(tmp_path):
    network = powsybl.network.load(NETWORKS / "one_regulator.xiidm")
    network.update_generators(id="G2", min_q=0.0, max_q=0.0, target_q=-40.0)
    assert solve(load(saved(network, tmp_path), **INTACT)).generators[1].q_mvar == pytest.approx(-40)
