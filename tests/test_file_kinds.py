"""Files are told apart by what they hold, packed or not."""

import gzip
import io
import zipfile

import pytest
from case_text import case_text

from scopf_daemon.formats.file_kinds import is_network, kind_of
from scopf_daemon.formats.files import File

SERIES = "valid_at,series,mw\n2026-07-05T12:00Z,load,140\n"
ENTSOE = "<GL_MarketDocument><TimeSeries/></GL_MarketDocument>"
CON = "CONTINGENCY 'L'\n OPEN BRANCH FROM BUS 1 TO BUS 2\nEND\nEND\n"
SAMPLES = [
    ("series", SERIES),
    ("series", ENTSOE),
    ("series", "time,element,value\n2026-07-05T12:00Z,gen:1,5\n"),
    ("series", "Contingency reserve forecast\n" + SERIES),
    ("network", case_text()),
    ("network", "0, 100.0, 33, 0, 1, 60.0 / a case\r\n"),
    ("network", '{"network": {"caseid": {"fields": ["ic"], "data": [0]}}}'),
    ("network", "Binary IIDM\x00\x041.12"),
    ("network", '<rdf:RDF><cim:ACLineSegment rdf:ID="a"/></rdf:RDF>'),
    ("table", "id,rating_mva\nbranch:1,10\n"),
    ("list", CON),
    ("list", "id,element 1,element 2\nx,branch:1,branch:2\n"),
    ("list", "id,elements\nx,branch:1,branch:2\n"),
    ("list", "1,2,0,1,2,'1 ',0,0.01\n"),
    ("list", "1,2,0,1,2,1,0,0.01\n"),
    ("list", 'Contingency (Name,Skip)\n{\n"x" "NO"\n}\n'),
    ("list", 'DATA (CONTINGENCY, [CTGLabel])\n{\n"x"\n}\n'),
    ("list", "function t = mine\nt = [\n1 0.01 CT_TBRCH 2 BR_STATUS CT_REP 0;\n];\n"),
    ("list", '{"type": "CRAC", "id": "x"}'),
    ("list", "<CRAC_MarketDocument><TimeSeries/></CRAC_MarketDocument>"),
]


def zipped(members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, text in members.items():
            packed.writestr(name, text)
    return archive.getvalue()


@pytest.mark.parametrize(("kind", "text"), SAMPLES)
def test_the_content_tells_the_kind_however_it_is_packed(kind, text):
    for content in (text.encode(), gzip.compress(text.encode()), zipped({"inner": text})):
        assert kind_of(File("upload", content)) == kind
        assert is_network(File("upload", content)) == (kind == "network")


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        ("series", {"a.xml": ENTSOE, "b.xml": ENTSOE}),
        ("network", {"README": "A case", "grid.con": CON, "grid.m": case_text()}),
        ("list", {"README": "A list", "grid.sub": "SUBSYSTEM A\nAREA 1\nEND", "grid.con": CON}),
    ],
)
def test_an_archive_of_several_files_goes_by_the_main_one(kind, members):
    assert kind_of(File("a.zip", zipped(members))) == kind


@pytest.mark.parametrize(("name", "kind"), [("a.zip", "network"), ("a.csv.zip", "series"), ("a.con.zip", "list")])
def test_a_damaged_archive_goes_by_its_name(name, kind):
    assert kind_of(File(name, zipped({"a": SERIES})[:40])) == kind
