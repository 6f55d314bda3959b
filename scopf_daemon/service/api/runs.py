"""The routes that give runs, breaches and set points."""

from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Response
from pydantic import AwareDatetime, BaseModel

from scopf_daemon.security.levels import Level
from scopf_daemon.security.result import Status
from scopf_daemon.service.api.common import PAGE, Active, Cursor, Limit, Page
from scopf_daemon.service.api.set_points import SetPointRow, as_csv, set_point_rows
from scopf_daemon.service.breaches import ranked_breaches
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.run import Run, format_run, parse_run
from scopf_daemon.store.runs import Selection, list_breaches, list_runs, read_document

router = APIRouter(tags=["runs"])

Plan = Literal["recommended", "standing"]
Name = Annotated[str | None, Query(pattern=r"^[^\x00]{1,200}$")]


class RunSummary(BaseModel):
    id: str
    valid_at: datetime
    finished_at: datetime
    status: Status
    standing_status: Status
    level: Level | None  # null for a run with a breach that an earlier release stored
    standing_level: Level | None
    stale: bool
    missed_deadline: bool
    cost: float | None
    seconds: float
    version: str
    kind: Literal["cycle", "assessment"]
    worst_breach: float | None  # the recommended plan's highest budget use; null where it lists no breach
    standing_worst_breach: float | None


class BreachRow(BaseModel):
    run: str
    plan: Plan
    valid_at: datetime
    contingency: str
    contingency_name: str
    limit: str
    limit_name: str
    kind: str
    risk: float | None
    budget: float | None
    excess: float | None
    expected_violation: float | None
    unit: str
    level: Level | None


class RunBreaches(Page[BreachRow]):
    status: Status  # of the plan: an empty list is no proof that it is secure
    level: Level


class RunSetPoints(BaseModel):
    run: str
    status: Status
    level: Level
    stale: bool
    superseded: bool
    doubts: list[Doubt]
    items: list[SetPointRow]


async def _selection(
    limit: Limit = PAGE, cursor: Cursor = None, since: AwareDatetime | None = None, until: AwareDatetime | None = None
) -> Selection:
    if any(time and not 1 < time.year < 9999 for time in (since, until)):
        raise HTTPException(400, "since and until must lie between the years 2 and 9998")
    return Selection(limit, cursor, since, until)


def _run(active: Active, run_id: Annotated[str, Path(description="A run's id, or `latest`.")]) -> Run:
    latest = active.board.latest()
    if latest is not None and run_id in ("latest", latest.id):
        return latest
    if run_id == "latest":
        raise HTTPException(404, "no cycle has finished yet")
    with active.database.read() as connection:
        document = read_document(connection, run_id) if run_id.isprintable() else None
    if document is None:
        raise HTTPException(404, "there is no such run; it may be past its retention")
    return parse_run(document)


Selected = Annotated[Selection, Depends(_selection)]
Chosen = Annotated[Run, Depends(_run)]


@router.get("/runs", summary="Past runs as they were published, newest first")
def get_runs(active: Active, selection: Selected, status: Status | None = None) -> Page[RunSummary]:
    with active.database.read() as connection:
        return Page[RunSummary].model_validate(list_runs(connection, selection, status=status)._asdict())


@router.get("/runs/{run_id}", summary="A run, with the result of each step")
def get_run(run: Chosen) -> Response:
    return Response(format_run(run), media_type="application/json")


@router.get("/runs/{run_id}/breaches", summary="A plan's breaches in each step, by level and then by size")
def get_run_breaches(
    run: Chosen, plan: Plan = "recommended", limit: Limit = PAGE, cursor: Cursor = None
) -> RunBreaches:
    found, first = ranked_breaches(run.plans[plan]), cursor or 0
    return RunBreaches(
        status=run.status if plan == "recommended" else run.standing.result.status,
        level=run.level if plan == "recommended" else run.standing_level,
        items=[BreachRow(run=run.id, plan=plan, **breach.as_row()) for breach in found[first : first + limit]],
        next=first + limit if first + limit < len(found) else None,
    )


@router.get("/runs/{run_id}/setpoints", summary="The recommended set points of each step")
def get_set_points(run: Chosen) -> RunSetPoints:
    return RunSetPoints(
        run=run.id,
        status=run.status,
        level=run.level,
        stale=run.stale,
        superseded=run.superseded,
        doubts=list(run.doubts),
        items=list(set_point_rows(run)),
    )


@router.get("/runs/{run_id}/setpoints.csv", summary="The same as CSV", response_class=Response)
def get_set_points_csv(run: Chosen) -> Response:
    headers = {"content-disposition": f'attachment; filename="setpoints-{run.id}.csv"'}
    return Response(as_csv(set_point_rows(run)), media_type="text/csv", headers=headers)


@router.get("/breaches", summary="Breaches of past runs, newest first; each pair at its worst step")
def get_breaches(
    active: Active, selection: Selected, plan: Plan | None = None, contingency: Name = None, limit_id: Name = None
) -> Page[BreachRow]:
    with active.database.read() as connection:
        page = list_breaches(connection, selection, {"plan": plan, "contingency": contingency, "limit": limit_id})
    return Page[BreachRow].model_validate(page._asdict())
