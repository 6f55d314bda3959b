"""A real Dask scheduler and real worker processes, on loopback."""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from dataclasses import replace
from pathlib import Path

import pytest
from case_text import write_study
from distributed import Client
from grids import MATPOWER_DATA, UNCERTAIN_LOADS, outcomes, problem_of, problem_on, random_grid

import scopf_daemon
from scopf_daemon import InputError, assess, solve, validate
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.cluster import cluster_at
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.problem import ClusterChoice

PACKAGE = Path(scopf_daemon.__file__).parent
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
LONG_ENOUGH = 600  # seconds; a worker may have to compile the kernels


class Processes:
    def __init__(self, folder):
        self.folder, self.started, self.workers = folder, [], {}
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        self._wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def _start(self, role, *arguments, folder=None):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments]
        environment = os.environ | {
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
            "DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "1000000",  # for `tasks_run`
        }
        with open(self.folder / "log", "a") as log:
            self.started.append(subprocess.Popen(command, cwd=folder or self.folder, env=environment, stderr=log))
        return self.started[-1]

    def _wait_for(self, condition):
        deadline = time.monotonic() + LONG_ENOUGH
        while not condition():
            assert time.monotonic() < deadline and self.scheduler.poll() is None, (self.folder / "log").read_text()
            time.sleep(0.05)

    def keep_workers(self, count, folder=None):
        self.workers = {name: worker for name, worker in self.workers.items() if worker.poll() is None}
        while len(self.workers) < count:
            name = f"worker-{len(self.started)}"
            options = ("--no-nanny", "--nthreads", "1", "--name", name)
            self.workers[name] = self._start("worker", self.address, *options, folder=folder)
        self._wait_for(
            lambda: {info["name"] for info in self.client.scheduler_info()["workers"].values()} == set(self.workers)
        )
        return list(self.workers.values())

    def tasks_run(self, kind):
        """By worker."""

        def run_here(dask_worker):
            return {entry[0] for entry in dask_worker.state.log if entry[1:3] == ("executing", "memory")}

        return [{key for key in keys if key.startswith(kind)} for keys in self.client.run(run_here).values()]

    def close(self):
        self.client.close()
        kill(*self.started)


def kill(*processes):
    for process in processes:
        process.kill()
        process.wait()


def once(action):
    """A monitor that acts when the first job has come back."""
    actions = [action]
    return Monitor(on_progress=lambda *_: actions and actions.pop()())


def on(cluster, problem, patience=LONG_ENOUGH):
    return replace(problem, cluster=ClusterChoice(cluster.address, patience))


def assessed(problem, monitor=None):
    return replace(assess(problem, monitor=monitor or Monitor()), statistics=None)


def sampled(problem, monitor=None):
    return validate(problem, Dispatch.of_case(problem.network), ["branch:50"], 2100, 7, monitor or Monitor())


def takeovers(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "scopf_daemon.security.cluster"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("cluster"))
    yield processes
    processes.close()


@pytest.fixture(autouse=True)
def forget_failures():
    cluster_at.cache_clear()


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return problem_on(tmp_path_factory.mktemp("study"), MATPOWER_DATA / "case300.m", "[uncertainty]\nload_std = 0.001")


@pytest.fixture(scope="module")
def expected(problem):
    result = assessed(problem)
    assert result.breaches
    assert "diverged" in outcomes(result).values()
    return result


def test_an_assessment_is_shared_out_and_equals_that_of_threads(cluster, problem, expected, caplog):
    cluster.keep_workers(2)
    progress = []
    assert assessed(on(cluster, problem), Monitor(on_progress=lambda *report: progress.append(report))) == expected
    assert not takeovers(caplog)
    assert [bool(jobs) for jobs in cluster.tasks_run("powerflows")] == [True, True]
    assert len(progress) > 2
    assert progress == sorted(progress)
    assert progress[-1] == ("contingencies", len(problem.contingencies), len(problem.contingencies))


def test_a_solve_sends_its_grid_once_and_equals_that_of_threads(cluster, tmp_path, caplog):
    cluster.keep_workers(2)
    before = {kind: set().union(*cluster.tasks_run(kind)) for kind in ("problem", "dispatch")}
    problem = problem_of(tmp_path, f'{UNCERTAIN_LOADS}[compute]\nscheduler = "{cluster.address}"', **random_grid(0))
    there, here = solve(problem).result, solve(replace(problem, cluster=None)).result
    assert replace(there, statistics=None) == replace(here, statistics=None)
    sent = {kind: len(set().union(*cluster.tasks_run(kind)) - keys) for kind, keys in before.items()}
    assert sent["problem"] == 1
    assert sent["dispatch"] >= there.statistics.full_sweeps > 1
    assert not takeovers(caplog)


def test_a_stop_leaves_contingencies_not_evaluated(cluster, problem):
    cluster.keep_workers(2)
    progress = []
    monitor = Monitor(on_progress=lambda *report: progress.append(report), should_stop=lambda: bool(progress))
    result = assess(on(cluster, problem), monitor=monitor)
    assert result.status == "failed"
    assert "not_evaluated" in outcomes(result).values()
    assert 0 < progress[-1][1] < len(problem.contingencies)


def test_sampling_equals_that_of_threads_and_again_when_a_worker_is_killed(cluster, problem, caplog):
    workers, expected = cluster.keep_workers(2), sampled(problem)
    before = cluster.tasks_run("powerflows")
    assert sampled(on(cluster, problem)) == expected
    assert all(now > then for now, then in zip(cluster.tasks_run("powerflows"), before, strict=True))
    polls = itertools.count()

    def kill_while_jobs_are_out():
        if next(polls) == 20:
            kill(workers[0])
        return False

    assert sampled(on(cluster, problem), Monitor(should_stop=kill_while_jobs_are_out)) == expected
    assert workers[0].returncode == -signal.SIGKILL
    assert not takeovers(caplog)


def test_an_assessment_survives_the_worker_that_was_sent_the_grid(cluster, problem, expected, caplog):
    cluster.keep_workers(2)
    before = cluster.tasks_run("problem")

    def kill_the_holder():
        names = cluster.client.run(lambda dask_worker: dask_worker.name).values()
        news = (now - then for now, then in zip(cluster.tasks_run("problem"), before, strict=True))
        kill(*(cluster.workers[name] for name, new in zip(names, news, strict=True) if new))

    assert assessed(on(cluster, problem), once(kill_the_holder)) == expected
    assert sum(worker.poll() is None for worker in cluster.workers.values()) == 1
    assert not takeovers(caplog)


def test_this_machine_takes_over_from_a_worker_that_hangs(cluster, problem, expected, caplog):
    (worker, *_) = cluster.keep_workers(1)
    worker.send_signal(signal.SIGSTOP)
    try:
        assert assessed(on(cluster, problem, patience=2)) == expected
    finally:
        worker.send_signal(signal.SIGCONT)
    assert len(takeovers(caplog)) == 1


def test_this_machine_takes_over_when_all_workers_die(cluster, problem, expected, caplog):
    workers = cluster.keep_workers(1)
    assert assessed(on(cluster, problem), once(lambda: kill(*workers))) == expected
    assert len(takeovers(caplog)) == 1


def test_a_worker_with_other_code_is_refused(cluster, problem, tmp_path):
    kill(*cluster.workers.values())
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    with open(tmp_path / PACKAGE.name / "risk" / "policy.py", "a") as source:
        source.write("BREACH_RATIO = 2.0\n")
    workers = cluster.keep_workers(1, folder=tmp_path)
    try:
        with pytest.raises(InputError, match=r"a worker of tcp://.* lacks this version of scopf-daemon.*fingerprint"):
            assess(on(cluster, problem))
    finally:
        kill(*workers)


def test_this_machine_takes_over_when_the_scheduler_dies(problem, expected, tmp_path, caplog):
    cluster = Processes(tmp_path)
    try:
        cluster.keep_workers(1)
        cluster.client.close()
        remote = on(cluster, problem)
        assert assessed(remote, once(lambda: kill(cluster.scheduler))) == expected
        assert assessed(remote) == expected
        assert len(takeovers(caplog)) == 1
    finally:
        cluster.close()


def test_a_scheduler_that_was_never_there_is_an_error(problem):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            assess(replace(problem, cluster=ClusterChoice(address, 0.3)))


def test_an_install_without_dask_works_until_a_study_names_a_scheduler(tmp_path):
    packages = tmp_path / "packages"
    packages.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("dask", "distributed")):
            (packages / entry.name).symlink_to(entry)

    def run(settings):
        command = [sys.executable, "-S", "-m", "scopf_daemon", "assess", write_study(tmp_path, settings)]
        environment = os.environ | {"PYTHONPATH": f"{PACKAGE.parent}{os.pathsep}{packages}"}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert run("").returncode in (0, 3)
    refused = run('[compute]\nscheduler = "tcp://127.0.0.1:1"')
    assert refused.returncode == 2
    assert 'pip install ".[dask]"' in refused.stderr
