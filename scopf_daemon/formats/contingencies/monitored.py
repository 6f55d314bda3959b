"""The branches and buses whose limits a study leaves to others."""

from pathlib import Path

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.psse_syntax import BRANCH, WORD, Subsystems, branch_of, lines_of
from scopf_daemon.formats.contingencies.settings import MonitorSettings
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError

_SCOPE = rf"(?:(?:IN|FROM) )?(?P<scope>SUBSYSTEM|SYSTEM|AREA|ZONE|KV) (?P<which>{WORD})"


def unmonitored(settings: MonitorSettings, elements: Elements, listed: set[str] | None, study: Path) -> frozenset[str]:
    network, faults = elements.network, []
    candidates = (*network.branches.ids, *network.buses.ids)
    excluded = set[str]()
    for word in settings.exclude:
        try:
            excluded.update(_limited(elements.find(word), elements))
        except InputError as error:
            faults.append(f"{study}: monitor.exclude: {error}")
    if faults:
        raise InputError.of_all(faults)
    if listed is not None:
        excluded.update(id_ for id_ in candidates if id_ not in listed)
    if settings.areas or settings.min_kv or settings.max_kv:
        chosen = elements.within(settings, f"{study}: monitor")
        excluded.update(id_ for id_ in candidates if not elements.touches(id_, chosen))
    return frozenset(excluded)


def _limited(element: str, elements: Elements) -> tuple[str, ...]:
    if element in elements.row:
        return (elements.network.buses.ids[elements.row[element]],)
    parts = elements.parts.get(element, (element,))
    if parts[0] not in elements.network.branches.ids:
        raise InputError(f"{element} is not a branch or a bus")
    return parts


def read_mon(file: File, elements: Elements, subsystems: Subsystems) -> tuple[set[str], list[str]]:
    """PSS/E's monitored elements, and notes."""
    watched, unused, faults, buses = set[str](), [], [], elements.network.buses
    for line in lines_of(file):
        try:
            if match := line.match(rf"(?:MONITOR )?(?P<kind>BRANCHES|LINES|TIES) {_SCOPE}"):
                watched.update(
                    subsystems.members(subsystems.buses(match), "ac_branches", match["kind"].upper() == "TIES")
                )
            elif line.match("MONITOR ALL (BRANCHES|LINES)"):
                watched.update(elements.groups["ac_branches"])
            elif match := line.match(rf"(?:MONITOR (?:BRANCH|LINE) )?{BRANCH}"):
                watched.add(branch_of(match, elements))
            elif match := line.match(rf"MONITOR VOLTAGE (?:RANGE|LIMIT|DEVIATION) (?:ALL BUSES|{_SCOPE}).*"):
                watched.update(buses.take(subsystems.buses(match)).ids if match["scope"] else buses.ids)
                unused.append(line.short_place.removeprefix("line "))
            elif not line.match("END|MONITOR (BRANCHES|LINES)|BUSNAMES|BUSNUMBERS"):
                raise InputError(f'"{line.code[:80]}" is not understood')
        except InputError as error:
            faults.append(f"{line.place}: {error}")
    if faults or not watched:
        raise InputError.of_all(faults or [f"{file.name}: monitors nothing"])
    note = (
        f"the voltage figures in {Path(file.name).name} (lines {', '.join(unused)}) are not used: the case's bands hold"
    )
    limited = {part for id_ in watched for part in elements.parts.get(id_, (id_,))}
    return limited, [note] * bool(unused) + subsystems.notes()
