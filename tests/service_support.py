"""A small grid, and the daemon as a real process on it."""

import json
import os
import re
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from scopf_daemon.formats.study import read_study
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.cycle import Planner
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.scenario import apply_outlook
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database
from scopf_daemon.store.engines import FILE_NAME, sqlite_url

# A triangle. With line 1-3 out, bus 3's load beyond its own small unit comes over line 2-3, and the reverse.
CASE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3  0  0 0 0 1 1 0 230 1 1.1 0.9;
    2 2 20  4 0 0 1 1 0 230 1 1.1 0.9;
    3 2 80 10 0 0 2 1 0 230 1 1.1 0.9;
];
mpc.gen = [
    1 50 0 150 -150 1 100 1 400  0;
    2 40 0 150 -150 1 100 1 400  0;
    3 10 0 150 -150 1 100 1  60  0;
    2  0 0   0    0 1 100 0  90  5;
    1  0 0  20  -20 1 100 0  50 15;
];
mpc.branch = [
    1 2 0.002 0.02 0 400 0 0 0 0 1 -360 360;
    1 3 0.002 0.02 0 120 0 0 0 0 1 -360 360;
    2 3 0.002 0.02 0 120 0 0 0 0 1 -360 360;
];
mpc.gencost = [
    2 0 0 3 0.02 10 0;
    2 0 0 3 0.02 11 0;
    2 0 0 3 0.02 50 0;
    2 0 0 3 0     0 0;
    2 0 0 3 0    30 0;
];
mpc.gen_name = { 'North'; 'South'; 'Town'; 'Wind'; 'Peaker' };
"""
STUDY = """
[network]
case = "triangle.m"
[uncertainty]
load_std = 0.01
load_correlation = 0.5
source = [{{ name = "Solar", bus = 2, forecast_mw = 0.0, std_mw = 0.0 }}]
[contingencies]
include = ["branches"]
[horizon]
interval = "{interval}"
steps = 2
step = "15m"{horizon}
[service]
listen = "127.0.0.1:{port}"
{settings}
"""
NOON = datetime(2026, 7, 5, 12, tzinfo=UTC)
LONG_AGO = "2020-01-01T00:00Z"
COMMAND = [str(Path(sys.executable).with_name("scopf-daemon"))]
PATIENCE_SECONDS = 180  # only so that a hang ends; the first cycle may have to compile


class SetClock(Clock):
    time = NOON

    def now(self):
        return self.time


def write_study(folder, interval="15m", port=0, horizon="", settings="", case=CASE):
    (folder / "triangle.m").write_text(case)
    (folder / "study.toml").write_text(STUDY.format(interval=interval, port=port, horizon=horizon, settings=settings))
    return folder / "study.toml"


def batch(*rows, header="valid_at,series,mw,std_mw,issued_at"):
    return "".join(f"{row}\n" for row in (header, *rows)).encode()


def generation_is(mw):
    """Of a run that is not stale."""

    def holds(run):
        return not run["stale"] and abs(sum(unit["p_mw"] for unit in run["steps"][0]["generators"]) / mw - 1) < 0.02

    return holds


@lru_cache(maxsize=8)
def database_in(state):
    """One for each folder, since a second would be refused."""
    database = Database(sqlite_url(state / FILE_NAME))
    assert database.lead()
    return database


class Desk:
    """The daemon's parts without its threads, on a clock that the test sets."""

    def __init__(self, folder, **study):
        self.clock, self.planner, study = SetClock(), Planner(), read_study(write_study(folder, **study))
        self.database = database_in(study.settings.service.state)
        self._path = study.path
        self.restart()

    def restart(self):
        self.backlog = Backlog(self.database)
        self.intake = Intake(read_study(self._path), self.database, self.backlog, self.clock)
        self.backlog.flush()

    def inputs(self, minutes=0):
        inputs = self.intake.inputs(self.clock.now() + timedelta(minutes=minutes))
        self.backlog.flush()
        return inputs

    def send(self, *rows, **header):
        return self.intake.take_series(batch(*rows, **header), "test")

    def scenario(self):
        inputs = self.inputs()
        return apply_outlook(inputs.study, inputs.outlooks[0])

    def problem(self):
        return self.scenario().problem

    def values(self, *minutes):
        return [list(self.inputs(ahead).outlooks[0].values.values()) for ahead in minutes]

    def cycle(self):
        return self.planner.cycle(self.inputs())


def eventually(probe):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


class Samples:
    def __init__(self, text):
        self._all = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def __call__(self, name, **labels):
        values = [s.value for s in self._all if s.name == name and labels.items() <= s.labels.items()]
        assert values, f"no series {name} {labels}"
        return values

    @property
    def series(self):
        return {(sample.name, *sorted(sample.labels.items())) for sample in self._all}


class Process:
    """A command that prints the address at which it listens."""

    def __init__(self, folder, *arguments, environment=None, **client):
        self._log, command = folder / f"output-{time.time_ns()}.log", [*COMMAND, *map(str, arguments)]
        with self._log.open("w") as log:
            variables = os.environ | (environment or {})
            self.process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, env=variables)
        self.http = httpx.Client(trust_env=False, timeout=PATIENCE_SECONDS, **client)

    def __enter__(self):
        try:
            self.http.base_url = self.wait_for(lambda: re.search(r"Listening on (https?://[\d.]+:\d+)", self.output))[1]
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text()

    @property
    def log(self):
        return [json.loads(line) for line in self.output.split("\n")[:-1]]

    @property
    def worker(self):
        return self.wait_for(psutil.Process(self.process.pid).children)[0]

    def get(self, route, **query):
        return self.http.get(f"/api/v1/{route}", params=query).raise_for_status().json()

    def every(self, route, **query):
        """The items of all pages."""
        page = self.get(route, **query)
        return page["items"] + (self.every(route, **query | {"cursor": page["next"]}) if page["next"] else [])

    def alerts(self, name, state="firing"):
        return [alert for alert in self.every("alerts", state=state) if alert["name"] == name]

    def set_load(self, mw):
        self.post(batch(f"{LONG_AGO},load,{mw}")).raise_for_status()
        return self.run_where(generation_is(mw))

    def wait_for(self, probe):
        def while_alive():
            assert self.process.poll() is None, self.output
            return probe()

        return eventually(while_alive)

    def post(self, content, content_type="text/csv"):
        return self.http.post("/api/v1/forecasts", content=content, headers={"content-type": content_type})

    def metrics(self):
        return Samples(self.http.get("/metrics").text)

    def run_where(self, condition):
        def probe():
            response = self.http.get("/api/v1/runs/latest")
            return response.is_success and condition(response.json()) and response.json()

        return self.wait_for(probe)

    def stop(self, signal):
        self.process.send_signal(signal)
        return self.process.wait(PATIENCE_SECONDS)
