"""Costs from a `.rop` file: a unit names a dispatch table, which names a cost curve."""

from collections import defaultdict
from itertools import pairwise

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.psse.accounting import account_for
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.free_format import TextSource
from scopf_daemon.formats.networks.psse.layouts import Layout
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.errors import InputError

_POLYNOMIAL, _LINEAR, _QUADRATIC = 1, 2, 3  # CTYP
_KINDS = {_POLYNOMIAL: "polynomial", _LINEAR: "piecewise linear", _QUADRATIC: "piecewise quadratic"}
_CHORDS = 8  # to a piece of a piecewise quadratic curve
_ROUNDING = 1e-5  # of a curve's highest cost; printed break points are seldom exactly convex
_SAME_POWER = 1e-3  # p.u.

Points = list[tuple[float, float]]


def add_costs(case: Case, file: File) -> None:
    source = TextSource(file)
    source.take(Layout.of("modification code"))
    _pass_over(source, "bus voltage", "adjustable shunt", "bus load", "adjustable load")
    dispatch = list(source.section(_layout("generator dispatch", "BUS GENID DISP DSPTBL")))
    table_layout = _layout("dispatch", "TBL PMAX PMIN FUELCOST CTYP STATUS CTBL")
    tables = {one.whole("TBL"): one for one in source.section(table_layout)}
    _pass_over(source, "reserve", "reactive capability", "adjustable reactance")
    curves = {
        _LINEAR: _curves(source, _LINEAR, "TBL LABEL NPAIRS"),
        _QUADRATIC: _curves(source, _QUADRATIC, "TBL LABEL COST NPAIRS"),
        _POLYNOMIAL: _curves(source, _POLYNOMIAL, "TBL LABEL COST COSTLIN COSTQUAD COSTEXP EXPN"),
    }
    _pass_over(source, "period reserve", "branch flow", "interface flow", "linear constraint")
    source.take_rest(_layout("further"))

    users: dict[int, list[tuple[Unit, float]]] = defaultdict(list)
    for record in dispatch:
        part = record.number("DISP", 1.0)
        if (number := record.whole("DSPTBL")) not in tables:
            record.fault("DSPTBL", f"there is no dispatch table {number}")
        elif unit := case.machine(record, "BUS", "GENID", "costs"):
            users[number].append((unit, part))
    for number, table in tables.items():
        table.in_service = any(unit.in_service for unit, _ in users.get(number, ()))
    for number, units in users.items():
        table = tables[number]
        kind, curve = table.whole("CTYP", _POLYNOMIAL, _KINDS), table.whole("CTBL")
        if curve not in curves[kind]:
            table.fault("CTBL", f"there is no {_KINDS[kind]} cost table {curve}")
            continue
        parts = [part for _, part in units] if all(part > 0 for _, part in units) else [1.0] * len(units)
        for (unit, _), part in zip(units, parts, strict=True):
            _set_cost(case, unit, table, kind, *curves[kind][curve], share=part / sum(parts))
            _note_differences(case, unit, table, is_shared=len(units) > 1)
        _check_limits(case, [unit for unit, _ in units if unit.in_service], table)
    source.check()
    account_for(source, case.draft.account)
    if not users:
        raise InputError(f"{file.name}: has no cost for any unit of {case.draft.file}")
    for unit in case.draft.units:
        if unit.in_service and unit.p_min < unit.p_max and not (unit.cost_polynomial or unit.cost_lines):
            case.draft.account.note("units that the cost file does not name cost nothing", unit.id)


def _layout(kind: str, names: str = "") -> Layout:
    return Layout.of(kind, names, f"cost file's {kind}")


def _pass_over(source: TextSource, *sections: str) -> None:
    for section in sections:
        list(source.section(_layout(section)))


def _curves(source: TextSource, kind: int, names: str) -> dict[int, tuple[Record, Points]]:
    curves, point = {}, _layout("cost point", "MW COST")
    for record in source.section(Layout.of("cost curve", names, f"{_KINDS[kind]} cost")):
        # A label may have spaces and no quotes, so the numbers count from the end.
        if (extra := len(record.fields) - len(names.split())) > 0 and record.fields[1][:1].isalpha():
            del record.fields[2 : 2 + extra]
        count = 0 if kind == _POLYNOMIAL else record.whole("NPAIRS")
        pairs = [source.continuation(record, point) for _ in range(count)]
        points = [(pair.number("MW"), pair.number("COST")) for pair in pairs]
        for pair, (before, after) in zip(pairs[1:], pairwise(points), strict=True):
            if after[0] < before[0] or (kind == _LINEAR and after[0] == before[0] and after != before):
                pair.fault("MW", "the MW of the break points must increase")
        if kind != _POLYNOMIAL and not points:
            record.fault("NPAIRS", "the table has no point")
        curves[record.whole("TBL")] = record, points or [(0.0, 0.0)]
    return curves


def _set_cost(case: Case, unit: Unit, table: Record, kind: int, curve: Record, points: Points, *, share: float) -> None:
    """A unit with a share s of its table's output costs s C(p / s)."""
    scale, mw_per_unit = table.number("FUELCOST", 1.0) * share, case.draft.base_mva / share
    if kind == _POLYNOMIAL:
        if curve.number("COSTEXP", 0):
            curve.fault("COSTEXP", "exponential costs are not read; give a polynomial or a piecewise linear table")
        terms = (curve.number(name, 0) for name in ("COST", "COSTLIN", "COSTQUAD"))
        unit.cost_polynomial = [scale * term * mw_per_unit**power for power, term in enumerate(terms)]
        return
    if kind == _QUADRATIC:
        points = _integrated(points, curve.number("COST", 0))
        case.draft.account.note(f"piecewise quadratic costs are replaced by {_CHORDS} chords to a piece", unit.id)
    points = [(mw / mw_per_unit, cost * scale) for mw, cost in points]
    slopes = [((c1 - c0) / (p1 - p0), p0, c0) for (p0, c0), (p1, c1) in pairwise(points) if p1 > p0]
    unit.cost_lines = [(slope, cost - slope * p) for slope, p, cost in slopes] or [(0.0, points[0][1])]
    excess = max(slope * p + intercept - cost for slope, intercept in unit.cost_lines for p, cost in points)
    if excess > _ROUNDING * max(abs(cost) for _, cost in points):
        case.draft.account.note(
            "piecewise-linear costs that are not convex are replaced by their upper envelope", unit.id
        )


def _integrated(marginal: Points, cost: float) -> Points:
    """Points of the cost whose slope runs through the given ones."""
    points = [(marginal[0][0], cost)]
    for (start, low), (end, high) in pairwise(marginal):
        for chord in range(_CHORDS if end > start else 0):
            cost += (low + (high - low) * (chord + 0.5) / _CHORDS) * (end - start) / _CHORDS
            points.append((start + (end - start) * (chord + 1) / _CHORDS, cost))
    return points


def _note_differences(case: Case, unit: Unit, table: Record, *, is_shared: bool) -> None:
    if not unit.in_service:
        return
    if not table.is_on("STATUS"):
        case.draft.account.note(
            "units whose dispatch table is switched off are dispatched at its cost all the same", unit.id
        )
    if is_shared:
        case.draft.account.note("units that share a dispatch table move apart, each at its part of the cost", unit.id)


def _check_limits(case: Case, units: list[Unit], table: Record) -> None:
    """A table's limits are for the total of its units."""
    low, high, ids = sum(unit.p_min for unit in units), sum(unit.p_max for unit in units), [unit.id for unit in units]
    narrowed = (
        case.limit(table, "PMIN") - low if table.raw("PMIN") else 0.0,
        high - case.limit(table, "PMAX") if table.raw("PMAX") else 0.0,
    )
    if ids and max(narrowed) > _SAME_POWER:
        case.draft.account.warn("the RAW file's active limits hold where the cost file has narrower ones", *ids)
    elif ids and min(narrowed) < -_SAME_POWER:
        case.draft.account.note("the RAW file's active limits hold where the cost file has wider ones", *ids)
