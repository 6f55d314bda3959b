"""Elements keep their ids from one snapshot to the next, in each format, as its own tool writes it."""

import random
import re

import numpy as np
import pandapower
import pandapower.networks
import pypowsybl as powsybl
import pytest
from grids import MATPOWER_DATA
from mesh import LINES, all_but, mesh, shuffled
from service_support import Desk

from scopf_daemon import assess, load
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.job import NO_PLAN, make_job, read_job

NOW, LATER = "2026-07-05T12:00Z", "2026-07-06T12:00Z"
PLANNED = {"header": "valid_at,series,mw,until"}


def desk_on(folder, name, content, more=""):
    """With a study of its own."""
    desk = Desk(folder)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "study.toml").write_text(f'[network]\ncase = "{name}"\n{more}')
    desk.restart()
    return desk


def take(desk, content, name="request body"):
    return desk.intake.take_network(content if isinstance(content, bytes) else content.encode(), name)


def running(desk):
    network = desk.problem().network
    return {*network.branches.ids, *network.generators.ids}


def doubts(desk):
    return [doubt.cause for doubt in desk.intake.present()[0]]


def with_rows(text, table, change):
    found = re.search(rf"mpc\.{table} = \[[^\n]*\n(.*?)\];", text, re.S)
    return text[: found.start(1)] + "".join(change(found[1].splitlines(keepends=True))) + text[found.end(1) :]


@pytest.mark.parametrize("case", ["case24_ieee_rts", "case118", "case300"])
def test_a_shuffled_case_with_gaps_is_the_same_grid_under_the_same_ids(tmp_path, case):
    text, chance = (MATPOWER_DATA / f"{case}.m").read_text(), random.Random(0)
    desk = desk_on(tmp_path, "case.m", text)
    before = desk.intake.study.network
    order = chance.sample(range(len(before.generators)), len(before.generators))
    for table in ("gen", "gencost"):
        text = with_rows(text, table, lambda rows: [rows[at] for at in order])
    text = with_rows(text, "branch", lambda rows: chance.sample(rows[:1] + rows[2:], len(rows) - 1))
    take(desk, text)
    for study in (desk.intake.study, read_job(make_job(desk.inputs(), NO_PLAN, b""))[0].study):
        after = study.network
        assert (after.places, after.branches.names) == (before.places, before.branches.names)
        assert np.array_equal(after.branches.impedance, before.branches.impedance)
        assert np.array_equal(after.generators.cost_polynomial, before.generators.cost_polynomial)
        assert after.branches.take(~after.branches.in_service).ids == ("branch:2",)
    (tmp_path / "alone.m").write_text(text)
    theirs, ours = (
        assess(load(tmp_path / "alone.m", contingencies={"include": []})),
        desk.planner.assess_standing(desk.inputs())[0],
    )
    assert [bus.vm_pu for bus in ours.standing.result.buses] == pytest.approx([bus.vm_pu for bus in theirs.buses])


def test_a_pandapower_net_that_is_numbered_anew(tmp_path):
    net = pandapower.networks.case30()
    desk = desk_on(tmp_path, "net.json", pandapower.to_json(net))
    places = desk.intake.study.network.places
    desk.send(f"{NOW},status:line:20,0,{LATER}", **PLANNED)
    net.line = net.line.drop(index=4).reset_index(drop=True)
    take(desk, pandapower.to_json(net))
    assert desk.intake.study.network.places == places
    assert places.keys() - running(desk) == {"line:4", "line:20"}


@pytest.mark.parametrize("form", ["XIIDM", "PSS/E"])
def test_a_line_that_powsybl_has_removed_is_out_of_service_and_can_return(tmp_path, form):
    network = powsybl.network.create_ieee14()
    name = {"XIIDM": "grid.xiidm", "PSS/E": "grid.raw"}[form]

    def written():
        network.save(str(tmp_path / "export" / name), form)
        return (tmp_path / "export" / name).read_bytes()

    (tmp_path / "export").mkdir()
    desk = desk_on(tmp_path, name, written())
    whole = running(desk)
    network.remove_elements(["L2-4-1"])
    take(desk, written())
    (gone,) = whole - running(desk)
    desk.send(f"{NOW},status:{gone},1")
    assert (running(desk), doubts(desk)) == (whole, [])


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path, case=mesh())


def test_of_twins_the_one_that_is_known_to_be_out_is_the_one_left_out(desk):
    desk.send(f"{NOW},status:branch:6,0,{LATER}", **PLANNED)
    assert take(desk, mesh(absent=["branch:6"])).warnings[1:] == []
    assert (running(desk), doubts(desk)) == (all_but("branch:6"), [])


@pytest.mark.parametrize("twin", ["branch:6", "branch:7"])
def test_a_row_about_a_twin_that_is_only_guessed_to_be_out_is_a_doubt(desk, twin):
    assert take(desk, mesh(absent=["branch:6"])).warnings[-1].endswith("does not tell which: branch:6, branch:7")
    take(desk, mesh(absent=["branch:6"]))
    assert doubts(desk) == []
    desk.send(f"{NOW},status:{twin},0")
    assert doubts(desk) == ["ambiguous_element"]
    take(desk, mesh(absent=["branch:6", "branch:7"]))
    assert doubts(desk) == []


def test_a_new_line_keeps_its_id_through_a_gap_and_a_restart(desk):
    def with_new_line(row, **others):
        line = "1 2 0.003 0.05 0 200 0 0 0 0 1 -360 360;\n"
        return with_rows(mesh(**others), "branch", lambda rows: [*rows[:row], line, *rows[row:]])

    take(desk, with_new_line(0))
    take(desk, mesh())
    desk.restart()
    take(desk, with_new_line(3, absent=["branch:1"], order=shuffled("branch:5")))
    branches = desk.problem().network.branches
    assert (branches.ids, branches.impedance[-1]) == ((*list(LINES)[1:], "branch:8"), 0.003 + 0.05j)


def test_an_element_that_returns_has_the_limits_that_were_last_reported(desk):
    take(desk, mesh(ratings={"branch:1": 77}))
    take(desk, mesh(absent=["branch:1"]))
    desk.restart()
    desk.send(f"{NOW},status:branch:1,1")
    assert desk.problem().network.branches.rating[0] == 0.77


def test_rows_about_the_elements_of_another_model_are_a_doubt(desk):
    desk.send(f"{NOW},status:branch:1,0,{LATER}", **PLANNED)
    other = re.sub(r"(?m)^  (\d) (\d) 0\.002", r"  1\1 1\2 0.002", mesh())
    other = with_rows(
        with_rows(other, "bus", lambda rows: ["1" + row.lstrip() for row in rows]),
        "gen",
        lambda rows: ["1" + row.lstrip() for row in rows],
    )
    with pytest.raises(InputError, match="has no bus 2"):
        take(desk, other)
    path = desk.intake.study.path
    path.write_text(re.sub(r"source = .*", "", path.read_text()))
    desk.restart()
    take(desk, other)
    assert doubts(desk) == ["unmatched_rows"]


def test_a_contingency_of_a_load_that_is_gone_is_skipped(tmp_path):
    net, lost = pandapower.networks.case9(), '[[contingencies.define]]\nid = "TOWN"\nelements = ["consumer:0"]'
    desk = desk_on(tmp_path, "net.json", pandapower.to_json(net), lost)
    net.load.loc[0, "in_service"] = False
    take(desk, pandapower.to_json(net))
    assert "contingencies are skipped where the element is gone: TOWN" in desk.problem().network.notes


def split(text, *lines):
    """Bus 3 gets a second busbar, 5, with these lines and a coupler."""
    for start, end in lines:
        text = text.replace(f"  {start} {end} 0.002", f"  {start} {end} 0.002".replace("3", "5"))
    text = with_rows(text, "bus", lambda rows: [*rows, "5 1 0 0 0 0 1 1 0 230 1 1.1 0.9;\n"])
    return with_rows(text, "branch", lambda rows: [*rows, "3 5 0 0.0001 0 900 0 0 0 0 1 -360 360;\n"])


def test_a_listed_line_stays_a_contingency_when_it_moves_to_another_busbar(tmp_path):
    (tmp_path / "list.con").write_text("CONTINGENCY L13\nOPEN BRANCH FROM BUS 1 TO BUS 3 CIRCUIT 1\nEND\n")
    desk = desk_on(tmp_path, "case.m", mesh(), '[contingencies]\nlists = ["list.con"]')
    take(desk, split(mesh(), (1, 3), (2, 3)))
    for study in (desk.intake.study, read_job(make_job(desk.inputs(), NO_PLAN, b""))[0].study):
        assert study.problem().definitions["L13"].elements == ("branch:2",)
        assert study.network.places["branch:2"] == ("bus:1", "bus:5")


def test_twins_that_move_together_keep_their_ids_beside_a_gap(desk):
    desk.send(f"{NOW},status:branch:7,0,{LATER}", **PLANNED)
    take(desk, split(mesh(absent=["branch:1"]), (3, 4)))
    assert running(desk) == all_but("branch:1", "branch:7") | {"branch:8"}


@pytest.mark.parametrize(
    ("element", "case", "causes"),
    [
        ("branch:2", mesh(order=shuffled("branch:5")), ["unmatched_rows"]),
        ("gen:3", mesh(order=shuffled("gen:1", "gen:3")), ["unmatched_rows"]),
        ("branch:7", mesh(absent=["branch:7"]), ["unmatched_rows"]),
        ("branch:7", mesh(order=shuffled("branch:5"), load=90), []),
    ],
    ids=["line", "unit", "gone", "same"],
)
def test_a_restart_on_a_case_that_gives_a_rows_id_to_another_element_is_a_doubt(desk, tmp_path, element, case, causes):
    desk.send(f"{NOW},status:{element},0,{LATER}", **PLANNED)
    assert doubts(Desk(tmp_path, case=case)) == causes


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: with_rows(text, "branch", lambda rows: rows[:120]), "lost_grid"),
        (
            lambda text: with_rows(
                text, "bus", lambda rows: [re.sub(r"^(\s*\d+\s+\d\s+)\S+", r"\g<1>0", row) for row in rows]
            ),
            "lost_grid",
        ),
        (lambda text: text.replace("\t500\t", "\t9999\t"), "lost_ratings"),
    ],
)
def test_a_snapshot_that_has_lost_much_is_doubted_until_it_is_whole_or_dismissed(tmp_path, change, cause):
    text = (MATPOWER_DATA / "case118.m").read_text()
    text = with_rows(text, "branch", lambda rows: [re.sub(r"^((?:\s+\S+){5}\s+)\S+", r"\g<1>500", row) for row in rows])
    desk = desk_on(tmp_path, "case.m", text)
    for _ in range(2):
        take(desk, change(text))
        assert doubts(desk) == [cause]
    assert desk.intake.doubts.dismiss(cause)
    take(desk, change(text))
    assert doubts(desk) == []
    take(desk, text)
    take(desk, change(text))
    assert doubts(desk) == [cause]
