"""The routes that explain a run, and try changes on it."""

from pathlib import Path
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.n1_files import table_csv, table_workbook
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.result import INTACT, ActionType, Result, TableRow
from scopf_daemon.service.api.common import PAGE, Active, Cursor, Limit
from scopf_daemon.service.api.inputs import uploads
from scopf_daemon.service.api.runs import Chosen, Plan
from scopf_daemon.service.job import Job
from scopf_daemon.service.overview import run_overview, run_redispatch
from scopf_daemon.service.run import Run
from scopf_daemon.service.service import Service
from scopf_daemon.views.bands import Bands
from scopf_daemon.views.digest import Digest
from scopf_daemon.views.explanation import Explanation
from scopf_daemon.views.overview import Overview, view_json
from scopf_daemon.views.picture import Picture
from scopf_daemon.views.redispatch import redispatch_csv
from scopf_daemon.views.risks import ANY_STATE, Risks
from scopf_daemon.views.table import TablePage, table_page, verdict_lines, with_rows

router = APIRouter(tags=["views"], prefix="/runs/{run_id}")

StepNumber = Annotated[int, Query(ge=0, description="Of the horizon, from 0.")]
Id = Annotated[str, Query(min_length=1, max_length=500)]
_Word = Annotated[str, Field(min_length=1, max_length=500)]
_Megawatts = Annotated[float, Field(strict=True, ge=-1e7, le=1e7, allow_inf_nan=False)]


class _Action(BaseModel):
    """Other fields are passed over, so that a remedy's actions can be sent as they are."""

    type: ActionType
    id: _Word  # or a name
    to: _Megawatts  # MW, p.u. or degrees


class _WhatIf(BaseModel):
    model_config = ConfigDict(extra="forbid")

    out: Annotated[list[_Word], Field(max_length=100)] = []  # ids or names of branches, units and links
    forecasts: Annotated[dict[_Word, _Megawatts], Field(max_length=100)] = {}  # by series
    actions: Annotated[list[_Action], Field(max_length=100)] = []


_SCHEMA = _WhatIf.model_json_schema()
_SCHEMA["properties"]["actions"]["items"] = _SCHEMA.pop("$defs")["_Action"]  # A reference would not resolve in there.
_WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_ROWS = TypeAdapter(tuple[TableRow, ...])
_BODY = {"requestBody": {"required": True, "content": {"application/json": {"schema": _SCHEMA}}}}


@router.get("/overview", summary="Both plans in brief, and the redispatch", response_model=Overview)
def get_overview(run: Chosen) -> Response:
    return _json(view_json(run_overview(run)))


@router.get("/redispatch.csv", summary="The moves from the standing plan", response_class=Response)
def get_redispatch_csv(run: Chosen) -> Response:
    first = run.steps[0].result
    if (moves := run_redispatch(run)) is None:
        raise HTTPException(409, f"this run has no redispatch: {first.reason or run.standing.result.reason}")
    headers = {"content-disposition": f'attachment; filename="redispatch-{run.id}.csv"'}
    return Response(redispatch_csv(moves, first.status), media_type="text/csv", headers=headers)


@router.get("/network", summary="The run's network, laid out", response_model=Picture)
def get_network(active: Active, run: Chosen) -> Response:
    return _ask(active, run, {"view": "network"})


@router.get("/forecasts", summary="A step's forecasts, with their 90% bands", response_model=Bands)
def get_forecasts(active: Active, run: Chosen, step: StepNumber = 0) -> Response:
    _check_step(run, "recommended", step)
    return _ask(active, run, {"view": "forecasts", "step": step})


@router.get("/risks", summary="Each branch's, bus's and limit's worst pair", response_model=Risks)
def get_risks(
    active: Active, run: Chosen, plan: Plan = "recommended", step: StepNumber = 0, contingency: Id = ANY_STATE
) -> Response:
    return _ask_of_plan(active, run, plan, step, view="risks", contingency=contingency)


@router.get("/n1-table", summary="Each contingency and limit that is near or over", response_model=TablePage)
def get_table(
    active: Active,
    run: Chosen,
    plan: Plan = "recommended",
    step: StepNumber = 0,
    limit: Limit = PAGE,
    cursor: Cursor = None,
) -> Response:
    return _json(view_json(table_page(_with_table(active, run, plan, step), cursor or 0, limit)))


@router.get("/n1-table.csv", summary="All of it as CSV", response_class=Response)
def get_table_csv(active: Active, run: Chosen, plan: Plan = "recommended", step: StepNumber = 0) -> Response:
    headers = {"content-disposition": f'attachment; filename="n1-{plan}-{run.id}.csv"'}
    return Response(table_csv(_with_table(active, run, plan, step)), media_type="text/csv", headers=headers)


@router.get("/n1-table.xlsx", summary="All of it as a workbook", response_class=Response)
def get_table_workbook(active: Active, run: Chosen, plan: Plan = "recommended", step: StepNumber = 0) -> Response:
    result, headers = (
        _with_table(active, run, plan, step),
        {"content-disposition": f'attachment; filename="n1-{plan}-{run.id}.xlsx"'},
    )
    about = {"run": run.id, "plan": plan, "valid at": format_time(run.plans[plan][step].valid_at)}
    return Response(table_workbook(result, verdict_lines(result) | about), media_type=_WORKBOOK, headers=headers)


@router.get("/pair", summary="A pair's distribution, drivers and relief", response_model=Explanation)
def get_pair(
    active: Active,
    run: Chosen,
    limit_id: Id,
    plan: Plan = "recommended",
    step: StepNumber = 0,
    contingency: Id = INTACT,
) -> Response:
    return _ask_of_plan(active, run, plan, step, view="pair", contingency=contingency, limit=limit_id)


@router.post(
    "/what-if", summary="Assess a plan under changes; nothing is kept", response_model=Digest, openapi_extra=_BODY
)
async def post_what_if(
    request: Request, active: Active, run: Chosen, plan: Plan = "recommended", step: StepNumber = 0
) -> Response:
    def read(body: bytes, origin: str) -> _WhatIf:
        try:
            return _WhatIf.model_validate_json(body)
        except ValidationError as error:
            raise InputError(describe(error, Path(origin))) from None

    # Uploads take turns, so only the reading may happen there: forecasts must not wait for the answer.
    changes = (await uploads(request).take(request, ("application/json",), read)).model_dump()
    changes["doubts"] = [doubt.detail for doubt in run.doubts]
    return await anyio.to_thread.run_sync(lambda: _ask_of_plan(active, run, plan, step, view="what-if", **changes))


def _with_table(active: Service, run: Run, plan: Plan, step: int) -> Result:
    rows = _ROWS.validate_json(bytes(_ask_of_plan(active, run, plan, step, view="n1-table").body))
    return with_rows(run.plans[plan][step].result, rows)


def _check_step(run: Run, plan: Plan, step: int) -> None:
    if step >= (count := len(run.plans[plan])):
        raise HTTPException(400, f"step: the {plan} plan has {count}, numbered from 0")


def _ask_of_plan(active: Service, run: Run, plan: Plan, step: int, **question: Any) -> Response:
    _check_step(run, plan, step)
    if (result := run.plans[plan][step].result).status == "failed":
        raise HTTPException(409, f"this step of the {plan} plan has no verdict to look into: {result.reason}")
    origin = run.standing_from if plan == "standing" and run.standing_from else run.id
    asked = {"plan": plan, "step": step, **question}
    return _json(active.analyst.ask(origin, asked, lambda: _job(active, origin), result))


def _ask(active: Service, run: Run, question: dict[str, object]) -> Response:
    return _json(active.analyst.ask(run.id, question, lambda: _job(active, run.id), None))


def _job(active: Service, run_id: str) -> Job:
    if (job := active.job_of(run_id)) is None:
        raise HTTPException(404, "the run's inputs are not in the store")
    return job


def _json(content: bytes) -> Response:
    return Response(content, media_type="application/json")
