"""A list that is a table never loses or splits an element in silence."""

import gzip
import io

import openpyxl
import pytest
from case_text import write_study
from grids import SHARED, needs_shared
from test_contingency_lists import listed, lost

from scopf_daemon import InputError, load, solve

PAIR = {"x": {"branch:2", "branch:4"}}
FAULTS = SHARED / "faults" / "series_and_lists"


def workbook(sheets, merged=()):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for row in text.split("\n"):
            sheet.append([cell or None for cell in row.split(",")])
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(saved)
    return saved.getvalue()


def test_a_merged_cell_stands_in_each_of_its_rows(tmp_path):
    rows = "Towers\nid,elements,budget_factor\nx,branch:2,3\n,branch:4,\n,,\ny,gen:1,\nz,gen:2,"
    study = listed(tmp_path, "a.xlsx", workbook({"Empty": "", "N-2": rows}, ["A1:C1", "A3:A5", "C3:C6"]))
    assert lost(study) == PAIR | {"y": {"gen:1"}, "z": {"gen:2"}}
    assert [one.budget_factor for one in study.outages.contingencies.values()] == [3, 3, None]
    assert study.outages.notes == ()


@needs_shared
def test_merged_ids_cost_what_filled_ids_do():
    merged, filled = (load(FAULTS / "merged_id_cells" / name) for name in ("merged.toml", "filled.toml"))
    assert lost(merged) == {"tower 15-21": {"branch:25", "branch:26"}, "tower 18-21": {"branch:32", "branch:33"}}
    costs = [solve(study).result.cost for study in (merged, filled)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)
    assert costs[0] == pytest.approx(69_691.26, rel=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "id,element,elements\nx,branch:2,branch:4",
        "id,Element 1,element2,element_3\nx,branch:2,branch:4,",
        'id,elements\nx,"branch:2,branch:4"',
        'id,elements\nx,"branch:2\nbranch:4"',
        "id,contingency,elements\n1,x,branch:2\n1,x,branch:4",
        "name,elements\nx,branch:2\nx,branch:4",
        "id,elements,name,note\nx,branch:2+branch:4,branch:2 + branch:4,branch:3 takes their flow",
        "Contingency list\nContingency\tElements\nx\tbranch:2|branch:4",
    ],
)
def test_every_column_and_row_of_elements_counts(tmp_path, text):
    study = listed(tmp_path, "a.csv", text)
    assert (lost(study), study.outages.notes) == (PAIR, ())


def test_rows_with_no_ids_at_all_are_single_contingencies(tmp_path):
    assert list(lost(listed(tmp_path, "a.csv", "id,elements\n,branch:2\n,branch:4"))) == ["branch:2", "branch:4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,elements\nx,branch:2\n,branch:4", 'line 3: has no id; repeat "x"'),
        ("id,elements,name\nx,branch:2,one\n,branch:4,two", "line 3: has no id"),
        ("id,elements\nx,branch:2\n-,branch:4", "line 3: has no id"),
        ("id,name,elements\n,x,branch:2\n,,branch:4\ny,,gen:1", "line 3: has no name"),
        ("id,elements\nx,branch:2\n#N/A,branch:4", "line 3: has no id"),
        ("id,elements\n#REF!,branch:2\nx,branch:4", 'line 2: has no id, only "#REF!"'),
        ("id,elements,name\nx,branch:2, branch:4 branch:3", '"branch:4" stands under name'),
        ("id,elements,name\nx,branch:2,and branch:4,", '"branch:4" stands under name'),
        ("name,elements\nx,branch:2\n,branch:4", "line 3: has no name"),
        (",elements\n1,branch:2\n1,branch:4", "the first column has no heading"),
        ("contingency,id,elements\nx,1,branch:2\nx,2,branch:4", "group the rows differently"),
        (
            "id,elements,name\ntower,branch:2,branch:4\nsingle,branch:3,fine",
            'line 2: tower: "branch:4" stands under name',
        ),
        ("id;elements;note\nx;branch:2;BRANCH:4", '"BRANCH:4" stands under note'),
        ("id,elements,note\nx,branch:2,branch:44", '"branch:44" stands under note'),
        ("id,elements,name\nx,Bus 1 - Bus 2,Unit at Bus 2", '"Unit at Bus 2" stands under name'),
        ("id,elements\nbranch:2,branch:4", '"branch:2" stands under id'),
        ("id,elements\nx,branch:2,branch:4", "line 2: has a value in a column with no heading"),
        ("id,elements,probability\nx,branch:2,branch:4", "probability 'branch:4' is not a finite number"),
        ("id,elements,elements\nx,branch:2,branch:4", "elements appears twice"),
        ("id,elements,also\nx,branch:2,branch:4", 'unknown column "also"'),
        ("id,elements,budget factor,budget_factor\nx,gen:1,1,2", "are the same column"),
        ('id,elements,name\nx,branch:2,"one\ny,branch:4,two', "line 2: a quotation mark opens a cell"),
        ('id,elements\nx,branch:1\n",branch:2\n",branch:4', '"branch:2" stands under id'),
    ],
)
def test_a_row_that_could_lose_an_element_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, "a.csv", text)


def test_a_blank_id_in_a_workbook_is_refused_where_it_is_not_merged(tmp_path):
    with pytest.raises(InputError, match="row 4: has no id"):
        listed(tmp_path, "a.xlsx", workbook({"A": "id,elements\nx,branch:2\n,branch:4\n,gen:1"}, ["A2:A3"]))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("id,elements,name\nx,branch:2,Bus 7", 'which is not taken out: "Bus 7" in line 2'),
        ("id,elements\nbus:7,branch:2+branch:3\nbus:north,branch:1", 'not taken out: "bus:7" in line 2'),
        ("y,gen:1\nid,elements\nx,branch:2", "are not read, though they name: gen:1"),
        ("id,elements\nx 1,branch:2\nX1,branch:4", "are separate contingencies: X1 and x 1"),
        ("id,elements\nx,branch:2 + branch:2", "name an element twice, perhaps for another: x"),
        (workbook({"A": "id,elements\n1,gen:1", "B": "id,elements\n1,gen:2"}), "one contingency by their id: 1"),
        (workbook({"A": "id,elements\nx,gen:1", "More": "y,gen:2"}), "expected headings are not read: More"),
        ("id,elements,name\nx,branch:2,3", 'not taken out: "3" in line 2'),
        ("id,elements,budget_factor\nx,branch:2,4\ny,branch:1,3", 'not taken out: "4" in line 2'),
        ("id,elements,name\nx,branch:2,branch:4 Tower", 'not taken out: "branch:4" in line 2'),
        ("id,elements\n,branch:2\nx,branch:4", "are separate contingencies: line 2"),
        (workbook({"A": "id,name,elements\n1,x,branch:2\n2,,branch:4"}, ["B2:B3"]), "contingencies: 1 and 2"),
        (workbook({"A": "elements,note\ngen:1,x\ngen:2,"}, ["B2:B3"]), "contingencies: gen:1 and gen:2"),
    ],
    ids=range(13),
)
def test_what_is_allowed_but_doubtful_is_noted(tmp_path, content, note):
    (only,) = listed(tmp_path, "list", content).problem().network.notes
    assert only.endswith(note)


def test_a_networks_table_may_be_packed_and_have_merged_cells(tmp_path):
    sheets = {"Old": "anything", "Ratings": "id,rating_mva\nbranch:1,99\nbranch:2,"}
    (tmp_path / "t.xlsx.gz").write_bytes(gzip.compress(workbook(sheets, ["B2:B3"])))
    network = load(write_study(tmp_path), network={"table": "t.xlsx.gz"}).network
    assert list(network.branches.rating) == [0.99, 0.99, 2.5]
    assert network.notes[-1] == "t.xlsx: sheets without the expected headings are not read: Old"
