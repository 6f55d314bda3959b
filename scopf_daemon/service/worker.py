"""The process that solves. It remembers nothing from one job to the next, so it can be killed at any moment."""

import json
import logging
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib.resources import as_file, files
from queue import SimpleQueue

from scopf_daemon.formats.study import read_study
from scopf_daemon.formats.warm_starts import format_warm_starts, parse_warm_starts
from scopf_daemon.grid.errors import InputError
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.service.child import Send, join_the_daemon
from scopf_daemon.service.cycle import Interim, Plan, Planner, Recommendation
from scopf_daemon.service.frames import FINAL, INTERIM, PRICE, READY, STOP
from scopf_daemon.service.job import Job, format_plan, read_job, task_of
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.logs import in_run
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.run import Run, format_run

log = logging.getLogger("scopf_daemon.service.worker")

_WORK_PER_INTERIM = 20  # in the time that it takes to send one
# The time for a remedy between cycles, which holds up the next report. The cycle that follows has more.
_REMEDY_SECONDS, _REMEDY_SWEEPS = 4.0, 6.0


def work(job: Job, monitor: Monitor, send: Send) -> None:
    """Sends any number of interim runs, then the final one, then its price of security."""
    (inputs, set_points), planner = read_job(job), Planner(monitor)
    starts = _warm_starts(job.warm_starts, len(set_points))
    planner.plan = before = [Recommendation(*step, start) for step, start in zip(set_points, starts, strict=True)]
    not_before = 0.0

    def send_run(kind: bytes, run: Run, plan: Plan) -> None:
        if plan is before:
            send([kind, format_run(run), b"", b""])
        else:
            steps, warm = [(one.valid_at, one.set_points) for one in plan], [one.warm_start for one in plan]
            send([kind, format_run(run), format_plan(steps), format_warm_starts(warm)])

    def on_interim(interim: Interim) -> None:
        nonlocal not_before
        if (started := time.monotonic()) >= not_before:
            run, plan = interim()
            send_run(INTERIM, run, plan)
            if plan is not before:  # the first dispatch goes out at once
                not_before = time.monotonic() + _WORK_PER_INTERIM * (time.monotonic() - started)

    if (task := task_of(job)) != "cycle":
        started, (run, with_remedy) = time.monotonic(), planner.assess_standing(inputs)
        seconds = _REMEDY_SECONDS + _REMEDY_SWEEPS * (time.monotonic() - started)
        if task == "assessment" or run.remedy is None:
            send_run(INTERIM, run, before)
        run = with_remedy(seconds) if run.remedy is None else run
        if task == "assessment":
            run = replace(run, steps=planner.reassess(inputs))
        send_run(FINAL, run, before)
        send([PRICE, b"null"])
        return
    run = planner.cycle(inputs, on_interim)
    send_run(FINAL, replace(run, missed_deadline=_was_cut_short(run, monitor)), planner.plan)
    first, plain_cost = run.steps[0].result, None
    if first.status != "failed" and not first.shed and not monitor.should_stop():
        start = next((one.warm_start for one in planner.plan if one.valid_at == run.valid_at), None)
        planner.plan = before
        plain_cost = planner.plain_cost(inputs, start)
    send([PRICE, json.dumps(None if plain_cost is None else first.cost - plain_cost).encode()])


def _was_cut_short(run: Run, monitor: Monitor) -> bool:
    return monitor.should_stop() or any(step.result.statistics.cut_short for step in run.steps)


def _warm_starts(content: bytes, count: int) -> Sequence[WarmStart | None]:
    try:
        if content and len(starts := parse_warm_starts(content)) == count:
            return starts
    except InputError as error:
        log.warning("The cycle starts cold: %s", error)
    return [None] * count


def _warm_up() -> None:
    """Compiles or loads the kernels, which must not count against a cycle's deadline."""
    with as_file(files("scopf_daemon.service") / "warm_up") as folder:
        study = read_study(folder / "study.toml")
    Planner().cycle(Inputs(study, (Outlook(datetime.now(UTC)),)))


def _until(end: float, messages: SimpleQueue[list[bytes]]) -> Monitor:
    """Nothing but STOP comes during a job."""
    return Monitor(
        should_stop=lambda: time.monotonic() >= end or not messages.empty(), seconds_left=lambda: end - time.monotonic()
    )


def main() -> None:
    jobs, send = join_the_daemon()
    try:
        _warm_up()
        send([READY])
        while True:
            if (message := jobs.get()) == [STOP]:
                continue
            run_id, seconds, *job = message
            with in_run(run_id.decode()):
                work(Job(*job), _until(time.monotonic() + float(seconds), jobs), send)
    except Exception:
        log.exception("The worker has failed")
        os._exit(1)


if __name__ == "__main__":
    main()
