"""Other programs' lists: what they hold is used, noted or refused, and none is left empty."""

import gzip
import json

import pytest
from case_text import edited
from grids import SHARED, needs_shared
from test_contingency_lists import CON, DOUBLED, listed, lost
from test_file_kinds import zipped

from scopf_daemon import InputError, assess, load

PAIR = {"branch:2", "branch:4"}
UNIT = "CONTINGENCY g\nREMOVE MACHINE 1 FROM BUS 2"
SHUNT = "CONTINGENCY y\nREMOVE SHUNT 1 FROM BUS 1\nEND\n"
ELEMENTS = "ContingencyElement (Contingency,Object,Action,Criteria,CriteriaStatus)"


def aux(*actions):
    return "\n".join(('Contingency (Name,Skip)\n{\n"x" "NO "\n<SUBDATA CTGElement>', *actions, "</SUBDATA>\n}\n"))


def crac(**more):
    return json.dumps({"type": "CRAC", "contingencies": [{"id": "x", "networkElementsIds": sorted(PAIR)}]} | more)


SAME_PAIR = {
    "con": CON,
    "status": CON.replace("OPEN", "SET STATUS OPEN"),
    "after a comment": CON.replace("OPEN", "/* old */ OPEN"),
    "after a comment, with no BUS": CON.replace("OPEN", "/* old */ OPEN").replace("BUS ", ""),
    "exago": "  5, 2, 0, 1, 7,'1 ', 0,0\r\n\r\n5,3,0,7,1,'2 ',0,0.0\r\n",
    "contab": "contab = [\n1 0 3 2 11 1 0;\n1.0 0 3 4 11 1 0];",
    "crac": crac(version="2.3", flowCnecs=[]),
    "concise aux": aux('"BRANCH 1 7 1 OPEN" "" CHECK 0 NO // one', "\"Branch 'Bus 7_230.00' '1' '2' OPEN\""),
    "legacy aux": 'DATA (CONTINGENCY, [CTGLabel,\n CTGSkip], AUXCSV) {\n"x",\n"NO"\n<SUBDATA CTGElement>\n'
    '"BRANCH 1 7 1 OPEN"\n</SUBDATA>\n<SUBDATA CTGElementAppend>\n"BRANCH 1 7 2 OPEN" "Hot" ALWAYS\n</SUBDATA>\n}',
    "aux tables": aux('"BRANCH 1 7 1 OPEN"')
    + ELEMENTS
    + '{\n"x" "BRANCH 1 7 1" "OPEN" "" "CHECK"\n"x" "BRANCH 7 1 2" "OPEN" "" "CHECK"\n}',
}


@pytest.mark.parametrize("name", SAME_PAIR)
def test_each_format_is_read_under_any_name_and_packed(tmp_path, name):
    text = SAME_PAIR[name]
    for content in (text, text.encode("utf-16"), gzip.compress(text.encode()), zipped({"list": text})):
        study = listed(tmp_path, "list.txt", content)
        assert (list(lost(study).values()), study.outages.notes) == ([PAIR], ())


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("crac.json", {"c1": {"branch:1"}}),
        ("cont.cont", {"cont:1": {"branch:1"}, "cont:2": {"gen:23"}}),
        ("aux.aux", {"L_1-2": {"branch:1"}}),
        ("txt.txt", {"L": {"branch:1"}}),
        ("default_dispatch.con", {"L": {"branch:1"}}),
        ("tara_dispatch.con", {"G": {"gen:23"}, "L": {"branch:1"}}),
        ("setstatus.con", {"L": {"branch:1"}}),
        ("contab_named.m", {"contab:1": {"branch:2"}}),
    ],
)
def test_the_lists_that_were_refused_for_a_wrong_cause(name, expected):
    folder = SHARED / "faults" / "series_and_lists" / "contingency_formats"
    assert lost(load(folder / "crac.study.toml", contingencies={"lists": [name]})) == expected


def test_units_loads_and_buses_in_aux_and_exago(tmp_path):
    actions = ('"GEN 2 1 OPEN"', '"GEN 1 OPEN"', '"LOAD 7 1 OPEN"', '"BUS 2 OPEN"')
    assert lost(listed(tmp_path, "a.aux", aux(*actions))) == {"x": {"gen:2", "gen:1", "load:7", "bus:2"}}
    study = listed(tmp_path, "a.cont", "1,1,2,0,0,'1 ',0,0.01\n2,4,7,0,0,'1 ',0,0.01")
    assert lost(study) == {"cont:1": {"gen:2"}, "cont:2": {"load:7"}}
    assert [one.budget_factor for one in study.outages.contingencies.values()] == [None, None]


@pytest.mark.parametrize(
    "dispatch",
    [
        " DISPATCH\nBUS 1 60\nSUBSYSTEM 'A' 40\nEND",
        "\nDISPATCH\nBUS 1 1.0\nEND",
        " DISPATCH SUBSYSTEM 'A'\nEND",
        " DISPATCH SUBSYSTEM 'A'",
        "\nDEFAULT DISPATCH UP\nPARTICIPATING MACHINES\nEND",
    ],
)
def test_a_dispatch_block_is_passed_over_and_hides_no_outage(tmp_path, dispatch):
    study = listed(tmp_path, "a.con", f"{UNIT}{dispatch}\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\n{CON}")
    assert lost(study) == {"g": {"gen:2", "branch:1"}, "x": PAIR}
    (note,) = assess(study).notes
    assert "dispatch blocks are not used" in note
    assert lost(listed(tmp_path, "a.con", f"{UNIT}{dispatch}\nEND\n{CON}")) == {"g": {"gen:2"}, "x": PAIR}


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (f"DEFAULT DISPATCH DOWN\nSUBSYSTEM 'ALL'\nEND\n{CON}", "covers what is lost: the default at line 1"),
        (f"SINGLE UNIT IN AREA 2\n{CON}", "give no contingency: line 1"),
        (
            "5,2,0,1,7,'1 ',0,0.01\n5,2,0,1,7,'2 ',0,0.01",
            "probabilities are not used, so the study's budgets hold: 0.01",
        ),
        (crac(flowCnecs=[{}, {}], networkActions=[{}]), "not: flowCnecs (2), networkActions (1)"),
        (
            json.dumps([{"id": "x", "elements": [{"id": id_, "voltageLevelId": "A"} for id_ in PAIR], "element": 1}]),
            "not: voltageLevelId (2), element (1)",
        ),
        (SAME_PAIR["concise aux"] + aux('"GEN 2 1 OPEN"').replace('x" "NO', 'y" "YES'), "Skip (1) are left out: y"),
        (SAME_PAIR["concise aux"] + ELEMENTS + '{\n"x" "GEN 2 1" "OPEN" "" "NEVER"}', "NEVER are left out of: x"),
        (
            SAME_PAIR["concise aux"] + 'SCRIPT {\nSolve("}");\n}\nRemedialAction (Name)\n{\n"a"\n"b"\n}',
            "not: RemedialAction (2), SCRIPT (1)",
        ),
        (zipped({"a.con": CON, "a.mon": "MONITOR ALL LINES"}), "are not read: a.mon"),
    ],
    ids=range(9),
)
def test_what_is_left_out_is_named(tmp_path, content, note):
    study = listed(tmp_path, "list", content)
    assert list(lost(study).values()) == [PAIR]
    (only,) = study.problem().network.notes
    assert only.endswith(note)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{UNIT} DISPATCH\nBUS 1 1\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nEND", "line 2: .* has no END before line 4"),
        (f"DEFAULT DISPATCH\nSUBSYSTEM A\n{CON}", "line 1: DEFAULT DISPATCH has no END before line 3"),
        (CON.replace("x\n", "'x' ").replace("BUS ", ""), "line 1: an action follows the contingency's id"),
        (CON.replace("x\n", "x /* towers */ "), "line 1: an action follows the contingency's id"),
        (CON.replace("x\n", "x "), "line 1: an action follows the contingency's id"),
        (f"{UNIT}\nOPEN THREEWINDING AT BUS 1 TO BUS 2\nEND", "line 3: g: .* named by three buses"),
        ("chgtab = [1 0 3 2 11 1 0]; chgtab(1, 4) = 3;", "line 1: code is not run"),
        ("1,2,0,1,7,'1 ',0,0.01\n1,2,0,1,7", "line 2: a line of ExaGO's list has"),
        ("1,2,0,1,7,'1 ',1,0.01", "putting an element into service"),
        (aux('"BRANCH 1 7 1 OPEN"', '"BRANCH 1 7 2 CLOSE"'), 'line 6: x: "BRANCH 1 7 2 CLOSE" cannot be studied'),
        (aux('"BRANCH 1 7 1 OPEN" "Hot" CHECK'), 'on the condition "Hot" cannot be studied'),
        (aux('"BRANCH 1 7 1 OPEN"')[:-2], "is the file cut short"),
        (aux('"BRANCH 1 7 1 OPEN"').replace("</SUBDATA>", ""), "line 4: SUBDATA has no </SUBDATA>"),
        (aux('"BRANCH 1 7 1 OPEN"') + aux('"BRANCH 1 7 2 OPEN"'), "is defined twice"),
        (ELEMENTS + '\n{\n"x" "GEN 2 1" "OPEN"\n"x" "GEN 1 1" "OPEN"\n}', "line 3: has 6 values for the 5 fields"),
        (
            crac().replace('"id"', '"networkElementsIds": ["gen:1"], "id"'),
            '"networkElementsIds" appears twice in .*"x"',
        ),
        ('{"contingencies": [], "contingencies": []}', '"contingencies" appears twice'),
        ('[[contingency]]\nelements = ["gen:1"]\nelements = ["gen:2"]', "not valid TOML: Cannot overwrite"),
        (crac(contingencies=[]), "holds no contingencies"),
        (aux('"GEN 2 1 OPEN"').replace("NO ", "YES"), "holds no contingencies; .* marked Skip"),
        ("<CRAC_MarketDocument/>", "is a CRAC in the CIM format"),
        ("<CRACDocument/>", "is a CRAC in the CSE format"),
        ("<FlowBasedConstraintDocument/>", "is a CRAC in the flow-based format"),
        ("<rdf:RDF><cim:ContingencyEquipment/></rdf:RDF>", "NC \\(CSA\\) profiles"),
    ],
)
def test_what_cannot_be_read_whole_is_refused_for_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, "list", content)


def test_an_archive_gives_all_its_lists_with_their_subsystems(tmp_path):
    members = {"a.con": "SINGLE UNIT IN SUBSYSTEM S", "a.sub": "SUBSYSTEM S\nBUS 2\nEND", "b.csv": "elements\nbus:7"}
    study = listed(tmp_path, "lists.zip", zipped(members))
    assert (list(lost(study)), study.outages.notes) == (["gen:2", "bus:7"], ())


def test_a_subsystem_loses_no_line_in_silence(tmp_path):
    automatic = gzip.compress(b"SINGLE UNIT IN SUBSYSTEM S")
    (tmp_path / "a.sub").write_text("BUS 1\nSUBSYSTEM S\nBUS 2\nAREA 9\nEND")
    assert listed(tmp_path, "a.con.gz", automatic).outages.notes == (
        "a.sub: lines before the first SUBSYSTEM are not used: line 1",
        "a.sub: lines that match no bus of the case: line 4",
    )
    (tmp_path / "a.sub").write_text("SUBSYSTEM S\nJOIN\nBUS 1\nJOIN\nBUS 2\nEND\nEND")
    with pytest.raises(InputError, match="line 2: JOIN has no END"):
        listed(tmp_path, "a.con.gz", automatic)


def test_excluding_is_advised_only_where_a_contingency_would_be_left(tmp_path):
    with pytest.raises(InputError, match=r"put its id in contingencies\.exclude"):
        listed(tmp_path, "a.con", SHUNT + CON)
    with pytest.raises(InputError, match="none would be left") as refusal:
        listed(tmp_path, "a.con", SHUNT)
    assert "contingencies.exclude" not in str(refusal.value)


def test_lists_that_leave_nothing_to_study_are_never_secure(tmp_path):
    with pytest.raises(InputError, match="leaves none of the listed contingencies"):
        listed(tmp_path, "a.con", SHUNT, "exclude = ['y']")
    idle = listed(tmp_path, "a.csv", "id,elements\nx,branch:1", branch=edited(DOUBLED, 1, 11, 0))
    with pytest.raises(InputError, match="no listed element is in service"):
        assess(idle)
