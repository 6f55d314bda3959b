"""The released product as a peer. It runs this module too, so only the public interface is imported here."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import scopf_daemon
from scopf_daemon import read_study, solve
from scopf_daemon.security.problem import Problem

COMMIT = "084a124"
_ROOT = Path(__file__).resolve().parents[2]

Factors = list[list[float]]  # [interval][bus], on the study's loads


class Absent(Exception):
    """The release cannot be had; the message says why."""


def problems(study_file: Path, factors: Factors) -> Iterator[Problem]:
    study = read_study(study_file)
    buses = study.network.buses
    for factor in factors:
        yield study.problem(replace(study.network, buses=replace(buses, load=buses.load * factor)))


def cold_seconds(factors: Mapping[Path, Factors]) -> dict[Path, list[float]]:
    """By study, the time of the release's cold solve of each interval."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        _unpack(folder)
        job, answer = folder / "job.json", folder / "answer.json"
        job.write_text(json.dumps({str(path): rows for path, rows in factors.items()}))
        # The release comes first on the path, ahead of the working tree and of any installed copy.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join((name, str(_ROOT)))}
        command = [sys.executable, "-m", __name__, str(job), str(answer)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"the release ended with status {done.returncode}: {done.stderr[-1000:]}")
        return {Path(path): seconds for path, seconds in json.loads(answer.read_text()).items()}


def _unpack(folder: Path) -> None:
    try:
        archive = subprocess.run(["git", "archive", COMMIT, "scopf_daemon"], cwd=_ROOT, capture_output=True)
    except FileNotFoundError:
        raise Absent("git is not installed") from None
    if archive.returncode:
        raise Absent(f"git does not find commit {COMMIT}")
    subprocess.run(["tar", "-xf", "-"], cwd=folder, input=archive.stdout, check=True)


def _seconds(study_file: Path, factors: Factors) -> Iterator[float]:
    solve(read_study(study_file))  # This compiles the kernels before any clock starts.
    for problem in problems(study_file, factors):
        start = time.perf_counter()
        solve(problem)
        yield time.perf_counter() - start


def _main(job: Path, answer: Path) -> None:
    if not Path(scopf_daemon.__file__).resolve().is_relative_to(job.parent.resolve()):
        raise RuntimeError(f"{scopf_daemon.__file__} was imported in place of the release")
    factors = json.loads(job.read_text())
    answer.write_text(json.dumps({path: list(_seconds(Path(path), rows)) for path, rows in factors.items()}))


if __name__ == "__main__":
    _main(*map(Path, sys.argv[1:]))
