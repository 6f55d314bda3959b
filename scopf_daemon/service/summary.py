"""A run in one line, for people."""

from collections.abc import Sequence

from scopf_daemon.formats.messages import figure
from scopf_daemon.grid.omission import caveats
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.result import INTACT
from scopf_daemon.service.run import Run, Step


def summarize(run: Run) -> str:
    first = run.steps[0].result
    cost = "" if run.steps[0].as_assessed.status == "failed" else f" | cost {first.cost:,.0f}/h"
    took = f"{run.seconds:.1f} s" + ", cut short by the deadline" * run.missed_deadline
    return f"standing {_verdict([run.standing])} | recommended {_verdict(run.steps)}{cost} | {took}"


def _verdict(steps: Sequence[Step]) -> str:
    """The status, and the cause at the first step that has it."""
    step = max(steps, key=lambda step: ("secure", "breach", "failed").index(step.result.status))
    result = step.result
    if result.status == "secure":
        return "secure" + " (but see what the model leaves out)" * bool(caveats(result.left_out))
    when = f" at {step.valid_at:%H:%M}" if len(steps) > 1 else ""
    unsolved = any(case.outcome in ("diverged", "not_evaluated") for case in result.contingencies)
    if not result.breaches or result.shed or unsolved:
        return f"{result.status.upper()}{when} ({result.reason})"
    worst = result.breaches[0]
    names = {case.id: case.name for case in result.contingencies}
    state = "" if worst.contingency == INTACT else f" without {names[worst.contingency]}"
    more = f", +{len(result.breaches) - 1} more" if len(result.breaches) > 1 else ""
    chance = f"probability {figure(100 * worst.risk)}%, " if worst.kind == COLLAPSE else ""
    return f"BREACH{when} ({worst.limit_name}{state}: {chance}{worst.risk / worst.budget:,.1f}x budget{more})"
