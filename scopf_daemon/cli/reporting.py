"""The command that turns a file of results into a page."""

from pathlib import Path
from typing import Annotated

import typer

from scopf_daemon.cli.batch import writing
from scopf_daemon.cli.output_names import HTML, check_name
from scopf_daemon.grid.errors import InputError


def report(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="What solve, assess, compare or sweep wrote, or a replay's folder.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the same name, with .html.")] = None,
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the one that the file names.")] = None,
) -> None:
    """Write the console's views of a result, a comparison or a replay as one HTML file."""
    from scopf_daemon.cli.progress import plain_progress
    from scopf_daemon.console.page import standalone_page
    from scopf_daemon.formats.study import read_study
    from scopf_daemon.formats.text import check_writable, write_text

    source = file / "summary.json" if file.is_dir() else file
    target = out or source.with_suffix(".html")
    check_name(target, HTML)
    check_writable(target)
    if target.is_file() and (target.suffix.lower() not in HTML.endings or _is_same(target, source)):
        raise InputError(f"{target}: is there already, and only an earlier .html is overwritten")
    given = read_study(study) if study else None
    from scopf_daemon.report.read import read_content
    from scopf_daemon.views.overview import view_json

    with plain_progress() as monitor:
        content = read_content(source, given, monitor)
    with writing(target):
        write_text(target, standalone_page(content.title, view_json(content)))
    if content.without_grid:
        typer.echo(f"Note: {content.without_grid}", err=True)
    typer.echo(f"Wrote {target}", err=True)


def _is_same(target: Path, source: Path) -> bool:
    return source.is_file() and target.samefile(source)
