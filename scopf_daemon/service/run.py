"""What one cycle found."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter
from pydantic_core import to_json

from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.results import load_json, result_from_jsonable, result_to_jsonable
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.network import Branches, Generators
from scopf_daemon.security.levels import Level, worst_level
from scopf_daemon.security.result import IN_DOUBT, ContingencyResult, RemedyAction, RemedyOutcome, Result, Status
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.planning.measurements import Basis
from scopf_daemon.views.sentences import verdict_sentence

VERSION = version("scopf-daemon")


@dataclass(frozen=True)
class Remedy:
    actions: tuple[RemedyAction, ...]
    outcome: RemedyOutcome

    @classmethod
    def of(cls, remedied: Result) -> "Remedy | None":
        return None if remedied.remedy_outcome is None else cls(remedied.remedy or (), remedied.remedy_outcome)

    def in_doubt(self) -> "Remedy | None":
        """The actions stay, as the best that is known. An empty list would say that nothing is needed."""
        unknown = replace(self.outcome, level_before="unknown", level_after="unknown")
        return replace(self, outcome=unknown) if self.actions else None


@dataclass(frozen=True)
class Step:
    valid_at: datetime
    result: Result
    set_points_from: str | None = None  # the run whose set points stand in, where this step failed
    assessed_status: Status | None = None  # what was found, where the verdict has been withdrawn
    remedy: Remedy | None = None  # of a standing plan, where it is known

    @classmethod
    def of(cls, outlook: Outlook, result: Result) -> "Step":
        return cls(outlook.valid_at, replace(result, stale_series=outlook.stale + outlook.missing + outlook.unknown))

    @property
    def as_assessed(self) -> Result:
        return replace(self.result, status=self.assessed_status or self.result.status)

    def withdrawn(self, cause: str) -> "Step":
        """The same set points and breaches, with no verdict."""
        reason = f"{cause}; the status was {self.result.status}"
        reason += f" ({self.result.reason})" if self.result.reason else ""
        unknown = replace(self.result, status="failed", reason=reason, budget_use={}, expected_violation={})
        return replace(self, result=unknown, assessed_status=self.as_assessed.status, remedy=None)

    def under(self, doubts: Sequence[Doubt]) -> "Step":
        result = in_doubt(self.result, [doubt.detail for doubt in doubts])
        was = self.assessed_status or (self.result.status if result.status != self.result.status else None)
        remedy = self.remedy.in_doubt() if self.remedy and doubts else self.remedy
        return replace(self, result=result, assessed_status=was, remedy=remedy)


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
    kind: Literal["cycle", "assessment"] = "cycle"  # an assessment judges the last plan on a grid that has changed
    plan_from: str | None = None  # the cycle whose plan an assessment judges
    standing_basis: Basis = "assumed"
    standing_from: str | None = None  # the later cycle or assessment whose standing verdict is shown
    doubts: tuple[Doubt, ...] = ()
    superseded: bool = False
    network_at: datetime | None = None

    @property
    def valid_at(self) -> datetime:
        return self.steps[0].valid_at

    @property
    def status(self) -> Status:
        """That of the recommended plan's worst step."""
        return max((step.result.status for step in self.steps), key=("secure", "breach", "failed").index)

    @property
    def level(self) -> Level:
        """That of the recommended plan's worst step."""
        return worst_level(step.result.level for step in self.steps)

    @property
    def standing_level(self) -> Level:
        return self.standing.result.level

    @property
    def remedy(self) -> Remedy | None:
        return self.standing.remedy

    @property
    def plans(self) -> dict[str, tuple[Step, ...]]:
        return {"recommended": self.steps, "standing": (self.standing,)}

    @property
    def network_age_seconds(self) -> float | None:
        return max((self.valid_at - self.network_at).total_seconds(), 0.0) if self.network_at else None

    def as_found(self) -> "Run":
        """Of a stored run: without what the doubts of its time did to it."""

        def found(step: Step) -> Step:
            notes = tuple(note for note in step.result.notes if not note.startswith(IN_DOUBT))
            reason = step.result.reason if step.assessed_status is None else None
            return Step(step.valid_at, replace(step.as_assessed, notes=notes, reason=reason), step.set_points_from)

        return self._with_each(found)

    def gone_stale(self) -> "Run":
        """The same set points, with every verdict on them withdrawn."""
        return replace(self._with_each(lambda step: step.withdrawn("stale: no newer run has finished")), stale=True)

    def gone_superseded(self) -> "Run":
        """It is stale too, since that is what programs check before they apply set points."""
        cause = "superseded: the grid has been reported otherwise since"
        return replace(self._with_each(lambda step: step.withdrawn(cause)), stale=True, superseded=True)

    def under(self, doubts: Sequence[Doubt]) -> "Run":
        return replace(self._with_each(lambda step: step.under(doubts)), doubts=tuple(doubts))

    def with_standing_of(self, later: "Run") -> "Run":
        run = replace(self, standing=later.standing, standing_basis=later.standing_basis, standing_from=later.id)
        return replace(run, network_at=later.network_at)

    def _with_each(self, change: Callable[[Step], Step]) -> "Run":
        return replace(self, standing=change(self.standing), steps=tuple(map(change, self.steps)))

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
                step = Step(step.valid_at, replace(step.result.with_set_points_of(last), reason=reason), origin)
            steps.append(step)
        return replace(self, steps=tuple(steps), stale=steps[0].set_points_from is not None)


def in_doubt(result: Result, details: Sequence[str]) -> Result:
    """A breach stays one, but what was found secure is not known to be."""
    if not details:
        return result
    notes = (*(IN_DOUBT + detail for detail in details), *result.notes)
    if result.status != "secure":
        return replace(result, notes=notes)
    reason = f"no breach was found, but the inputs are in doubt: {'; '.join(details)}"
    return replace(result, status="failed", reason=reason, notes=notes, budget_use={}, expected_violation={})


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


_PLAIN_FIELDS = (
    *("id", "seconds", "stale", "missed_deadline", "price_of_security", "stored", "version"),
    *("kind", "plan_from", "standing_basis", "standing_from", "superseded"),
)
_OF_STEPS = ("set_points_from", "assessed_status")
_REMEDY = TypeAdapter(Remedy)
_DOUBTS = TypeAdapter(tuple[Doubt, ...])


def format_run(run: Run) -> bytes:
    def jsonable(step: Step) -> dict[str, Any]:
        own = {name: value for name in _OF_STEPS if (value := getattr(step, name))}
        own["sentence"] = verdict_sentence(step.result)
        return {"valid_at": format_time(step.valid_at), **own, **result_to_jsonable(step.result)}

    derived = ("doubts", "network_at", "network_age_seconds", "status", "level", "standing_level")
    head = {name: getattr(run, name) for name in (*_PLAIN_FIELDS, *derived)}
    remedy = _REMEDY.dump_python(run.remedy, by_alias=True, exclude_none=True) if run.remedy else {}
    head |= {"remedy": remedy.get("actions"), "remedy_outcome": remedy.get("outcome")}
    return to_json(head | {"steps": list(map(jsonable, run.steps)), "standing": jsonable(run.standing)})


def parse_run(content: bytes) -> Run:
    document = load_json(content)

    def step(given: dict[str, Any]) -> Step:
        result = result_from_jsonable(given, Path(f"run {document['id']}"))
        return Step(datetime.fromisoformat(given["valid_at"]), result, **{name: given.get(name) for name in _OF_STEPS})

    plain = {name: document[name] for name in _PLAIN_FIELDS if name in document}
    plain["doubts"] = _DOUBTS.validate_python(document.get("doubts", ()))
    plain["network_at"] = document.get("network_at") and datetime.fromisoformat(document["network_at"])
    standing = step(document["standing"])
    if outcome := document.get("remedy_outcome"):
        standing = replace(
            standing, remedy=_REMEDY.validate_python({"actions": document["remedy"], "outcome": outcome})
        )
    return Run(standing=standing, steps=tuple(map(step, document["steps"])), **plain)
