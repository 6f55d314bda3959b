"""The last lines of a verdict: what to move."""

from typing import TextIO

from scopf_daemon.cli.verdict import plain_console, show_pairs
from scopf_daemon.formats.messages import some_of
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result

_MOVES = 5
_LEAST_MOVE_MW = 0.05


def show_moves(problem: Problem, result: Result, stream: TextIO) -> None:
    """Of a result of `solve`. One that minimises redispatch has named its own."""
    if result.status == "failed" or result.objective:
        return
    units = problem.network.generators
    was = dict(zip(units.ids, (units.p * problem.network.base_mva).tolist(), strict=True))
    moves = sorted(((unit.p_mw - was[unit.id], unit) for unit in result.generators), key=lambda move: -abs(move[0]))
    words = [f"{mw:+,.1f} MW at {unit.name} (to {unit.p_mw:,.1f} MW)" for mw, unit in moves if abs(mw) > _LEAST_MOVE_MW]
    plain_console(stream).print(f"\nMain moves from the case's set points: {some_of(words, _MOVES) or 'none'}")


def show_relief(problem: Problem, result: Result, stream: TextIO) -> None:
    """Of a result of `assess`, which moves nothing and lists only breaches."""
    from scopf_daemon.views.explanation import explain
    from scopf_daemon.views.risks import ANY_STATE, risks
    from scopf_daemon.views.subject import Subject

    if result.status == "failed":
        return
    console, subject = plain_console(stream), Subject(problem, result)
    if not result.breaches:
        show_pairs(console, "Nearest to their budgets", risks(subject, ANY_STATE).pairs, result)
        console.print("\nNo move is needed." if result.status == "secure" else "\n`solve` looks for a cure.")
        return
    worst = result.breaches[0]
    try:
        reliefs = explain(subject, worst.contingency, worst.limit).reliefs[:_MOVES]
    except InputError:  # a state at the edge of collapse; the verdict above stands without this
        reliefs = []
    console.print("\nMoves that relieve the worst breach" + (":" if reliefs else ": none of one unit alone"))
    gain = "further from collapse" if worst.kind == COLLAPSE else "less excess"
    for one in reliefs:
        what = "at" if one.unit == "MW" else "of voltage at"
        console.print(f"  {one.move:+.3g} {one.unit} {what} {one.name}: {one.relief:.3g} {worst.unit} {gain}")
    console.print("`solve` finds the cheapest cure for all.")
