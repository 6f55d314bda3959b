"""What was taken in: batches of rows, and what stands in for the study's own files."""

from collections.abc import Collection
from datetime import datetime
from typing import Literal

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from scopf_daemon.store.paging import in_chunks
from scopf_daemon.store.schema import batches, grid_state, overrides

Kind = Literal["network", "errors"]
StateName = Literal["snapshots", "doubts", "case"]


def add_batch(connection: Connection, content: bytes, received_at: datetime) -> int:
    row = insert(batches).values(received_at=received_at, needed=True, content=content)
    return int(connection.execute(row.returning(batches.c.number)).scalar_one())


def needed_batches(connection: Connection) -> list[tuple[int, datetime, bytes]]:
    query = select(batches.c.number, batches.c.received_at, batches.c.content).where(batches.c.needed)
    return [(number, time, content) for number, time, content in connection.execute(query.order_by(batches.c.number))]


def last_batch(connection: Connection) -> int:
    return connection.scalar(select(func.max(batches.c.number))) or 0


def release_batches(connection: Connection, numbers: Collection[int]) -> None:
    """They stay as history until their retention ends."""
    for chunk in in_chunks(numbers):
        connection.execute(update(batches).where(batches.c.number.in_(chunk)).values(needed=False))


def read_override(connection: Connection, kind: Kind, basis: str) -> bytes | None:
    current = (overrides.c.kind == kind, overrides.c.basis == basis, overrides.c.retired_at.is_(None))
    return connection.execute(select(overrides.c.content).where(*current)).scalar()


def write_override(connection: Connection, kind: Kind, basis: str, content: bytes) -> None:
    connection.execute(delete(overrides).where(overrides.c.kind == kind, overrides.c.basis == basis))
    connection.execute(insert(overrides).values(kind=kind, basis=basis, content=content))


def retire_overrides(connection: Connection, kind: Kind, basis: str, now: datetime) -> None:
    """Those of any other basis: the study's own file takes over for good once it changes."""
    connection.execute(update(overrides).where(_of_other_bases(kind, basis)).values(retired_at=now))


def has_overrides_to_retire(connection: Connection, kind: Kind, basis: str) -> bool:
    return connection.execute(select(overrides.c.basis).where(_of_other_bases(kind, basis))).first() is not None


def _of_other_bases(kind: Kind, basis: str) -> ColumnElement[bool]:
    return (overrides.c.kind == kind) & (overrides.c.basis != basis) & overrides.c.retired_at.is_(None)


def read_state(connection: Connection, name: StateName) -> bytes | None:
    return connection.execute(select(grid_state.c.content).where(grid_state.c.name == name)).scalar()


def write_state(connection: Connection, name: StateName, content: bytes) -> None:
    connection.execute(delete(grid_state).where(grid_state.c.name == name))
    connection.execute(insert(grid_state).values(name=name, content=content))
