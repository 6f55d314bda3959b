"""The commands that run until they are stopped, and the one that does a stored run again."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scopf_daemon.cli.exit_status import ExitStatus
from scopf_daemon.cli.output_names import JSON, check_name
from scopf_daemon.cli.store_options import StoreOption, StudyOption, store_url

if TYPE_CHECKING:
    from scopf_daemon.service.daemon import Daemon
    from scopf_daemon.service.run import Run

log = logging.getLogger(__name__)


def run(study: Annotated[Path, typer.Argument(help="A study in TOML, or a network file alone.")]) -> None:
    """Run the daemon: take forecasts, assess and optimise each interval, and serve the results."""
    early: list[int] = []  # a signal's default action would end the start at any point
    with _handling_signals(early.append):
        from scopf_daemon.formats.study import read_study
        from scopf_daemon.service.daemon import Daemon
        from scopf_daemon.service.logs import configure_logging

        configure_logging(logging.INFO)
        with closing(Daemon(read_study(study))) as daemon, _handling_signals(partial(_reload_or_stop, daemon)):
            log.info("Listening on %s", daemon.url)
            for number in early:
                _reload_or_stop(daemon, number)
            daemon.serve(_log_run)
    log.info("Stopped")


def demo(
    cycles: Annotated[int | None, typer.Option(min=1, help="Stop after this many cycles.")] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: 127.0.0.1:9470, or a free port if that is taken.")
    ] = None,
) -> None:
    """Run the daemon on the RTS-GMLC grid and its wind, solar and load series, on a fast clock."""
    from scopf_daemon.demo.simulation import Simulation
    from scopf_daemon.service.api.access import TOKEN_VARIABLES
    from scopf_daemon.service.logs import configure_logging
    from scopf_daemon.store.engines import URL_VARIABLE

    configure_logging(logging.ERROR)
    simulation = Simulation(cycles, listen=listen)
    # They belong to a real daemon. Only an address that other machines can reach takes the tokens, which it needs.
    for name in (URL_VARIABLE, *(() if simulation.is_exposed else TOKEN_VARIABLES)):
        os.environ.pop(name, None)
    with simulation.daemon() as daemon, _handling_signals(lambda _: daemon.stop()):
        simulation.play(daemon, typer.echo)
    if simulation.failed_cycles:
        raise typer.Exit(1)


def rerun(
    run_id: Annotated[str, typer.Argument(metavar="ID", help="A run's id, or latest.")],
    study: StudyOption = None,
    store: StoreOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the new run here, as JSON.")] = None,
) -> None:
    """Do a stored run again from its recorded inputs, and compare it with what was published."""
    from scopf_daemon.cli.progress import plain_progress
    from scopf_daemon.formats.text import check_writable, write_text
    from scopf_daemon.service.logs import printable
    from scopf_daemon.service.rerun import rerun as do_again
    from scopf_daemon.service.run import format_run
    from scopf_daemon.service.summary import summarize

    if out:
        check_name(out, JSON)
        check_writable(out)
    with plain_progress() as monitor:
        found = do_again(store_url(study, store), run_id, monitor)
    if out:
        write_text(out, format_run(found.again).decode() + "\n")
    verdict = f"Run {found.published.id} is {'NOT reproduced:' if found.differences else 'reproduced.'}"
    lines = (f"published: {summarize(found.published)}", f"again:     {summarize(found.again)}", *found.notes, verdict)
    typer.echo("\n".join(map(printable, (*lines, *found.differences))))
    raise typer.Exit(ExitStatus.FAILURE if found.differences else 0)


def _log_run(run: "Run") -> None:
    from scopf_daemon.service.summary import summarize

    data = {"status": run.status, "standing_status": run.standing.result.status, "seconds": round(run.seconds, 3)}
    levels = {"recommended_level": run.level, "standing_level": run.standing_level}
    log.info("%s", summarize(run), extra={"data": {**data, **levels}})


def _reload_or_stop(daemon: "Daemon", number: int) -> None:
    if number == getattr(signal, "SIGHUP", None):
        daemon.reload()
    else:
        daemon.stop()


@contextmanager
def _handling_signals(handle: Callable[[int], None]) -> Iterator[None]:
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]
    before = {number: signal.signal(number, lambda number, _: handle(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
