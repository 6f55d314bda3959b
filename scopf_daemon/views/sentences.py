"""A verdict as one sentence, in the field's words and units."""

import math
from collections.abc import Mapping

from scopf_daemon.formats.messages import figure, some_of
from scopf_daemon.grid.omission import caveats
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.levels import is_assumed_possible, reaches
from scopf_daemon.security.result import IN_DOUBT, INTACT, ContingencyResult, PairResult, Result

_LEAST_LOST_MW = 0.005
_NAMED = 3
_PLAINLY_OVER = 101.0  # percent of a rating


def verdict_sentence(result: Result) -> str:
    """Return what makes the result's level, with no full stop."""
    if result.level == "unknown":
        doubts = [note.removeprefix(IN_DOUBT) for note in result.notes if note.startswith(IN_DOUBT)]
        if result.status == "breach" and doubts:
            return f"The inputs are in doubt: {'; '.join(doubts)}"
        return _capitalized(result.reason or "not every contingency was evaluated")
    names = {one.id: one.name for one in result.contingencies}
    worst = result.breaches[0] if result.breaches else None
    if result.shed:
        buses = {bus.id: bus.name for bus in result.buses}
        places = [buses.get(one.bus, one.bus) for one in sorted(result.shed, key=lambda one: -one.mw)]
        return f"{figure(sum(one.mw for one in result.shed))} MW of load is not served, at {some_of(places, _NAMED)}"
    if worst and worst.kind == "reactive" and worst.level == "critical":
        return f"The intact grid has no solution within the reactive limits: {_of_limit(worst, '')}"
    # An outage with no solution has no size to rank it by, so a critical breach, which names a place, comes first.
    unsolved = [one for one in result.contingencies if one.outcome == "diverged"]
    if unsolved and not (worst and worst.level == "critical" and worst.kind in ("flow", "voltage", "active")):
        return unsolved_sentence(unsolved[0]) + f", and after {_count(len(unsolved) - 1, 'more')}" * (len(unsolved) > 1)
    if worst is None:
        return _capitalized(result.reason) if result.reason else _all_is_well(result)
    sentence = breach_sentence(worst, names) + _present_overload(result, worst)
    if unsolved:
        return f"{sentence}; after {_count(len(unsolved), 'outage')} the power flow has no solution"
    if reaches(result.level, "warning"):
        return sentence
    if any(map(is_assumed_possible, result.breaches)):
        return f"{sentence}; the network is judged as if units had no such limits"
    return f"{sentence}; no limit of the network is in breach"


def unsolved_sentence(case: ContingencyResult) -> str:
    return f"The power flow has no solution after the loss of {case.name}"


def breach_sentence(pair: PairResult, contingency_names: Mapping[str, str]) -> str:
    state = "in the intact grid"
    if pair.contingency != INTACT:
        state = f"after the loss of {contingency_names.get(pair.contingency, pair.contingency)}"
    return _capitalized(_of_limit(pair, state))


def lost_load_sentence(result: Result) -> str | None:
    """Return None where no outage drops load."""
    dropping = [one for one in result.contingencies if (one.lost_load_mw or 0) > _LEAST_LOST_MW]
    if not dropping:
        return None
    dropping.sort(key=lambda one: -(one.lost_load_mw or 0))
    worst = some_of([f"{figure(one.lost_load_mw or 0)} MW with {one.name}" for one in dropping], _NAMED)
    return f"{_capitalized(_count(len(dropping), 'outage'))} would drop load: {worst}"


def _present_overload(result: Result, worst: PairResult) -> str:
    """What is overloaded already is more urgent than any outage, even if it is less so."""
    now = (one for one in result.breaches if one.contingency == INTACT and one.kind == "flow" and one.excess > 0)
    pair = next((one for one in now if one.level == "critical"), None)
    if pair is None or worst.contingency == INTACT:
        return ""
    return f"; {'it' if pair.limit == worst.limit else _element(pair)} is at {100 + pair.excess:.0f}% already"


def _all_is_well(result: Result) -> str:
    if (worst := max((row.loading_percent or 0.0 for row in result.n1_table), default=0.0)) >= _PLAINLY_OVER:
        return f"Every risk is within its budget, but the budgets allow a loading of {worst:.0f}%"
    holds = "Every limit that is modelled holds" if caveats(result.left_out) else "Every limit holds"
    if not result.contingencies:
        return f"{holds} in the intact grid; no contingency was studied"
    return f"{holds}, in the intact grid and after {_count(len(result.contingencies), 'contingency')}"


def _of_limit(pair: PairResult, state: str) -> str:
    label, is_over = pair.limit.partition(":")[0], pair.excess > 0
    if pair.kind == COLLAPSE:
        return f"the voltage would collapse with a probability of {_percent(pair.risk)} {state}"
    if label == "ramp":
        return f"the plan passes the {pair.limit_name} by {figure(pair.excess)} MW"
    chance = "" if is_over or pair.probability is None else f", with a {_percent(pair.probability)} chance of"
    if label == "reserve":
        way, size = "Upward" if pair.limit.endswith("up") else "Downward", figure(abs(pair.excess))
        if is_over:
            return f"{way} reserve would be {size} MW short {state}"
        return f"{way} reserve would be only {size} MW {state}" + f"{chance} running out" * bool(chance)
    if pair.value is None or pair.limit_value is None:  # Earlier releases and other programs do not state them.
        amount = (
            "at risk" if math.isnan(pair.excess) or not is_over else f"exceeded by {figure(pair.excess)} {pair.unit}"
        )
        return f"the limit of {pair.limit_name} is {amount} {state}"
    figures = _apart(round(pair.value, 9) + 0.0, pair.limit_value, pair.kind == "voltage")
    value, bound = (f"{one} {pair.value_unit}" for one in figures)
    element, verb = _element(pair), "would" if pair.contingency != INTACT else ""
    if pair.kind == "flow":
        rating = "normal rating once corrective action is taken" if label == "normal_flow" else "rating"
        loading = _apart(100 * pair.value / pair.limit_value, 100.0, False)[0]
        carries = f"{element} {'would carry' if verb else 'carries'} {figure(pair.value)} {pair.value_unit}"
        return f"{carries}, {loading}% of its {rating}, {state}" + f"{chance} an overload" * bool(chance)
    side = "upper" if label.endswith("max") else "lower"
    place = ("above" if side == "upper" else "below") if is_over else "near"
    if pair.kind == "voltage":
        head = f"{element} {'would be' if verb else 'is'} at {value}"
    else:
        head = f"{'the units at ' * (pair.kind == 'reactive')}{element} would have to give {value}"
    owner = "their" if pair.kind == "reactive" else "its"
    tail = f", {state}" * bool(state) + f"{chance} passing it" * bool(chance)
    tail += ", and no other unit has room" * (pair.kind == "active" and pair.level in ("warning", "critical"))
    return f"{head}, {place} {owner} {side} limit of {bound}{tail}"


def _element(pair: PairResult) -> str:
    """A name that says what it is of stands alone."""
    name, kind = pair.element or pair.limit, pair.element_type or ""
    words = {"unit": ("unit", "gen"), "transformer": ("transformer", "trafo"), "line": ("line", "branch")}
    return name if name.lower().startswith(words.get(kind, kind)) else f"{kind} {name}"


def _apart(value: float, bound: float, is_fine: bool) -> tuple[str, str]:
    """With as many digits as it takes to tell them apart, up to a point."""
    for digits in range(3 + is_fine, 7):
        if figure(value, digits) != figure(bound, digits):
            return figure(value, digits), figure(bound, digits)
    return figure(value, 3 + is_fine), figure(bound, 3 + is_fine)


def _percent(probability: float) -> str:
    return f"{figure(100 * probability, 2)}%"


def _count(number: int, thing: str) -> str:
    plural = {"contingency": "contingencies", "outage": "outages"}.get(thing, thing)
    return f"{number:,} {thing if number == 1 else plural}"


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]
