"""A comparison as a table, and a sweep's costs as bars."""

from typing import TextIO

from rich.console import Console
from rich.table import Table

from scopf_daemon.cli.verdict import plain_console, show_caveats
from scopf_daemon.methods.comparison import Comparison, Entry
from scopf_daemon.risk.policy import KINDS

_BAR = 40  # characters
_HEADINGS = ("Cost", "Cost of\nuncertainty", "Worst\nviolation", "Joint\nviolation")
_SIZES = ("Flow\n%", "Voltage\n%", "Active\nMW", "Reactive\nMVAr")


def show_comparison(comparison: Comparison, stream: TextIO) -> None:
    console, table = plain_console(stream), Table(box=None, pad_edge=False)
    for heading in ("Method" if comparison.varies == "method" else "Budget", "Status"):
        table.add_column(heading)
    for heading in (*_HEADINGS, *_SIZES, "Time\ns"):
        table.add_column(heading, justify="right", overflow="fold")
    for entry in comparison.entries:
        table.add_row(entry.label, entry.status.replace("_", " "), *_figures(entry))
    if result := next((entry.result for entry in comparison.entries if entry.result), None):
        show_caveats(console, result)
    console.print(table, soft_wrap=False)
    console.print(
        f"\nViolations are probabilities, and then the worst expected violation of each kind, in {comparison.draws:,} "
        "fresh AC draws. The status is that of the analytical assessment."
    )
    if (certain := comparison.cost_without_uncertainty) is not None:
        console.print(f"Without uncertainty the cost is {certain:,.2f} per hour.")
    for entry in comparison.entries:
        for remark in _remarks(entry):
            console.print(f"{entry.label}: {remark}")
    if comparison.varies == "budget":
        _draw(console, comparison)


def _figures(entry: Entry) -> list[str]:
    if entry.cost is None:
        return []
    parts = (entry.cost_of_uncertainty, entry.worst_violation_probability, entry.joint_violation_probability)
    sizes = (f"{entry.expected_violation[kind]:.2g}" for kind in KINDS)
    return [
        f"{entry.cost:,.1f}",
        *("" if part is None else f"{part:.2%}" for part in parts),
        *sizes,
        f"{entry.seconds:.2f}",
    ]


def _remarks(entry: Entry) -> list[str]:
    result = entry.result
    remarks = [entry.reason] if entry.reason else []
    if result and result.bound and entry.cost is None:
        remarks.append(f"its lower bound is {result.bound.lower_bound:,.1f}")
    if entry.diverged_draws:
        remarks.append(f"{entry.diverged_draws:,} sampled power flows have no solution")
    if result and entry.cost is not None and (entry.sampled_contingencies or 0) < len(result.contingencies):
        remarks.append(f"only the {entry.sampled_contingencies} riskiest contingencies were sampled")
    return remarks


def _draw(console: Console, comparison: Comparison) -> None:
    costs = {entry.label: (entry.cost, entry.status) for entry in comparison.entries if entry.cost is not None}
    if not costs:
        return
    highest, lowest = (pick(cost for cost, _ in costs.values()) for pick in (max, min))
    floor = min(lowest, comparison.cost_without_uncertainty or lowest)
    budgets = ", ".join(f"{kind} {budget:g}" for kind, budget in comparison.budget.items())
    console.print(
        f"\nCost over {floor:,.0f} per hour, against the {comparison.weighting} budget ({budgets})", style="bold"
    )
    block = "█" if console.encoding.startswith("utf") else "#"
    for label, (cost, status) in costs.items():
        bar = block * round(_BAR * (cost - floor) / (highest - floor or 1))
        console.print(f"{label:>14} {bar} {cost - floor:,.0f}" + " (not secure)" * (status != "secure"))
