"""The few lines that end a command: the answer, and the worst of what stands behind it."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TextIO

from rich.console import Console
from rich.table import Table

from scopf_daemon.cli.n1_table import COLOURS, show_table, with_id
from scopf_daemon.formats.messages import figure, some_of
from scopf_daemon.grid.omission import caveats
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.causes import divergence_in_words, element_names
from scopf_daemon.security.result import INTACT, Estimate, PairResult, Result, SampledPair, Validation
from scopf_daemon.views.digest import is_far_from_linear
from scopf_daemon.views.sentences import lost_load_sentence, verdict_sentence

_ROWS = 10
_NAMES = 5
_STATUSES = {"secure": "Secure", "breach": "Not secure", "failed": "Failed"}


def show_result(result: Result, stream: TextIO) -> None:
    console, names = plain_console(stream), _names(result)
    show_level(console, result)
    show_caveats(console, result)
    console.print(_STATUSES[result.status] + (f": {result.reason}" if result.reason else ""))
    if lost := lost_load_sentence(result):
        console.print(lost)
    if result.status != "failed":
        outcomes = Counter(contingency.outcome.replace("_", " ") for contingency in result.contingencies)
        if result.cost or result.objective is None:
            console.print(f"Cost: {result.cost:,.2f} per hour")
        if result.objective == "redispatch":
            moves = some_of([f"{move.move_mw:+.4g} MW at {move.name}" for move in result.moves], _NAMES)
            console.print(f"Redispatch: {moves or 'none'}; its cost is {result.redispatch_cost:,.2f} per hour")
        _show_controls(console, result, names)
        console.print("Contingencies:", ", ".join(f"{count} {word}" for word, count in outcomes.items()) or "none")
        _show_unsolved(console, result, names)
    _show_method(console, result)
    for state, by_kind in result.budget_use.items():
        if by_kind and (state == INTACT or result.contingencies):
            where = "in the intact grid" if state == INTACT else "after a contingency"
            uses = ", ".join(f"{kind} {_percent(use)}" for kind, use in by_kind.items())
            console.print(f"Highest budget use {where}: {uses}")
    if result.shed:
        largest_first = sorted(result.shed, key=lambda shed: -shed.mw)
        places = [f"{shed.mw:.4g} MW at {_label(shed.bus, names)}" for shed in largest_first]
        console.print(f"Load shed: {sum(shed.mw for shed in result.shed):,.2f} MW ({some_of(places, _NAMES)})")
    show_table(console, result)
    if misleading := [pair for pair in result.breaches[:_ROWS] if is_far_from_linear(pair) or pair.kind == COLLAPSE]:
        _show_pairs(console, "Breaches that the forecast does not explain", misleading, result)
    if result.binding and not result.breaches:
        _show_pairs(console, "Binding limits", result.binding, result)
    if not result.statistics.converged and result.status != "failed":
        console.print("Note: the search was cut short, so better set points may exist; the risks shown are true")
    for note in result.notes:
        console.print(f"Note: {note}")


def show_level(console: Console, result: Result) -> None:
    level = "No breach" if result.level == "none" else result.level.capitalize()
    console.print(f"{level}: {verdict_sentence(result)}.", style=f"bold {COLOURS[result.level]}")


def show_caveats(console: Console, result: Result) -> None:
    if lines := caveats(result.left_out):
        console.print(f"Left out of the model, and could hide a violation: {'; '.join(lines)}", style="bold yellow")


def is_refuted(validation: Validation) -> bool:
    if validation.verdict is not None:
        return validation.verdict == "refuted"
    # A validation that states no verdict lists no collapse either, so it keeps the rule that it was written under.
    return any(map(_is_over_budget, validation.pairs)) or any(state.diverged_draws for state in validation.states)


def show_validation(validation: Validation, result: Result, stream: TextIO) -> None:
    console, names, tolerance = plain_console(stream), _names(result), validation.tolerance or 1
    if is_refuted(validation):
        console.print("Not secure in sampling", style="bold red")
    elif validation.verdict == "incomplete":
        console.print("No verdict: the sampling was stopped before its end", style="bold red")
    else:
        console.print(f"No sampled risk is surely over {tolerance:g} times its budget", style="bold green")
    show_caveats(console, result)
    contingencies = sum(state.contingency != INTACT for state in validation.states)
    console.print(
        f"Draws: {validation.draws} (seed {validation.seed}), in the intact grid "
        f"and after {contingencies} of {len(result.contingencies)} contingencies"
    )
    if validation.tested_pairs:
        console.print(f"Pairs tested: {validation.tested_pairs:,}, with {validation.confidence:.0%} confidence in all")
    console.print(f"Probability of any violation in these states: {_interval(validation.joint_violation_probability)}")
    if over_budget := sum(map(_is_over_budget, validation.pairs)):
        console.print(f"Risks surely over {tolerance:g} times their budget: {over_budget}")
    high = sum(pair.empirical_risk.value > tolerance * pair.budget for pair in validation.pairs)
    if high > over_budget:
        console.print(f"Risks that look over it, but may be so by chance: {high - over_budget}; more draws would tell")
    if unevaluated := sum(state.unevaluated_draws for state in validation.states):
        console.print(f"Draws not evaluated, over all states: {unevaluated:,}")
    diverged = [
        f"{state.diverged_draws} with outage {_label(state.contingency, names)}"
        for state in sorted(validation.states, key=lambda state: -state.diverged_draws)
        if state.diverged_draws
    ]
    if diverged:
        console.print(f"Draws with no power flow solution: {some_of(diverged, _NAMES)}")
    _show_unsolved(console, result, names)
    rows = [
        (
            _label(pair.contingency, names),
            f"{pair.limit_name} ({pair.limit})",
            f"{pair.budget:.3g}",
            f"{pair.predicted_risk:.3g}",
            _interval(pair.empirical_risk),
            "over" if _is_over_budget(pair) else "",
        )
        for pair in sorted(validation.pairs, key=lambda pair: not _is_over_budget(pair))[:_ROWS]
    ]
    headings = ("Budget", "Predicted", "Sampled (95% interval)", "")
    title = f"Risks, {validation.weighting} weighting"
    title += "; that of collapse is a probability" * any(pair.limit == COLLAPSE for pair in validation.pairs)
    _show_table(console, title, headings, rows, len(validation.pairs))


def _show_method(console: Console, result: Result) -> None:
    if method := result.method:
        facts = [method.name, method.uncertainty_set, method.solver, method.samples and f"{method.samples:,} samples"]
        if method.objective is not None:
            facts.append(f"cost in its own model {method.objective:,.2f}")
        if method.eigenvalue_ratios:
            facts.append(f"least eigenvalue ratio {min(method.eigenvalue_ratios):.2g}")
        if method.near_global_optimality is not None:
            facts.append(f"near-global optimality {method.near_global_optimality:.3%}")
        console.print(f"Method: {', '.join(map(str, filter(None, facts)))}")
    for bound in filter(None, (result.bound, result.bound_with_margins)):
        title = "Proven lower bound" if bound.proven else "Lower bound"
        gap = "" if bound.gap is None else f", a gap of {bound.gap:.3%}"
        console.print(f"{title}: {bound.lower_bound:,.2f} per hour{gap}, for {bound.problem} ({bound.relaxation})")


def _show_controls(console: Console, result: Result, names: Mapping[str, str]) -> None:
    if result.reserve_cost:
        console.print(f"Reserve: {result.reserve_cost:,.2f} per hour")
    lines = {
        "Links": [f"{link.p_from_mw:,.1f} MW over {link.name}" for link in result.links if link.p_from_mw is not None],
        "Phase shifters": [f"{one.angle_deg:+.2f}° at {one.name}" for one in result.shifters],
        "Corrective action after": [_label(action.contingency, names) for action in result.actions],
    }
    for title, entries in lines.items():
        if entries:
            console.print(f"{title}: {some_of(entries, _NAMES)}")


def _is_over_budget(pair: SampledPair) -> bool:
    return pair.empirical_risk.low > pair.budget if pair.is_over_budget is None else pair.is_over_budget


def _show_unsolved(console: Console, result: Result, names: Mapping[str, str]) -> None:
    for outcome, title in (("diverged", "No power flow solution after"), ("not_evaluated", "Not evaluated")):
        if unsolved := [_label(entry.id, names) for entry in result.contingencies if entry.outcome == outcome]:
            console.print(f"{title}: {some_of(unsolved, _NAMES)}")
    elements, by_cause = element_names(result), defaultdict[str, list[str]](list)
    for entry in result.contingencies:
        if entry.outcome == "diverged":
            by_cause[divergence_in_words(entry, elements)].append(_label(entry.id, names))
    for cause, after in list(by_cause.items())[:_NAMES]:
        console.print(f"  After {some_of(after, _NAMES)}: {cause}")


def _show_pairs(console: Console, title: str, pairs: Sequence[PairResult], result: Result) -> None:
    names, priced = _names(result), all(pair.shadow_price is not None for pair in pairs)
    if priced:
        pairs = sorted(pairs, key=lambda pair: -abs(pair.shadow_price or 0))
    shown = pairs[:_ROWS]
    headings = ["Excess ± deviation", "Shadow price" if priced else "Budget use"]
    rows = [
        [
            _label(pair.contingency, names),
            f"{pair.limit_name} ({pair.limit})",
            _position(pair),
            f"{pair.shadow_price:,.2f}" if priced else _percent(pair.risk / pair.budget),
        ]
        for pair in shown
    ]
    if is_nonlinear := any(map(is_far_from_linear, shown)):
        headings.append("Use if linear")
        for row, pair in zip(rows, shown, strict=True):
            row.append(_percent((pair.linear_risk or 0) / pair.budget) if is_far_from_linear(pair) else "")
    _show_table(console, title, headings, rows, len(pairs))
    if is_nonlinear:
        console.print("Excess and deviation are linearised at the forecast. Where that misleads, its use is shown too.")


def _position(pair: PairResult) -> str:
    if pair.kind == COLLAPSE:
        return f"probability {figure(100 * pair.risk)}%, budget {figure(100 * pair.budget)}%"
    return f"{pair.excess:+.2f} ± {pair.std:.2f}{'' if pair.unit.startswith('%') else ' '}{pair.unit}"


def _show_table(
    console: Console, title: str, figures: Sequence[str], rows: Sequence[Sequence[str]], total: int
) -> None:
    if not rows:
        return
    table = Table(box=None, pad_edge=False)
    for heading in ("Outage", "Limit", *figures):
        table.add_column(heading, justify="right" if heading in figures else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print(f"\n{title}" + (f" (the first {len(rows)} of {total})" if total > len(rows) else ""), style="bold")
    console.print(table, soft_wrap=False)


def plain_console(stream: TextIO) -> Console:
    """Names come from files, so nothing is read as markup. Only a terminal has its tables wrapped."""
    width = None if stream.isatty() else 1000
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False, soft_wrap=True)


def _names(result: Result) -> dict[str, str]:
    return {bus.id: bus.name for bus in result.buses} | {entry.id: entry.name for entry in result.contingencies}


def _label(id_: str, names: Mapping[str, str]) -> str:
    return "none (intact grid)" if id_ == INTACT else with_id(names.get(id_, id_), id_)


def _percent(ratio: float) -> str:
    """Past ten budgets the figure says nothing that the breach's own size does not say better."""
    return "unknown" if not math.isfinite(ratio) else f"{ratio:.0%}" if ratio < 10 else "over 1,000%"


def _interval(estimate: Estimate) -> str:
    return f"{estimate.value:.3g} ({estimate.low:.3g} to {estimate.high:.3g})"
