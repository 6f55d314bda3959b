"""The N-1 table of a result that was stored without one."""

from dataclasses import dataclass, replace

from scopf_daemon.grid.omission import caveats
from scopf_daemon.security.corrective import sweep_both_stages
from scopf_daemon.security.levels import Level
from scopf_daemon.security.monitor import SILENT
from scopf_daemon.security.n1_table import no_verdict_row
from scopf_daemon.security.report import build_result
from scopf_daemon.security.result import INTACT, Result, TableRow, by_level
from scopf_daemon.views.sentences import lost_load_sentence, verdict_sentence
from scopf_daemon.views.subject import Subject


@dataclass(frozen=True, slots=True)
class TablePage:
    level: Level  # of the plan: a short table is no proof that it is secure
    sentence: str
    total: int
    items: tuple[TableRow, ...]
    next: int | None


def table_rows(subject: Subject) -> tuple[TableRow, ...]:
    """The subject's problem must ask for a table."""
    unserved, rows = subject.problem.unserved_mw, list[TableRow]()
    for point in subject.points:
        here = point.prepared.network.buses.ids
        shed = tuple(one for one in subject.result.shed if one.bus in here and one.bus not in unserved)
        rows += build_result(point, *sweep_both_stages(point, SILENT), shed).n1_table
    return by_level(rows)


def with_rows(result: Result, rows: tuple[TableRow, ...]) -> Result:
    """Return the result with these rows, and one for what only the daemon knows: its doubts, and the ramp rates."""
    own = [
        TableRow(INTACT, "intact grid", pair.limit, pair.limit_name, "warning", "MW", 0.0, pair.excess, pair.excess)
        for pair in result.breaches
        if pair.limit.startswith("ramp:")
    ]
    if result.level == "unknown":
        own.append(no_verdict_row(verdict_sentence(result)))
    return replace(result, n1_table=by_level((*own, *rows)))


def table_page(result: Result, first: int, count: int) -> TablePage:
    rows = result.n1_table
    following = first + count if first + count < len(rows) else None
    return TablePage(result.level, verdict_sentence(result), len(rows), rows[first : first + count], following)


def verdict_lines(result: Result) -> dict[str, str]:
    """Return what must go with a table that is passed on."""
    lines = {"level": result.level, "status": result.status, "verdict": verdict_sentence(result)}
    lines |= {"lost load": lost} if (lost := lost_load_sentence(result)) else {}
    lines |= {"left out of the model": "; ".join(left)} if (left := caveats(result.left_out)) else {}
    return lines | {f"note {number}": note for number, note in enumerate(result.notes, 1)}
