"""The list of commands, and the options before them."""

from typing import Annotated

import typer

from scopf_daemon.cli import backups, batch, comparing, daemon, first_contact, history, reporting

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    first_contact.init,
    first_contact.check,
    batch.solve,
    batch.assess,
    batch.remedy,
    batch.validate,
    comparing.compare,
    comparing.sweep,
    reporting.report,
    daemon.run,
    daemon.rerun,
    backups.backup,
    backups.restore,
    history.fit,
    history.replay,
    daemon.demo,
    history.demo_data,
):
    # Left to itself, the list of commands cuts each description short.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"scopf-daemon {version('scopf-daemon')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Keep a power grid N-1 secure under forecast uncertainty.

    Exit status: 0 secure, 3 not secure, 2 bad input, 1 failure.
    """
