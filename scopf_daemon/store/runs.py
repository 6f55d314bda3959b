"""Runs, with their inputs, their breaches and their warm starts."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, func, insert, select

from scopf_daemon.store.paging import Page, in_chunks, newest_first
from scopf_daemon.store.schema import breaches, documents, runs, warm_starts

SUMMARY = (
    *("id", "valid_at", "finished_at", "status", "standing_status", "stale", "missed_deadline"),
    *("cost", "seconds", "version", "kind", "level", "standing_level"),
)


@dataclass(frozen=True)
class StoredRun:
    summary: Mapping[str, Any]  # by the names in SUMMARY
    study: bytes
    case: bytes
    inputs: bytes
    warm_from: str | None
    plan: bytes
    document: bytes


def add_run(
    connection: Connection, run: StoredRun, breach_rows: Sequence[Mapping[str, Any]], warm_start: bytes | None
) -> None:
    run_id = run.summary["id"]
    if connection.scalar(select(runs.c.number).where(runs.c.id == run_id)) is not None:
        return
    shared = {"study_digest": _share(connection, run.study), "case_digest": _share(connection, run.case)}
    own = {"inputs": run.inputs, "warm_from": run.warm_from, "plan": run.plan, "document": run.document}
    connection.execute(insert(runs), {**run.summary, **shared, **own})
    if breach_rows:  # the worst last, so that it is listed first
        connection.execute(insert(breaches), [{**row, "run": run_id} for row in reversed(breach_rows)])
    if warm_start is not None:
        row = {"run": run_id, "made_at": run.summary["finished_at"], "content": warm_start}
        connection.execute(insert(warm_starts), row)


def read_run(connection: Connection, run_id: str | None) -> StoredRun | None:
    """With no id, the latest."""
    query = select(runs).order_by(runs.c.number.desc()).limit(1)
    row = connection.execute(query if run_id is None else query.where(runs.c.id == run_id)).mappings().first()
    if row is None:
        return None
    study, case = (
        connection.execute(select(documents.c.content).where(documents.c.digest == row[name])).scalar_one()
        for name in ("study_digest", "case_digest")
    )
    summary = {name: row[name] for name in SUMMARY}
    return StoredRun(summary, study, case, row["inputs"], row["warm_from"], row["plan"], row["document"])


def read_document(connection: Connection, run_id: str) -> bytes | None:
    return connection.execute(select(runs.c.document).where(runs.c.id == run_id)).scalar()


def read_warm_start(connection: Connection, run_id: str) -> bytes | None:
    return connection.execute(select(warm_starts.c.content).where(warm_starts.c.run == run_id)).scalar()


def last_success(connection: Connection) -> datetime | None:
    query = select(runs.c.finished_at).where(runs.c.status != "failed", runs.c.kind == "cycle")
    return connection.execute(query.order_by(runs.c.number.desc()).limit(1)).scalar()


@dataclass(frozen=True)
class Selection:
    limit: int
    cursor: int | None = None
    since: datetime | None = None
    until: datetime | None = None

    def page(self, connection: Connection, table: Table, names: Sequence[str], equal: Mapping[str, str | None]) -> Page:
        conditions: list[ColumnElement[bool]] = [table.c[name] == value for name, value in equal.items() if value]
        conditions += [table.c.valid_at >= self.since] if self.since else []
        conditions += [table.c.valid_at < self.until] if self.until else []
        query = select(*(table.c[name] for name in names)).where(*conditions)
        return newest_first(connection, query, self.limit, self.cursor)


def list_runs(connection: Connection, selection: Selection, **equal: str | None) -> Page:
    page, worst = selection.page(connection, runs, ("number", *SUMMARY), equal), {}
    query = select(breaches.c.run, breaches.c.plan, func.max(breaches.c.risk / breaches.c.budget))
    for ids in in_chunks([run["id"] for run in page.items]):
        rows = connection.execute(query.where(breaches.c.run.in_(ids)).group_by(breaches.c.run, breaches.c.plan))
        worst.update({(run, plan): use for run, plan, use in rows})
    for run in page.items:
        run["worst_breach"] = worst.get((run["id"], "recommended"))
        run["standing_worst_breach"] = worst.get((run["id"], "standing"))
    return page


def list_breaches(connection: Connection, selection: Selection, equal: Mapping[str, str | None]) -> Page:
    return selection.page(connection, breaches, breaches.c.keys(), equal)


def _share(connection: Connection, content: bytes) -> str:
    digest = hashlib.sha256(content).hexdigest()
    if connection.scalar(select(documents.c.digest).where(documents.c.digest == digest)) is None:
        connection.execute(insert(documents).values(digest=digest, content=content))
    return digest
