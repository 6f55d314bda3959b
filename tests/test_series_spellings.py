"""A known series, written in many ways across clock changes, comes back as it was or is refused."""

import csv
import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from series_support import Reader, zipped

from scopf_daemon import InputError

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
DAYS = {
    "Europe/Berlin": ("2026-03-29", "2026-10-25", "2026-07-15"),
    "Europe/London": ("2026-03-29", "2026-10-25", "2026-01-15"),
    "America/Chicago": ("2026-03-08", "2026-11-01", "2026-07-04"),
    "Australia/Sydney": ("2026-10-04", "2026-04-05"),
    "Asia/Kolkata": ("2026-07-15",),
}
DATES = {"%Y-%m-%d": None, "%d.%m.%Y": None, "%d-%b-%Y": None, "%Y%m%d": None, "%Y/%m/%d": None}
DATES |= {"%m/%d/%Y": "month_first", "%d/%m/%Y": "day_first"}
UNITS = {"MW": 1, "kW": 1e3, "GW": 1e-3, "MWh": 1, "kWh": 1e3}


class Export:
    """One way to write whole days of a series, with the settings that its user would give."""

    def __init__(self, chance):
        self.chance, name = chance, chance.choice(list(DAYS))
        self.zone, self.step = ZoneInfo(name), timedelta(minutes=chance.choice((15, 30, 60)))
        day = datetime.fromisoformat(chance.choice(DAYS[name]))
        edges = (day - chance.randint(0, 1) * DAY, day + chance.randint(1, 2) * DAY)
        first, end = (edge.replace(tzinfo=self.zone).astimezone(UTC) for edge in edges)
        starts = [first + n * self.step for n in range((end - first) // self.step)]
        self.truth = {start: chance.randrange(4, 1600) / 4 for start in starts}
        self.date, self.clock = chance.choice(list(DATES)), chance.choice(("%H:%M", "%H:%M:%S", "%I:%M %p"))
        self.settings = {"time_zone": name} | ({"date_order": DATES[self.date]} if DATES[self.date] else {})
        self.dash = chance.choice(("-", " - ", "\N{EN DASH}", " \N{EM DASH} ", " to "))
        self.times = chance.choice(
            (self.local, self.offset, self.abbreviated, self.headed, self.range, self.ending, self.numbered, self.split)
        )

    def stamp(self, time):
        return f"{time:{self.date} {self.clock}}"

    def local(self, start):
        return {"Time": self.stamp(start.astimezone(self.zone))}

    def offset(self, start):
        local = start.astimezone(self.zone)
        return {"Timestamp": self.stamp(local) + local.isoformat()[-6:]}

    def abbreviated(self, start):
        return {"datetime": f"{self.stamp(start.astimezone(self.zone))} {start.astimezone(self.zone):%Z}"}

    def headed(self, start):
        headings = {"utc_timestamp": 0, "HourUTC": 0, "Time (GMT)": 0, "Time [UTC+1]": 1, "Start (UTC-05:00)": -5}
        heading = list(headings)[len(self.date + self.clock + self.dash) % len(headings)]
        return {heading: self.stamp(start + headings[heading] * HOUR)}

    def range(self, start):
        local = start.astimezone(self.zone)
        end = (start + self.step).astimezone(self.zone) if len(self.date) % 2 else local + self.step
        return {"MTU": f"{self.stamp(local)}{self.dash}{end:{self.clock}}"}

    def split(self, start):
        local = start.astimezone(self.zone)
        return {"Date": f"{local:{self.date}}", "Time": f"{local:{self.clock}}"}

    def ending(self, start):
        """By the old clock or by that which then shows, and closing with 24:00 or with 00:00."""
        local = start.astimezone(self.zone)
        end = (start + self.step).astimezone(self.zone) if self.dash == "-" else local + self.step
        clock = "24:00" if end.date() > local.date() and self.clock == "%H:%M" else f"{end:{self.clock}}"
        return {"Date": f"{local:{self.date}}", "Period Ending": clock}

    def numbered(self, start):
        local = start.astimezone(self.zone)
        number = (start - local.replace(hour=0, minute=0, fold=0).astimezone(UTC)) // self.step + 1
        if self.step == HOUR:
            return {"Date": f"{local:{self.date}}", "Hour Ending": number if self.dash == "-" else local.hour + 1}
        if self.dash != "-":
            self.settings["period"] = f"{self.step.seconds // 60}m"
        return {"Date": f"{local:{self.date}}", "Period": number}

    def content(self):
        chance, unit = self.chance, self.chance.choice(list(UNITS))
        factor = UNITS[unit] * (self.step / HOUR if unit.endswith("h") else 1)
        heading = chance.choice(("wind [{}]", "wind ({})", "wind_{}", "wind")).format(unit)
        is_long, rows = chance.random() < 0.3, []
        if heading == "wind":
            self.settings["unit"] = unit
        if is_long:
            heading = heading.replace("wind", "value")
            self.settings |= {"columns": {"site": "series", "value": "mw"}, "series": {"North": "wind"}}
        for start, mw in self.truth.items():
            sites = [{"site": "North"}, {"site": "solar"}] if is_long else [{}]
            rows += [self.times(start) | site | {heading: f"{mw * factor:.7f}"} for site in sites]
        if chance.random() < 0.2:
            rows.reverse()
        if chance.random() < 0.3:
            text = json.dumps(chance.choice((rows, {"items": rows}, {"result": {"records": rows}, "total": len(rows)})))
        else:
            writer = csv.DictWriter(file := io.StringIO(), list(rows[0]), delimiter=chance.choice(",;\t"))
            writer.writeheader()
            writer.writerows(rows)
            text = file.getvalue()
        return chance.choice((text, text, gzip.compress(text.encode()), zipped(text, suffix="csv")))


@pytest.mark.parametrize("seed", range(4))
def test_a_series_comes_back_or_is_refused(tmp_path, seed):
    chance, read, refusals, count = random.Random(seed), Reader(tmp_path), [], 100
    for _ in range(count):
        export = Export(chance)
        content = export.content()
        try:
            rows = read.rows(content, **export.settings)
        except InputError as error:
            refusals.append(f"{export.times.__name__}: {error}")
            continue
        assert {row.series for row in rows} == {"wind"}
        found = {row.valid_at: row.mw for row in rows}
        assert found == pytest.approx(export.truth), (export.times.__name__, export.settings, content[:300])
    assert len(refusals) <= 0.05 * count, "\n".join(refusals)
