"""How exports say that a value is not known."""

import re
from collections.abc import Collection

PLACEHOLDERS = (0, -1)  # Where a series cannot come to these, they stand for values that are not yet known.

_WORDS = {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "n/e", "#n/a", "#nv", "<na>"}
_WORDS |= {"n/a", "na", "n.a.", "nd", "n/d", "n.d.", "n.v.", "k.a.", "nan", "-nan", "null", "none", "nil", "missing"}
_NINES = re.compile(r"(-99+|999+)([.,](9+|0+))?|-3276[78]|-888+")


def is_no_value(cell: str) -> bool:
    return cell.lower() in _WORDS


def may_be_marker(cell: str) -> bool:
    return ("99" in cell or "-" in cell) and bool(_NINES.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def is_marker(mw: float, others: Collection[float]) -> bool:
    """Return whether a value such as -999 or 9999 stands apart from what its series otherwise comes to."""
    if mw < 0:
        return min(others, default=0) > mw / 4
    return bool(others) and mw > 2 * max(others)
