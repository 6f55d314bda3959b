"""Reads and writes the SQLite files that backups are."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, NullPool, create_engine

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store.engines import PATIENCE_SECONDS, sqlite_url
from scopf_daemon.store.integrity import noticing_damage
from scopf_daemon.store.transfer import replace_rows
from scopf_daemon.store.versions import upgrade
from scopf_daemon.store.wal import log_of

SIDE_FILES = ("-wal", "-shm", "-journal")  # SQLite takes any file of such a name as part of the database


def opened(file: Path, how: str) -> Connection:
    """In the file's own journal mode, so that it stays one file."""
    address = f"{file.resolve().as_uri()}?{how}"
    engine = create_engine(
        sqlite_url(file), poolclass=NullPool, creator=lambda: sqlite3.connect(address, uri=True), hide_parameters=True
    )
    return engine.connect()


def how_to_read(file: Path) -> str:
    """For a file that nobody writes to. As immutable it can lie on a read-only disk, but its log would be missed."""
    return "mode=ro" if log_of(file.resolve()).exists() else "immutable=1"


def copy_file(file: Path, draft: Path, how: str) -> None:
    address = f"{file.resolve().as_uri()}?{how}"
    with noticing_damage(file), closing(sqlite3.connect(address, PATIENCE_SECONDS, uri=True)) as source:
        source.execute("VACUUM INTO ?", [str(draft)])


def export(source: Connection, version: str, draft: Path) -> None:
    with opened(draft, "mode=rw") as target:
        upgrade(target, str(draft), version)
        replace_rows(source, target, version)
        target.commit()


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """An empty file that only its owner can read, and that is gone afterwards."""
    try:
        handle, name = tempfile.mkstemp(".tmp", ".scopf-", folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None
    os.close(handle)
    try:
        yield Path(name)
    finally:
        for ending in ("", *SIDE_FILES):
            Path(name + ending).unlink(missing_ok=True)


def publish(draft: Path, target: Path) -> None:
    sync(draft)
    try:
        os.link(draft, target)  # unlike a rename, it fails if the name has been taken meanwhile
    except OSError:  # some file systems have no links
        if os.path.lexists(target):
            raise
        draft.rename(target)
    sync(target.parent)


def sync(path: Path) -> None:
    if os.name == "posix" or path.is_file():  # Windows cannot open a folder
        handle = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
