"""The last lines of a verdict: what to move."""

from typing import TextIO

import numpy as np
from rich.table import Table

from scopf_daemon.cli.verdict import plain_console, show_level, show_result
from scopf_daemon.formats.messages import some_of
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.levels import reaches
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result
from scopf_daemon.views.remedy import in_words, remedy_view

_MOVES = 5
_LEAST_MOVE_MW, _LEAST_MOVE_PU = 0.05, 0.0005


def show_moves(problem: Problem, result: Result, stream: TextIO) -> None:
    """Of a result of `solve`. One that minimises redispatch has named its units' moves already."""
    if result.status == "failed":
        return
    console, network = plain_console(stream), problem.network
    if not result.objective:
        was = dict(zip(network.generators.ids, (network.generators.p * network.base_mva).tolist(), strict=True))
        moves = sorted(((unit.p_mw - was[unit.id], unit) for unit in result.generators), key=lambda one: -abs(one[0]))
        words = [
            f"{mw:+,.1f} MW at {one.name} (to {one.p_mw:,.1f} MW)" for mw, one in moves if abs(mw) > _LEAST_MOVE_MW
        ]
        console.print(f"\nMain moves from the case's set points: {some_of(words, _MOVES) or 'none'}")
    sizes = abs(Dispatch.of_case(network).voltage)
    held = {network.buses.ids[bus]: float(sizes[bus]) for bus in np.flatnonzero(network.regulated).tolist()}
    steps = sorted(
        ((bus.set_point_pu - held[bus.id], bus) for bus in result.buses if bus.id in held), key=lambda one: -abs(one[0])
    )
    words = [
        f"{pu:+.3f} p.u. at {bus.name} (to {bus.set_point_pu:.3f})" for pu, bus in steps if abs(pu) > _LEAST_MOVE_PU
    ]
    console.print(f"Voltage set points moved: {some_of(words, _MOVES) or 'none'}")


def show_next_step(result: Result, stream: TextIO) -> None:
    """Of a result of `assess`."""
    if result.status != "failed":
        cure = "`remedy` finds the fewest actions that cure it, and `solve` the cheapest dispatch."
        plain_console(stream).print(f"\n{cure if reaches(result.level, 'warning') else 'No move is needed.'}")


def show_remedy(before: Result, after: Result, stream: TextIO) -> None:
    console, outcome = plain_console(stream), after.remedy_outcome
    if not after.remedy:
        show_result(after, stream)
        words = remedy_view((), outcome).headline if outcome else "No remedy was worked out"
        console.print(f"\n{words}.", style="bold")
        return
    assert outcome is not None
    show_level(console, before)
    console.print(f"\n{remedy_view(after.remedy, outcome).headline}.", style="bold")
    table, has_ratings = Table(box=None, pad_edge=False), outcome.worst_loading_before_percent is not None
    table.add_column("")
    table.add_column("Action", overflow="fold")
    table.add_column("Cost per hour", justify="right")
    table.add_column(
        f"Worst loading (now {outcome.worst_loading_before_percent:.1f}%)" if has_ratings else "", justify="right"
    )
    for number, action in enumerate(after.remedy, 1):
        loading = f"{action.worst_loading_percent:.1f}%" if has_ratings else ""
        cost = f"{round(action.cost_per_hour):+,}"
        table.add_row(
            f"{number}.", f"{in_words(action)} ({action.id})", cost, "with the next" if action.with_next else loading
        )
    console.print(table, soft_wrap=False)
    console.print("\nAfter these actions:", style="bold")
    show_result(after, stream)
