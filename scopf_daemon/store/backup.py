"""Backups. Whichever database a store is in, its backup is one SQLite file, which is a store itself."""

import os
import zlib
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from sqlalchemy import URL, Connection, func, inspect, select

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store import schema
from scopf_daemon.store.backup_files import SIDE_FILES, copy_file, draft_in, export, how_to_read, opened, publish
from scopf_daemon.store.engines import describe_url, sqlite_file
from scopf_daemon.store.errors import translating_errors
from scopf_daemon.store.integrity import Damaged, check_log, check_pages, noticing_damage
from scopf_daemon.store.servers import engine_of, reading_url
from scopf_daemon.store.transfer import tables_of
from scopf_daemon.store.versions import check_version


@dataclass(frozen=True)
class Contents:
    version: str
    runs: int
    last_run: datetime | None  # when it finished
    is_from_standby: bool = False


def back_up(url: URL, target: Path) -> Contents:
    """One moment of the store, while a daemon may write. The file appears only when it is whole and checked."""
    place, file, is_standby = describe_url(url), sqlite_file(url), False
    _check_is_free(target, file)
    if file and not file.is_file():
        raise InputError(f"{file}: there is no store here; name the study with --study, or the store with --store")
    with (
        draft_in(target.parent) as draft,
        translating_errors(f"{place}: cannot be copied to {target}", is_server=not file),
    ):
        if file:
            check_log(file)
            copy_file(file, draft, "mode=ro")
        else:
            with engine_of(reading_url(url)).connect() as source:
                source.execution_options(isolation_level="REPEATABLE READ")
                is_standby = bool(source.scalar(select(func.pg_is_in_recovery())))
                export(source, _version_of(source, place), draft)
        try:
            contents = verify(draft, place)
        except Damaged as damage:
            raise InputError(f"{place}: is damaged, so no backup is made: {damage.cause}") from None
        publish(draft, target)
    return replace(contents, is_from_standby=is_standby)


def verify(file: Path, place: str) -> Contents:
    """Its pages, its format version, its tables, and the checksum of each compressed value."""
    with noticing_damage(file), opened(file, how_to_read(file)) as connection:
        check_pages(connection, file)
        version, found = _version_of(connection, place), inspect(connection)
        for table in tables_of(version):
            columns = {one["name"] for one in found.get_columns(table.name)} if found.has_table(table.name) else set()
            if missing := [column.name for column in table.c if column.name not in columns]:
                raise Damaged(file, f"it has no column {table.name}.{missing[0]}")
            for column in schema.metadata.tables.get(table.name, table).c:
                if isinstance(column.type, schema.Packed) and column.name in columns:
                    try:
                        for _ in connection.scalars(select(column)):  # unpacking checks it
                            pass
                    except (zlib.error, TypeError):
                        raise Damaged(file, f"a value in {column} fails its checksum") from None
        runs, last_run = connection.execute(select(func.count(), func.max(schema.runs.c.finished_at))).one()
    return Contents(version, runs, last_run)


def _check_is_free(target: Path, store: Path | None) -> None:
    if target.is_dir():
        raise InputError(f"{target}: is a folder; name the backup's file")
    for path in (f"{target}{ending}" for ending in ("", *SIDE_FILES)):
        if os.path.lexists(path):
            raise InputError(f"{path}: is there already, and a backup overwrites nothing; choose another name")
    if store and str(target.resolve()) in (f"{store}{ending}" for ending in (*SIDE_FILES, ".lock", ".checked")):
        raise InputError(f"{target}: is a name that the store itself uses; choose another")


def _version_of(connection: Connection, place: str) -> str:
    if (version := check_version(connection, place)) is None:
        raise InputError(f"{place}: holds no store of scopf-daemon")
    return version
