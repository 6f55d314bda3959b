"""The commands that solve one study several ways."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scopf_daemon.cli.batch import OutOption, StudyArgument, read_for_output, seen_from, write_output
from scopf_daemon.cli.exit_status import ExitStatus
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.policy import ALL_KINDS, COLLAPSE, kinds_under

if TYPE_CHECKING:
    from scopf_daemon.methods.compare import Variant
    from scopf_daemon.security.problem import Problem

_FACTORS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)

DrawsOption = Annotated[int, typer.Option(min=2, metavar="N", help="Fresh forecast errors to judge each dispatch on.")]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same draws.")]


def compare(
    study_path: StudyArgument,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[:SET]", help="Such as scenario or sdp:rectangular. Repeatable. Default: all."),
    ] = None,
    draws: DrawsOption = 10_000,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Solve a study by several methods, and judge each dispatch on the same draws."""

    def variants(problem: "Problem") -> list["Variant"]:
        from scopf_daemon.methods.compare import METHODS, by_method

        words = [word.strip() for given in method or METHODS for word in given.split(",")]
        return [by_method(problem, word) for word in dict.fromkeys(words)]

    _run(study_path, variants, (), draws, seed, out)


def sweep(
    study_path: StudyArgument,
    factor: Annotated[
        list[float] | None, typer.Option(metavar="X", help="Times the study's budgets. Repeatable. Default: 0.1 to 10.")
    ] = None,
    kind: Annotated[
        list[str] | None, typer.Option("--kind", metavar="KIND", help=f"Scale only these: {', '.join(ALL_KINDS)}.")
    ] = None,
    draws: DrawsOption = 2000,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Draw the cost against the risk budget."""
    if unknown := [word for word in kind or () if word not in ALL_KINDS]:
        raise InputError(f'--kind: "{unknown[0]}" is not one of {", ".join(ALL_KINDS)}')

    def variants(problem: "Problem") -> list["Variant"]:
        from scopf_daemon.methods.compare import by_budget
        from scopf_daemon.methods.scope import check_scope

        method, policy = problem.method, problem.risk
        check_scope(problem)
        if method.name == "scenario" or (
            method.name.startswith(("dc", "sdp")) and method.uncertainty_set != "gaussian"
        ):
            raise InputError(f"{study_path}: method: it goes by epsilon and has no use for budgets, so a sweep is flat")
        kinds = kind or kinds_under(problem.risk.model)
        if COLLAPSE in kinds and policy.model == "linear":
            raise InputError(f'--kind: {study_path} has risk.model = "linear", which does not assess collapse')
        probabilities = [policy.budget_of(COLLAPSE)] * (COLLAPSE in kinds)
        if policy.weighting == "probability":
            probabilities += [*map(policy.budget_of, kinds), *policy.limit_budget.values()]
        largest = max(probabilities, default=0)
        factors = factor or [one for one in _FACTORS if one <= 1 or one * largest <= 0.5]
        return [by_budget(problem, one, kinds) for one in sorted(set(factors))]

    _run(study_path, variants, kind or (), draws, seed, out)


def _run(
    study_path: Path,
    variants_of: Callable[["Problem"], list["Variant"]],
    kinds: Sequence[str],
    draws: int,
    seed: int,
    out: Path | None,
) -> None:
    problem = read_for_output(study_path, out).problem()
    variants = variants_of(problem)
    from scopf_daemon.cli.comparison_table import show_comparison
    from scopf_daemon.cli.progress import progress
    from scopf_daemon.methods.compare import compare as solve_each

    with progress(problem) as monitor:
        comparison = solve_each(problem, variants, draws, seed, kinds or kinds_under(problem.risk.model), monitor)
    show_comparison(comparison, write_output(replace(comparison, study=seen_from(out, study_path)), out))
    if all(entry.cost is None for entry in comparison.entries):
        is_refused = all(entry.status == "not_covered" for entry in comparison.entries)
        raise typer.Exit(ExitStatus.BAD_INPUT if is_refused else ExitStatus.FAILURE)
