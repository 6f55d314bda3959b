"""The route that a screen polls: which run is the latest, how old it is, and when the next comes."""

from datetime import datetime
from pathlib import Path

from fastapi import APIRouter
from pydantic import BaseModel

from scopf_daemon.risk.calibration import Calibration
from scopf_daemon.security.levels import Level
from scopf_daemon.security.result import Status
from scopf_daemon.service.api.common import Active
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.planning.measurements import Basis

router = APIRouter(tags=["views"])


class LatestRun(BaseModel):
    id: str
    status: Status
    standing_status: Status
    level: Level
    standing_level: Level
    remedy_actions: int | None  # null while no remedy is known
    stale: bool
    superseded: bool
    standing_basis: Basis
    standing_from: str | None
    age_seconds: float | None  # since its cycle began; null if that was before the daemon started


class DaemonStatus(BaseModel):
    now: datetime
    grid: str
    network_age_seconds: float | None  # null for the study's own case
    doubts: list[Doubt]
    run: LatestRun | None
    lifetime_seconds: float  # the age at which a run is stale
    next_cycle_seconds: float | None  # null before the first cycle
    is_solving: bool
    forecast_age_seconds: float | None  # of the oldest issue in force; null where there is none
    stale_series: int
    firing_alerts: int
    calibration: Calibration | None  # by tails and measure: predicted, realised
    errors_judged: float


@router.get("/status", summary="The latest run's verdicts and age, and the daemon's clock")
async def get_status(active: Active) -> DaemonStatus:
    (run, age), inputs, now = active.board.latest_with_age(), active.metrics.inputs, active.clock.now()
    late = {name for step in (run.steps if run else ()) for name in step.result.stale_series}
    return DaemonStatus(
        now=now,
        grid=Path(active.intake.study.network.name).name,
        network_age_seconds=active.intake.network_age_seconds,
        doubts=list(run.doubts if run else active.intake.present()[0]),
        run=None
        if run is None
        else LatestRun(
            id=run.id,
            status=run.status,
            standing_status=run.standing.result.status,
            level=run.level,
            standing_level=run.standing_level,
            remedy_actions=len(run.remedy.actions) if run.remedy else None,
            stale=run.stale,
            age_seconds=age,
            superseded=run.superseded,
            standing_basis=run.standing_basis,
            standing_from=run.standing_from,
        ),
        lifetime_seconds=active.board.lifetime.total_seconds(),
        next_cycle_seconds=active.runner.seconds_to_next_cycle,
        is_solving=active.runner.is_solving,
        forecast_age_seconds=(now - inputs.oldest_issue).total_seconds() if inputs.oldest_issue else None,
        stale_series=len(late),
        firing_alerts=sum(alert.state == "firing" for alert in active.alerts.open),
        calibration=inputs.calibration if inputs.errors_judged else None,
        errors_judged=inputs.errors_judged,
    )
