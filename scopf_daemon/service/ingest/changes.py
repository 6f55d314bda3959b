"""What an accepted input changes: the state of the grid, the revision that runs are judged by, and the doubts."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from threading import Event
from typing import NamedTuple

import numpy as np

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.identity import Element, match
from scopf_daemon.formats.series import LIMITS, UNCERTAIN, Target
from scopf_daemon.formats.settings import HorizonSettings
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.network import Network
from scopf_daemon.service.ingest.doubt_keeper import DoubtKeeper
from scopf_daemon.service.ingest.refusals import unnamed
from scopf_daemon.service.ingest.snapshots import Snapshot, SnapshotRecord
from scopf_daemon.service.knowledge import Inputs, Knowledge, Revision, meaning
from scopf_daemon.service.planning.doubts import OF_MEASUREMENTS


class BatchReceipt(NamedTuple):
    accepted: int
    superseded: int  # of those, the rows that have no effect because something newer is known


class NetworkReceipt(NamedTuple):
    warnings: list[str]
    superseded: int  # rows that held until now, and that the network contradicts


class ChangeTracker:
    """For one thread at a time, but any may read `revision`. It is raised before a doubt is ended."""

    def __init__(self, doubts: DoubtKeeper, now: datetime) -> None:
        self.revision, self.has_news = Revision(), Event()
        self._planned_until = self._next_tick = now  # A change after the first of these supersedes no run.
        self._next_change: datetime | None = None
        self._doubts = doubts

    def note_cycle(self, now: datetime, horizon: HorizonSettings) -> None:
        self._next_tick = now + horizon.interval
        self._planned_until = max(now + horizon.steps * horizon.step, self._next_tick)

    def note_inputs(self, knowledge: Knowledge, inputs: Inputs, now: datetime) -> None:
        """Find when the standing verdict from these inputs will no longer be of the grid as it then is."""
        first, step = inputs.outlooks[0], inputs.study.settings.horizon.step
        is_measured = first.measurements.has_snapshot or any(target.kind == "setpoint" for target in first.values)
        # An assumed plan is judged on the tightest limits of its whole step.
        end_of_step = inputs.outlooks[1].valid_at if inputs.outlooks[1:] else first.valid_at + step
        start = now if is_measured else max(now, end_of_step - timedelta(microseconds=1))
        self._next_change = knowledge.next_change(start, self._next_tick) if start < self._next_tick else None

    def is_due(self, now: datetime) -> bool:
        return (time := self._next_change) is not None and time <= now

    def begin_change(self) -> None:
        self._next_change = None
        self._raise(is_superseding=True, is_switching=False)

    def enter(
        self,
        knowledge: Knowledge,
        record: SnapshotRecord,
        rows: list[Forecast],
        batch: int,
        received_at: datetime,
        now: datetime,
    ) -> tuple[BatchReceipt, datetime]:
        """Enter a batch. Return also the time up to which the learner may need it."""
        catalog, names = knowledge.study.catalog, {row.series for row in rows}
        targets = set(map(catalog.find, names)) | knowledge.book.notices.targets(rows)
        limits = [target for target in targets if target.kind in LIMITS]
        end = max(self._planned_until, now + knowledge.study.settings.horizon.step)
        course = knowledge.course(limits, now, end)
        needed_until = knowledge.enter(rows, now, batch, received_at)
        is_awaited = any(doubt.cause in OF_MEASUREMENTS for doubt in self._doubts.standing)
        changed = {
            target
            for target, old, new in zip(limits, course, knowledge.course(limits, now, end), strict=True)
            if old != new
        }
        if changed:
            self._raise(is_superseding=True, is_switching=True)
        elif is_awaited and any(catalog.find(name).kind in UNCERTAIN and not catalog.is_actual(name) for name in names):
            # This may end the doubt, and the last plan was made for the forecast that was doubted.
            self._raise(is_superseding=True, is_switching=False)
        elif is_awaited or knowledge.is_measuring(targets, batch, now):
            self._raise(is_superseding=False, is_switching=False)
        superseded = set(knowledge.superseded(rows, batch, now))
        if limits:
            self._doubts.judge_twins(record.unsure, knowledge.limits_ahead(now) if record.unsure else (), now)
            named = ((catalog.find(row.series), row) for row in rows if row not in superseded)
            self._doubts.note_batch(((target, row) for target, row in named if target.kind in LIMITS), changed, now)
        return BatchReceipt(len(rows), len(superseded)), needed_until

    def adopt(self, knowledge: Knowledge, snapshot: Snapshot, now: datetime) -> NetworkReceipt:
        """Put a network in the place of the last."""
        before, study, record = knowledge.study, snapshot.study, snapshot.record
        held, unknown = knowledge.limits_ahead(now), set(knowledge.unknown_series)
        was_measured = knowledge.has_measured_snapshot(now)
        knowledge.take_network(study, record.precedence, record.measured_at)
        holds = knowledge.limits_ahead(now)
        ended = knowledge.contradicted({target: row for target, row in held.items() if holds.get(target) != row})
        is_switching = bool(ended) or not _has_same_limits(before.network, study.network)
        is_repeat = _has_same_file(before, study) and was_measured == knowledge.has_measured_snapshot(now)
        self._raise(is_switching or not is_repeat, is_switching)
        self._doubts.note_snapshot(record)
        if not snapshot.is_same_model:
            kept = {target: row for target, row in held.items() if row.series not in ended}
            self._doubts.note_unmatched(_elsewhere(kept, before, study), study, now)
        self._doubts.judge_twins(record.unsure, holds, now)
        lost = [series for series in knowledge.unknown_series if series not in unknown]
        is_model_on_snapshot = was_measured and not record.is_measured
        returned = _returned(before.network, study.network) if is_model_on_snapshot else []
        warnings = {
            "the network is newer than these rows, and contradicts them": ended,
            "the model has these in service, which the last snapshot had not": returned,
            "stored series are not used, because the network does not have them": lost,
        }
        lines = [f"{what}: {some_of(names)}" for what, names in warnings.items() if names]
        return NetworkReceipt(snapshot.warnings + lines, len(ended))

    def reload(self, before: Knowledge | None, after: Knowledge, record: SnapshotRecord, now: datetime) -> None:
        """Take note of a study that has been read, for the first time or again."""
        if before and not _is_same(before.study, after.study):
            self._raise(is_superseding=True, is_switching=True)
        self._doubts.judge(("lost_ratings", "lost_grid"), record.losses)
        self._doubts.judge_twins(record.unsure, after.limits_ahead(now), now)

    def change_case(self, knowledge: Knowledge, old: Sequence[Element], new: Sequence[Element], now: datetime) -> None:
        """Doubt the rows that name an element by an id which the new case file gives to another, or to none."""
        known_as, ids = match(new, old, ()).known_as, {one.id for one in new}
        rows = [
            row
            for target, row in knowledge.limits_ahead(now).items()
            if row.series.endswith(target.key) and target.key in ids and known_as.get(target.key) != target.key
        ]
        last = {row.series: row for row in sorted(knowledge.unknown_rows, key=lambda row: row.valid_at)}
        was_known = {word for one in old for word in (one.id, one.name) if word}
        for series, row in last.items():
            is_over = row.until <= now if row.until else series.startswith("status") and row.mw == 1
            if not is_over and unnamed(series) != unnamed() and series.partition(":")[2] in was_known:
                rows.append(row)
        self._doubts.note_unmatched(rows, knowledge.study, now)

    def _raise(self, is_superseding: bool, is_switching: bool) -> None:
        news, grid, switchings = self.revision
        self.revision = Revision(news + 1, grid + is_superseding, switchings + is_switching)
        self.has_news.set()


def _elsewhere(rows: Mapping[Target, Forecast], before: Study, after: Study) -> list[Forecast]:
    """Return the rows whose series the new network does not have, or has at other buses."""
    old, new = before.network.places, after.network.places
    meanings = ((target, meaning(after, row.series), row) for target, row in rows.items())
    return [row for was, now, row in meanings if now is None or {*new[now.key]} != {*old[was.key]}]


def _returned(before: Network, after: Network) -> list[str]:
    pairs = ((before.branches, after.branches), (before.generators, after.generators))
    out = {id_ for old, _ in pairs for id_ in old.take(~old.in_service).ids}
    return [id_ for _, new in pairs for id_ in new.take(new.in_service).ids if id_ in out]


def _has_same_file(old: Study, new: Study) -> bool:
    return (old.received and old.received.content) == (new.received and new.received.content)


def _is_same(old: Study, new: Study) -> bool:
    return old.document == new.document and old.shelf.pack() == new.shelf.pack() and _has_same_file(old, new)


def _has_same_limits(old: Network, new: Network) -> bool:
    pairs = ((old.branches, new.branches), (old.generators, new.generators))
    is_same_topology = all(a.ids == b.ids and np.array_equal(a.in_service, b.in_service) for a, b in pairs)
    return is_same_topology and np.array_equal(old.branches.rating, new.branches.rating)
