import math
import re
import secrets
import socket
import subprocess
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from service_support import COMMAND, PATIENCE_SECONDS

from scopf_daemon import read_study
from scopf_daemon.backtest.history import read_history
from scopf_daemon.backtest.replay import History
from scopf_daemon.cli import main
from scopf_daemon.demo.commitment import RESERVE_MARGIN, committed
from scopf_daemon.demo.feed import issue, series_around, write_study
from scopf_daemon.demo.rts import units
from scopf_daemon.demo.simulation import START, Simulation
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.service.api.access import TOKEN_VARIABLE
from scopf_daemon.service.knowledge import Knowledge


@pytest.fixture(scope="module")
def series():
    return series_around(START)


def horizon(now):
    return [now + step * timedelta(minutes=15) for step in range(4)]


def test_the_case_has_the_ratings_ramps_costs_and_dc_line_of_the_source(series, tmp_path):
    study = write_study(tmp_path, series, START)
    buses, branches, generators = study.network.buses, study.network.branches, study.network.generators
    assert (len(buses), len(branches), len(generators)) == (73, 120, 158)
    assert (branches.rating[0], branches.emergency_rating[0]) == (1.75, 2.0)
    assert generators.p[generators.is_converter] == pytest.approx([-1, 1])
    assert study.network.places["link:1:to"] == ("bus:316",)
    turbine = generators.take(np.array([generators.names.index("101_CT_1")]))
    assert turbine.ramp_per_minute == pytest.approx([0.03])
    fuel_mmbtu = (8 * 13114 + 4 * (9456 + 9476 + 10352)) / 1000
    assert turbine.cost(np.array([0.2])) == pytest.approx(fuel_mmbtu * 10.3494)


@pytest.mark.parametrize("minutes", [0, 45, 120])
def test_forecasts_and_commitment_use_only_the_actuals_known_at_the_time(series, minutes):
    now = START + timedelta(minutes=minutes)

    def issued_with_actuals_halved_from(time):
        actual = series.actual.copy()
        actual[(time - series.start) // timedelta(minutes=5) :] /= 2
        return list(issue(replace(series, actual=actual), now, horizon(now)))

    issued = list(issue(series, now, horizon(now)))
    assert issued_with_actuals_halved_from(now) == issued
    assert issued_with_actuals_halved_from(now - timedelta(minutes=5)) != issued


def test_wind_is_less_certain_further_ahead_and_solar_is_certain_at_night(series):
    wind = [row.std_mw for row in issue(series, START, horizon(START)) if row.series == "317_WIND_1"]
    assert 0 < wind[0] < wind[-1]
    night = START.replace(hour=23)
    assert max(row.std_mw for row in issue(series, night, [night]) if "PV" in row.series) < 0.5


def test_commitment_leaves_a_reserve(series):
    rows = {row.series: row.mw for row in issue(series, START, [START])}
    running = committed(series, START)
    capacity = sum(unit.p_max_mw if unit.name in running else rows.get(unit.name, 0) for unit in units())
    assert capacity > (1 + RESERVE_MARGIN) * sum(mw for name, mw in rows.items() if name.startswith("load:"))
    assert len(running) < sum(unit.is_thermal for unit in units())


def test_the_demo_finds_a_free_port_meets_the_wind_ramp_and_stops_by_itself(tmp_path):
    with ExitStack() as stack:
        with suppress(OSError):  # taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 9470)))
        command = [*COMMAND, "demo", "--cycles", "9"]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "Listening on http://127.0.0.1:" in ended.stdout
    assert ":9470/" not in ended.stdout
    cycles = [line for line in ended.stdout.splitlines() if line.startswith("2020-")]
    assert len(cycles) == 9
    assert all("recommended secure" in line for line in cycles[:3])
    assert re.search(r"recommended (WARNING|CRITICAL) at \S+ \(Upward reserve", cycles[-1])
    assert not list(tmp_path.iterdir())


def test_the_demo_listens_where_it_is_told_and_feeds_itself_with_the_token(tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, secrets.token_urlsafe(32))
    command = [*COMMAND, "demo", "--cycles", "1", "--listen", "0.0.0.0:0"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "Listening on http://0.0.0.0:" in ended.stdout
    assert "recommended secure" in ended.stdout


@pytest.mark.parametrize(
    ("listen", "cause"),
    [("9470", "expected a host and a port"), ("0.0.0.0:0", "needs a token"), ("127.0.0.1:{taken}", "cannot listen")],
)
def test_the_demo_does_not_go_elsewhere_than_it_is_told(listen, cause):
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = [*COMMAND, "demo", "--cycles", "1", "--listen", listen.format(taken=server.getsockname()[1])]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert (ended.returncode, "--listen: " in ended.stderr, cause in ended.stderr) == (2, True, True)


def test_the_demo_does_not_alert_about_its_calibration_but_its_exported_study_would(series, tmp_path):
    with Simulation(1, listen="127.0.0.1:0").daemon() as daemon:
        assert daemon._study.settings.alerts.calibration_above == math.inf
    assert write_study(tmp_path, series, START).settings.alerts.calibration_above < math.inf


def test_the_exported_history_is_what_the_demo_sends(series, tmp_path):
    folder, day = tmp_path / "rts", START.replace(hour=0)
    assert main(["demo-data", str(folder), "--from", "2020-09-11", "--until", "2020-09-12"]) == 0
    study = read_study(folder / "study.toml")
    knowledge = Knowledge(study, ErrorStatistics())
    knowledge.enter(
        History(study, read_history([folder / "history" / "2020-09-11.csv"], study, None, print)).news(None, START), day
    )
    spans = [(time, time + timedelta(minutes=15)) for time in horizon(START)]
    for time, found in zip(horizon(START), knowledge.book.for_steps(spans, knowledge.state, START), strict=True):
        sent = {row.series: row.mw for row in issue(series, START, [time])}
        assert {row.series: row.mw for row in found.values()} == pytest.approx(sent, abs=1e-3)
    assert main(["demo-data", str(folder), "--from", "2020-09-11", "--until", "2020-09-12"]) == 2
