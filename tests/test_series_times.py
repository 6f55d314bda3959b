"""Times in files of series: read rightly, or refused."""

import io
from datetime import datetime, time, timedelta
from itertools import pairwise

import openpyxl
import pytest
from series_support import Reader

from scopf_daemon import InputError

BERLIN, LONDON = {"time_zone": "Europe/Berlin"}, {"time_zone": "Europe/London"}
NEW_YORK = {"time_zone": "America/New_York"}
CHICAGO = {"time_zone": "America/Chicago", "date_order": "month_first"}
ERCOT = CHICAGO | {"time_marks": "end", "columns": {"DeliveryDate": "valid_at", "HourEnding": "time_of_day"}}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    return Reader(tmp_path_factory.mktemp("study"))


def table(heading, *labels, date=None):
    return f"{heading},wind\n" + "".join(f"{date + ',' if date else ''}{label},120\n" for label in labels)


def hours(first, count):
    return " ".join(f"{(first + hour) % 24:02}:00" for hour in range(count))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table("Date,Time", "10:00-10:15", "10:15-10:30", "10:30-10:45", date="2026-07-05"), "08:00 08:15 08:30"),
        (table("time", *(f"05.07.2026 {hour}:00-{hour + 1}:00" for hour in (10, 11, 12))), "08:00 09:00 10:00"),
        (table("time", "2026-07-05T10:00-11:00", "2026-07-05T11:00-12:00"), "08:00 09:00"),
        (table("time", "2026-07-05 08:00-09:00"), "06:00"),
        (table("time", "2026-07-05T10:00-11:00"), "08:00"),
        (table("time", "2026-07-05 08:00-09:00", "2026-07-05 09:00-09:30"), "06:00 07:00"),
        (table("time", "2026-07-05 23:00-00:00"), "21:00"),
        (table("time", "2026-07-05 10:00:00-10:15:00"), "08:00"),
        (table("time", "2026-07-05 10:00\N{EN DASH}10:15"), "08:00"),
        (table("time", "2026-07-05 10:00\N{MINUS SIGN}10:15"), "08:00"),
        (table("time", "2026-07-05 10:00 to 10:15 UTC"), "10:00"),
        (table("time", "2026-07-05 10:00-11:00 UTC", "2026-07-05 11:00-12:00 UTC"), "10:00 11:00"),
        (table("time", "05.07.2026 23:45-06.07.2026 00:00"), "21:45"),
        (table("time", "2026-07-05 1:00 PM-2:00 PM"), "11:00"),
        (table("Date,Time", "1000-1100", "1100-1200", date="2026-07-05"), "08:00 09:00"),
        (table("Date,Hours", "10-11", "11 - 12", date="2026-07-05"), "08:00 09:00"),
        (table("Date,From,To", "10:00,10:15", date="2026-07-05"), "08:00"),
        (table("time", "2026-07-05 04:00-05:00", "2026-07-05 05:00-05:00"), "09:00 10:00"),
        (table("time", "2026-07-05T04:00-05:00"), "09:00"),
        (table("Date,Time", "9:00 AM-10:00", "10:00 AM-11:00", date="2026-07-05"), "07:00 08:00"),
        (table("Date,Time", "1:00 PM-2:00", date="2026-07-05"), "11:00"),
        (table("time", "2026-07-05 10:00-11", "2026-07-05 11:00-12"), "08:00 09:00"),
        (table("time", "2026-07-05 09:00:00-10:00", "2026-07-05 10:00:00-11:00"), "07:00 08:00"),
        (table("time", "2026-07-05 10:00:00-10:15"), "08:00"),
        (table("time", "2026-11-01T00:30-04:00", "2026-11-01T01:30-05:00"), "04:30 06:30"),
        (table("time", "2026-11-01T01:00-04:00", *(f"2026-11-01T0{h}:00-05:00" for h in range(1, 6))), hours(5, 6)),
        (table("time", "2026-07-05 03:00:00-04", "2026-07-05 04:00:00-04"), "07:00 08:00"),
        (table("time", "2026-07-05 3:00:00 AM -04:00"), "07:00"),
        (table("time", "2026-07-05 04:00:00-05:00"), "09:00"),
        (table("time", "2026-11-01 01:00-04:00", "2026-11-01 01:00-05:00"), "05:00 06:00"),
    ],
)
def test_a_range_is_told_from_an_offset(read, content, expected):
    assert read.times(content, **BERLIN) == expected


@pytest.mark.parametrize(
    ("heading", "settings", "expected"),
    [
        *((one, BERLIN, "12:00") for one in ("utc_timestamp", "HourUTC", "TIMESTAMPUTC", "Time [GMT]", "UTC Time")),
        *((one, BERLIN, "12:00") for one in ("Minutes5UTC", "INTERVALSTARTTIME_GMT", "Time (Zulu)", "Time (UTC+0)")),
        *((one, BERLIN, "11:00") for one in ("Time (UTC+1)", "Time UTC +01:00", "Time (+01:00)", "Time (GMT/BST)")),
        *((one, BERLIN, "16:00") for one in ("datetime_beginning_ept", "Time (Eastern Time)", "Time (EST/EDT)")),
        ("Time (UTC+1/UTC+2)", BERLIN, "10:00"),
        *((one, BERLIN, "11:00") for one in ("Time (London)", "Time (UK time)")),
        *((one, BERLIN, "10:00") for one in ("Time (ISP)", "Time (PTU)", "Time (BEGIN)", "Time (market time)")),
        ("Time (W. Europe Standard Time)", BERLIN, "10:00"),
        ("Time (U.T.C.)", BERLIN, "12:00"),
        ("Time (Australian Eastern Standard Time)", BERLIN, "02:00"),
        ("Time (China Standard Time)", BERLIN, "04:00"),
        ("Time (BRT)", {"time_zone": "America/Sao_Paulo"}, "15:00"),
        ("Time (CET)", BERLIN, "10:00"),
        ("Time (CET)", {"time_zone": "Etc/GMT-1"}, "11:00"),
        ("Time (Asia/Kolkata)", BERLIN, "06:30"),
        ("Time (IST)", {"time_zone": "Europe/Dublin"}, "11:00"),
        ("DateTimeEST", {}, "17:00"),
        ("Local time", BERLIN, "10:00"),
    ],
)
def test_a_heading_states_its_zone_in_any_spelling(read, heading, settings, expected):
    assert read.times(table(heading, "2026-07-05 12:00"), **settings) == expected


def test_each_column_and_the_title_may_state_a_zone(read):
    content = table("Time,Issued (UTC)", "2026-07-05 14:00,2026-07-05 11:00")
    (row,) = read.rows(content, columns={"Issued": "issued_at"}, **BERLIN)
    assert (row.valid_at.hour, row.issued_at.hour) == (12, 11)
    assert read.times(table("Date,Time (UTC)", "2026-07-05,12:00"), **BERLIN) == "12:00"
    assert read.times("All times in UTC\n" + table("time", "2026-07-05 12:00"), **BERLIN) == "12:00"
    assert read.times("Time zone,UTC\n" + table("time", "2026-07-05 12:00"), **BERLIN) == "12:00"
    content = table("Time Stamp,Time Zone", "2026-11-01 01:00,EST", "2026-11-01 01:00,EDT")
    assert read.times(content) == "06:00 05:00"


@pytest.mark.parametrize(
    ("cell", "settings", "expected"),
    [
        ("2026-07-05 12:00 EDT", NEW_YORK, "16:00"),
        ("2026-01-05 12:00 CST", CHICAGO, "18:00"),
        ("2026-01-05 12:00 CST", {"time_zone": "Asia/Shanghai"}, "04:00"),
        ("2026-07-05 12:00 BST", LONDON, "11:00"),
        ("2026-07-05 12:00 AEST", {}, "02:00"),
        ("202607051200", BERLIN, "10:00"),
        ("20260705120000", BERLIN, "10:00"),
        ("2026070512", BERLIN, "10:00"),
        ("20260705 1200", BERLIN, "10:00"),
        ("1783252800", BERLIN, "12:00"),
        ("05.07.2026 12h30", BERLIN, "10:30"),
        ("2026-07-05T12:00:00+02:00[Europe/Berlin]", {}, "10:00"),
        ("25.10.2026 2B:15", BERLIN, "01:15"),
    ],
)
def test_spellings(read, cell, settings, expected):
    assert read.times(table("time", cell), **settings) == expected


def test_the_passes_of_the_doubled_hour_may_be_lettered(read):
    edges = [f"25.10.2026 {hour}:00:00" for hour in ("01", "2A", "2B", "03", "04")]
    lines = "".join(f"{start};{end};2100,0\n" for start, end in pairwise(edges))
    rows = read.rows(f"Zeit von [CET/CEST];Zeit bis [CET/CEST];load [MWh]\n{lines}")
    assert [(row.valid_at.hour, row.mw) for row in rows] == [(hour, 2100) for hour in (23, 0, 1, 2)]


@pytest.mark.parametrize(
    ("date", "labels", "expected"),
    [
        ("07/15/2026", (1, 2), hours(5, 2)),
        ("07/15/2026", ("23:00", "24:00"), hours(3, 2)),
        ("11/01/2026", ("1:00", "2:00", "3:00", "4:00"), hours(5, 4)),
        ("11/01/2026", [f"{hour}:00" for hour in range(1, 26)], hours(5, 25)),
        ("11/01/2026", (1, 2, *range(2, 25)), hours(5, 25)),
        ("11/01/2026", ("01", "02", "02X", "03"), hours(5, 4)),
        ("11/01/2026", (1, 2, 25, *range(3, 25)), hours(5, 25)),
        ("11/01/2026", ("1:00", "1:00", "2:00", "3:00"), hours(5, 4)),
        ("03/08/2026", (1, 2, *range(4, 25)), hours(6, 23)),
        ("03/08/2026", (1, *range(3, 25)), hours(6, 23)),
        ("03/08/2026", range(1, 24), hours(6, 23)),
    ],
)
def test_hour_endings(read, date, labels, expected):
    content = table("DeliveryDate,HourEnding", *labels, date=date)
    assert read.times(content, **ERCOT) == read.times(content, **CHICAGO) == expected


def test_a_flag_tells_the_repeated_hour_in_any_order(read):
    lines = ("10/31/2026,23:00,N", "10/31/2026,24:00,N", *(f"11/01/2026,{h}" for h in ("1:00,N", "2:00,N", "2:00,Y")))
    heading = "DeliveryDate,HourEnding,DSTFlag"
    assert read.times(table(heading, *lines, "11/01/2026,3:00,N"), **ERCOT, period="1h") == hours(3, 6)
    assert read.times(table(heading, lines[4], lines[3]), **ERCOT) == "07:00 06:00"
    summer = table("time,is_dst", "2026-10-25 02:00,false", "2026-10-25 02:00,true")
    assert read.times(summer, **BERLIN) == "01:00 00:00"


def test_a_closing_midnight_ends_its_day(read):
    content = table("Date,Time", "23:30", "23:45", "00:00", date="2026-07-05")
    rows = read.rows(content, **BERLIN, time_marks="end", period="15m")
    assert [f"{row.valid_at:%d %H:%M}" for row in rows] == ["05 21:15", "05 21:30", "05 21:45"]


def test_a_workbooks_midnight_is_a_duration(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(("Date", "Time", "load"))
    for clock in (time(23), timedelta(days=1)):
        book.active.append((datetime(2026, 7, 5), clock, 2500))
    book.save(file)
    assert read.times(file.getvalue(), **BERLIN, time_marks="end", period="1h") == "20:00 21:00"


@pytest.mark.parametrize(
    ("date", "count", "first"), [("2026-03-29", 46, 0), ("2026-07-05", 48, 23), ("2026-10-25", 50, 23)]
)
def test_settlement_periods_run_through_the_day(read, date, count, first):
    rows = read.rows(table("Settlement Date,Settlement Period", *range(1, count + 1), date=date), **LONDON)
    assert rows[0].valid_at.hour == first
    assert [row.valid_at - rows[0].valid_at for row in rows] == [timedelta(minutes=30 * n) for n in range(count)]


def test_numbered_periods_are_not_clock_hours(read):
    content = table("Date,Period", 19, 20, date="2026-07-05")
    assert read.times(content, **LONDON, columns={"Period": "time_of_day"}) == "08:00 08:30"
    assert read.times(content, **BERLIN, period="15m") == "02:30 02:45"


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (table("time", "2026-07-05 12:00 IST"), BERLIN, "IST, which can mean several zones"),
        (table("time", "2026-07-05 12:00 CST"), {}, "CST, which can mean several zones"),
        (table("Time (BST)", "2026-07-05 12:00"), {}, "line 1: .* BST, which can mean several zones"),
        (table("Time (MYT)", "2026-07-05 12:00"), BERLIN, "MYT, which is not a known time zone"),
        (table("Time (Arab Standard Time)", "2026-01-05 12:00"), BERLIN, "Arab Standard Time, which is not a known"),
        ("Load (UTC)\nWind (JST)\n" + table("time", "2026-07-05 12:00"), BERLIN, "names both UTC and JST"),
        (table("Time (standard time)", "2026-07-05 12:00"), BERLIN, 'set time_zone = "Etc/GMT-1"'),
        (table("Time (EST)", "2026-07-05 12:00"), NEW_YORK, r'set time_zone = "Etc/GMT\+5"'),
        (table("Time (CET)", "2026-07-05 12:00"), {}, 'set time_zone = "Etc/GMT-1"'),
        (table("time", "2026-07-05 03:00-04:00"), NEW_YORK, "could be a range or a time with an offset"),
        (table("time", "2026-07-05 10:00:00+10:15"), BERLIN, "which no time zone has"),
        (table("time", "2026-07-05T09:00-11:00", "2026-07-05T10:00-11:00"), BERLIN, "could be a range or a time"),
        (table("Date,Time", "22:00-06:00", date="2026-07-05"), BERLIN, "could be a range or a time with an offset"),
        (table("time", "2026-07-05 10-11"), BERLIN, "is not a date and time"),
        (table("time", "2026-07-05 1:00 - 2:00 PM"), BERLIN, "has AM or PM at its end only"),
        (table("Date,Hour", 10, 11, date="2026-07-05"), BERLIN, "set time_marks"),
        (table("Date,Period", 19, 20, date="2026-07-05"), BERLIN, "set period"),
        (table("Date,Settlement Period", *range(1, 25), date="2026-07-05"), BERLIN, "set period"),
        (table("Date,Time", "2026-07-05T00:00:00Z,10:30"), BERLIN, "may be in the date's zone or in Europe/Berlin"),
        (table("Date,SP", 48, 49, date="2026-07-05"), LONDON | {"period": "30m"}, "line 3: .* periods, 1 to 48"),
        (table("Date,HE", 24, 25, date="07/15/2026"), CHICAGO, "line 3: .* has no extra hour"),
        (table("Date,HE", *range(1, 25), date="11/01/2026"), CHICAGO, "line 3: .* comes twice"),
        (table("Date,HE", *range(1, 25), date="03/08/2026"), CHICAGO, "line 4: .* does not exist"),
        (table("Date,Datetime,Settlement_Period", "2026-07-17,2026-07-17T05:30,11"), LONDON, "start or the end of"),
    ],
)
def test_what_the_file_leaves_open_is_refused(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, **settings)


@pytest.mark.parametrize(
    "content",
    [
        "valid_at,series,mw\n2026-07-05T22:00Z,status:branch:7,1\n2026-07-05T00:00Z,status:branch:7,0\n",
        "valid_at,series,mw\n2026-07-05 23:00,wind,1\n2026-07-05 00:00,wind,2\n",
        table("valid_at", "2026-07-05 23:00", "2026-07-05 00:00"),
        table("time", "2026-07-05T22:00Z", "2026-07-05T23:00Z", "2026-07-05T00:00Z"),
    ],
)
def test_a_midnight_in_our_own_form_or_with_a_zone_is_as_written(read, content):
    assert f"{read.rows(content, time_zone='UTC')[-1].valid_at:%d %H:%M}" == "05 00:00"


def test_an_hour_ending_at_a_midnight_of_either_day_is_refused(read):
    with pytest.raises(InputError, match="may end that day or the one before"):
        read(table("Date,Hour Ending,Time Zone", "23:00,EDT", "00:00,EDT", date="2026-07-05"))


@pytest.mark.parametrize(
    ("caption", "expected"),
    [
        *((one, "12:00") for one in ("All times UTC", "Timestamps are UTC", "Load forecast (UTC)", "tz=UTC", "# GMT")),
        *((one, "11:00") for one in ("Load (UTC+01:00)", "Load (UK time)")),
        *((one, "10:00") for one in ("Created 2026-07-04 09:00 UTC", "Central region WEST (PT)", "Load (CET/CEST)")),
    ],
)
def test_a_title_or_a_footer_may_state_the_zone(read, caption, expected):
    content = table("time", "2026-07-05 12:00")
    assert read.times(f"{caption}\n{content}", **BERLIN) == read.times(content + caption, **BERLIN) == expected


def test_an_unclear_zone_in_the_title_does_not_matter_to_times_with_their_own(read):
    assert read.times("Load (CST)\n" + table("time", "2026-07-05T12:00Z"), **BERLIN) == "12:00"


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("Date,Hour", [f"{hour:02}:00" for hour in range(1, 25)]),
        ("Date,Time", [f"{hour:02}:00" for hour in range(1, 25)]),
        ("Date,Hour", [*range(1, 24), 0]),
        ("Date,Hour Ended", ["01:00", "02:00"]),
    ],
)
def test_a_day_that_runs_up_to_midnight_is_of_endings(read, heading, labels):
    assert read.times(table(heading, *labels, date="2026-07-05"), **NEW_YORK) == hours(4, len(labels))


def test_a_date_may_come_with_a_midnight_and_a_zone(read):
    assert read.times(table("Date,Time", "2026-07-05T00:00:00Z,10:30")) == "10:30"
    assert read.times(table("DATE_GMT,TIME_GMT", "2026-07-05T00:00:00Z,10:30"), **LONDON) == "10:30"
    assert read.times(table("Date,Time", "2026-07-05T00:00:00+02:00,10:30"), **BERLIN) == "08:30"


def test_a_settlement_date_and_period_outrank_the_time_that_ends_them(read):
    heading = "DATE_GMT,TIME_GMT,SETTLEMENT_DATE,SETTLEMENT_PERIOD"
    (row,) = read.rows(table(heading, "2026-07-04T00:00:00Z,23:30,2026-07-05T00:00:00Z,1"), **LONDON)
    assert f"{row.valid_at:%d %H:%M}" == "04 23:00"


def test_the_period_setting_serves_where_the_spacing_shows_none(read):
    def minutes(*clocks):
        rows = read.rows("valid_at,series,mw\n" + "".join(f"2026-07-05T{one}Z,wind,9\n" for one in clocks), period="1h")
        return [(row.period_end - row.valid_at) / timedelta(minutes=1) for row in rows]

    assert minutes("12:00") == [60]
    assert minutes("12:00", "18:00") == [60, 60]
    assert minutes("12:15", "12:00") == [15, 15]
