"""What one cycle found."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.results import load_json, result_from_jsonable, result_to_jsonable
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.network import Branches, Generators
from scopf_daemon.security.result import ContingencyResult, Result, Status
from scopf_daemon.service.outlook import Outlook

VERSION = version("scopf-daemon")


@dataclass(frozen=True)
class Step:
    valid_at: datetime
    result: Result
    set_points_from: str | None = None  # the run whose set points stand in, where this step failed

    @classmethod
    def of(cls, outlook: Outlook, result: Result) -> "Step":
        return cls(outlook.valid_at, replace(result, stale_series=outlook.stale + outlook.missing + outlook.unknown))


@dataclass(frozen=True)
class Run:
    id: str
    standing: Step
    steps: tuple[Step, ...]  # the recommended plan; never empty
    seconds: float
    stale: bool = False
    missed_deadline: bool = False
    price_of_security: float | None = None  # per hour, in the first step
    stored: bool = True
    version: str = VERSION

    @property
    def valid_at(self) -> datetime:
        return self.steps[0].valid_at

    @property
    def status(self) -> Status:
        """That of the recommended plan's worst step."""
        return max((step.result.status for step in self.steps), key=("secure", "breach", "failed").index)

    @property
    def plans(self) -> dict[str, tuple[Step, ...]]:
        return {"recommended": self.steps, "standing": (self.standing,)}

    def gone_stale(self) -> "Run":
        """The same set points, with every verdict on them withdrawn."""

        def withdrawn(step: Step) -> Step:
            reason = f"stale: no newer run has finished; the status was {step.result.status}"
            reason += f" ({step.result.reason})" if step.result.reason else ""
            unknown = replace(step.result, status="failed", reason=reason, budget_use={}, expected_violation={})
            return replace(step, result=unknown)

        return replace(self, standing=withdrawn(self.standing), steps=tuple(map(withdrawn, self.steps)), stale=True)

    def with_last_plan(self, before: "Run | None") -> "Run":
        """A step with no dispatch of its own shows the set points that will then be in force. It stays failed."""
        old = [(before.id, step) for step in before.steps if step.result.generators] if before else []
        steps, own = [], None
        for step in self.steps:
            if step.result.generators:
                own = (self.id, step)
            elif source := own or _in_force(old, step.valid_at):
                origin, last = source[1].set_points_from or source[0], source[1].result
                reason = f"stale: these are the set points of run {origin}; {step.result.reason}"
                result = replace(
                    step.result, reason=reason, generators=last.generators, buses=last.buses, shed=last.shed
                )
                step = Step(step.valid_at, result, origin)
            steps.append(step)
        return replace(self, steps=tuple(steps), stale=steps[0].set_points_from is not None)


def _in_force(steps: Sequence[tuple[str, Step]], time: datetime) -> tuple[str, Step] | None:
    return next((one for one in reversed(steps) if one[1].valid_at <= time), steps[0] if steps else None)


def new_run_id(valid_at: datetime) -> str:
    return f"{valid_at:%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"


def failure(study: Study, reason: str) -> Result:
    case = study.problem()
    tables: Sequence[Branches | Generators] = (case.network.branches, case.network.generators)
    names = {element: name for table in tables for element, name in zip(table.ids, table.names, strict=True)}
    names |= {id_: one.name for id_, one in case.definitions.items()}
    return Result(
        status="failed",
        reason=reason,
        cost=math.nan,
        weighting=case.risk.weighting,
        risk_model=case.risk.model,
        generators=(),
        buses=(),
        contingencies=tuple(ContingencyResult(id, names[id], "not_evaluated") for id in case.contingencies),
    )


_PLAIN_FIELDS = ("id", "seconds", "stale", "missed_deadline", "price_of_security", "stored", "version")


def format_run(run: Run) -> bytes:
    def jsonable(step: Step) -> dict[str, Any]:
        origin = {"set_points_from": step.set_points_from} if step.set_points_from else {}
        return {"valid_at": format_time(step.valid_at), **origin, **result_to_jsonable(step.result)}

    head = {name: getattr(run, name) for name in _PLAIN_FIELDS} | {"status": run.status}
    return to_json(head | {"steps": list(map(jsonable, run.steps)), "standing": jsonable(run.standing)})


def parse_run(content: bytes) -> Run:
    document = load_json(content)

    def step(given: dict[str, Any]) -> Step:
        result = result_from_jsonable(given, Path(f"run {document['id']}"))
        return Step(datetime.fromisoformat(given["valid_at"]), result, given.get("set_points_from"))

    plain = {name: document[name] for name in _PLAIN_FIELDS if name in document}
    return Run(standing=step(document["standing"]), steps=tuple(map(step, document["steps"])), **plain)
