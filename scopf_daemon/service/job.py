"""All that a cycle starts from, as bytes. The worker gets what the store gets, so a run can be done again exactly."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from scopf_daemon.formats.files import File, Shelf
from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.networks.continuity import Continuity
from scopf_daemon.formats.series import Target
from scopf_daemon.formats.study import Study, build_study
from scopf_daemon.formats.study_errors import Deviations
from scopf_daemon.risk.policy import RiskModel
from scopf_daemon.risk.tails import Mixture
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.outlook import Measurements, Outlook
from scopf_daemon.service.standing import SetPoints, UnitSetPoint

Task = Literal["cycle", "assessment", "standing"]  # the last assesses the standing plan alone
NO_PLAN = b"[]"
_RECEIVED = ".received"
_NOT_RECORDED = ("service", "store", "alerts")  # they change no result, and may hold secrets
_DEVIATIONS = ("own_mw", "learned_mw", "stale_mw")
_OF_MEASUREMENTS = ("has_snapshot", "age_seconds", "overdue")
_FALLBACKS = ("stale", "missing", "unlearned", "unknown")


class Job(NamedTuple):
    study: bytes
    case: bytes  # the files that the study names, packed
    inputs: bytes  # the outlooks, and the set points in force
    warm_starts: bytes  # one for each of those set points; empty for a cold start


def make_job(inputs: Inputs, plan: bytes, warm_starts: bytes, task: Task = "cycle") -> Job:
    study = inputs.study
    settings = {name: section for name, section in study.document.items() if name not in _NOT_RECORDED}
    settings = _with_risk_model(settings, study.settings.risk.model)
    source = {"path": str(study.path.absolute()), "settings": settings, "packed": True}
    source["received"] = study.received.name if study.received else ""
    source["continuity"] = asdict(study.continuity)
    given = {"task": task, "outlooks": list(map(_jsonable, inputs.outlooks)), "plan": json.loads(plan)}
    return Job(json.dumps(source).encode(), _packed(study), json.dumps(given).encode(), warm_starts)


def read_job(job: Job) -> tuple[Inputs, list[tuple[datetime, SetPoints]]]:
    given = json.loads(job.inputs)
    inputs = Inputs(_study(job.study, job.case), tuple(map(_outlook, given["outlooks"])))
    return inputs, [(datetime.fromisoformat(step["valid_at"]), _set_points(step)) for step in given["plan"]]


def task_of(job: Job) -> Task:
    task: Task = json.loads(job.inputs).get("task", "cycle")
    return task


def on_this_machine(job: Job) -> Job:
    """Without the study's cluster, which gives the same results."""
    source = json.loads(job.study)
    source["settings"].pop("compute", None)
    return job._replace(study=json.dumps(source).encode())


def format_plan(plan: Sequence[tuple[datetime, SetPoints]]) -> bytes:
    steps = [
        {
            "valid_at": format_time(at),
            "units": one.units,
            "voltages": one.voltages,
            "levers": one.levers,
            "shed_mw": one.shed_mw,
        }
        for at, one in plan
    ]
    return json.dumps(steps).encode()


@lru_cache(maxsize=1)
def _packed(study: Study) -> bytes:
    received = study.received
    return (study.shelf.holding(study.path.with_name(_RECEIVED), received.content) if received else study.shelf).pack()


@lru_cache(maxsize=1)
def _study(source: bytes, case: bytes) -> Study:
    given = json.loads(source)
    # Only the releases that had no other model than the linear one stored jobs that name none.
    path, settings = Path(given["path"]), _with_risk_model(given["settings"], "linear")
    if not given.get("packed"):  # as stored by the releases that read MATPOWER text alone
        return build_study(path, settings, Shelf(path.parent, {}), File(given["case_name"], case))
    shelf, name = Shelf.unpack(path.parent, case), given["received"]
    received = File(name, shelf.read(path.with_name(_RECEIVED)).content) if name else None
    return build_study(path, settings, shelf, received, Continuity(**given.get("continuity", {})))


def _with_risk_model(settings: Mapping[str, Any], default: RiskModel) -> dict[str, Any]:
    return {**settings, "risk": {"model": default, **settings.get("risk", {})}}


def _set_points(step: dict[str, Any]) -> SetPoints:
    units = {unit: UnitSetPoint(*point) for unit, point in step["units"].items()}
    voltages = {bus: (size, angle) for bus, (size, angle) in step["voltages"].items()}
    return SetPoints(units, voltages, step.get("levers", {}), step.get("shed_mw", {}))


def _jsonable(outlook: Outlook) -> dict[str, Any]:
    """A series is [kind, key, value]."""
    deviations, tails = outlook.deviations, outlook.deviations.learned_tails
    by_series = {name: getattr(deviations, name) for name in _DEVIATIONS} | {
        "values": outlook.values,
        "actuals": outlook.measurements.actuals,
        "present_limits": outlook.measurements.limits,
        "learned_loadings": {target: row.tolist() for target, row in deviations.learned_loadings.items()},
    }
    return {
        "valid_at": format_time(outlook.valid_at),
        **{name: [(*target, value) for target, value in values.items()] for name, values in by_series.items()},
        "learned_tails": tails and {"weights": tails.weights, "scales": tails.scales},
        **{name: getattr(outlook, name) for name in _FALLBACKS},
        "measurements": {name: getattr(outlook.measurements, name) for name in _OF_MEASUREMENTS},
    }


def _outlook(given: dict[str, Any]) -> Outlook:
    def by_series(name: str) -> dict[Target, Any]:
        return {Target(kind, key): value for kind, key, value in given.get(name, ())}

    tails = given["learned_tails"]
    deviations = Deviations(
        learned_loadings={target: np.array(row) for target, row in by_series("learned_loadings").items()},
        learned_tails=tails and Mixture(tuple(tails["weights"]), tuple(tails["scales"])),
        **{name: by_series(name) for name in _DEVIATIONS},
    )
    fallbacks = {name: tuple(given[name]) for name in _FALLBACKS}
    valid_at, measured = datetime.fromisoformat(given["valid_at"]), given.get("measurements", {})
    measurements = Measurements(by_series("actuals"), limits=by_series("present_limits"), **measured)
    return Outlook(valid_at, by_series("values"), deviations, **fallbacks, measurements=measurements)
