"""A network that arrives while the daemon runs, read in the light of those before it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from statistics import median

import numpy as np
from pydantic import TypeAdapter

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.continuity import (
    Continuity,
    completed,
    is_rated,
    left_out,
    limits_to_keep,
    with_ids,
    with_limits,
)
from scopf_daemon.formats.networks.identity import Element, Matching, elements_of, match, new_ids
from scopf_daemon.formats.networks.read import read_network
from scopf_daemon.formats.settings import Settings
from scopf_daemon.formats.study import Study, as_studied, build_study, read_case
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.service.knowledge import check_study
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.planning.grid_state import Precedence

_FEWEST_REGULAR, _REMEMBERED = 3, 10  # Arrivals.
_MISSED_PERIODS = 3
_LONGEST_PERIOD = timedelta(hours=6)  # What comes less often is a new model now and then.
_FEWEST_LOST_BRANCHES = 5  # In a small grid, a few open branches are a large part.


@dataclass(frozen=True)
class SnapshotRecord:
    """What is stored beside the last network. The default is that of the study's own case."""

    time: datetime | None = None  # Of the state that the network shows.
    is_measured: bool = False
    continuity: Continuity = field(default_factory=Continuity)
    newcomers: tuple[Element, ...] = ()  # Those of this or an earlier snapshot that the case does not give an id.
    unsure: tuple[str, ...] = ()  # Some are left out, and the file does not tell which.
    most_buses: int = 0  # Energized in any one snapshot.
    losses: tuple[Doubt, ...] = ()
    # These two outlast the network.
    precedence: Precedence = field(default_factory=Precedence)
    arrivals: tuple[datetime, ...] = ()  # Of the last measured snapshots.

    @property
    def measured_at(self) -> datetime | None:
        return self.time if self.is_measured else None

    def arrived(self, time: datetime, is_measured: bool, precedence: Precedence) -> "SnapshotRecord":
        arrivals = (*self.arrivals, time)[-_REMEMBERED:] if is_measured else self.arrivals
        return replace(self, time=time, is_measured=is_measured, precedence=precedence, arrivals=arrivals)

    def stopped(self, settings: Settings, now: datetime) -> Iterator[Doubt]:
        """Yield a doubt if snapshots came regularly and are overdue."""
        times, patience, horizon = self.arrivals, settings.snapshots.stale_after, settings.horizon
        if patience is None and len(times) >= _FEWEST_REGULAR:
            period = timedelta(seconds=median((later - earlier).total_seconds() for earlier, later in pairwise(times)))
            # A few within one interval are somebody mending a file, not a feed.
            if (times[-1] - times[0] >= horizon.interval or len(times) == _REMEMBERED) and period <= _LONGEST_PERIOD:
                patience = max(_MISSED_PERIODS * period, horizon.lifetime)
        if times and patience and now - times[-1] > patience:
            detail = f"snapshots have stopped: the last is of {times[-1]:%Y-%m-%d %H:%M} UTC"
            yield Doubt("snapshots_stopped", detail, times[-1] + patience)


@dataclass(frozen=True)
class CaseRecord:
    """What the ids meant in the case that was last used, so that a restart can tell when they mean something else."""

    digest: str
    elements: tuple[Element, ...]


RECORD, CASE = TypeAdapter(SnapshotRecord), TypeAdapter(CaseRecord)


@dataclass(frozen=True)
class Snapshot:
    study: Study
    record: SnapshotRecord
    warnings: list[str]
    is_same_model: bool  # As the network before it, so that an id means what it meant.
    silent: frozenset[str]  # The elements whose limits it does not report.


class SnapshotReader:
    """For one study, whose case gives the elements their ids."""

    def __init__(self, study: Study) -> None:
        self.study = study

    @cached_property
    def _case(self) -> Network:
        return read_case(self.study.settings, self.study.shelf, self.study.path)

    @cached_property
    def _case_elements(self) -> list[Element]:
        return elements_of(self._case)

    def restore(self, file: File, record: SnapshotRecord | None) -> tuple[Study, SnapshotRecord]:
        """Return the study on a network from the store. The first format of the store has no record of it."""
        study = self.study
        if record is None:
            # Its rows name elements by the file's own ids, so those must stay.
            network = read_network([file], study.settings.network, study.shelf)
            elements = elements_of(network)
            matching = match(elements, self._case_elements, ())
            follows = matching.is_same_model and network.base_mva == self._case.base_mva
            follows &= all(id_ == known for id_, known in matching.known_as.items()) and not matching.unsure
            newcomers = tuple(one for one in elements if not follows or one.id not in matching.known_as)
            record = SnapshotRecord(continuity=Continuity(follows), newcomers=newcomers)
        return self._checked(
            build_study(study.path, study.document, study.shelf, file, record.continuity), study
        ), record

    def read(self, file: File, before: Study, last: SnapshotRecord, out: Collection[str], time: datetime) -> Snapshot:
        """Raise InputError if it does not fit the study. `out` are the elements known to be out of service."""
        try:
            return self._read(file, before, last, out, time)
        except InputError as error:
            if str(error).startswith(file.name):
                raise
            raise InputError(f"{file.name} does not fit the study: {error}") from None

    def _read(self, file: File, before: Study, last: SnapshotRecord, out: Collection[str], time: datetime) -> Snapshot:
        study = self.study
        network = read_network([file], study.settings.network, study.shelf)
        elements, followed = elements_of(network), last.continuity.follows_case or before.received is None
        follows, newcomers, matching = self._lineage(elements, network.base_mva, last, followed, out)
        known = (*(self._case_elements if follows else ()), *newcomers)
        ids = matching.known_as | new_ids(elements, known, matching)
        renamed = {own: id_ for own, id_ in ids.items() if own != id_}
        network = with_ids(network, renamed)
        absent = left_out(network, self._case) if follows else []
        network = as_studied(
            completed(network, self._case) if follows else network, study.settings, study.shelf, study.path
        )
        is_same_model = matching.is_same_model and follows == followed
        earlier = before.network if is_same_model else study.network if follows else None
        continuity = Continuity(follows, renamed, limits_to_keep(network, earlier, absent) if earlier else {})
        kept = with_limits(network, continuity.kept)
        of_case = study.outages if follows else None
        found = replace(study, network=kept, received=file, continuity=continuity, outages_of_case=of_case)
        self._checked(found, before)

        most_buses = max(last.most_buses, len(_energized(study.network)), len(_energized(network)))
        losses = (
            *_lost_ratings(network, absent, (before.network, study.network), study.settings, time),
            *_lost_grid(network, absent if follows else None, most_buses, study, time),
        )
        newcomers += tuple(replace(one, id=ids[one.id]) for one in elements if one.id not in matching.known_as)
        unsure = tuple(sorted(matching.unsure))
        record = replace(
            last, continuity=continuity, newcomers=newcomers, unsure=unsure, most_buses=most_buses, losses=losses
        )
        changed = {own: id_ for own, id_ in renamed.items() if last.continuity.renamed.get(own) != id_}
        warnings = {
            "elements keep their ids, though the file has them elsewhere": [
                f"{id_} (its {own})" for own, id_ in changed.items()
            ],
            "these ids now stand at other buses; check the series and the study that use them": moved(
                before.network, kept
            ),
            "the file leaves out some of these, and does not tell which": unsure,
        }
        lines = [f"{what}: {some_of(names)}" for what, names in warnings.items() if names]
        silent = frozenset((*absent, *network.branches.take(~is_rated(network)).ids))
        return Snapshot(found, record, lines + [doubt.detail for doubt in losses], is_same_model, silent)

    def _lineage(
        self, elements: list[Element], base_mva: float, last: SnapshotRecord, followed: bool, out: Collection[str]
    ) -> tuple[bool, tuple[Element, ...], Matching]:
        """Return whether it follows the case, the elements known beside the case's, and how it matches all those."""
        if not followed and (matching := match(elements, last.newcomers, out)).is_same_model:
            return False, last.newcomers, matching
        newcomers = last.newcomers if followed else ()
        matching = match(elements, (*self._case_elements, *newcomers), out)
        if matching.is_same_model and base_mva == self._case.base_mva:
            return True, newcomers, matching
        return False, (), Matching()

    @staticmethod
    def _checked(study: Study, before: Study) -> Study:
        if before.network.has_costs and not study.network.has_costs:  # The objective would change without a word.
            raise InputError("it has no costs, where the network in use has")
        check_study(study)
        return study


def moved(before: Network, after: Network) -> list[str]:
    """Return the ids of the units and branches that both have, but at different buses."""
    old, new = before.places, after.places
    return [element for element in old if {*new.get(element, old[element])} != {*old[element]}]


def _energized(network: Network) -> set[str]:
    live = set(network.buses.take(network.area_of_bus >= 0).ids)
    return live.union(one.id for one in network.merged_buses if one.into in live)


def _lost_ratings(
    network: Network, absent: Collection[str], earlier: Collection[Network], settings: Settings, time: datetime
) -> Iterator[Doubt]:
    rated = is_rated(network)[~np.isin(network.branches.ids, list(absent))]
    usual = max(float(is_rated(one).mean()) if len(one.branches) else 0.0 for one in earlier)
    if len(rated) and usual and (part := 1 - float(rated.mean()) / usual) >= settings.snapshots.lost_part:
        yield Doubt("lost_ratings", f"the snapshot has lost {part:.0%} of the ratings", time, part)


def _lost_grid(
    network: Network, absent: Collection[str] | None, most_buses: int, study: Study, time: datetime
) -> Iterator[Doubt]:
    """`absent` is None for another model than the case's, whose ids tell nothing."""
    case, live, least = study.network, _energized(network), study.settings.snapshots.lost_part
    load, load_now = (one.buses.load.real.clip(0) * (one.area_of_bus >= 0) * one.base_mva for one in (case, network))
    parts = {"buses": 1 - len(live) / max(most_buses, 1), "load": 1.0 * (load_now.sum() < least * load.sum())}
    if absent is not None and len(live) < most_buses and load.any():
        parts["load"] = max(parts["load"], load[~np.isin(case.buses.ids, list(live))].sum() / load.sum())
    closed = case.branches.take(case.branches.in_service).ids
    if (count := len(set(closed).intersection(absent or ()))) >= _FEWEST_LOST_BRANCHES:
        parts["branches"] = count / len(closed)
    what, part = max(parts.items(), key=lambda item: item[1])
    if part >= least:
        yield Doubt("lost_grid", f"the snapshot has lost {part:.0%} of the grid's {what}", time, float(part))
