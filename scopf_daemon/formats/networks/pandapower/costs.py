"""The tables poly_cost and pwl_cost."""

import numpy as np

from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.pandapower.tables import Row, RowError, Source

_REACTIVE_IGNORED = "the costs of reactive power are ignored"


def read_costs(source: Source) -> None:
    units = {unit.id: unit for unit in source.draft.units}

    def read(source: Source, row: Row) -> None:
        kind, index = row.text("et"), row.whole("element")
        unit = units.get(f"link:{index}:from" if kind == "dcline" else f"{kind}:{index}")
        if unit is None:
            source.draft.account.note("costs of loads, and of elements that the net does not have, are ignored", row.id)
        elif row.text("power_type") == "q":
            source.draft.account.note(_REACTIVE_IGNORED, row.id)
        elif unit.cost_polynomial or unit.cost_lines:
            raise RowError(f"{kind} {index} has a cost already")
        else:
            mw = source.draft.base_mva * (-1 if kind in ("storage", "dcline") else 1)
            (_polynomial if row.table == "poly_cost" else _piecewise)(source, row, unit, mw)

    source.each("poly_cost", read)
    source.each("pwl_cost", read)
    free = [unit for unit in units.values() if not (unit.cost_polynomial or unit.cost_lines)]
    movable = [unit.id for unit in free if unit.in_service and unit.p_max > unit.p_min]
    if movable and len(free) < len(units):
        source.draft.account.note("as in pandapower, units with no entry in the cost tables cost nothing", *movable)


def _polynomial(source: Source, row: Row, unit: Unit, mw: float) -> None:
    """`mw` is what the element's table shows for 1 p.u. fed in."""
    columns = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
    unit.cost_polynomial = [row.number(column, 0.0) * mw**power for power, column in enumerate(columns)]
    if not np.isfinite(unit.cost_polynomial).all():
        raise RowError("a cost is infinite")
    if any(row.number(column, 0.0) for column in ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")):
        source.draft.account.note(_REACTIVE_IGNORED, row.id)


def _piecewise(source: Source, row: Row, unit: Unit, mw: float) -> None:
    try:
        start, end, price = points = np.array(row.take("points"), float, ndmin=2).T
    except (TypeError, ValueError):
        raise RowError("points must be a list of [from MW, to MW, cost per MW]") from None
    if not np.isfinite(points).all() or (end < start).any() or not np.allclose(start[1:], end[:-1]):
        raise RowError("each segment of points must be finite, rise in MW, and start where the last one ends")
    at_end = start[0] * price[0] + np.cumsum((end - start) * price)
    unit.cost_lines = list(zip((price * mw).tolist(), (at_end - price * end).tolist(), strict=True))
    if (np.diff(price) < -1e-9 * abs(price).max()).any():
        source.draft.account.note(
            "piecewise-linear costs that are not convex are replaced by their upper envelope", unit.id
        )
