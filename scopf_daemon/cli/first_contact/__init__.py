"""The commands for a grid that is new to the program. Neither runs a power flow."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scopf_daemon.cli.batch import StudyArgument, is_standard_output, writing
from scopf_daemon.cli.exit_status import ExitStatus
from scopf_daemon.cli.output_names import JSON, check_name
from scopf_daemon.grid.errors import InputError

if TYPE_CHECKING:
    from scopf_daemon.cli.first_contact.inspection import Report


def init(
    grid: Annotated[Path, typer.Argument(metavar="GRID", help="A network file, or a folder with a CGMES model.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the study.")] = Path("study.toml"),
) -> None:
    """Write a commented study for a grid."""
    from scopf_daemon.cli.first_contact.template import study_text
    from scopf_daemon.formats.text import check_writable

    if os.path.lexists(out):
        raise InputError(f"{out}: exists already, and is left as it is; name another file with --out")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a study's name ends in .toml")
    check_writable(out)
    content = study_text(grid, out).encode()
    with out.open("xb") as file:
        file.write(content)
    typer.echo(f"Wrote {out}. Edit it, then run: scopf-daemon check {out}")


def check(
    study_path: StudyArgument,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Forecasts, contingency lists, tables or networks.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the further files' values and contingencies, as JSON.")
    ] = None,
) -> None:
    """Report every problem in a study and in further files, and what was understood."""
    from scopf_daemon.cli.first_contact.inspection import inspect
    from scopf_daemon.formats.messages import one_line

    report = inspect(study_path, files or ()) if out is None else _inspect_into(out, study_path, files or ())
    is_piped = out is not None and is_standard_output(out)
    for title, lines in report.understood:
        typer.echo("\n  ".join(map(one_line, (title, *lines))), err=is_piped)
    for level, lines in (("warning", report.warnings), ("error", report.errors)):
        for line in lines:
            typer.echo(f"{level}: {one_line(line)}", err=is_piped or level == "error")
    if out is not None and report.errors:
        typer.echo(f"{out}: not written, since there are errors", err=True)
    typer.echo(f"Errors: {len(report.errors)}, warnings: {len(report.warnings)}", err=is_piped)
    raise typer.Exit(ExitStatus.BAD_INPUT if report.errors else 0)


def _inspect_into(out: Path, study_path: Path, files: Sequence[Path]) -> "Report":
    """Write all that was understood, or leave no such file."""
    from scopf_daemon.cli.first_contact.inspection import inspect
    from scopf_daemon.cli.first_contact.understood import Understood, remove_earlier
    from scopf_daemon.formats.set_point_files import check_output
    from scopf_daemon.formats.text import check_writable, write_text

    check_name(out, JSON)
    check_writable(out)
    if out.is_file() and any(path.is_file() and out.samefile(path) for path in (study_path, *files)):
        raise InputError(f"{out}: writing it would overwrite an input file")
    with writing(out):
        remove_earlier(out)
    understood = Understood()
    report = inspect(study_path, files, understood)
    if report.study is not None and not report.errors:
        check_output(out, report.study)
        with writing(out):
            write_text(out, understood.text())
    return report
