"""The commands that answer one question and end.

Each imports its numerical code only after its input is checked, so that help and mistakes are answered at once.
"""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, TextIO

import typer

from scopf_daemon.cli.exit_status import ExitStatus
from scopf_daemon.cli.output_names import JSON, check_name
from scopf_daemon.grid.errors import InputError

if TYPE_CHECKING:
    from scopf_daemon.formats.study import Study
    from scopf_daemon.methods.comparison import Comparison
    from scopf_daemon.security.result import Result, Validation

MOST_SAMPLED_CONTINGENCIES = 20
_EXIT_STATUS = {"secure": ExitStatus.SECURE, "breach": ExitStatus.NOT_SECURE, "failed": ExitStatus.FAILURE}

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="A study in TOML, or a network file alone.")]
OutOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the full result here, as JSON.")]
SetPointsOption = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="Write the set points as a table (.csv), a MATPOWER case (.m) or a pandapower net (.json). Repeatable.",
    ),
]
TableOption = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="Write the N-1 table, as .csv or .xlsx. Repeatable.")
]


class Threshold(StrEnum):
    ADVISORY = "advisory"
    WARNING = "warning"
    CRITICAL = "critical"
    UNKNOWN = "unknown"


FailOnOption = Annotated[
    Threshold | None,
    typer.Option(case_sensitive=False, help="End with 3 only from this level up. A failure still gives 1."),
]


class _Outputs(NamedTuple):
    result: Path | None
    set_points: Sequence[Path]
    tables: Sequence[Path]


def solve(
    study_path: StudyArgument,
    out: OutOption = None,
    set_points: SetPointsOption = None,
    bound: Annotated[bool, typer.Option("--bound", help="Also prove how much cheaper they could be at most.")] = False,
    table: TableOption = None,
    fail_on: FailOnOption = None,
) -> None:
    """Find the cheapest set points that keep every risk within its budget."""
    study = read_for_output(study_path, *(outputs := _Outputs(out, set_points or (), table or ())))
    problem = study.problem()
    from scopf_daemon.cli.advice import show_moves
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.cli.verdict import show_result
    from scopf_daemon.library.studies import solve as solve_problem

    with progress(problem) as monitor:
        result = solve_problem(problem, monitor=monitor, bound=bound).result
    show_result(result, stream := _write(study, result, outputs))
    show_moves(problem, result, stream)
    raise typer.Exit(_exit_status(result, fail_on))


def assess(
    study_path: StudyArgument,
    out: OutOption = None,
    set_points: SetPointsOption = None,
    table: TableOption = None,
    fail_on: FailOnOption = None,
) -> None:
    """Give the N-1 risk of the set points in the case."""
    study = read_for_output(study_path, *(outputs := _Outputs(out, set_points or (), table or ())))
    problem = study.problem()
    from scopf_daemon.cli.advice import show_next_step
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.cli.verdict import show_result
    from scopf_daemon.security.assess import assess as assess_problem

    with progress(problem) as monitor:
        result = assess_problem(problem, monitor=monitor)
    show_result(result, stream := _write(study, result, outputs))
    show_next_step(result, stream)
    raise typer.Exit(_exit_status(result, fail_on))


def remedy(
    study_path: StudyArgument,
    max_actions: Annotated[int | None, typer.Option(min=0, metavar="N", help="Default: the study's, or 5.")] = None,
    out: OutOption = None,
    set_points: SetPointsOption = None,
    table: TableOption = None,
    fail_on: FailOnOption = Threshold.WARNING,
) -> None:
    """Find the fewest actions that bring the set points in the case under `warning`."""
    study = read_for_output(study_path, *(outputs := _Outputs(out, set_points or (), table or ())))
    problem = study.problem()
    if max_actions is not None:
        problem = replace(problem, remedy=replace(problem.remedy, most_actions=max_actions))
    from scopf_daemon.cli.advice import show_remedy
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.optimize.remedy.find import find_remedy
    from scopf_daemon.security.assess import assess as assess_problem

    with progress(problem) as monitor:
        before = assess_problem(problem, monitor=monitor)
        result = find_remedy(problem, monitor=monitor, before=before)
    show_remedy(before, result, _write(study, result, outputs))
    raise typer.Exit(ExitStatus.NOT_SECURE if result.status == "failed" else _exit_status(result, fail_on))


def validate(
    study_path: StudyArgument,
    result_path: Annotated[Path, typer.Argument(metavar="RESULT", help="What solve or assess wrote for this study.")],
    draws: Annotated[int, typer.Option(min=2, metavar="N", help="Forecast errors to draw.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same draws.")] = 0,
    all_contingencies: Annotated[
        bool, typer.Option("--all-contingencies", help="Sample every contingency, not only the critical ones.")
    ] = False,
    out: OutOption = None,
) -> None:
    """Check a result's risks by AC power flows at sampled forecast errors."""
    from scopf_daemon.formats.restore import restore
    from scopf_daemon.formats.results import read_result

    study = read_for_output(study_path, out, other_inputs=[result_path])
    result = read_result(result_path)
    problem, dispatch = restore(study.problem(), result, str(result_path))
    contingencies, scope = _choose_contingencies(result, problem.contingencies, all_contingencies)
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.cli.verdict import is_refuted, show_validation
    from scopf_daemon.security.validate import validate as sample

    with progress(problem) as monitor:
        monitor.on_message(f"Sampling {scope}")
        validation = sample(problem, dispatch, contingencies, draws, seed=seed, monitor=monitor)
    show_validation(validation, result, write_output(validation, out))
    if is_refuted(validation):
        raise typer.Exit(ExitStatus.NOT_SECURE)
    raise typer.Exit(ExitStatus.SECURE if validation.verdict == "passed" else ExitStatus.FAILURE)


def _choose_contingencies(
    result: "Result", of_study: tuple[str, ...], everything: bool
) -> tuple[tuple[str, ...] | None, str]:
    """Those to sample, and the choice in words. None leaves it to an assessment."""
    if not of_study:
        return (), "the intact grid; the study has no contingencies"
    if everything:
        return of_study, f"the intact grid and all contingencies ({len(of_study)})"
    pairs = sorted((*result.breaches, *result.binding), key=lambda pair: -pair.risk / pair.budget)
    known = set(of_study)
    named = tuple(dict.fromkeys(pair.contingency for pair in pairs if pair.contingency in known))
    if not named:
        return None, "the intact grid and the riskiest contingencies; --all-contingencies takes them all"
    worst = named[:MOST_SAMPLED_CONTINGENCIES]
    count = f"the worst {len(worst)} of {len(named)}" if len(worst) < len(named) else len(named)
    return worst, f"the intact grid and the contingencies with a breach or a binding limit ({count})"


def read_for_output(
    path: Path,
    out: Path | None,
    set_points: Sequence[Path] = (),
    tables: Sequence[Path] = (),
    other_inputs: Sequence[Path] = (),
) -> "Study":
    from scopf_daemon.formats.n1_files import check_table_name
    from scopf_daemon.formats.set_point_files import check_output, check_set_point_file
    from scopf_daemon.formats.study import read_study

    study = read_study(path)
    if out is not None:
        check_output(out, study, other_inputs)
        check_name(out, JSON)
    for target in set_points:
        check_set_point_file(target, study)
    for target in tables:
        check_table_name(target)
        check_output(target, study)
    first: dict[str, str] = {}
    for option, targets in (("--out", [out] if out else []), ("--set-points", set_points), ("--table", tables)):
        for target in targets:
            if (other := first.setdefault(os.path.realpath(target), option)) != option:
                raise InputError(f"{target}: is given for both {other} and {option}")
    return study


def _write(study: "Study", result: "Result", outputs: _Outputs) -> TextIO:
    """Return the stream that is free for the verdict."""
    from scopf_daemon.formats.n1_files import write_table
    from scopf_daemon.formats.set_point_files import write_set_point_file
    from scopf_daemon.views.table import verdict_lines

    stream = write_output(replace(result, study=seen_from(outputs.result, study.path)), outputs.result)
    for target in outputs.tables:
        with writing(target):
            write_table(result, target, verdict_lines(result) | {"study": study.path.name})
    for target in outputs.set_points:
        if result.status == "failed":
            typer.echo(f"{target}: not written, since there are no set points", err=True)
            continue
        with writing(target):
            for remark in write_set_point_file(study, result, target):
                typer.echo(f"Note: {remark}", err=True)
    return stream


def _exit_status(result: "Result", fail_on: Threshold | None) -> ExitStatus:
    from scopf_daemon.security.levels import reaches

    if fail_on is None or result.status == "failed":
        return _EXIT_STATUS[result.status]
    return ExitStatus.NOT_SECURE if reaches(result.level, fail_on.value) else ExitStatus.SECURE


def seen_from(out: Path | None, study: Path) -> str:
    """The study's path as a result records it, so that `report` finds it while the two move together."""
    if out is None or is_standard_output(out):
        return str(study.absolute())
    return os.path.relpath(study.parent.resolve() / study.name, out.parent.resolve())


def write_output(result: "Result | Validation | Comparison", out: Path | None) -> TextIO:
    """Write the file, if one is asked for, and return the stream that is free for the verdict."""
    from scopf_daemon.formats.results import write_result

    if out is None:
        return sys.stdout
    stream = sys.stderr if is_standard_output(out) else sys.stdout
    with writing(out):
        write_result(result, out)
    return stream


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"{path}: cannot be written: {error.strerror}") from error


def is_standard_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except OSError:
        return False
