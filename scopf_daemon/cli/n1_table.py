"""The head of the N-1 table, in the terminal."""

from rich.console import Console
from rich.table import Table

from scopf_daemon.formats.messages import figure
from scopf_daemon.security.result import INTACT, Result, TableRow

COLOURS = {"critical": "red", "warning": "yellow", "advisory": "cyan", "none": "green", "unknown": "magenta"}
_ROWS = 10
_FIGURES = ("Before", "After", "Limit", "Loading", "Probability")


def show_table(console: Console, result: Result) -> None:
    """Each limit once, after its worst outage. What has no figures is told elsewhere."""
    worst: dict[str, TableRow] = {}
    for row in result.n1_table:
        if row.cause is None and row.level != "unknown":
            worst.setdefault(row.limit, row)
    if not worst:
        return
    shown, table = list(worst.values())[:_ROWS], Table(box=None, pad_edge=False)
    for heading in ("Level", "Element", "After the loss of", *_FIGURES):
        table.add_column(heading, justify="right" if heading in _FIGURES else "left", overflow="fold")
    for row in shown:
        state = "nothing" if row.contingency == INTACT else with_id(row.contingency_name, row.contingency)
        table.add_row(row.level, with_id(row.name, row.limit), state, *_figures(row), style=_style(row))
    rest = f" ({len(shown)} of {len(result.n1_table):,} rows; --table writes all)" * (len(shown) < len(result.n1_table))
    console.print(f"\nN-1 table, each limit after its worst outage{rest}", style="bold")
    console.print(table, soft_wrap=False)


def with_id(name: str, id_: str) -> str:
    return id_ if name == id_ else f"{name} ({id_})"


def _style(row: TableRow) -> str | None:
    return None if row.level == "none" else COLOURS[row.level]


def _figures(row: TableRow) -> list[str]:
    digits = 4 if row.unit in ("kV", "p.u.") else 3
    values = [
        "" if one is None else f"{figure(one, digits)} {row.unit}"
        for one in (row.base_value, row.value, row.limit_value)
    ]
    loading = "" if row.loading_percent is None else f"{row.loading_percent:.1f}%"
    if row.probability is None:
        return [*values, loading, ""]
    return [*values, loading, "under 0.01%" if 0 < row.probability < 1e-4 else f"{figure(100 * row.probability, 2)}%"]
