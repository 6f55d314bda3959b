"""A run as the console shows it."""

from scopf_daemon.service.run import Run
from scopf_daemon.views.digest import digest
from scopf_daemon.views.overview import Overview, PlanDigest
from scopf_daemon.views.redispatch import Redispatch, redispatch
from scopf_daemon.views.remedy import remedy_view


def run_redispatch(run: Run) -> Redispatch | None:
    """A doubt takes the verdicts away, but leaves the moves. Those of a stale run are not to be made."""
    return redispatch(*(step.result if run.stale else step.as_assessed for step in (run.standing, run.steps[0])))


def run_overview(run: Run) -> Overview:
    return Overview(
        id=run.id,
        plans=[
            PlanDigest(plan, f"{plan.capitalize()} plan", [digest(one.result, one.valid_at) for one in run.plans[plan]])
            for plan in ("standing", "recommended")
        ],
        redispatch=run_redispatch(run),
        remedy=remedy_view(run.remedy.actions, run.remedy.outcome) if run.remedy else None,
        stale=run.stale,
        missed_deadline=run.missed_deadline,
        price_of_security=run.price_of_security,
    )
