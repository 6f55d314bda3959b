"""A run in one line, for people."""

from collections.abc import Sequence

from scopf_daemon.grid.omission import caveats
from scopf_daemon.security.levels import LEVELS, reaches
from scopf_daemon.service.run import Run, Step
from scopf_daemon.views.sentences import verdict_sentence


def summarize(run: Run) -> str:
    first = run.steps[0].result
    cost = "" if run.steps[0].as_assessed.status == "failed" else f" | cost {first.cost:,.0f}/h"
    took = f"{run.seconds:.1f} s" + ", cut short by the deadline" * run.missed_deadline
    return f"standing {_verdict([run.standing])}{_remedy(run)} | recommended {_verdict(run.steps)}{cost} | {took}"


def _verdict(steps: Sequence[Step]) -> str:
    """The level, and from `warning` up the cause at the first step that has it."""
    step = max(steps, key=lambda step: LEVELS.index(step.result.level))
    result = step.result
    if not reaches(result.level, "warning"):
        word = "secure" if result.level == "none" else result.level
        return word + " (but see what the model leaves out)" * bool(caveats(result.left_out))
    when = f" at {step.valid_at:%H:%M}" if len(steps) > 1 else ""
    return f"{result.level.upper()}{when} ({verdict_sentence(result)})"


def _remedy(run: Run) -> str:
    if run.remedy is None or not reaches(run.standing_level, "warning"):
        return ""
    count, level = len(run.remedy.actions), run.remedy.outcome.level_after
    actions = f"{count} action{'s' * (count != 1)}"
    return f" | remedy {actions}" + f", and still {level}" * reaches(level, "warning") if count else " | no remedy"
