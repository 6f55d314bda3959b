"""The commands that answer one question and end.

Each imports its numerical code only after its input is checked, so that help and mistakes are answered at once.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, TextIO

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


def solve(
    study_path: StudyArgument,
    out: OutOption = None,
    set_points: SetPointsOption = None,
    bound: Annotated[bool, typer.Option("--bound", help="Also prove how much cheaper they could be at most.")] = False,
) -> None:
    """Find the cheapest set points that keep every risk within its budget."""
    study = read_for_output(study_path, out, set_points or ())
    problem = study.problem()
    from scopf_daemon.cli.advice import show_moves
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.library.studies import solve as solve_problem

    with progress(problem) as monitor:
        result = solve_problem(problem, monitor=monitor, bound=bound).result
    _conclude(study, result, out, set_points or (), partial(show_moves, problem))


def assess(study_path: StudyArgument, out: OutOption = None, set_points: SetPointsOption = None) -> None:
    """Give the N-1 risk of the set points in the case."""
    study = read_for_output(study_path, out, set_points or ())
    problem = study.problem()
    from scopf_daemon.cli.advice import show_relief
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.security.assess import assess as assess_problem

    with progress(problem) as monitor:
        result = assess_problem(problem, monitor=monitor)
    _conclude(study, result, out, set_points or (), partial(show_relief, problem))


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
    path: Path, out: Path | None, set_points: Sequence[Path] = (), other_inputs: Sequence[Path] = ()
) -> "Study":
    from scopf_daemon.formats.set_point_files import check_output, check_set_point_file
    from scopf_daemon.formats.study import read_study

    study = read_study(path)
    if out is not None:
        check_output(out, study, other_inputs)
        check_name(out, JSON)
    for target in set_points:
        check_set_point_file(target, study)
        if out is not None and os.path.realpath(out) == os.path.realpath(target):
            raise InputError(f"{target}: is given for both --out and --set-points")
    return study


def _conclude(
    study: "Study",
    result: "Result",
    out: Path | None,
    set_points: Sequence[Path],
    advise: Callable[["Result", TextIO], None],
) -> NoReturn:
    from scopf_daemon.cli.verdict import show_result
    from scopf_daemon.formats.set_point_files import write_set_point_file

    stream = write_output(replace(result, study=seen_from(out, study.path)), out)
    show_result(result, stream)
    for target in set_points:
        if result.status == "failed":
            typer.echo(f"{target}: not written, since there are no set points", err=True)
            continue
        with writing(target):
            for remark in write_set_point_file(study, result, target):
                typer.echo(f"Note: {remark}", err=True)
    advise(result, stream)
    raise typer.Exit(_EXIT_STATUS[result.status])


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
