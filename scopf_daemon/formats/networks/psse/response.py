"""Participation from an `.inl` file."""

import re
from statistics import median

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.psse.accounting import account_for
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.free_format import TextSource
from scopf_daemon.formats.networks.psse.layouts import Layout
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.errors import InputError

_LAYOUT = Layout.of("response", "I ID H PMAX PMIN R D", "response file")
_DEFAULT_DROOP, _DEFAULT_INERTIA = 0.05, 4.0
_HIGHEST_DROOP = 0.25  # Governors are set to about 0.02 to 0.1.
_HIGHEST_PER_UNIT = 2.0  # A PMAX above this is in MW.
_ROUNDING = 1e-3  # of MBASE
_COMPETITION = re.compile(r"\b(GO|Grid Optimi[sz]ation)\W+(\(GO\)\s*)?(Competition|Challenge)", re.IGNORECASE)


def add_response(case: Case, file: File, title: str, *, has_costs: bool) -> None:
    """R is a droop on the machine's base in PSS/E, and the factor itself in the GO Competition."""
    source, draft = TextSource(file), case.draft
    records: dict[str, Record] = {}
    while (record := source.take(_LAYOUT)) and not record.ends_section:
        if (value := _r(record)) < 0:
            record.fault("R", f"{value:g} is negative")
        unit = case.machine(record, "I", "ID", "response data")
        record.describes(unit.id if unit else "", in_service=unit is not None and unit.in_service)
        if unit:
            records[unit.id] = record
    source.take_rest(Layout.of("unknown", table="the response file's further"))
    source.check()
    if not (responding := [record for record in records.values() if _r(record)]):
        raise InputError(f"{file.name}: gives no unit of {draft.file} an R above 0")
    are_factors = _are_factors(case, responding, title, has_costs=has_costs)
    draft.prefers_weights = True
    for unit in draft.units:
        unit.weight = 0.0
        if (record := records.get(unit.id)) is None:
            if unit.in_service and unit.p_min < unit.p_max:
                draft.account.warn("units that the response file does not name do not respond", unit.id)
        elif are_factors or not _r(record):
            unit.weight = _r(record)
            record.skip("PMAX PMIN D")  # They mean nothing in the competition, nor for a unit with no governor.
        else:
            unit.weight = case.machine_mva[unit.id] / _r(record)
            _check_governor_limits(case, unit, record)
    source.check()
    account_for(source, draft.account)


def _r(record: Record) -> float:
    return record.number("R", _DEFAULT_DROOP)


def _are_factors(case: Case, records: list[Record], title: str, *, has_costs: bool) -> bool:
    """Factors can be of a droop's size. But PSS/E's own files give each machine an inertia, and PMAX per unit."""
    typical, account = median(map(_r, records)), case.draft.account
    is_in_mw = median(record.number("PMAX", 1.0, is_limit=True) for record in records) > _HIGHEST_PER_UNIT
    has_inertia = any(record.number("H", _DEFAULT_INERTIA) for record in records)
    signs = {
        "it is too large for a droop": typical > _HIGHEST_DROOP,
        "the case's title names the GO Competition": bool(_COMPETITION.search(title)),
        "as in the GO Competition, PMAX is in MW and there is no inertia": is_in_mw and not has_inertia,
        "as in the GO Competition, PMAX is in MW and a cost file comes with it": is_in_mw and has_costs,
    }
    sign = next((sign for sign, holds in signs.items() if holds), None)
    meaning = f"the participation factor: {sign}" if sign else "a droop: units respond by MBASE / R"
    account.note(f"R in the response file (median {typical:g}) is read as {meaning}")
    if not sign and (is_in_mw or not has_inertia):
        account.warn("R in the response file is read as a droop, but may be a participation factor")
    return sign is not None


def _check_governor_limits(case: Case, unit: Unit, record: Record) -> None:
    base = case.machine_mva[unit.id] / case.draft.base_mva
    low, high = record.number("PMIN", 0.0, is_limit=True), record.number("PMAX", 1.0, is_limit=True)
    is_default = (low, high) == (0, 1)
    if (
        high <= _HIGHEST_PER_UNIT
        and not is_default
        and max(low - unit.p_min / base, unit.p_max / base - high) > _ROUNDING
    ):
        case.warn(record, "governors' limits in the response file are not applied, though narrower than PB to PT")
