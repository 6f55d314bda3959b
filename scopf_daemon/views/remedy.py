"""A remedy as it is read out."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from scopf_daemon.security.levels import reaches
from scopf_daemon.security.result import RemedyAction, RemedyOutcome


@dataclass(frozen=True, slots=True)
class RemedyView:
    headline: str
    actions: list[dict[str, Any]]  # with the fields of a result's, and `words`
    outcome: RemedyOutcome


def remedy_view(actions: Sequence[RemedyAction], outcome: RemedyOutcome) -> RemedyView:
    rows = [
        {key.rstrip("_"): value for key, value in asdict(one).items()} | {"words": in_words(one)} for one in actions
    ]
    return RemedyView(_headline(len(actions), outcome), rows, outcome)


def in_words(action: RemedyAction) -> str:
    verb = "Raise" if action.to > action.from_ else "Lower"
    if action.type == "voltage":
        kv = "" if action.to_kv is None else f" ({action.to_kv:.4g} kV)"
        return f"{verb} the voltage set point at {action.name} from {action.from_:.3f} to {action.to:.3f} p.u.{kv}"
    if action.type == "shifter":
        tap = "" if action.tap is None else f" (tap {action.tap})"
        return f"Turn the phase shifter {action.name} from {action.from_:.2f}° to {action.to:.2f}°{tap}"
    decimals = len(f"{action.to:f}".rstrip("0").partition(".")[2])
    decimals += round(action.from_, decimals) == action.to
    start = round(action.from_, decimals) + 0.0  # Adding zero drops the sign of -0.
    what = f"the power over {action.name}" if action.type == "link" else action.name
    return f"{verb} {what} from {start:,.{decimals}f} to {action.to:,g} MW"


def _headline(count: int, outcome: RemedyOutcome) -> str:
    actions, cost = f"{count} action{'s' * (count != 1)}", round(outcome.cost_per_hour)
    price = f", for {cost:,} more per hour" if cost > 0 else f", saving {-cost:,} per hour" if cost else ", at no cost"
    if outcome.level_after == "unknown":
        return f"{actions}, worked out from inputs that are in doubt"
    if not reaches(outcome.level_after, "warning"):
        cured = f"{actions} {'cure' if count > 1 else 'cures'} it{price}" if count else "No action is needed"
        return f"{cured}, but {outcome.still_needed}" if outcome.still_needed else cured
    if not count:
        return f"No list of actions within the cap helps: {outcome.still_needed}"
    helps = "help" if count > 1 else "helps"
    return f"{actions} {helps}{price}, but the level is then still {outcome.level_after}: {outcome.still_needed}"
