"""Plays the operator's other systems against the real daemon, on a clock that moves one interval per cycle."""

import re
import socket
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

from scopf_daemon.demo.feed import DAY, actuals, issue, series_around, write_study
from scopf_daemon.demo.forecaster import forecast
from scopf_daemon.demo.rts import units
from scopf_daemon.formats.forecasts import format_forecasts
from scopf_daemon.formats.setting_values import HOST_AND_PORT
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.api.access import is_loopback, read_access
from scopf_daemon.service.api.server import CannotListen
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.daemon import Daemon
from scopf_daemon.service.run import Run
from scopf_daemon.service.summary import summarize

START = datetime(2020, 9, 11, 17, tzinfo=UTC)
END_OF_DATA = datetime(2020, 12, 31, tzinfo=UTC)  # the last day is only looked ahead to
BRISK_TICK, WATCHABLE_TICK = timedelta(seconds=1.5), timedelta(seconds=6)

_OF_THE_SIMULATION = """
[alerts]
# The demo opens on a freak wind ramp, far outside what its simple forecaster states. The console shows that.
calibration_above = inf
"""


def _address_of(listen: str) -> str:
    if (match := re.fullmatch(HOST_AND_PORT, listen)) is None or int(match[1]) > 65535:
        raise InputError(f'--listen: expected a host and a port, such as "127.0.0.1:9470", not "{listen}"')
    try:
        return str(socket.getaddrinfo(listen.rpartition(":")[0].strip("[]"), None, type=socket.SOCK_STREAM)[0][4][0])
    except OSError as error:
        raise InputError(f"--listen: cannot listen on {listen}: {error.strerror}") from None


class SteppedClock(Clock):
    def __init__(self, time: datetime, tick: timedelta) -> None:
        self.time, self._tick = time, tick

    def now(self) -> datetime:
        return self.time

    def real_duration(self, interval: timedelta) -> timedelta:
        return self._tick


class Simulation:
    def __init__(self, cycles: int | None, start: datetime = START, listen: str | None = None) -> None:
        self._listen, self.is_exposed = listen, listen is not None and not is_loopback(_address_of(listen))
        self.failed_cycles = 0
        self._cycles_left = cycles
        self._clock = SteppedClock(start, WATCHABLE_TICK if cycles is None else BRISK_TICK)
        self._series = series_around(start)

    @contextmanager
    def daemon(self) -> Iterator[Daemon]:
        with TemporaryDirectory(prefix="scopf-demo-", ignore_cleanup_errors=True) as folder:
            self._study = write_study(Path(folder), self._series, self._clock.now(), _OF_THE_SIMULATION)
            try:
                daemon = Daemon(self._study, self._clock, self._listen)
            except InputError as error:
                if self._listen is not None:
                    raise InputError(f"--listen: {str(error).rpartition('service.listen: ')[2]}") from None
                if not isinstance(error, CannotListen):
                    raise
                daemon = Daemon(self._study, self._clock, listen="127.0.0.1:0")
            with closing(daemon):
                yield daemon

    def play(self, daemon: Daemon, show: Callable[[str], None]) -> None:
        def after_cycle(run: Run) -> None:
            show(f"{run.valid_at:%Y-%m-%d %H:%M} {self._conditions()} | {summarize(run)}")
            self.failed_cycles += run.status == "failed"
            if self._cycles_left is not None:
                self._cycles_left -= 1
            self._clock.time += self._study.settings.horizon.interval
            if self._cycles_left == 0 or self._clock.now() >= END_OF_DATA:
                daemon.stop()
            else:
                self._send_forecasts(daemon.url)

        show("RTS-GMLC (data by DOE/NREL/ALLIANCE): 73 buses, a cycle for each 15 minutes. Ctrl-C stops.")
        show(f"Listening on {daemon.url}: see {daemon.url}/metrics and {daemon.url}/api/v1/runs/latest")
        show(f"The console is at {daemon.url}/")
        show("The first cycle after an install takes longer: it compiles the power flow.")
        self._send_forecasts(daemon.url)
        daemon.serve(after_cycle)

    def _send_forecasts(self, url: str) -> None:
        now = self._clock.now()
        if now - self._series.start >= 2 * DAY:
            self._series = series_around(now)
        times = [now + step * self._study.settings.horizon.step for step in range(self._study.settings.horizon.steps)]
        measured = actuals(self._series, now - self._study.settings.horizon.interval, now)
        body = format_forecasts([*issue(self._series, now, times), *measured]).encode()
        headers = {"Content-Type": "text/csv"}
        if self.is_exposed:
            headers["Authorization"] = f"Bearer {read_access(self._study, '127.0.0.1').token}"
        address = url.removeprefix("http://").replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")
        with closing(HTTPConnection(address, timeout=60)) as connection:
            connection.request("POST", "/api/v1/forecasts", body, headers)
            response = connection.getresponse()
            if response.status != 200:
                raise RuntimeError(f"the daemon refused the demo's forecasts: {response.read().decode()}")

    def _conditions(self) -> str:
        now = self._clock.now()
        mw = dict(zip(self._series.names, forecast(self._series, now, now)[0], strict=True))
        load = sum(value for name, value in mw.items() if name.startswith("load:"))
        wind = sum(mw[unit.name] for unit in units() if unit.type == "WIND")
        return f"load {load:4.0f} wind {wind:4.0f} MW"
