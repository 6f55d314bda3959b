import json
from pathlib import Path

import pytest
from case_text import BRANCH, BUS, edited, write_study
from grids import MATPOWER_DATA, SHARED, needs_shared

from scopf_daemon import InputError, assess, load
from scopf_daemon.demo.case import case_text as demo_case

LISTS = Path(__file__).parent.parent / "contingencies"
DOUBLED = (*BRANCH, "7 1 0.01 0.1 0.02 250 0 0 0 0 1 -360 360")
TWO_LEVELS = edited(BUS, 3, 10, 110)


def listed(folder, name, content, settings="", **tables):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(write_study(folder, f"[contingencies]\nlists = ['{name}']\n{settings}", **{"branch": DOUBLED} | tables))


def lost(study):
    return {id_: set(one.elements) for id_, one in study.outages.contingencies.items()}


PAIR = [{"id": "branch:2", "type": "BRANCH"}, {"id": "branch:4", "type": "LINE"}]
CON = "CONTINGENCY x\nOPEN BRANCH FROM BUS 1 TO BUS 7 CIRCUIT 1\nOPEN BRANCH FROM BUS 1 TO BUS 7 CIRCUIT 2\nEND\nEND\n"
SAME_PAIR = {
    "plain.con": CON,
    "utf16.con": CON.replace("\n", "\r\n").encode("utf-16"),
    "spelt.con": "/PSS(R)E 34\nCOM é\n contingency 'x' /* towers\n\ttrip line from bus 7 to 1 / one\n"
    "Disconnect Branch From Bus 'Bus 1' To Bus 'Bus 7  230.00' ckt '2 '\nend".encode("cp1252"),
    "own.toml": '[[contingency]]\nid = "x"\nelements = ["branch:2", "bus 7 - bus 1 circuit 2"]',
    "own.csv": "id,elements\nx,branch:2 + branch:4\n",
    "rows.csv": "\ufeffOutages\n\nContingency;Element\n x ;branch:2\n;\nx;BRANCH:4\n",
    "default.json": json.dumps({"type": "default", "contingencies": [{"id": "x", "elements": PAIR}]}),
    "identifier.json": json.dumps(
        {
            "type": "identifier",
            "identifiers": [
                {
                    "type": "LIST",
                    "contingencyId": "x",
                    "identifierList": [{"type": "ID_BASED", "identifier": one["id"]} for one in PAIR],
                }
            ],
        }
    ),
}


@pytest.mark.parametrize("name", SAME_PAIR)
def test_every_format_gives_the_same_double_circuit(tmp_path, name):
    assert lost(listed(tmp_path, name, SAME_PAIR[name])) == {"x": {"branch:2", "branch:4"}}


def test_a_listed_outage_is_assessed_under_its_own_name(tmp_path):
    result = assess(listed(tmp_path, "a.con", SAME_PAIR["spelt.con"]))
    assert [(one.id, one.name, one.outcome) for one in result.contingencies] == [("x", "towers", "solved")]


def test_a_change_table_groups_rows_by_label(tmp_path):
    rows = "1 0.5 CT_TBRCH 2 BR_STATUS CT_REP 0;\n1 0.5 3 4 11 1 0; % both\n2 0 CT_TGEN 2 GEN_STATUS CT_REP 0;"
    study = listed(tmp_path, "t.m", f"function chgtab = t\ndefine_constants;\nchgtab = [\n{rows}\n];\n")
    assert lost(study) == {"contab:1": {"branch:2", "branch:4"}, "contab:2": {"gen:2"}}
    assert [one.budget_factor for one in study.outages.contingencies.values()] == [2, None]


def test_units_loads_and_busbars_in_psse_words(tmp_path):
    actions = ("REMOVE MACHINE 1 FROM BUS 2", "REMOVE LOAD 1 FROM BUS 7", "SET BUS 2 LOAD TO 0 MW", "DISCONNECT BUS 2")
    study = listed(tmp_path, "a.con", "".join(f"CONTINGENCY {n}\n{line}\nEND\n" for n, line in enumerate(actions)))
    assert list(lost(study).values()) == [{"gen:2"}, {"load:7"}, {"load:2"}, {"bus:2"}]
    assert [one.lost_load_mw for one in assess(study).contingencies] == [None, 100, 40, 40]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'West'", ["branch:1"]),
        ("SINGLE TIE FROM SUBSYSTEM WEST\nSKIP\n1 TO 7 CKT 2\nEND", ["branch:2", "branch:3"]),
        ("SINGLE UNIT IN AREA 1", ["gen:1", "gen:2"]),
        ("SINGLE BUS IN SUBSYSTEM JOINED", ["bus:2"]),
        ("PARALLEL BRANCH IN SUBSYSTEM ALL", ["branch:2 + branch:4"]),
        ("DOUBLE UNIT IN SUBSYSTEM ALL", ["gen:1 + gen:2"]),
    ],
)
def test_contingencies_by_subsystem(tmp_path, lines, expected):
    joined = "SUBSYSTEM JOINED\nJOIN\nAREA 1\nBUSES 2 9\nEND\nEND"
    (tmp_path / "A.SUB").write_text(f"SUBSYSTEM 'WEST'\nBUS 1\nBUS 2\nEND\nSYSTEM ALL\nAREAS 1 2\nEND\n{joined}\nEND")
    assert list(lost(listed(tmp_path, "a.con", f"{lines}\nEND\n"))) == expected


def test_a_probability_scales_the_budget_up_to_the_cap(tmp_path):
    rows = "id;elements;probability;budget_factor\nlikely;branch:1;25%;\nrare;branch:2;0,001;\nown;branch:3;;3\n"
    study = listed(tmp_path, "a.csv", rows, "most_budget_factor = 20\nrating_factor = 0.1\ninclude = ['branches']")
    budgets = {pair.contingency: pair.budget for pair in assess(study).breaches if pair.kind == "flow"}
    assert budgets == pytest.approx({"likely": 0.2, "rare": 1.0, "own": 0.15, "branch:4": 0.1})


@pytest.mark.parametrize(
    ("choice", "expected"),
    [("areas = [2]", ["branch:2", "branch:3"]), ("max_kv = 150", ["branch:2", "branch:3"]), ("min_kv = 200", None)],
)
def test_filters_keep_what_touches_an_area_or_a_level(tmp_path, choice, expected):
    problem = load(write_study(tmp_path, f"[contingencies]\n{choice}", bus=TWO_LEVELS)).problem()
    assert list(problem.contingencies) == (expected or ["branch:1", "branch:2", "branch:3", "gen:1", "gen:2"])


def test_limits_that_are_not_monitored_cause_no_breach_and_are_noted(tmp_path):
    tight = edited(BRANCH, 1, 6, 1)
    assert {pair.limit for pair in assess(load(write_study(tmp_path, branch=tight))).breaches} >= {"flow:1"}
    (tmp_path / "a.mon").write_text("MONITOR TIES FROM AREA 2\nMONITOR VOLTAGE RANGE AREA 2 0.9 1.1\nEND\n")
    for choice in ("areas = [2]", "list = 'a.mon'", "exclude = ['branch:1', 'bus:1', 'Bus 2']"):
        result = assess(load(write_study(tmp_path, f"[monitor]\n{choice}", branch=tight)))
        assert "flow:1" not in {pair.limit for pair in result.breaches}
        assert "the limits of 1 branches and 2 buses are not monitored" in result.notes


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.con",
            CON.replace("CIRCUIT 2", "CKT 3"),
            r"line 3: x: .* no circuit 3, only 1 \(branch:2\), 2 \(branch:4\)",
        ),
        ("a.con", CON.replace("BUS 7", "BUS 77"), r"line 2: x: the case has no bus 77; the nearest are 7(.|\n)*line 3"),
        ("a.con", "CONTINGENCY x\nREMOVE SWSHUNT FROM BUS 1\nEND", "line 2: .* cannot be studied"),
        ("a.con", CON[:50], "line 1: CONTINGENCY x has no END"),
        ("a.con", "CONTINGENCY x\nEND", "line 1: x: takes nothing out"),
        ("a.con", "SINGLE BRANCH IN SUBSYSTEM X", "line 1: subsystem X is not defined"),
        ("a.con", "COM nothing", "holds no contingencies"),
        ("a.toml", '\n[[contingency]]\nid = "x"\nelements = ["Unit at Bus 3"]', 'line 4: .* nearest are "Unit at Bus'),
        ("a.toml", '[[contingency]]\nelements = ["gen:1"]\nprobability = 2', r"contingency\[1\].probability"),
        ("a.csv", "id,elements\nx,branch:9", "line 2: x: .* run from branch:1 to branch:4"),
        ("a.csv", "id,elements,probabilty\nx,gen:1,1", 'did you mean "probability"'),
        ("a.csv", "id,elements\nbase,gen:1", "stands for the intact grid"),
        ("a.m", "chgtab = [\n1 0 CT_TBRCH 9 BR_STATUS CT_REP 0];", "line 2: .* rows 1 to 4"),
        ("a.m", "chgtab = [1 0 CT_TBRCH 1 RATE_A CT_REL 0.5];", "cannot be studied"),
        ("a.json", json.dumps({"contingencies": [{"id": "x", "elements": [{"id": "brnch:2"}]}]}, indent=1), "line 7"),
        ("a.json", '{"type": "default"}', "'contingencies' is missing"),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, name, content)


def test_an_entry_that_cannot_be_studied_can_be_excluded(tmp_path):
    content = "CONTINGENCY y\nREMOVE SHUNT 1 FROM BUS 1\nEND\n" + CON
    assert list(lost(listed(tmp_path, "a.con", content, "exclude = ['y']"))) == ["x"]


def test_our_lists_fit_their_grids(tmp_path):
    loads = {f"load:area:{area}": 1500.0 for area in (1, 2, 3)}
    (tmp_path / "rts.m").write_text(demo_case(loads, {"121_NUCLEAR_1"}))
    ours = load(tmp_path / "rts.m", contingencies={"lists": sorted(LISTS.glob("rts_gmlc*"))})
    assert sorted(map(len, lost(ours).values())) == [1] * 5 + [2] * 15
    small = load(MATPOWER_DATA / "case24_ieee_rts.m", contingencies={"lists": [LISTS / "rts24_common_towers.csv"]})
    places = small.network.places
    assert all(len({bus for id_ in pair for bus in places[id_]}) <= 3 for pair in lost(small).values())


@needs_shared
@pytest.mark.parametrize(
    ("case", "name", "count"),
    [
        ("matpower/case14.m", "contingency_lists/psse_con/despacho/IEEE14.con", 7),
        (
            "contingency_lists/psse_con/despacho/IEEE 30 bus.RAW",
            "contingency_lists/psse_con/despacho/IEEE 30 bus.con",
            41,
        ),
        ("contingency_lists/psse_con/exago/case9mod.m", "contingency_lists/psse_con/exago/case9.con", 9),
        ("contingency_lists/psse_con/exago/case9mod.m", "contingency_lists/psse_con/exago/case9_pw.con", 9),
        ("other_formats/go_challenge1/scenario_01/case.raw", "other_formats/go_challenge1/scenario_01/case.con", 2),
        ("other_formats/go_challenge1/scenario_02/case.raw", "other_formats/go_challenge1/scenario_02/case.con", 377),
        ("matpower/case_ACTIVSg2000.m", "matpower/contab_ACTIVSg2000.m", 3734),
        ("rts_gmlc/RTS-GMLC.RAW", LISTS / "rts_gmlc_common_towers.con", 15),
        ("rts_gmlc/RTS_GMLC.m", LISTS / "rts_gmlc_common_towers.con", 15),
    ],
)
def test_public_lists(case, name, count):
    assert len(lost(load(SHARED / "data" / case, contingencies={"lists": [SHARED / "data" / name]}))) == count
