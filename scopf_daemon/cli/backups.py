"""The commands that back a store up, and restore it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scopf_daemon.cli.output_names import SQLITE, check_name
from scopf_daemon.cli.store_options import StoreOption, StudyOption, store_url
from scopf_daemon.grid.errors import InputError

if TYPE_CHECKING:
    from scopf_daemon.store.backup import Contents


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write. It must not exist.")],
    study: StudyOption = None,
    store: StoreOption = None,
) -> None:
    """Write a checked copy of the store to one file. The daemon may be running."""
    from scopf_daemon.store.backup import back_up
    from scopf_daemon.store.engines import describe_url

    check_name(file, SQLITE)
    url = store_url(study, store)
    with _reporting_store_faults():
        contents = back_up(url, file)
    typer.echo(f"Backed up {describe_url(url)} to {file}: {_describe(contents)}.")
    if contents.is_from_standby:
        typer.echo("Note: that is a standby server, which may lag behind its primary.", err=True)


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What backup wrote, or a copy of an SQLite store.")],
    study: StudyOption = None,
    store: StoreOption = None,
    keep_in: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep the replaced store here. Default: beside an SQLite store, or here."),
    ] = None,
) -> None:
    """Put a backup in the store's place, and keep what was there. The daemon must be stopped."""
    from scopf_daemon.store.engines import describe_url
    from scopf_daemon.store.restore import restore as put_back

    url = store_url(study, store)
    with _reporting_store_faults():
        restored = put_back(file, url, keep_in)
    typer.echo(f"Restored {describe_url(url)} from {file}: {_describe(restored.contents)}.")
    if restored.kept:
        typer.echo(f"What it replaced is kept as {restored.kept}")
    typer.echo("Inputs that came after the backup are not in it, so send them again.")


def _describe(contents: "Contents") -> str:
    last = f", the last finished at {contents.last_run:%Y-%m-%d %H:%M:%S} UTC" if contents.last_run else ""
    return f"format {contents.version}, {contents.runs} run{'s' * (contents.runs != 1)}{last}"


@contextmanager
def _reporting_store_faults() -> Iterator[None]:
    """A full disk or an absent server is a failure, and a file that cannot be used is bad input."""
    from scopf_daemon.store.errors import StoreUnavailable

    try:
        yield
    except StoreUnavailable as error:
        raise (OSError if error.may_pass else InputError)(str(error)) from None
