"""Does a stored run again, from its recorded inputs, and says whether it comes out the same."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import URL

from scopf_daemon.formats.restore import restore
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.assess import assess
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.result import Result
from scopf_daemon.service.frames import FINAL
from scopf_daemon.service.job import Job, on_this_machine, read_job
from scopf_daemon.service.run import VERSION, Run, Step, parse_run
from scopf_daemon.service.scenario import apply_outlook
from scopf_daemon.service.worker import work
from scopf_daemon.store.database import Database, StoreUnavailable
from scopf_daemon.store.engines import sqlite_file
from scopf_daemon.store.runs import read_run, read_warm_start
from scopf_daemon.store.versions import check_version, known_versions

_SAME_MW, _SAME_PU, _SAME_COST = 1e-3, 1e-6, 1e-7  # another processor may round otherwise


@dataclass(frozen=True)
class Rerun:
    published: Run
    again: Run
    notes: list[str]
    differences: list[str]


def rerun(url: URL, run_id: str, monitor: Monitor) -> Rerun:
    """Only reads the store, so a daemon may be running on it."""
    published, job, lost_its_start = _load(url, run_id)
    again, notes = _solve(job, monitor), []
    if published.version != VERSION:
        notes.append(f"It was made by version {published.version}, and this is {VERSION}.")
    was_cut_short = published.missed_deadline or any(step.result.statistics.cut_short for step in published.steps)
    # The releases that listed no branch flows had another search, and passed reactive limits in the standing plan.
    is_older = any(
        step.result.generators and not step.result.branches
        for step in (published.standing, *published.steps)
        if step.as_assessed.status != "failed"
    )
    causes = {
        "Its search was cut short": was_cut_short,
        "Its warm start is past its retention": lost_its_start,
        "It was found by an earlier search": is_older,
    }
    if cause := next((cause for cause, holds in causes.items() if holds), None):
        notes.append(f"{cause}, so the published set points are assessed again in place of a new search.")
        again = replace(again, steps=tuple(_assessed_again(job, published, monitor)))
    if is_older and any(bus.vm_set_pu for bus in again.standing.result.buses):
        notes.append("Its standing plan was solved without the reactive limits, which now hold, so that differs.")
    if published.superseded or published.doubts:
        notes.append("Its verdicts were withheld, so those that it found are compared.")
    again = replace(again, id=published.id, kind=published.kind)
    differences = [
        f"{plan} plan at {old.valid_at:%Y-%m-%d %H:%M}: {difference}"
        for plan, steps in published.plans.items()
        for old, new in zip(steps, again.plans[plan], strict=True)
        if not (was_cut_short and old.as_assessed.status == "failed")
        for difference in _differences(old.as_assessed, new.result)
    ]
    return Rerun(published, again, notes, differences)


def _load(url: URL, run_id: str) -> tuple[Run, Job, bool]:
    database = Database(url)
    if (file := sqlite_file(url)) and not file.is_file():
        raise InputError(f"{file}: there is no store here; name the study with --study, or the store with --store")
    try:
        with database.read() as connection:
            if check_version(connection, database.place) != known_versions()[0]:
                raise InputError(f"{database.place}: is empty or of an older format; start the daemon on it once")
            if (stored := read_run(connection, None if run_id == "latest" else run_id)) is None:
                raise InputError(f"{database.place}: has no run {run_id!r}; GET /api/v1/runs lists those that it has")
            start = read_warm_start(connection, stored.warm_from) if stored.warm_from else b""
    except StoreUnavailable as error:
        raise InputError(str(error)) from None
    job = on_this_machine(Job(stored.study, stored.case, stored.inputs, start or b""))
    return parse_run(stored.document), job, start is None


def _solve(job: Job, monitor: Monitor) -> Run:
    finals: list[bytes] = []

    def keep(parts: Sequence[bytes]) -> None:
        if parts[0] == FINAL:
            finals.append(parts[1])

    work(job, monitor, keep)
    return parse_run(finals[0])


def _assessed_again(job: Job, published: Run, monitor: Monitor) -> Iterator[Step]:
    """Shed load and ramps that cannot be followed belong to the plan, and are carried over."""
    inputs, _ = read_job(job)
    for outlook, step in zip(inputs.outlooks, published.steps, strict=True):
        if (old := step.as_assessed).status == "failed":
            yield replace(step, result=old)
            continue
        problem = apply_outlook(inputs.study, outlook).problem
        chosen = tuple(shed for shed in old.shed if shed.bus not in problem.unserved_mw)
        new = assess(*restore(problem, old), monitor)
        ramps = tuple(pair for pair in old.breaches if pair.limit.startswith("ramp:"))
        status = "breach" if new.status == "secure" and (ramps or chosen) else new.status
        yield Step.of(outlook, replace(new, status=status, breaches=ramps + new.breaches, shed=old.shed))


def _differences(old: Result, new: Result) -> Iterator[str]:
    if old.status != new.status:
        yield f"the status was {old.status}, and is {new.status}"
    if "failed" in (old.status, new.status):
        return
    if not math.isclose(old.cost, new.cost, rel_tol=_SAME_COST, abs_tol=_SAME_MW):
        yield f"the cost was {old.cost:,.4f}, and is {new.cost:,.4f}"
    mw = max(abs(one.p_mw - other.p_mw) for one, other in zip(old.generators, new.generators, strict=True))
    pu = max(abs(one.vm_pu - other.vm_pu) for one, other in zip(old.buses, new.buses, strict=True))
    if mw > _SAME_MW or pu > _SAME_PU:
        yield f"set points differ by up to {mw:.3g} MW and {pu:.3g} p.u."
    was, now = ({(pair.contingency, pair.limit) for pair in result.breaches} for result in (old, new))
    if was != now:
        yield f"{len(was - now)} breaches are gone, and {len(now - was)} are new"
    if changed := sum(a.outcome != b.outcome for a, b in zip(old.contingencies, new.contingencies, strict=True)):
        yield f"{changed} contingencies have another outcome"
