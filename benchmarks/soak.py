"""The real daemon through many cycles, fed and scraped all the while: memory and file handles must stay flat."""

import re
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import httpx
import psutil

from benchmarks.support.report import Report, at_most, progress
from scopf_daemon.formats.forecasts import format_time

# Every span is short, so that the run reaches the steady state that a real daemon has after weeks.
_STUDY = """
[network]
case = "ring.m"
flow_limit = "active"
[uncertainty]
load_std = 0.02
[horizon]
interval = "50ms"
steps = 2
step = "15m"
[forecasts]
actuals_within = "5s"
stale_after = "10s"
[service]
listen = "127.0.0.1:0"
requests_per_minute = 100000
[store]
keep = "20s"
"""
_PARTS = 10
_CACHED_TIMES = 4096  # in each of the caches of parsed and of formatted times
_QUANTITIES = (("Daemon's memory", "MB", 5), ("Worker's memory", "MB", 5), ("Daemon's open files", "", 2))
_QUANTITIES += (("Worker's open files", "", 0), ("Daemon's threads", "", 2))


def run(quick: bool) -> Report:
    cycles = 100 if quick else 2000
    with TemporaryDirectory() as name:
        folder, log = Path(name), Path(name) / "log"
        (folder / "ring.m").write_bytes((files("scopf_daemon.service") / "warm_up" / "ring.m").read_bytes())
        (folder / "study.toml").write_text(_STUDY)
        command = [sys.executable, "-m", "scopf_daemon", "run", folder / "study.toml"]
        with log.open("w") as file, subprocess.Popen(command, stderr=file) as process:
            try:
                while not (address := re.search(r"Listening on (http[^\"]+)", log.read_text())):
                    if process.poll() is not None:
                        raise RuntimeError(log.read_text())
                    time.sleep(0.1)
                samples, statuses = _drive(address[1], psutil.Process(process.pid), cycles)
            finally:
                process.terminate()
    marks = (1, _PARTS // 2 - 1, _PARTS - 1)
    report = Report("Soak", ("", *(f"By cycle {(part + 1) * cycles // _PARTS:,}" for part in marks), "Growth", "Must"))
    for at, (title, unit, most) in enumerate(_QUANTITIES):
        levels = [median(row[at] for done, row in samples if done * _PARTS // cycles == part) for part in marks]
        growth = levels[-1] - levels[0]
        report.add(title, *(f"{level:.0f} {unit}" for level in (*levels, growth)), at_most(growth, most, f" {unit}"))
    report.require(statuses == {"secure", "breach"}, f"the runs were {sorted(statuses)}")
    report.notes.append("Three buses, two steps. Each figure is the median over the tenth of the run that ends there.")
    return report


def _post(http: httpx.Client, rows: list[str]) -> None:
    http.post("/api/v1/forecasts", content="\n".join(rows), headers={"content-type": "text/csv"}).raise_for_status()


def _fill_caches(http: httpx.Client) -> None:
    """Left to the cycles, they would fill for longer than the soak lasts, and look like a leak."""
    start = datetime.now(UTC) - timedelta(days=1)
    times = [format_time(start + timedelta(seconds=second)) for second in range(_CACHED_TIMES)]
    for first in range(0, _CACHED_TIMES, 256):  # A large batch would leave free memory, in which a leak could hide.
        _post(http, ["valid_at,series,mw", *(f"{one},actual:load:2,30" for one in times[first : first + 256])])


def _drive(address: str, daemon: psutil.Process, cycles: int) -> tuple[list[tuple[int, list[float]]], set[str]]:
    """Before each cycle it posts a load and an actual. One stretch in ten has a breach, so that alerts come and go."""
    samples, statuses, done = [], set(), 0
    with httpx.Client(base_url=address, trust_env=False, timeout=60) as http:
        _fill_caches(http)
        while done < cycles:
            past = datetime.now(UTC) - timedelta(hours=2)  # so that it is soon forgotten
            rows = [
                "valid_at,series,mw,issued_at",
                f"{format_time(past)},load:2,{80 if done % 50 < 5 else 30 + done % 7},",
            ]
            rows.append(f"{format_time(past)},actual:load:2,{30 + done % 5},")
            _post(http, rows)
            before = done
            while done == before:
                time.sleep(0.05)
                counts = re.findall(r"(?m)^scopf_cycles_total\S* (\S+)", http.get("/metrics").text)
                done = int(sum(map(float, counts)))
            statuses.add(http.get("/api/v1/runs/latest").json()["status"])
            http.get("/api/v1/runs").raise_for_status()
            both = (daemon, daemon.children()[0])
            sizes = [one.memory_info().rss / 1e6 for one in both]
            samples.append((done, [*sizes, *(one.num_fds() for one in both), daemon.num_threads()]))
            if done * _PARTS // cycles > before * _PARTS // cycles:
                progress(f"  {done} cycles")
    return samples, statuses
