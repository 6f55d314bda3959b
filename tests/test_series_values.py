"""Units, qualifiers, missing values, key columns and containers in files of series."""

import gzip
import json

import pytest
from series_support import Reader, load_forecast, notice, zipped

from scopf_daemon import InputError

NOON, QUARTER, ONE = (f"2026-07-05T{time}Z" for time in ("12:00", "12:15", "13:00"))
KEYS = f"Datetime;Region;Connection;Forecast\n{NOON};North;TSO;100\n{NOON};North;DSO;60\n"
BY_REGION = {"series": {"North": "wind"}, "columns": {"Region": "series", "Forecast": "mw"}}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    return Reader(tmp_path_factory.mktemp("study"))


def quarters(heading, value=80):
    return f"time,{heading}\n{NOON},{value}\n{QUARTER},{value}\n"


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        *(
            (one, 80)
            for one in ("wind [MWh/15min]", "wind (MWh per 15 min)", "wind_mwh", "Wind in MWh", "wind [MWh/qh]")
        ),
        *((one, 320) for one in ("wind [MWh/h]", "wind (MW, forecast)", "wind [MW] - BZN|CH", "wind (P50)")),
        *((one, 320000) for one in ("wind (kW)", "WindKW", "wind_kw_forecast", "wind [kilowatts]", "wind / kW")),
        ("wind [GW]", 0.32),
        ("wind [kWh/30min]", 160000),
    ],
)
def test_units_in_headings(read, heading, value):
    rows = read.rows(quarters(f'"{heading}"', value))
    assert [(row.series.lower(), row.mw) for row in rows] == [("wind", pytest.approx(320))] * 2


def test_units_in_a_setting_a_column_and_a_title(read):
    content = f"time,site,value\n{NOON},North,80\n{QUARTER},North,81\n"
    settings = {"series": {"North": "wind"}, "columns": {"site": "series", "value": "mw"}}
    assert read(content, unit="MWh", **settings) == ["12:00 wind 320", "12:15 wind 324"]
    own = f"valid_at,series,value\n{NOON},wind,80000\n{NOON},status:gen:1,1\n{NOON},pmax:gen:23,300\n"
    assert read(own, unit="kW") == ["12:00 wind 80", "12:00 status:gen:1 1", "12:00 pmax:gen:23 300"]
    content = f"time,series,value,unit\n{NOON},load,2.5,GW\n{NOON},wind,90,MW\n"
    assert read(content) == ["12:00 load 2500", "12:00 wind 90"]
    assert read(f"Values in kW\ntime,wind\n{NOON},500\n") == ["12:00 wind 0.5"]
    assert read(f"time,wind (%)\n{NOON},50\n", scale=4) == ["12:00 wind 200"]
    assert len(read(f"time,voltage:1 [p.u.],rating:branch:1 [MVA]\n{NOON},1.02,150\n")) == 2


def test_a_plants_name_is_no_unit(read):
    for name in ("KW Nord", "KW_Nord", "kw_nord", "Nord (North/South)"):
        assert read(f"time,{name}\n{NOON},80\n", columns={name: "wind"}) == ["12:00 wind 80"]


def test_qualifiers_in_headings(read):
    rows = read.rows(f"time,load (actual),wind,wind (P10),wind [MW] P90\n{NOON},2500,250,200,300\n")
    assert [(row.series, row.p10_mw, row.p90_mw) for row in rows] == [("actual:load", None, None), ("wind", 200, 300)]
    content = f"time,Demand (forecast),Demand (measured)\n{NOON},2500,2480\n"
    assert read(content, columns={"Demand": "load"}) == ["12:00 load 2500", "12:00 actual:load 2480"]


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("wind (%)", "is in %, which is not MW"),
        ("solar [p.u.]", "is in p.u., which is not MW"),
        ("wind [m/s]", "is in m/s, which is not MW"),
        ("solar [W/m²]", "which is not MW"),
        ("wind [EUR/MWh]", "which is not MW"),
        ("wind [MVAr]", "which is not MW"),
        ("wind [100 MW]", "which is not MW|may change"),
        ("wind (kW x 1000)", "which is not MW"),
        ("wind [MW/min]", "which is not MW"),
        ("wind (W)", "watts or of the west"),
        ("wind (Bft)", "may change what the column holds"),
        ("wind (P90)", "has a spread, but no value"),
        ("wind (P75)", "may change what the column holds"),
        ("wind (installed capacity)", "may change what the column holds"),
    ],
)
@pytest.mark.parametrize("columns", [{}, {"wind": "wind", "solar": "solar"}])
def test_what_is_not_a_forecast_in_mw_is_refused(read, heading, message, columns):
    with pytest.raises(InputError, match=message):
        read(quarters(heading), columns=columns)


@pytest.mark.parametrize("cell", ["ND", "NaN", "null", "--", "-99", "-999.0", "-9999", "9999", "99999"])
def test_a_cell_with_no_value_is_left_out_and_named(read, cell):
    content = f"time,load,wind,actual:wind\n{NOON},2500,120,118\n{ONE},{cell},{cell},{cell}\n"
    assert read(content) == ["12:00 load 2500", "12:00 wind 120", "12:00 actual:wind 118"]
    assert f"{cell} in wind (1)" in read.notes[0]


def test_an_empty_column_is_named(read):
    assert (read(f"time,load,wind\n{NOON},2500,\n"), read.notes) == (
        ["12:00 load 2500"],
        ["Columns that are empty: wind"],
    )


def test_nines_are_a_value_among_their_like_or_by_setting(read):
    assert read(f"time,load,wind\n{NOON},9950,-80\n{ONE},9999,-99\n")[2:] == ["13:00 load 9999", "13:00 wind -99"]
    assert read(f"time,wind\n{NOON},-99\n{ONE},-1\n", no_value=["-1"]) == ["12:00 wind -99"]
    with pytest.raises(InputError, match="line 2: mw -99 for wind looks like a marker"):
        read(f"valid_at,series,mw\n{NOON},wind,-99\n")


def test_an_idle_plant_and_an_actual_to_come(read):
    spread = {"pv": ["gen:25", "gen:26"]}
    assert [row.mw for row in read.rows(f"time,load,pv\n{NOON},2500,-0.08\n", spread=spread)] == [2500, 0, 0]
    assert read.notes[0].startswith("Slightly negative values taken as 0")
    with pytest.raises(InputError, match="cannot be negative"):
        read(f"time,pv\n{NOON},-30\n", spread=spread)
    content = f"time,load,actual:load\n{NOON},2500,2480\n{ONE},2600,0\n"
    assert read(content) == ["12:00 load 2500", "12:00 actual:load 2480", "13:00 load 2600"]
    assert read.notes == ["Cells of 0 left out, which stand for values that are not yet known: actual:load (1)"]


def test_unmapped_series_stay_out(read):
    content = f"datetime,fuel,measured\n{NOON},Wind Onshore,120\n{NOON},Solar,210\n{NOON},solar,210\n"
    settings = {"series": {"Wind Onshore": "actual:wind"}, "columns": {"fuel": "series", "measured": "mw"}}
    assert (read(content, **settings), read.notes) == (["12:00 actual:wind 120"], ["Series left out: Solar, solar"])
    content = f"time,Wind Onshore,solar\n{NOON},120,210\n"
    assert read(content, columns={"Wind Onshore": "actual:wind"}) == ["12:00 actual:wind 120"]
    assert read(content.replace("solar", "Solar"), columns={"Wind Onshore": "wind"}) == ["12:00 wind 120"]
    assert read.notes == ["Columns left out: Solar"]
    assert read(content, columns={"Wind Onshore": "wind"}) == ["12:00 wind 120", "12:00 solar 210"]


def test_a_second_key_column_chooses_or_adds_up(read):
    with pytest.raises(InputError, match=r"line 3: contradicts line 2, .* differs in Connection; .* where .* sum_over"):
        read(KEYS, **BY_REGION)
    assert read(KEYS, **BY_REGION, where={"Connection": "DSO"}) == ["12:00 wind 60"]
    assert read(KEYS + f"{ONE};North;TSO;90\n", **BY_REGION, sum_over=["Connection"]) == ["12:00 wind 160"]
    assert read.notes == ["Totals left out for want of one of their parts: wind (1)"]
    columns = BY_REGION["columns"] | {"Connection": "series"}
    assert read(KEYS, columns=columns, series={"North/TSO": "wind"}) == ["12:00 wind 100"]


ENTRY = {"time": NOON, "load": 2500}


@pytest.mark.parametrize(
    "document",
    [
        {"Rows": [ENTRY]},
        {"totalRows": 1, "items": [ENTRY], "links": [{"rel": "self"}]},
        {"success": True, "result": {"fields": [{"id": "time"}], "records": [ENTRY]}},
        {"records": [{"fields": ENTRY}]},
        {"hourly": {"time": [NOON], "load": [2500]}},
        {"fields": [{"name": "time"}, {"name": "load"}], "data": [[NOON, 2500]]},
        {"load": [[NOON, 2500]]},
        {"meta": {"unit": "GW", "timezone": "CEST"}, "data": [{"time": "2026-07-05 14:00", "load": 2.5}]},
        [ENTRY | {"final": True}],
    ],
)
def test_nested_json(read, document):
    assert read(json.dumps(document)) == ["12:00 load 2500"]


def test_json_entries_have_the_keys_around_them(read):
    def series(kind, mw):
        values = [{"start_date": NOON, "end_date": QUARTER, "value": mw}]
        return {"type": kind, "start_date": "2026-07-05T00:00Z", "end_date": "2026-07-06T00:00Z", "values": values}

    content = json.dumps({"short_term": [series("REALISED", 2480), series("D-1", 2500), series("D-2", 2400)]})
    settings = {"columns": {"type": "series"}, "series": {"REALISED": "actual:load", "D-1": "load"}}
    assert read(content, **settings) == ["12:00 actual:load 2480", "12:00 load 2500"]
    assert read(json.dumps([{"time": NOON, "fc": 2500, "final": True}]), columns={"fc": "load"}) == ["12:00 load 2500"]


def test_the_span_of_a_json_document_is_not_that_of_its_entries(read):
    entries = [{"time": time, "wind": 25} for time in (NOON, QUARTER)]
    document = {"end_date": "2026-07-06T00:00Z", "units": {"wind": "MWh"}, "data": entries}
    assert read(json.dumps(document)) == ["12:00 wind 100", "12:15 wind 100"]


def test_of_several_tables_one_is_named(read):
    content = json.dumps({"Forecast": [ENTRY], "Actual": [ENTRY | {"load": 2400}]})
    with pytest.raises(InputError, match="holds several tables, Forecast, Actual; set table"):
        read(content)
    assert (read(content, table="Forecast"), read.notes) == (["12:00 load 2500"], ["Tables left out: Actual"])


def test_packed_files(read):
    first, second = f"time,load\n{NOON},2500\n", f"time,load\n{ONE},2600\n"
    assert read(zipped(first, suffix="csv")) == read(gzip.compress(first.encode())) == ["12:00 load 2500"]
    assert read(zipped(first, second, suffix="csv", readme_txt="Terms")) == ["12:00 load 2500", "13:00 load 2600"]
    assert read.notes == ["Files left out: readme.txt"]
    with pytest.raises(InputError, match=r"f/1\.csv, line 2: contradicts f/0\.csv, line 2"):
        read(zipped(first, first.replace("2500", "2400"), suffix="csv"))


def test_aemo_reports_are_in_market_time_and_end_their_intervals(read):
    content = """C,NEMP.WORLD,DEMAND,AEMO,PUBLIC,2026/01/05,17:33:53
I,DEMAND,CASE,1,RUN,STATUS
D,DEMAND,CASE,1,1,0
I,DEMAND,FORECAST,1,REGIONID,INTERVAL_DATETIME,POE50
D,DEMAND,FORECAST,1,SA1,"2026/01/05 18:00:00",2400
D,DEMAND,FORECAST,1,SA1,"2026/01/05 18:30:00",2500
C,"END OF REPORT",7
"""
    settings = {"columns": {"REGIONID": "series", "POE50": "mw"}, "series": {"SA1": "load"}}
    assert read(content, **settings) == ["07:30 load 2400", "08:00 load 2500"]
    with pytest.raises(InputError, match=r"line 6: .* is the file cut short"):
        read(content[: content.index("18:30")], **settings)


def test_of_two_resolutions_the_finer_counts(read):
    assert read(load_forecast("A01", "10:00", (60, [2515]), (30, [2500, 2530]))) == [
        "12:00 load 2500",
        "12:30 load 2530",
    ]
    assert read(load_forecast("A01", "10:00", (60, [2515]), (30, [2500]))) == ["12:00 load 2500", "12:30 load 2515"]


def test_outage_documents_are_statuses_and_deratings(read):
    rows = read.rows(notice("gen:23", "06:00", "18:00", (300, 300, 0)))
    assert [(row.series, row.mw, row.valid_at.hour, row.until.hour) for row in rows[1:]] == [
        ("pmax:gen:23", 300, 7, 8),
        ("status:gen:23", 0, 8, 18),
        ("pmax:gen:23", 0, 8, 18),
    ]
    plant, line = (
        notice("Dorf", "06:00", "18:00", 50, kind="A77"),
        notice("A-B", "07:00", "09:00", 900, "n2", kind="A78"),
    )
    content = zipped(plant, line, notice("Elsewhere", "06:00", "07:00", 0, "n3"))
    assert read(content, series={"Dorf": "gen:3", "10T-1": "branch:7"}) == [
        "06:00 pmax:gen:3 50",
        "07:00 status:branch:7 0",
    ]
    assert read.notes[-1].endswith("name them in forecasts.series: Elsewhere")
    withdrawn = notice("gen:23", "06:00", "18:00", 0, revision=2, status="A13")
    assert read(zipped(withdrawn, notice("gen:23", "06:00", "18:00", 0))) == ["06:00 status:gen:23 1"]
    with pytest.raises(InputError, match=r"outage documents of offshore grids \(A79\) are not read"):
        read(notice("x", "06:00", "07:00", 0, kind="A79"))


@pytest.mark.parametrize("cell", ["", "ND", "0", "-1", "-999"])
def test_a_total_is_left_out_where_a_part_has_no_value(read, cell):
    settings = {"columns": {"v": "load"}, "sum_over": ["area"]}
    lacking = f"time,area,v\n{NOON},A,1000\n{NOON},B,{cell}\n"
    with pytest.raises(InputError, match=r"holds no forecasts.* Totals left out for want of one of their parts"):
        read(lacking, **settings)
    assert read(f"{lacking}{ONE},A,1000\n{ONE},B,900\nSource: us,,\n", **settings) == ["13:00 load 1900"]
    assert "Totals left out for want of one of their parts: load (1)" in read.notes


def test_a_part_of_0_counts_where_it_can_be_meant(read):
    content = f"time,area,v\n{NOON},A,300\n{NOON},B,0\n"
    assert read(content, columns={"v": "wind"}, sum_over=["area"]) == ["12:00 wind 300"]
    assert read(content, columns={"v": "load"}, sum_over=["area"], no_value=[]) == ["12:00 load 300"]


@pytest.mark.parametrize(
    ("caption", "mw"),
    [
        *((one, 320) for one in ("Wind forecast [MWh]", "Values in MWh", "Wind in MWh.", "unit=MWh", "Wind MWh")),
        *((one, 80) for one in ("Park 500 kW", "Installed capacity [kW]: 400000", "Wind (90%)", "Unit 3 - Wind (W)")),
        *((one, 80) for one in ("Values in MW; errors in %", "Data - wind", "Wind [MW] and its speed [m/s]")),
    ],
)
def test_a_title_or_a_footer_may_state_the_unit(read, caption, mw):
    for content in (f"{caption}\n{quarters('wind')}", quarters("wind") + caption):
        assert read(content)[0] == f"12:00 wind {mw}"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Unit: %\n" + quarters("wind"), "is in % by the lines around the table, .* set scale"),
        ("Values in % of capacity\n" + quarters("wind"), "is in %"),
        ("Units: m/s\n" + quarters("wind"), "is in m/s"),
        ("Wind [MWh] and load [GW]\n" + quarters("wind"), "is in MWh or GW"),
        (quarters("wind,unit", "80,%"), "is in %"),
    ],
)
def test_a_stated_unit_that_is_no_power_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        *((one, 20) for one in ("wind (MWhr)", "wind [MW.h]", "WINDMWH", "wind MW-hr")),
        *((one, 80) for one in ("Wind (DE/MV)", "Wind (N/S)", "Wind KW Nord")),
        ("wind GW forecast", 0.08),
    ],
)
def test_a_heading_that_is_mapped_whole_keeps_its_unit(read, heading, value):
    assert read(quarters(heading, value), columns={heading: "wind"})[0] == "12:00 wind 80"


@pytest.mark.parametrize(("unit", "value"), [("W", 80e6), ("MWhr", 20)])
def test_a_unit_beside_the_entries_of_json(read, unit, value):
    content = {"meta": {"unit": unit}, "data": [{"time": time, "wind": value} for time in (NOON, QUARTER)]}
    assert read(json.dumps(content))[0] == "12:00 wind 80"


@pytest.mark.parametrize(("name", "value"), [("Wind [MWh]", 20), ("Park 500 kW", 80), ("Isar KW", 80)])
def test_a_unit_in_the_name_of_a_series(read, name, value):
    settings = {"columns": {"name": "series", "v": "mw"}, "series": {name: "wind"}}
    assert read(quarters("name,v", f"{name},{value}"), **settings)[0] == "12:00 wind 80"


def test_an_outage_of_a_source_is_left_out_for_that_reason(read):
    for asset in ("wind", "Park"):
        with pytest.raises(InputError, match=r"of sources, which have no limit to lower; .*: wind"):
            read(notice(asset, "06:00", "18:00", 0), series={"Park": "wind"})
    both = zipped(notice("Park", "06:00", "18:00", 0), notice("gen:23", "06:00", "18:00", 90, id_="n2"))
    assert read(both, series={"Park": "wind"}) == ["06:00 pmax:gen:23 90"]


def quarter_hours(read, heading, time="time (UTC)"):
    content = f"{time},{heading}\n2026-07-05 12:00,50\n2026-07-05 12:15,50\n"
    return read(content, columns={heading: "wind"}, time_zone="Europe/Berlin")[0]


@pytest.mark.parametrize(
    "heading", ["W1 (\u041c\u0412\u0442·\u0447)", "W1 \u041c\u0412\u0442\u0447", "风电\uff08兆瓦时\uff09"]
)
def test_an_energy_in_another_script(read, heading):
    assert quarter_hours(read, heading) == "12:00 wind 200"


@pytest.mark.parametrize(
    ("heading", "time", "message"),
    [
        ("wind_ms", "time", "not MW"),
        ("风电(万千瓦)", "time", "not MW"),
        ("W1 (MU)", "time", "capacity"),
        ("W1", "time (MSK+2)", r"MSK\+2"),
    ],
)
def test_rarer_units_and_zones_are_not_passed_over(read, heading, time, message):
    with pytest.raises(InputError, match=message):
        quarter_hours(read, heading, time)


def test_temps_universel(read):
    assert quarter_hours(read, "W1", "time (TU)") == "12:00 wind 50"
