"""What `fit` and `replay` found, for people."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from scopf_daemon.backtest.fit import summarize_leads
from scopf_daemon.backtest.summary import Summary
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.risk.calibration import MEASURES, read_tally
from scopf_daemon.risk.learner import Learner

_SHOWN = 20


def show_fit(learner: Learner, stream: TextIO) -> None:
    leads, sums = summarize_leads(learner), learner.statistics
    largest = sorted(
        sorted(leads, key=lambda lead: -lead.std_mw)[:_SHOWN], key=lambda one: (one.series, one.lead_minutes)
    )
    _show(
        stream,
        f"{len(sums.series)} series at {sums.times:,} times; the largest errors:",
        ("Series", "Lead, min", "Samples", "Bias, MW", "Deviation, MW"),
        (
            (one.series, f"{one.lead_minutes:.0f}", f"{one.samples:,.0f}", f"{one.bias_mw:.2f}", f"{one.std_mw:.2f}")
            for one in largest
        ),
    )
    if few := [name for name, ready in zip(sums.series, learner.fit.ready.any(axis=1), strict=True) if not ready]:
        stream.write(f"Too little history, so the study's values will stand in: {one_line(some_of(few))}\n\n")
    if learner.judged.any():
        _show(
            stream,
            "Realised over predicted, each error judged by the model as it was before:",
            ("Tails", *(measure.replace("_", " ").capitalize() for measure in MEASURES)),
            (
                (model, *(f"{realised / predicted:.2f}" for predicted, realised in measures.values()))
                for model, measures in read_tally(learner.judged).items()
            ),
        )


def show_replay(summaries: Sequence[Summary], stream: TextIO) -> None:
    if unjudged := summaries[0].cycles_without_actuals:
        stream.write(f"{unjudged:,} of {summaries[0].cycles:,} plans were never judged: they met no actuals.\n\n")
    if unmeasured := summaries[0].values_without_actuals:
        stream.write(f"Forecasts stood in for {unmeasured:,} missing actuals, which flatters the plans.\n\n")
    seconds = "Median s", "99% s"
    _show(
        stream,
        "Plans, and the times with actuals at which a power flow had no solution:",
        ("Method", "Cost/h", "Shed MW", "Cycles", "Secure", "Failed", "Times", "Intact", "After outage", *seconds),
        (
            (
                *(one.method, "" if one.mean_cost is None else f"{one.mean_cost:,.0f}", f"{one.mean_shed_mw:.2f}"),
                *(one.cycles, one.statuses.get("secure", 0), one.statuses.get("failed", 0), one.times),
                *(
                    one.times_without_solution,
                    one.times_with_unsolved_contingencies,
                    f"{one.median_seconds:.2f}",
                    f"{one.percentile_99_seconds or 0:.2f}",
                ),
            )
            for one in summaries
        ),
    )
    _show(
        stream,
        "Times with an unsolved outage, under plans that had read as secure:",
        ("Method", "Times under secure plans", "Unsolved", "Share"),
        (
            (
                *(one.method, one.times_under_secure_plans, one.times_unsolved_under_secure_plans),
                "no secure plan" if (share := one.share_unsolved_under_secure_plans) is None else f"{share:.2%}",
            )
            for one in summaries
        ),
    )
    _show(
        stream,
        "Limits exceeded at the actuals:",
        ("Method", "State", "Kind", "Unit", "Of the times", "Mean", "99%", "Worst", "If secure", "Worst then"),
        (
            (
                *(one.method, found.state, found.kind, found.unit, f"{found.share_of_times:.1%}"),
                *(f"{size:.2f}" for size in (found.mean, found.percentile_99, found.worst)),
                *(f"{found.share_under_secure_plans:.1%}", f"{found.worst_under_secure_plans:.2f}"),
            )
            for one in summaries
            for found in one.exceedances
        ),
    )
    _show(
        stream,
        "Realised over budgeted risk on the binding limits:",
        ("Method", "Kind", "Samples", "Ratio", "95%, by days"),
        (
            (
                one.method,
                use.kind,
                use.samples,
                f"{use.ratio:.2f}",
                "{:.2f} to {:.2f}".format(*use.interval) if use.interval else "too few days",
            )
            for one in summaries
            for use in one.budget_use
        ),
    )
    warned = [(one.method, one.warnings) for one in summaries if one.warnings]
    _show(
        stream,
        "The standing plan in the cycles that follow a secure plan:",
        ("Method", "Cycles", "At warning or worse", "Share", "Median remedy", "Cured"),
        (
            (
                *(method, one.cycles_after_secure_plans, one.warned_after_secure_plans),
                f"{one.warned_after_secure_plans / max(one.cycles_after_secure_plans, 1):.1%}",
                *("none" if one.median_actions is None else f"{one.median_actions:g} actions", one.cured),
            )
            for method, one in warned
        ),
    )
    _show(
        stream,
        "Its warnings, against the limits that the actuals would have passed under it:",
        ("Method", "Kind", "Hits", "Misses", "False alarms", "Quiet"),
        ((method, *astuple(score)) for method, one in warned for score in one.scores),
    )
    _show(
        stream,
        "Alerts, with none acknowledged:",
        ("Method", "Alert", "A day", "Episodes a day", "Open in cycles", "Found in cycles"),
        (
            (
                *(one.method, rate.name, f"{rate.per_day:.1f}", f"{rate.episodes_per_day:.1f}"),
                *(f"{rate.share_of_cycles:.0%}", f"{rate.share_with_findings:.0%}"),
            )
            for one in summaries
            for rate in one.alerts
        ),
    )


def _show(stream: TextIO, title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*(one_line(str(cell)) for cell in row))
    console = Console(file=stream, markup=False, emoji=False, highlight=False, width=None if stream.isatty() else 160)
    console.print(title)
    console.print(table if table.row_count else "none")
    console.print()
