"""What a MATPOWER case holds that is not read. Unless known to be harmless, it could hide a violation."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.matpower.matlab import Field
from scopf_daemon.formats.networks.matpower.tables import CaseTable, result_columns
from scopf_daemon.grid.arrays import Flags
from scopf_daemon.grid.errors import InputError

_HARMLESS_COLUMNS = {"mBase", "ramp_q", "Pt"}
_HARMLESS_FIELDS = {
    *("areas", "gentype", "genfuel", "name", "casename", "description", "note", "source_type", "source_version"),
    *("dclinecost", "N", "Cw", "H", "fparm"),  # costs
    *("f", "et", "success", "iterations", "order", "om", "x", "mu", "var", "lin", "nle", "nli", "qdc", "nlc"),
    *("obj", "cost", "raw", "output"),  # These and those above are the results of a solve.
}
# Words for the report only: a field counts the same whether or not it is here.
_MEANINGS = {
    "DC line costs": ("dclinecost",),
    "user-defined constraints": ("A", "l", "u", "user_constraints"),
    "user-defined costs": ("N", "Cw", "H", "fparm"),
    "zonal reserves": ("reserves",),
    "interface limits": ("if",),
    "soft limits": ("softlims",),
    "DC grids": ("dcbus", "dcconv", "dcbranch", "busdc", "convdc", "branchdc"),
    "three-phase elements": ("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p", "buslink"),
}


def report(say: Callable[..., None], what: str, ids: Sequence[str], rows: Flags) -> None:
    """Note or warn of these rows, if there are any."""
    if rows.any():
        say(what, *compress(ids, rows))


def account_for_columns(account: Account, table: CaseTable, ids: Sequence[str], in_use: Flags, base_mva: float) -> None:
    """Report each column that is not read, with the rows in use that have other than its default."""
    for position, values in enumerate(table.matrix.values.T):
        name = table.columns[position] if position < len(table.columns) else f"column {position + 1}"
        if name not in table.used:
            is_given = in_use & (np.nan_to_num(values) != 0) & (values != (base_mva if name == "mBase" else 0))
            harmless = name in _HARMLESS_COLUMNS or name in result_columns(table.kind)
            account.unused(f"{table.field.name} {name}", list(compress(ids, is_given)), harmless=harmless)


def account_for_field(account: Account, key: str, field: Field) -> None:
    """Report a field that is not read, with its count of rows."""
    top = key.partition(".")[0]
    meaning = next((f" ({meaning})" for meaning, names in _MEANINGS.items() if top in names), "")
    name = field.name.removesuffix(key) + top
    account.unused(name + meaning, _row_count(field), harmless=top in _HARMLESS_FIELDS)


def _row_count(field: Field) -> int:
    for rows in (lambda: field.matrix().lines, field.cells):
        try:
            return max(len(rows()), 1)
        except InputError:
            continue
    return 1
