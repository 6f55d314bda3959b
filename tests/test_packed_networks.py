"""Network files in zip and gzip, and under names that do not fit their content."""

import gzip
import json
import zipfile

import pandapower
import pandapower.networks
import pypowsybl as powsybl
import pytest
from case_text import case_text
from test_file_kinds import zipped
from test_identity import desk_on, take
from test_psse import raw_text
from test_psse_rawx import RAWX

from scopf_daemon import InputError, assess, load, write_set_points
from scopf_daemon.cli.first_contact.summary import format_name
from scopf_daemon.cli.first_contact.template import study_text
from scopf_daemon.formats.files import File
from scopf_daemon.service.ingest.refusals import is_snapshot

INL = "1,'1',4,1,0,0.05,0\n2,'1',4,1,0,0.15,0\n0\n"
SOURCES = {
    "grid.m": case_text,
    "grid.raw": raw_text,
    "grid.rawx": lambda: json.dumps(RAWX),
    "grid.json": lambda: pandapower.to_json(pandapower.networks.case9()),
    "grid.xiidm": lambda: powsybl.network.create_ieee14().save_to_string("XIIDM"),
    "grid.jiidm": lambda: powsybl.network.create_ieee14().save_to_string("JIIDM"),
}


def stored(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", SOURCES)
def test_any_format_is_read_packed_or_misnamed(tmp_path, name):
    text = SOURCES[name]().encode()
    plain = stored(tmp_path, name, text)
    forms = {
        f"{name}.gz": gzip.compress(text),
        "nameless.gz": gzip.compress(text),
        "export.zip": zipped({f"today/{name}": text, "README.txt": "0, 1 and 2"}),
        "twice.zip": zipped({f"{name}.gz": gzip.compress(text)}),
        f"packed_{name}": gzip.compress(text),
        "misnamed.mat": text,
    }
    for other, content in forms.items():
        path = stored(tmp_path, other, content)
        assert load(path).network.branches.ids == load(plain).network.branches.ids, other
        assert format_name(path) == format_name(plain), other
    assert "other files in the archive are not read: README.txt" in load(tmp_path / "export.zip").network.notes


def test_a_folder_may_hold_gzipped_parts_of_a_cgmes_model(tmp_path):
    with zipfile.ZipFile(powsybl.network.create_ieee14().save_to_binary_buffer("CGMES")) as model:
        for part in model.namelist():
            stored(tmp_path, f"{part}.gz", gzip.compress(model.read(part)))
    assert len(load(tmp_path).network.branches) == 20


def test_the_response_file_may_be_in_the_archive_or_beside_it(tmp_path):
    together = stored(tmp_path, "all.zip", zipped({"case.raw": raw_text(), "CASE.INL": INL}))
    apart = stored(tmp_path, "case.raw.gz", gzip.compress(raw_text().encode()))
    stored(tmp_path, "case.inl.gz", gzip.compress(INL.encode()))
    stored(tmp_path, "case.con", "END\n")
    for path in (together, apart):
        assert load(path).problem().participation == pytest.approx([0.75, 0.25])
    assert '# lists = ["case.con"]' in study_text(apart, tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.zip", zipped({"a.raw": raw_text(), "b.m": case_text()}), r"several networks \(a.raw, b.m\)"),
        ("a.zip", zipped({"a.raw": raw_text(), "b.raw": ""}), "several networks"),
        ("a.zip", zipped({"a.raw": raw_text(), "x.inl": INL, "y.inl": INL}), "several .inl files"),
        ("a.zip", zipped({"load.csv": "1,2,3"}), "holds no network, only load.csv"),
        ("a.zip", zipped({}), "holds no network"),
        ("a.m.gz", gzip.compress(case_text().encode())[:-20], "not a whole gzip file"),
        ("a.zip", b"", "not a whole zip file"),
    ],
    ids=range(7),
)
def test_an_archive_that_is_not_one_network_is_refused(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        load(stored(tmp_path, name, content))


def test_set_points_are_written_into_a_packed_source(tmp_path):
    for name, mark in (("grid.m", "mpc.gentype"), ("grid.json", "pandapowerNet")):
        text = case_text(after="mpc.gentype = {'ST'; 'GT'};") if name == "grid.m" else SOURCES[name]()
        study = load(stored(tmp_path, f"{name}.gz", gzip.compress(text.encode())))
        write_set_points(study, assess(study), tmp_path / name)
        assert mark in (tmp_path / name).read_text()


def test_the_daemon_takes_packed_snapshots_with_no_name_and_keeps_the_cases_response(tmp_path):
    desk = desk_on(tmp_path, "all.zip", zipped({"case.raw": raw_text(), "case.inl": INL}))
    take(desk, gzip.compress(raw_text().replace("1,1,1,80,", "1,1,1,70,").encode()))
    desk.restart()
    assert desk.problem().network.buses.load.real.sum() == pytest.approx(0.9)
    assert desk.problem().participation == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("se.zip", zipped({"se.raw": "damaged"}), True),
        ("body", gzip.compress(case_text().encode()), True),
        ("se.v2.zip", b"PK", True),
        ("se.rawx.gz", b"", True),
        ("load.zip", zipped({"load.csv": "valid_at,series,mw\nx,load,1\n"}), False),
        ("load.csv.gz", b"\x1f\x8b", False),
    ],
    ids=range(6),
)
def test_a_refused_archive_is_a_snapshot_by_what_it_holds(tmp_path, name, content, expected):
    assert is_snapshot(File(name, content), load(stored(tmp_path, "grid.m", case_text()))) == expected
