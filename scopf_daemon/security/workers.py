"""Spreads batches over the cores. The kernels release the interpreter lock, so threads are enough."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from scopf_daemon.grid.arrays import Flags, Indices
from scopf_daemon.powerflow.batch import Batch, SharedFactorization
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.model import Model, Start
from scopf_daemon.powerflow.topology import Topology
from scopf_daemon.security.monitor import SILENT, Monitor

JobT = TypeVar("JobT")
ResultT = TypeVar("ResultT")
Visitor = Callable[[Batch, Indices, Flags], ResultT]  # takes the batch, its items, and which of them are solved

NOT_EVALUATED, SOLVED, DIVERGED = range(3)

_MOST_JOBS = 64
_BATCHES_PER_JOB = 8
_FEWEST_BUSES_FOR_THREADS = 100  # under this, threads spend their time handing over the lock
_BUS_BATCHES_PER_RUN, _RUNS_PER_THREAD = 300, 4  # a shorter run takes no longer than waking a thread


def thread_count() -> int:
    """The cores that this process may use; limit them with `taskset` or systemd's CPUAffinity."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """They outlive each call, since most calls are short. A forked process needs its own."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="scenarios")


def in_batches(items: Indices) -> list[Indices]:
    return [items[first : first + LANES] for first in np.arange(0, len(items), LANES)]


class Workers:
    """Lends each job a `Batch` of the model. Results come in the jobs' order, whatever the number of threads."""

    def __init__(self, model: Model, topology: Topology) -> None:
        self._model, self._topology = model, topology
        self._idle: list[Batch] = []

    def new_batch(self) -> Batch:
        return Batch(self._model, self._topology)

    def run(self, work: Callable[[Batch, JobT], ResultT], job: JobT) -> ResultT:
        try:
            batch = self._idle.pop()
        except IndexError:
            batch = self.new_batch()
        result = work(batch, job)
        self._idle.append(batch)
        return result

    def map(self, work: Callable[[Batch, JobT], ResultT], jobs: Sequence[JobT]) -> list[ResultT]:
        threads = min(thread_count(), len(jobs))
        if threads < 2 or len(self._model.v_set) < _FEWEST_BUSES_FOR_THREADS:
            return [self.run(work, job) for job in jobs]
        with ThreadPoolExecutor(threads, thread_name_prefix="powerflow") as pool:
            try:
                return list(pool.map(lambda job: self.run(work, job), jobs))
            except BaseException:
                pool.shutdown(cancel_futures=True)
                raise

    def share_out(
        self, work: Callable[[Batch, int, int], None], count: int, step: int, in_one_kernel: bool = True
    ) -> None:
        """Call `work(batch, first, stop)` on runs of range(count) that begin at multiples of `step`.

        Work that stays in one kernel gains from threads on a grid of any size.
        """
        steps, threads = -(-count // step), thread_count()
        runs = min(steps * len(self._model.v_set) // _BUS_BATCHES_PER_RUN, steps, _RUNS_PER_THREAD * threads)
        if runs < 2 or threads < 2 or not (in_one_kernel or len(self._model.v_set) >= _FEWEST_BUSES_FOR_THREADS):
            return self.run(lambda batch, _: work(batch, 0, count), None) if count else None
        edges = np.minimum(step * (steps * np.arange(runs + 1) // runs), count).tolist()
        pending = iter(pairwise(edges))

        def drain(batch: Batch, _: None) -> None:
            for first, stop in pending:
                work(batch, first, stop)

        helpers = [_helpers(os.getpid()).submit(self.run, drain, None) for _ in range(min(threads, runs) - 1)]
        self.run(drain, None)
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def solve(
        self,
        items: Indices,
        load: Callable[[Batch, Indices], None],
        new_visitor: Callable[[], Visitor[ResultT]],
        shared: SharedFactorization,
        start: Start,
        monitor: Monitor = SILENT,
        task: str = "",
    ) -> tuple[Indices, list[ResultT]]:
        return Plan(self, items, load, new_visitor, shared, start).solve(monitor, task)


@dataclass(frozen=True, eq=False)
class Job:
    batches: list[Indices]  # of places among a plan's items
    last_resort: bool  # plain Newton, in place of the shared factorisation


@dataclass(frozen=True, eq=False)
class Finished(Generic[ResultT]):
    outcome: Indices  # of the job's places, in order
    results: list[ResultT]


Delegate = Callable[[Sequence[Job]], Iterable[tuple[int, Finished[ResultT]]]]  # yields any of the jobs, by number


@dataclass(frozen=True, eq=False)
class Plan(Generic[ResultT]):
    """States to solve, which `load` sets up, and what to read from them. Each job has a visitor of its own."""

    workers: Workers
    items: Indices
    load: Callable[[Batch, Indices], None]
    new_visitor: Callable[[], Visitor[ResultT]]
    shared: SharedFactorization
    start: Start

    def solve(
        self, monitor: Monitor = SILENT, task: str = "", delegate: Delegate[ResultT] = lambda jobs: ()
    ) -> tuple[Indices, list[ResultT]]:
        """On the shared factorisation, then the stragglers by plain Newton. Threads do what the delegate leaves.

        Returns each item's outcome, and what the visitors made of the batches.
        """
        outcome, lock = np.full(len(self.items), NOT_EVALUATED), threading.Lock()

        def record(job: Job, finished: Finished[ResultT]) -> list[ResultT]:
            with lock:
                outcome[np.concatenate(job.batches)] = finished.outcome
                if task:
                    monitor.on_progress(task, int((outcome != NOT_EVALUATED).sum()), len(outcome))
            return finished.results

        def run_all(jobs: list[Job]) -> list[ResultT]:
            def work(batch: Batch, at: int) -> list[ResultT]:
                return record(jobs[at], self._run_on(batch, jobs[at], monitor))

            done = {at: record(jobs[at], finished) for at, finished in delegate(jobs)}
            left = [at for at in range(len(jobs)) if at not in done]
            done.update(zip(left, self.workers.map(work, left), strict=True))
            return [result for at in range(len(jobs)) for result in done[at]]

        results = run_all(_jobs(np.arange(len(outcome)), last_resort=False))
        results += run_all(_jobs(np.flatnonzero(outcome == NOT_EVALUATED), last_resort=True))
        return outcome, results

    def run(self, job: Job) -> Finished[ResultT]:
        return self.workers.run(self._run_on, job)

    def _run_on(self, batch: Batch, job: Job, monitor: Monitor = SILENT) -> Finished[ResultT]:
        visit, results = self.new_visitor(), []
        outcomes = [np.full(len(places), NOT_EVALUATED) for places in job.batches]
        for places, outcome in zip(job.batches, outcomes, strict=True):
            if monitor.should_stop():
                break
            self.load(batch, self.items[places])
            lanes = batch.solve_newton(self.start) if job.last_resort else batch.solve_shared(self.shared)
            solved = lanes[: len(places)]
            if solved.any():
                results.append(visit(batch, self.items[places], solved))
            outcome[:] = np.where(solved, SOLVED, DIVERGED if job.last_resort else NOT_EVALUATED)
        return Finished(np.concatenate(outcomes), results)


def _jobs(places: Indices, last_resort: bool) -> list[Job]:
    """The same wherever they run, and on however many cores, so that results are too."""
    batches = in_batches(places)
    count = min(_MOST_JOBS, -(-len(batches) // (1 if last_resort else _BATCHES_PER_JOB)))
    return [Job(batches[first::count], last_resort) for first in range(count)]
