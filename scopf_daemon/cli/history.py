"""The commands that work on past forecasts and actuals."""

import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from scopf_daemon.cli.batch import StudyArgument
from scopf_daemon.cli.output_names import FOLDER, JSON, check_name
from scopf_daemon.grid.errors import InputError

HistoryArgument = Annotated[
    list[Path], typer.Argument(metavar="HISTORY...", help="Files of forecasts and actuals, or folders of them.")
]
LeadOption = Annotated[
    str | None, typer.Option(metavar="DURATION", help="How far ahead rows with no issued_at were issued, such as 1h.")
]


def fit(
    history: HistoryArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Write the error model here.")],
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="Check the series against this study.")] = None,
    lead: LeadOption = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Leave out what is valid from here on.")] = None,
) -> None:
    """Learn an error model from past forecasts and actuals."""
    from scopf_daemon.backtest.fit import fit_errors
    from scopf_daemon.backtest.history import history_files, read_history
    from scopf_daemon.cli.history_tables import show_fit
    from scopf_daemon.cli.progress import plain_progress
    from scopf_daemon.formats.error_file import format_error_model
    from scopf_daemon.formats.study import read_study
    from scopf_daemon.formats.text import check_writable, write_text

    check_name(out, JSON)
    files, checked = history_files(history), read_study(study) if study else None
    check_writable(out)
    if out.is_file() and any(file.is_file() and out.samefile(file) for file in (*files, *filter(None, [study]))):
        raise InputError(f"{out}: --out would overwrite an input file")
    last = None if until is None else _time("--until", until)
    with plain_progress() as monitor:
        rows = read_history(files, checked, _lead(lead), monitor.on_progress)
        learner = fit_errors(rows, checked, last, monitor.on_progress)
    write_text(out, format_error_model(learner.statistics))
    show_fit(learner, sys.stdout)


def replay(
    study: StudyArgument,
    history: HistoryArgument,
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="The first cycle.")],
    until: Annotated[str, typer.Option(metavar="TIME", help="The end of the last cycle's interval.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the records. A replay in it is resumed.")],
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:TAILS][:FACTOR]",
            help="opf, scopf, probability or weighted, the last two with other tails or budgets. Default: all four.",
        ),
    ] = None,
    lead: LeadOption = None,
) -> None:
    """Run the daemon's cycle over a past period, and judge each plan by the actuals."""
    from scopf_daemon.backtest.comparison import Sources, compare
    from scopf_daemon.backtest.history import history_files
    from scopf_daemon.backtest.methods import NAMES, Method
    from scopf_daemon.cli.history_tables import show_replay
    from scopf_daemon.cli.progress import plain_progress

    check_name(out, FOLDER)
    methods = list(dict.fromkeys(map(Method.parse, method or NAMES)))
    sources, period = Sources(study, tuple(history_files(history)), _lead(lead)), _period(start, until)
    with plain_progress(f"Interrupted; the same command goes on from what is in {out}") as monitor:
        summaries = compare(sources, *period, methods, out, monitor.on_progress)
    show_replay(summaries, sys.stdout)


def demo_data(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
    start: Annotated[str, typer.Option("--from", metavar="DATE", help="The first day, in 2020.")],
    until: Annotated[str, typer.Option(metavar="DATE", help="The day after the last.")],
) -> None:
    """Write the demo's study, and its forecasts and actuals for some days, to try fit and replay on."""
    from scopf_daemon.cli.progress import plain_progress
    from scopf_daemon.demo.export import export

    check_name(folder, FOLDER)
    with plain_progress("Interrupted") as monitor:
        export(folder, *_period(start, until), monitor.on_progress)


def _period(start: str, until: str) -> tuple[datetime, datetime]:
    return _time("--from", start), _time("--until", until)


def _time(option: str, text: str) -> datetime:
    """A date alone is its start in UTC."""
    from scopf_daemon.formats.forecasts import parse_time

    return parse_time(option, f"{text}T00:00Z" if len(text) == len("2026-07-05") else text)


def _lead(text: str | None) -> timedelta | None:
    from scopf_daemon.formats.setting_values import parse_duration

    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise InputError(f"--lead: {error}") from None
