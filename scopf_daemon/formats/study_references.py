"""The check that every element which a study names is in its case. Contingencies are checked as they are read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from scopf_daemon.formats.control_settings import DEFAULT
from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.formats.settings import Settings
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Branches, Buses, Generators, Network
from scopf_daemon.risk.policy import COLLAPSE, KINDS

_RESERVES = ("reserve:up", "reserve:down")

Tables = Mapping[str, Buses | Branches | Generators]  # by the prefix of the ids that refer to them


def check_references(settings: Settings, network: Network, path: Path) -> None:
    if faults := [f"{path}: {key}: {fault}" for key, fault in _faults(settings, network)]:
        raise InputError.of_all(faults)


def unit_rows(generators: Generators, id_or_name: str) -> list[int]:
    if id_or_name in generators.ids:
        return [generators.ids.index(id_or_name)]
    return [row for row, name in enumerate(generators.names) if name == id_or_name]


def matching_units(generators: Generators, pattern: str) -> list[int]:
    words = enumerate(zip(generators.ids, generators.names, strict=True))
    return unit_rows(generators, pattern) or [
        row for row, both in words if any(fnmatchcase(one, pattern) for one in both)
    ]


def _faults(settings: Settings, network: Network) -> Iterator[tuple[str, str]]:
    buses, branches, generators = network.buses, network.branches, network.generators
    limits: Tables = {
        "flow": branches,
        **dict.fromkeys(("vmax", "vmin", "qmax", "qmin"), buses),
        **dict.fromkeys(("pmax", "pmin"), generators),
    }
    merged = [one.id for one in network.merged_buses]
    sources = [source.bus for source in settings.uncertainty.source if source.bus not in merged]
    references: list[tuple[str, Sequence[str], Tables, Sequence[str]]] = [
        ("uncertainty.source", sources, {"bus": buses}, ()),
        ("risk.limit_budget", list(settings.risk.limit_budget), limits, _RESERVES),
        ("risk.severity", list(settings.risk.severity), limits, (*KINDS, *_RESERVES)),
    ]
    for key, given, tables, words in references:
        if unknown := set(given).difference(words):
            unknown -= {f"{prefix}:{short_id(id_)}" for prefix, table in tables.items() for id_ in table.ids}
        yield from ((key, _explain(entry, tables, words)) for entry in given if entry in unknown)

    participation = settings.response.participation
    yield from _unit_faults(
        "response.participation", participation if isinstance(participation, dict) else (), generators
    )
    yield from _unit_faults("horizon.ramp_mw_per_minute", settings.horizon.ramp_mw_per_minute, generators)
    unmatched = [word for word in settings.response.units or () if not matching_units(generators, word)]
    yield from _unit_faults("response.units", unmatched, generators)
    yield from _unit_faults("objective.schedule_mw", settings.objective.schedule_mw, generators)
    for key, prices in (
        ("response.reserve_price", settings.response.reserve_price),
        ("objective.up_price", settings.objective.up_price),
        ("objective.down_price", settings.objective.down_price),
    ):
        yield from _unit_faults(key, [word for word in prices if word != DEFAULT], generators)
    links = {word: link for link in network.links for word in (link.id, link.name)}
    for word in settings.links.participation if isinstance(settings.links.participation, dict) else ():
        if word not in links:
            yield "links.participation", f'the case has no link "{word}"{did_you_mean(word, links)}'
        elif not links[word].controllable or links[word].p_min == links[word].p_max:
            yield "links.participation", f"{word} has no range to move in"


def _unit_faults(key: str, units: Iterable[str], generators: Generators) -> Iterator[tuple[str, str]]:
    listed: dict[int, str] = {}
    for unit in units:
        rows = unit_rows(generators, unit)
        if not rows:
            hint = "" if unit.startswith("gen:") else did_you_mean(unit, (*generators.names, *generators.ids))
            yield key, f'no unit is named "{unit}"{hint}' if hint else _explain(unit, {"gen": generators}, ())
        elif len(rows) > 1:
            ids = ", ".join(generators.ids[row] for row in rows)
            yield key, f'several units are named "{unit}"; use their ids: {ids}'
        elif listed.setdefault(rows[0], unit) != unit:
            yield key, f'"{listed[rows[0]]}" and "{unit}" are the same unit'


def _explain(entry: str, tables: Tables, words: Sequence[str]) -> str:
    if entry == COLLAPSE and "flow" in tables:
        return f'"{entry}" has no severity, and one budget for the whole grid: set it in risk.budget'
    for prefix, table in tables.items():
        if entry in table.names:
            meant = f"{prefix}:{short_id(table.ids[table.names.index(entry)])}"
            return f'"{entry}" is a name, not an id; did you mean "{meant}"?'
    prefix, _, rest = entry.partition(":")
    if prefix in tables and rest:
        table = tables[prefix]
        if isinstance(table, Buses) and rest.isdigit():
            return f'"{entry}": the case has no bus {rest}'
        if rest.isdigit() and table.ids[:1] in (("gen:1",), ("branch:1",)):
            rows = sum(short_id(id_).isdigit() for id_ in table.ids)
            return f'"{entry}" is not in the case, whose {type(table).__name__.lower()} are rows 1 to {rows}'
        ids = [f"{prefix}:{short_id(id_)}" for id_ in table.ids]
        return f'"{entry}" is not in the case' + (
            did_you_mean(entry, ids) or f", which has such as {', '.join(ids[:2])}"
        )
    digits = "".join(filter(str.isdigit, entry))
    forms = [*(f'"{word}"' for word in words), *(f'"{prefix}:N"' for prefix in tables)]
    close = [*words, *(f"{prefix}:{digits}" for prefix in tables if digits)]
    return f'"{entry}" is not {" or ".join(forms)}{did_you_mean(entry, close)}'
