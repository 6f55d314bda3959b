import codecs
import json
from datetime import UTC, datetime

import pytest

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_settings import ForecastSettings
from scopf_daemon.formats.forecasts import Forecast, collect_forecasts, format_forecasts
from scopf_daemon.formats.stored_batches import read_stored_batch
from scopf_daemon.formats.time_series.columns import StudyNames
from scopf_daemon.formats.time_series.record import Notice
from scopf_daemon.formats.time_series.series_file import SeriesFile
from scopf_daemon.grid.errors import InputError

RECEIVED = datetime(2026, 7, 5, 11, 50, 1, 250, tzinfo=UTC)
NOON = datetime(2026, 7, 5, 12, tzinfo=UTC)
SAMPLE = """valid_at,series,mw,std_mw,issued_at
2026-07-05T12:00:00Z,load,2650.5,,2026-07-05T11:40:00Z
2026-07-05T12:00:00Z,Mühle,80,7.25,
"""
EXPECTED = [
    Forecast(NOON, "load", 2650.5, None, datetime(2026, 7, 5, 11, 40, tzinfo=UTC)),
    Forecast(NOON, "Mühle", 80, 7.25, RECEIVED),
]
ENTRIES = [
    {"valid_at": "2026-07-05T12:00Z", "series": "load", "mw": 2650.5, "std_mw": None, "issued_at": "2026-07-05T11:40Z"},
    {"valid_at": "2026-07-05T12:00Z", "series": "Mühle", "mw": 80, "std_mw": 7.25},
]
HEAD = "valid_at,series,mw\n"


def parse(content):
    raw = content.encode() if isinstance(content, str) else content
    file = SeriesFile(File("f.csv", raw), ForecastSettings(), StudyNames())
    return collect_forecasts(file, RECEIVED, lambda forecast: forecast.series)


SPELLINGS = {
    "plain": SAMPLE,
    "bom": codecs.BOM_UTF8 + SAMPLE.encode(),
    "utf-16": SAMPLE.encode("utf-16"),
    "utf-16 with no mark": SAMPLE.encode("utf-16-le"),
    "cp1252": SAMPLE.encode("cp1252"),
    "a title": "Forecasts of 5 July\n\n" + SAMPLE,
    "thousands": SAMPLE.replace(",", ";").replace(".", ",").replace("2650", "2.650"),
    "spelled date": SAMPLE.replace("2026-07-05T12:00:00Z", '"Jul 5, 2026 2:00 PM CEST"'),
    "dotted date": SAMPLE.replace("2026-07-05T12:00:00Z", "05.07.2026 14:00 +02:00"),
    "crlf": SAMPLE.replace("\n", "\r\n"),
    "cr": SAMPLE.replace("\n", "\r"),
    "semicolons": SAMPLE.replace(",", ";"),
    "decimal commas": "sep=;\n" + SAMPLE.replace(",", ";").replace(".", ","),
    "tabs": SAMPLE.replace(",", "\t"),
    "blank rows": "\n" + SAMPLE.replace("\n", "\n,,,,\n\n"),
    "padding": SAMPLE.replace(",", " , ").replace("mw", "MW").replace("\n", ",\n"),
    "offset": SAMPLE.replace("T12:00:00Z", " 14:00+02:00"),
    "json list": json.dumps(ENTRIES),
    "json object": json.dumps({"forecasts": ENTRIES}),
    "as stored": format_forecasts(EXPECTED),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_forecasts(spelling):
    assert parse(SPELLINGS[spelling]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "f.csv: holds no forecasts"),
        (HEAD, "f.csv: holds no forecasts"),
        ("when,series,mw\n", "line 1: .* valid_at is missing"),
        ("valid_at,series,mw,std\n2026-07-05T12:00Z,load,1,1\n", "line 1: 'std' is unknown"),
        ("valid_at,series,mw,mw\n", "line 1: mw appears twice"),
        (HEAD + "\n2026-07-05T12:00:00,load,1\n", "line 3: valid_at '2026-07-05T12:00:00' has no time zone"),
        (HEAD + "05/07/2026 12:00,load,1\n", "line 2: valid_at .* day first or month first; set date_order"),
        (HEAD + "0001-01-01T00:00+02:00,load,1\n", "line 2: valid_at .* is not a date and time"),
        (HEAD + "2026-07-05T12:00Z,load,NaN\n", "line 2: mw 'NaN' is not a finite number"),
        (HEAD + "2026-07-05T12:00Z,load,1e999\n", "line 2: mw 1e999 is too large"),
        (HEAD + "2026-07-05T12:00Z,load\n", "line 2: mw is empty"),
        (HEAD + "2026-07-05T12:00Z,load,2,650\n", "line 2: has a value in a column with no heading"),
        (HEAD + '2026-07-05T12:00Z,load,"2,650"\n', "line 2: mw '2,650' may hold a .* set forecasts.decimal_mark"),
        ("valid_at;series;mw\n2026-07-05T12:00Z;load;2.650\n", "line 2: mw '2.650' may hold a thousands separator"),
        ("valid_at,series,mw,std_mw\n2026-07-05T12:00Z,load,1,-2\n", "line 2: std_mw -2 is negative"),
        (HEAD + "2026-07-05T12:00Z,load,1\n2026-07-05T14:00+02:00,load,2\n", "line 3: contradicts line 2"),
        ('[\n{"valid_at"', "line 2: is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"load": 1}', "expected a list of forecasts"),
        ("[1]", "entry 1: expected an object"),
        ('[{"mw": 1, "mw": 2}]', "has the key 'mw' twice"),
        (json.dumps([ENTRIES[0], ENTRIES[1] | {"mw": float("nan")}]), "entry 2: mw 'NaN' is not a finite number"),
        (json.dumps([ENTRIES[0] | {"mw": True}]), "entry 1: mw must be a number or a string"),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_bad_input_is_refused_with_its_place_and_cause(content, message):
    with pytest.raises(InputError, match=message) as refusal:
        parse(content)
    assert str(refusal.value).startswith("f.csv")


def test_a_stored_batch_is_read_back_through_no_rule():
    late, midnight = (datetime(2026, 7, 5, hour, tzinfo=UTC) for hour in (23, 0))
    rows = [
        Forecast(late, "status:branch:7", 1, None, RECEIVED),
        Forecast(midnight, "status:branch:7", 0, None, RECEIVED, until=late, notice=Notice("n 1", 2)),
        Forecast(late, ' Park, "A" [MWh]', -99, 2.125, RECEIVED, 500, 600, period_end=late, process_type="A01"),
        Forecast(late, "Actual:load", 1e9, None, RECEIVED.replace(microsecond=7)),
    ]
    assert read_stored_batch(format_forecasts(rows).encode(), "batch") == rows


def test_a_batch_of_an_earlier_release_has_fewer_columns():
    stored = b"valid_at,series,mw,std_mw,issued_at\n2026-07-05T12:00:00Z,wind,-99.0,,2026-07-05T12:00:00Z\n"
    noon = datetime(2026, 7, 5, 12, tzinfo=UTC)
    assert read_stored_batch(stored, "batch") == [Forecast(noon, "wind", -99, None, noon)]
    for damaged in (b"", b"rows", b"\xff", stored[:-8], stored.replace(b",,", b",")):
        with pytest.raises(InputError, match="batch: is damaged"):
            read_stored_batch(damaged, "batch")
