"""Participation from an `.inl` file."""

from statistics import median

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.records import Source
from scopf_daemon.grid.errors import InputError

_DEFAULT_DROOP = 0.05
_HIGHEST_DROOP = 0.25  # governors are set to about 0.02 to 0.1


def add_response(case: Case, file: File) -> None:
    """R is a droop on the machine's base in PSS/E, and the factor itself in the GO Competition. Its size tells."""
    source, draft, values = Source(file), case.draft, {}
    while (record := source.take()) and not record.ends_section:
        if (value := record.named("I ID H PMAX PMIN R D").number("R", _DEFAULT_DROOP)) < 0:
            record.fault("R", f"{value:g} is negative")
        if unit := case.machine(record, "I", "ID", "response data"):
            values[unit.id] = value
    source.check()
    if not any(values.values()):
        raise InputError(f"{file.name}: gives no unit of {draft.file} an R above 0")
    typical = median(value for value in values.values() if value)
    are_droops = typical <= _HIGHEST_DROOP
    meaning = (
        "a droop: units respond by MBASE / R" if are_droops else "the participation factor: it is too large for a droop"
    )
    draft.account.note(
        f"R in the response file (median {typical:g}) is read as {meaning}; H, D, PMAX and PMIN are not used"
    )
    draft.prefers_weights = True
    for unit in draft.units:
        value = values.get(unit.id, 0.0)
        unit.weight = case.machine_mva[unit.id] / value if are_droops and value else value
        if unit.id not in values and unit.in_service and unit.p_min < unit.p_max:
            draft.account.note("units that the response file does not name do not respond", unit.id)
