"""Whatever a PSS/E file holds is used, named as left out, or refused."""

import numpy as np
import pypowsybl as powsybl
import pytest
from test_psse import study_of, voltages

from scopf_daemon import InputError, assess
from scopf_daemon.formats.networks.psse.layouts import sections_of
from scopf_daemon.grid.omission import caveats

BUSES = ["1,'A',220,3,1,1,1,1,0,1.1,0.9,1.1,0.9", "2,'B',220,1,1,1,1,1,0,1.1,0.9,1.1,0.9"]
PV_BUSES = [BUSES[0], BUSES[1].replace("220,1", "220,2")]
THIRD_BUS = "3,'C',20,1,1,1,1,1,0,1.1,0.9,1.1,0.9"
LOAD = "2,'1',1,1,1,100,10"
UNIT = "1,'1',100,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,300,0"
LINES = [f"1,2,'{circuit}',0.001,0.05,0,70,70,70,0,0,0,0,1" for circuit in "12"]
BRIDGES = "1,2,25,5,0,10,220,0.75,1,1.5,0.5,0.00625,0,0,0,'1',{}\n2,2,25,15,0,10,220,0.75"
SHUNT = "2,{mode},0,{status},1.03,0.96,0,100,'',80,8,20"
SUBSTATION = "1,'S',0,0,0.1\n1,'a',2,1\n2,'b',2,1\n0\n1,2,'1','',2,{},1\n0\n2,1,'L','1'\n2,2,'B',1,'1'\n0\n0\n"


def raw(first="0,100,33", title="", end="Q\n", **changes):
    """A load at the end of two lines. A section's name has underscores for its spaces and hyphens."""
    given = {"bus": BUSES, "load": [LOAD], "generator": [UNIT], "branch": LINES} | changes
    text = f"{first}\n{title}\n\n"
    for name in sections_of(int(first.split(",")[2])):
        text += "".join(f"{row}\n" for row in given.pop(name.replace(" ", "_").replace("-", "_"), ())) + "0\n"
    assert not given
    return text + end


def transformer(winding="1", far="1", status=1):
    return [f"1,2,0,'T',1,1,1,0,0,2,'',{status}\n0,0.1\n{winding}\n{far}"]


def version_35(end):
    return raw("0,100,35", end=end, generator=["1,'1',100"], branch=["1,2,'1',0,0.05"])


def warnings_of(folder, text):
    """Short records leave a unit at its default limits, whose warning is tested elsewhere."""
    return [line for line in caveats(study_of(folder, text).network.left_out) if "9999 MW" not in line]


COULD_HIDE = {
    "branch field 25 is not used (1)": raw(branch=[LINES[0] + ",1,0,1,1,0,1,0,1,0,1,42", LINES[1]]),
    "an unknown section's data is not used (2)": raw(end="7,1.5\n8,2.5\n0\nQ\n"),
    "droop control data is not used (1)": raw().replace(
        f"{UNIT}\n0\n", f"{UNIT}\n0 / BEGIN DROOP CONTROL DATA\n'D',1,2\n0 / BEGIN BRANCH DATA\n"
    ),
    "trailing data is not used (1)": raw(end=f"Q\n{LOAD}\n"),
    "system-wide SPECIAL data is not used (1)": version_35("Q").replace("\n\n\n", "\n\n\nSPECIAL, A=1\n0\n"),
    "generator BASLOD is not used (1)": version_35("Q").replace("1,'1',100", "1,'1',100" + "," * 17 + "2"),
    "transformer ANG is not used (1)": raw(transformer=transformer(far="1,0,30")),
    "two-terminal DC XCAP is not used (1)": raw(two_terminal_DC=["'DC',1,5,30,400", BRIDGES.format(4)]),
    "switched shunts that regulate": raw(switched_shunt=[SHUNT.format(mode=1, status=1)]),
    "tap changers stay": raw(transformer=transformer("1,0,0,0,0,0,1,2")),
    "phase shifters do not hold": raw(transformer=transformer("1,0,0,0,0,0,3,0,30,-30")),
    "units that regulate a remote bus": raw(generator=[UNIT.replace("1.0,0,", "1.0,2,")]),
    "loads of constant current": raw(load=[LOAD + ",5"]),
    "shunt FACTS devices": raw(FACTS=["'F',2,0,1,0,0,1.0,50"]),
    "GNE devices": raw(GNE=["'G','model',1,2,1,0,0\n1,1,2\n9.5"]),
    "first rating is 0": raw(branch=[LINES[0].replace("70,70,70", "0,70,70")]),
    "emergency voltage limits": raw(bus=[BUSES[0], BUSES[1].removesuffix("1.1,0.9") + "1.05,0.95"]),
    "transformers' ratings are in MVA": raw("0,100,33,0,1", transformer=transformer("1,0,0,50")),
    "open switches split them": version_35(SUBSTATION.format(0) + "Q"),
    "may be cut short": raw(end="").removesuffix("0\n" * 4),
}
CANNOT_HIDE = {
    "plain": raw(),
    "names, owners and lengths": raw(branch=[LINES[0] + ",2,81.5,7,1"], zone=["1,'Z'"], owner=["7,'O'"]),
    "an extra column of zeros": raw(load=[LOAD + ",0,0,0,0,1,1,0,0.0,''"]),
    "a locked shunt": raw(switched_shunt=[SHUNT.format(mode=0, status=1)]),
    "a shunt out of service": raw(switched_shunt=[SHUNT.format(mode=1, status=0) + ",0" * 20 + ",9"]),
    "a locked tap changer": raw(transformer=transformer("1,0,0,0,0,0,-1,2,1.2,0.8")),
    "a tap changer out of service": raw(transformer=transformer("1,0,0,0,0,0,1,2", status=0)),
    "a load at an isolated bus": raw(bus=[*BUSES, "3,'C',20,4"], load=[LOAD, "3,'1',1,1,1,0,0,5"]),
    "a blocked DC line": raw(two_terminal_DC=["'DC',0,5,30,400", BRIDGES.format(4)]),
    "a GNE device out of service": raw(GNE=["'G','model',1,2,1,0,0\n0,1,2\n9.5"]),
    "a substation with closed switches": version_35(SUBSTATION.format(1) + "Q"),
}


@pytest.mark.parametrize("expected", COULD_HIDE)
def test_what_could_hide_a_violation_stands_beside_the_verdict(tmp_path, expected):
    (only,) = warnings_of(tmp_path, COULD_HIDE[expected])
    assert expected in only


@pytest.mark.parametrize("name", CANNOT_HIDE)
def test_what_is_harmless_or_out_of_service_raises_no_warning(tmp_path, name):
    assert warnings_of(tmp_path, CANNOT_HIDE[name]) == []


def test_what_is_harmless_is_still_named_and_counted(tmp_path):
    assert study_of(tmp_path, raw()).network.notes == ()
    (note,) = study_of(tmp_path, CANNOT_HIDE["names, owners and lengths"]).network.notes
    assert note.endswith("the verdict: branch MET (1), branch LEN (1), branch O1 (1), zone data (1), owner data (1)")


def test_a_machine_at_a_load_bus_is_off(tmp_path):
    text = raw(generator=[UNIT, "2,'1',60,0,50,-50,1.0,0,100,0,1,0,0,1,1,100,80,0"])
    result = assess(study_of(tmp_path, text, contingencies={"include": ["branches"]}))
    assert [breach.limit for breach in result.breaches] == ["flow:1-2-2", "flow:1-2-1"]
    assert "machines at a bus of type 1 are off" in caveats(result.left_out)[0]


@pytest.mark.parametrize("fixed", ["2,'F',0,0,5,5,0.95", "2,'F',10,5,300,-300,0.95" + "," * 20 + "4"])
def test_a_unit_with_a_fixed_reactive_output_keeps_it_beside_one_that_regulates(tmp_path, fixed):
    result = assess(study_of(tmp_path, raw(bus=PV_BUSES, generator=[UNIT, "2,'R',0,0,200,-200,1.01", fixed])))
    assert (result.buses[1].vm_pu, result.generators[2].q_mvar) == pytest.approx((1.01, 5))


@pytest.mark.parametrize("order", [30, -30])
def test_both_ends_of_an_lcc_line_draw_reactive_power(tmp_path, order):
    text = raw(two_terminal_DC=[f"'DC',1,5,{order},400", BRIDGES.format(0)])
    converters = study_of(tmp_path, text).network.generators.take(np.array([1, 2]))
    assert converters.p == pytest.approx([-0.3, 0.3], rel=2e-3)
    assert -converters.q / abs(converters.p) == pytest.approx(np.tan(np.deg2rad(25)), rel=0.03)


def star(impedances, second="1"):
    loads = ["2,'1',1,1,1,80,20", "3,'1',1,1,1,20,5"]
    return raw(bus=[*BUSES, THIRD_BUS], load=loads, branch=[], transformer=[f"1,2,3\n{impedances}\n1\n{second}\n1"])


@pytest.mark.parametrize(
    ("second", "ratio", "degrees"), [("1", 1, 0), ("1.05", 1.05, 0), ("0.9", 0.9, 0), ("1,0,150", 1, 150)]
)
def test_a_star_leg_that_rounds_to_nothing_is_a_tie(tmp_path, second, ratio, degrees):
    found = voltages(study_of(tmp_path, star("0.001,0.1,100,0.002,0.2,100,0.003,0.3,100", second)))
    assert found[1:3, 0] == pytest.approx([0.96681 * ratio, 0.95501], abs=1e-5)
    assert found[1, 1] - found[3, 1] == pytest.approx(degrees, abs=1e-3)


def test_a_star_leg_may_be_left_with_only_its_resistance(tmp_path):
    study = study_of(tmp_path, star("0.002,0.1,100,0.002,0.2,100,0.002,0.3,100", "0.9"))
    (_, second, _, centre), drop = voltages(study)[:, 0], 0.001 * 0.8 / 0.966
    assert second / 0.9 == pytest.approx(centre - drop, abs=1e-5)


@pytest.mark.parametrize(("code", "nominal"), [(1, 1), (2, 220), (3, 1)])
def test_a_winding_voltage_of_zero_is_the_nominal_one(tmp_path, code, nominal):
    text = raw(transformer=[f"1,2,0,'T',{code}\n0,0.1\n0,0,5\n{nominal}"])
    assert study_of(tmp_path, text).network.branches.tap[2] == pytest.approx(np.exp(1j * np.deg2rad(5)))


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'KINGS'' HILL'", "KINGS' HILL"),
        ("'A'', B''/C'", "A', B'/C"),
        ('"THE ""OLD"" MILL"', 'THE "OLD" MILL'),
        ("'O'NEIL'", "O'NEIL"),
        ("'KINGS''", "KINGS'"),
    ],
)
def test_quotes_in_a_name(tmp_path, written, name):
    buses = study_of(tmp_path, raw().replace("'B'", written)).network.buses
    assert (buses.names[1], buses.base_kv[1]) == (name, 220)


def test_the_largest_double_is_no_limit(tmp_path):
    powsybl.network.create_ieee14().save(tmp_path / "theirs.raw", "PSS/E")
    text = (tmp_path / "theirs.raw").read_text()
    assert "E308" in text
    assert study_of(tmp_path, text).network.generators.q_max[0] == 1e4
    with pytest.raises(InputError, match="PL: 1e308 is not a finite number"):
        study_of(tmp_path, raw(load=["2,'1',1,1,1,1e308"]))


def test_a_whole_case_may_be_marked_as_changes(tmp_path):
    expected = voltages(study_of(tmp_path, raw()))
    assert voltages(study_of(tmp_path, raw("1,100,33"))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bus": BUSES[:1]}, "there is no bus 2"),
        ({"bus": [BUSES[0].replace("220,3", "220,2"), BUSES[1]]}, "no swing bus"),
        ({"branch": []}, "no branch"),
        ({"load": []}, "no load"),
        ({"generator": ["1,'1',120"]}, "has no QT, QB, VS, PT, PB"),
        ({"bus": [*BUSES, THIRD_BUS], "load": [LOAD, "3,'1',1,1,1,5,1"]}, "to no grid: bus:3"),
    ],
)
def test_true_changes_are_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"(?s)IC: 1 marks changes to another case.*{cause}"):
        study_of(tmp_path, raw("1,100,33", **changes))


def cost_file(limits="300,0", later=""):
    tables = f"1,'1',1,1\n0\n1,{limits},1,1,1,1\n0\n" + "0\n" * 5 + "1,'',0,20\n0\n"
    return "0\n" * 5 + tables + later


def test_the_cost_file_is_accounted_for(tmp_path):
    for text, expected in (
        (cost_file(), []),
        (cost_file("400,0"), []),
        (cost_file("200,0"), ["the RAW file's active limits hold where the cost file has narrower ones (1)"]),
        (cost_file(later="0\n0\n1,'NORTH',100,-100\n0\n"), ["cost file's interface flow data is not used (1)"]),
    ):
        (tmp_path / "case.rop").write_text(text)
        assert warnings_of(tmp_path, raw()) == expected


@pytest.mark.parametrize(
    ("inertia_and_limits", "title", "has_costs", "shares", "is_in_doubt"),
    [
        ("0,300,0", "", False, [1 / 3, 2 / 3], False),
        ("4,300,0", "", True, [1 / 3, 2 / 3], False),
        ("4,1,0", "GRID OPTIMIZATION COMPETITION", False, [1 / 3, 2 / 3], False),
        ("4,1,0", "", True, [2 / 3, 1 / 3], False),
        ("4,300,0", "", False, [2 / 3, 1 / 3], True),
    ],
)
def test_small_factors_are_told_from_droops(tmp_path, inertia_and_limits, title, has_costs, shares, is_in_doubt):
    (tmp_path / "case.inl").write_text(f"1,1,{inertia_and_limits},0.025,0\n1,2,{inertia_and_limits},0.05,0\n0\n")
    if has_costs:
        (tmp_path / "case.rop").write_text(cost_file())
    study = study_of(tmp_path, raw(title=title, generator=[UNIT, UNIT.replace("'1'", "'2'")]))
    assert study.problem().participation == pytest.approx(shares)
    assert bool(caveats(study.network.left_out)) == is_in_doubt
