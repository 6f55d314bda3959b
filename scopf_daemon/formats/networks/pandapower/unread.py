"""Every entry, table and cell of a net that the reader did not take, and that is not at pandapower's default."""

import inspect
from collections import defaultdict
from collections.abc import Sized
from functools import cache
from typing import Any

import numpy as np

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.pandapower.harmless import CHARACTERISTIC_TABLES, is_harmless
from scopf_daemon.formats.networks.pandapower.json_file import Unopened
from scopf_daemon.formats.networks.pandapower.tables import Row, Source

# pandapower states its defaults in these functions' signatures, and for any other table in create_<table>.
_STATES_DEFAULTS = {
    "net": "create_empty_network",
    "user_pf_options": "runpp",
    "line": "create_line_from_parameters",
    "trafo": "create_transformer_from_parameters",
    "trafo3w": "create_transformer3w_from_parameters",
}


def account_for_unread(source: Source) -> None:
    account, header = source.draft.account, source.header
    for key, entry in source.net.items():
        name = one_line(str(key))
        if name.startswith("_") or key in header.read:  # pandapower keeps its caches under such names.
            continue
        if key in source.tables_read and hasattr(entry, "columns"):
            _account_for_table(source, key)
        elif isinstance(entry, Unopened) and not is_harmless(name):
            account.warn("objects that are not plain data are not opened", f"net.{name}")
        elif hasattr(entry, "columns"):
            is_off = entry["in_service"].isin([False]) if "in_service" in entry else [False] * len(entry)
            ids = [one_line(f"{name}:{index}") for index, off in zip(entry.index, is_off, strict=True) if not off]
            if key == "controller" and ids:
                account.warn("controllers are not run", *ids)
            else:
                account.unused(f"net.{name}", len(ids) if is_harmless(name) else ids, harmless=is_harmless(name))
        elif not _is_default("net", key, entry):
            account.unused(f"net.{name}", 1, harmless=is_harmless(name))
    for name in _unread_cells(source.options):
        account.unused(name, 1, harmless=is_harmless(name))


def _account_for_table(source: Source, table: str) -> None:
    holders = defaultdict[str, list[str]](list)
    for row in source.rows(table):
        if row.read if table in CHARACTERISTIC_TABLES else source.is_live(row):
            for name in _unread_cells(row):
                holders[name].append(row.id)
    for name, ids in holders.items():
        source.draft.account.unused(name, len(ids) if is_harmless(name) else ids, harmless=is_harmless(name))


def _unread_cells(row: Row) -> list[str]:
    return [
        f"{row.table}.{column}"
        for column, cell in row.cells.items()
        if column not in row.read and not _is_default(row.table, column, cell)
    ]


def _is_default(table: str, column: str, value: Any) -> bool:
    if value is None or (isinstance(value, Sized) and not isinstance(value, np.ndarray) and not len(value)):
        return True
    return isinstance(value, str | int | float | np.generic) and bool(value == _defaults(table).get(column))


@cache
def _defaults(table: str) -> dict[str, Any]:
    import pandapower

    function = getattr(pandapower, _STATES_DEFAULTS.get(table, f"create_{table}"), None)
    parameters = inspect.signature(function).parameters.values() if function else ()
    stated = {one.name: one.default for one in parameters if isinstance(one.default, str | int | float)}
    return {"in_service": True, "converged": False, "OPF_converged": False} | stated
