"""What a report holds: the overview, and the answers that a daemon would give to the likely questions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.result import INTACT, Result
from scopf_daemon.views.digest import Digest
from scopf_daemon.views.explanation import explain
from scopf_daemon.views.overview import Overview
from scopf_daemon.views.risks import ANY_STATE, risks
from scopf_daemon.views.subject import Subject
from scopf_daemon.views.table import table_page, table_rows, with_rows

_MOST_PAIRS, _FEWEST_PAIRS = 200, 20  # of a plan
_FEWEST_STATES = 3
_MOST_TABLE_ROWS = 4000
_MOST_SPOTS = 100_000  # over all maps, at some 80 bytes each


@dataclass
class Content:
    title: str
    overview: Overview | None = None
    answers: dict[str, object] = field(default_factory=dict)  # by the view and its arguments, joined by newlines
    without_grid: str | None = None  # why there are none that need the network
    comparison: dict[str, Any] | None = None
    replay: dict[str, Any] | None = None


def answers_for(
    plan: str, subject: Subject, shown: Digest, plans: int, monitor: Monitor
) -> Iterator[tuple[str, object]]:
    """Large grids get fewer, so that the file stays at some megabytes."""
    network = subject.problem.network
    share = _MOST_SPOTS // plans // (len(network.buses) + len(network.branches))
    everywhere = risks(subject, ANY_STATE)
    yield _key("risks", plan, ANY_STATE), everywhere
    result = subject.result if subject.result.n1_table else with_rows(subject.result, table_rows(subject))
    yield table_answer(plan, result, plans)
    rows = sorted((*shown.pairs, *everywhere.pairs), key=lambda row: -row.budget_use)
    states = [INTACT, *(row.contingency for row in rows), *(one.id for one in shown.troubles), *subject.names]
    for contingency in list(dict.fromkeys(states))[: max(share, _FEWEST_STATES)]:
        yield _key("risks", plan, contingency), risks(subject, contingency)
    pairs = list(dict.fromkeys((row.contingency, row.limit) for row in rows))
    pairs = pairs[: min(max(5 * share, _FEWEST_PAIRS), _MOST_PAIRS)]
    for done, (contingency, limit) in enumerate(pairs, 1):
        try:
            yield _key("pair", plan, contingency, limit), explain(subject, contingency, limit)
        except InputError:  # a ramp, or another program's name for a limit: its figures are shown without the rest
            continue
        monitor.on_progress("pairs", done, len(pairs))


def table_answer(plan: str, result: Result, plans: int) -> tuple[str, object]:
    return _key("n1-table", plan), table_page(result, 0, _MOST_TABLE_ROWS // plans)


def _key(view: str, plan: str, *arguments: str) -> str:
    return "\n".join((view, plan, "0", *arguments))
