"""What is wrong in one run. Whether that is worth an alert is for `AlertBook` to say."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal, get_args

from scopf_daemon.formats.messages import figure, some_of
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.causes import divergence_in_words, element_names
from scopf_daemon.security.levels import Level, is_unit_limit, reaches
from scopf_daemon.security.result import ContingencyResult, PairResult
from scopf_daemon.service.alerts.causes import UNBOUNDED, by_cause, member, sizes_by_member, weak_place
from scopf_daemon.service.breaches import Breach, known, worst_breaches
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.run import Run, Step
from scopf_daemon.views.sentences import breach_sentence, unsolved_sentence

Name = Literal[
    "recommended_breach",
    "standing_breach",
    "diverged_contingency",
    "unevaluated_contingencies",
    "shed_load",
    "stale_forecasts",
    "missed_deadline",
    "poor_calibration",
    "silent_daemon",
    "store_unavailable",
    "refused_inputs",
    "doubtful_inputs",
]
NAMES: tuple[Name, ...] = get_args(Name)
_LEVELS: dict[Name, Level] = {
    "diverged_contingency": "critical",
    "shed_load": "critical",
    "unevaluated_contingencies": "unknown",
    "silent_daemon": "unknown",
    "doubtful_inputs": "unknown",
}
MOST_CAUSES = 10_000  # with alerts of their own; the others share one
_FAIR_CALIBRATION = 1.5  # realised over predicted; an alert holds down to this
_LEAST_ERRORS = 1000  # under this, a 1% tail has too few to judge by
_CURABLE = 1.5  # a standing breach that is this much worse than the recommended plan's is worth a redispatch


@dataclass(frozen=True)
class Finding:
    name: Name
    summary: str
    key: str = ""  # tells apart the alerts of one name
    level: float = UNBOUNDED  # a breach's budget use
    size: float | None = None  # in `unit`; for a breach, its expected violation, or the probability of collapse
    unit: str = ""
    valid_at: datetime | None = None  # the step
    contingency: str = ""
    contingency_name: str = ""
    limit: str = ""
    limit_name: str = ""
    # Earlier releases stored none of these three.
    graded: Level | None = None
    covers: tuple[str, ...] = ()  # the limits, or the outages, that share its cause
    sizes: dict[str, float] = field(default_factory=dict)  # of those limits, on the scale that ranks breaches

    @property
    def severity(self) -> Level:
        """Its level, as results have one. The field of that name is older."""
        if self.graded:
            return self.graded
        return "advisory" if is_unit_limit(self.limit) else _LEVELS.get(self.name, "warning")

    @property
    def members(self) -> frozenset[str]:
        return frozenset(self.covers or [member(self.contingency, self.limit) if self.limit else self.key])


@dataclass(frozen=True)
class Observation:
    """That something was not found counts only where it could have been."""

    findings: tuple[Finding, ...]
    judged: tuple[Name, ...]
    unsolved: tuple[str, ...] = ()  # contingencies whose pairs could not be judged

    def rules_out(self, absent: Finding) -> bool:
        is_hidden = absent.name == "recommended_breach" and absent.contingency in self.unsolved
        return absent.name in self.judged and not is_hidden


def observe(run: Run, inputs: Inputs, is_current: bool = True, is_in_doubt: bool = False) -> Observation:
    """Of a cycle's verdicts as they were found. One that is not current says nothing of the standing plan."""
    causes, diverged = by_cause(_worth_an_alert(run.steps)), list(_diverged(run.steps))
    findings = [
        *(_of_cause("recommended_breach", one, "no redispatch was found to cure it") for one in causes[:MOST_CAUSES]),
        *_overflow(causes[MOST_CAUSES:]),
        *(_standing(run) if is_current else ()),
        *diverged,
        *_unevaluated(run),
        *_shed(run),
        *_stale(run),
        *_calibration(run, inputs),
    ]
    if run.missed_deadline:
        outcome = "the last plan stands in" if run.status == "failed" else "its plan is the best found until then"
        summary = f"The cycle reached its deadline after {run.seconds:.1f} s; {outcome}"
        findings.append(Finding("missed_deadline", summary, size=run.seconds, unit="s", valid_at=run.valid_at))
    judged: set[Name] = {"unevaluated_contingencies", "stale_forecasts", "missed_deadline"}
    if run.status != "failed":
        judged.add("poor_calibration")
    if run.status != "failed" and not is_in_doubt:
        judged |= {"recommended_breach", "diverged_contingency", "shed_load"}
    if run.standing.result.status != "failed" and is_current and not is_in_doubt:
        judged.add("standing_breach")
    return Observation(tuple(findings), tuple(sorted(judged)), tuple(id_ for one in diverged for id_ in one.covers))


def standing_findings(run: Run, last_cycle: Run | None) -> list[Finding]:
    """Of a standing verdict that has no recommendation of its own. What the last cycle could not cure is no news."""
    known = last_cycle.steps[0] if last_cycle else run.steps[0]
    return list(_curable(run.standing, known, _advice(run, "no recommendation has been made for this yet"), True))


def of_doubt(doubt: Doubt) -> Finding:
    summary = f"No verdict can be trusted since {doubt.since:%Y-%m-%d %H:%M} UTC: {doubt.detail}"
    return Finding("doubtful_inputs", summary, doubt.cause)


def _at(time: datetime) -> str:
    return f"at {time:%Y-%m-%d %H:%M} UTC"


def _size(pair: PairResult) -> float | None:
    """Collapse has no expected violation, and would otherwise never count as worse or better."""
    return 100 * pair.risk if pair.kind == COLLAPSE else pair.expected_violation


def _worth_an_alert(steps: Sequence[Step]) -> list[Breach]:
    """A unit at its own limit calls nobody."""
    return [breach for breach in worst_breaches(steps) if reaches(breach.level, "warning")]


def _of_cause(name: Name, breaches: Sequence[Breach], advice: str) -> Finding:
    """Of breaches that come worst first."""
    worst, pair = breaches[0], breaches[0].pair
    sentence = breach_sentence(pair, {pair.contingency: worst.contingency_name})
    more, sizes = f", with {len(breaches) - 1:,} more like it" * (len(breaches) > 1), sizes_by_member(breaches)
    return Finding(
        name,
        f"{sentence}, {_at(worst.valid_at)}{more}; {advice}",
        key="" if name == "standing_breach" else f"{pair.contingency} {pair.limit}",  # one action, so one alert
        level=min(worst.budget_use, UNBOUNDED),
        size=known(_size(pair)),
        unit="%" if pair.kind == COLLAPSE else pair.unit,
        valid_at=worst.valid_at,
        contingency=pair.contingency,
        contingency_name=worst.contingency_name,
        limit=pair.limit,
        limit_name=pair.limit_name,
        graded=worst.level,
        covers=tuple(sizes),
        sizes=sizes,
    )


def _overflow(causes: Sequence[Sequence[Breach]]) -> Iterator[Finding]:
    if count := sum(map(len, causes)):
        summary, worst = f"{count:,} lesser pairs are in breach too", causes[0][0]
        use = min(worst.budget_use, UNBOUNDED)
        yield Finding("recommended_breach", summary, "others", use, count, "pairs", graded=worst.level)


def _standing(run: Run) -> Iterator[Finding]:
    first = run.steps[0]
    advice = "apply the recommendation" + ", with its load shedding" * bool(first.result.shed)
    advice = "there is no new recommendation" if first.result.status == "failed" else advice
    return _curable(run.standing, first, _advice(run, advice), first.result.status != "failed")


def _advice(run: Run, otherwise: str) -> str:
    if run.remedy is None or not run.remedy.actions or reaches(run.remedy.outcome.level_after, "warning"):
        return otherwise
    return f"the remedy has {len(run.remedy.actions)} action{'s' * (len(run.remedy.actions) > 1)}"


def _curable(standing: Step, first: Step, advice: str, reports_failure: bool) -> Iterator[Finding]:
    """The worst that the recommendation for the first step does not have too."""
    if standing.result.status == "failed":
        if standing.result.generators and reports_failure:
            summary = f"The set points in force fail {_at(standing.valid_at)} ({standing.result.reason})"
            yield Finding("standing_breach", f"{summary}; {advice}", valid_at=standing.valid_at, graded="unknown")
        return
    incurable = {case.id for case in first.result.contingencies if case.outcome == "diverged"}
    unsolved = [
        case for case in standing.result.contingencies if case.outcome == "diverged" and case.id not in incurable
    ]
    left = {(pair.contingency, pair.limit): _size(pair) or 0.0 for pair in first.result.breaches}
    breaches = [
        one
        for one in _worth_an_alert([standing])
        if not (_size(one.pair) or 0.0) < _CURABLE * left.get((one.pair.contingency, one.pair.limit), 0.0)
    ]
    found = [_of_unsolved(unsolved, standing)] if unsolved else []
    found = [replace(one, name="standing_breach", key="", summary=f"{one.summary}; {advice}") for one in found]
    found += [_of_cause("standing_breach", breaches, advice)] if breaches else []
    if found:
        yield replace(found[0], covers=tuple(id_ for one in found for id_ in one.covers), sizes=found[-1].sizes)


def _diverged(steps: Sequence[Step]) -> Iterator[Finding]:
    """Each contingency once, at its first step."""
    groups: dict[str, tuple[list[ContingencyResult], Step]] = {}
    seen: set[str] = set()
    for step in steps:
        for case in step.result.contingencies:
            if case.outcome == "diverged" and case.id not in seen:
                seen.add(case.id)
                groups.setdefault(weak_place(case), ([], step))[0].append(case)
    return (_of_unsolved(*group) for group in groups.values())


def _of_unsolved(cases: Sequence[ContingencyResult], step: Step) -> Finding:
    case, more = cases[0], f", and after {len(cases) - 1:,} more" * (len(cases) > 1)
    why = divergence_in_words(case, element_names(step.result))
    return Finding(
        "diverged_contingency",
        f"{unsolved_sentence(case)}{more}, {_at(step.valid_at)}: {why}",
        case.id,
        valid_at=step.valid_at,
        contingency=case.id,
        contingency_name=case.name,
        graded="critical",
        covers=tuple(one.id for one in cases),
    )


def _unevaluated(run: Run) -> Iterator[Finding]:
    for plan, steps in run.plans.items():
        for step in steps:
            # Set points in force that have no solution were evaluated, and are the standing plan's breach.
            if step.result.status == "failed" and (plan == "recommended" or not step.result.generators):
                skipped = [case.id for case in step.result.contingencies if case.outcome == "not_evaluated"]
                summary = f"The risk of the {plan} plan {_at(step.valid_at)} is unknown: {step.result.reason}"
                yield Finding(
                    "unevaluated_contingencies",
                    summary,
                    size=len(skipped),
                    unit="contingencies",
                    valid_at=step.valid_at,
                )
                return


def _shed(run: Run) -> Iterator[Finding]:
    step = max(run.steps, key=lambda step: sum(shed.mw for shed in step.result.shed))
    if step.result.shed:
        names = {bus.id: bus.name for bus in step.result.buses}
        buses = some_of([names.get(shed.bus, shed.bus) for shed in sorted(step.result.shed, key=lambda one: -one.mw)])
        mw = sum(shed.mw for shed in step.result.shed)
        summary = f"The recommended plan sheds {figure(mw, 4)} MW {_at(step.valid_at)}: {buses}"
        yield Finding("shed_load", summary, size=mw, unit="MW", valid_at=step.valid_at, limit_name=buses)


def _stale(run: Run) -> Iterator[Finding]:
    """In the first step only: later ones often lie beyond the last forecast."""
    if series := run.steps[0].result.stale_series:
        summary = f"Series are stale, missing or unknown {_at(run.valid_at)}: {some_of(series)}"
        yield Finding("stale_forecasts", summary, size=len(series), unit="series", valid_at=run.valid_at)


def _calibration(run: Run, inputs: Inputs) -> Iterator[Finding]:
    if run.status == "failed" or inputs.calibration is None or inputs.errors_judged < _LEAST_ERRORS:
        return
    tails = run.steps[0].result.tails
    measures = inputs.calibration.get(tails) or {"variance": inputs.calibration["normal"]["variance"]}
    ratio, measure = max((realised / predicted, name) for name, (predicted, realised) in measures.items())
    if ratio > _FAIR_CALIBRATION:
        summary = (
            f"The {measure.replace('_', ' ')} of the forecast errors is {figure(ratio, 2)} times what was predicted"
        )
        yield Finding("poor_calibration", summary, level=ratio, size=ratio, unit="times")
