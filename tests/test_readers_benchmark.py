"""The comparison of the readers with their peers must tell agreement, an announced difference and a misread apart."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandapower as pp
import pandapower.networks as examples
import pypowsybl as powsybl
import pytest

from scopf_daemon.formats.networks.draft import Draft

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])  # The benchmarks are not installed.
    command = import_module("benchmarks.__main__")
    monkeypatch.setattr(command, "load_kernels", lambda: None)

    def run(folder):
        status = command.main(["readers", "--outages", "8", "--networks", str(folder)])
        rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return status, {Path(name).name: cells for name, *cells in rows[2:]}

    return run


@pytest.fixture
def folder(tmp_path):
    pp.to_json(examples.case9(), tmp_path / "case9.json")
    powsybl.network.create_eurostag_tutorial_example1_network().save(tmp_path / "eurostag.xiidm")
    return tmp_path


def misread(monkeypatch, change):
    read = Draft.network

    def network(draft):
        change(draft)
        return read(draft)

    monkeypatch.setattr(Draft, "network", network)


def lighter_loads(draft):
    draft.consumers = [replace(one, power=0.95 * one.power) for one in draft.consumers]


def test_files_that_are_read_rightly_agree_and_a_refusal_is_no_fault(run, folder):
    (folder / "other.json").write_text("{}")
    status, rows = run(folder)
    assert status == 0
    assert rows["case9.json"][:2] == ["agrees", "8"]
    assert rows["eurostag.xiidm"][0] == "agrees"
    assert int(rows["eurostag.xiidm"][1]) > 0
    assert rows["other.json"][0] == "refused by us"


def test_a_misread_load_is_a_silent_difference_until_it_is_announced(run, tmp_path, monkeypatch):
    pp.to_json(examples.case9(), tmp_path / "case9.json")
    powsybl.network.create_ieee14().save(tmp_path / "ieee14.xiidm")
    misread(monkeypatch, lighter_loads)
    monkeypatch.setattr("scopf_daemon.formats.networks.account.Account.attach_to", lambda _, network: network)
    status, rows = run(tmp_path)
    assert status == 1
    assert [cells[0] for cells in rows.values()] == ["differs silently"] * 2

    monkeypatch.undo()
    monkeypatch.setattr("benchmarks.__main__.load_kernels", lambda: None)
    misread(monkeypatch, lambda draft: (lighter_loads(draft), draft.account.warn("loads are cut")))
    status, rows = run(tmp_path)
    assert status == 0
    assert all(cells[0] == "differs, announced" and "loads are cut" in cells[-1] for cells in rows.values())


def test_a_misread_rating_shows_in_the_violations(run, folder, monkeypatch):
    def cut_ratings(draft):
        for branch in draft.branches:
            branch.rating, branch.emergency_rating = branch.rating / 4, branch.emergency_rating / 4

    misread(monkeypatch, cut_ratings)
    _, rows = run(folder)
    assert all(cells[0].startswith("differs") and "excess over flow" in cells[2] for cells in rows.values())


def test_a_crash_fails_the_run(run, folder, monkeypatch):
    misread(monkeypatch, lambda draft: draft.buses[10**6])
    status, rows = run(folder)
    assert status == 1
    assert rows["case9.json"][0] == "crash"
