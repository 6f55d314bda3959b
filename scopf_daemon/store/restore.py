"""Puts a backup in a store's place, and keeps what was there."""

import os
import shutil
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from sqlalchemy import URL, delete

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store import locks
from scopf_daemon.store.backup import Contents, verify
from scopf_daemon.store.backup_files import SIDE_FILES, copy_file, draft_in, export, how_to_read, opened, publish, sync
from scopf_daemon.store.engines import FILE_NAME, describe_url, sqlite_file
from scopf_daemon.store.errors import translating_errors
from scopf_daemon.store.integrity import Damaged, check_log
from scopf_daemon.store.schema import leader
from scopf_daemon.store.servers import choose, engine_of, survey
from scopf_daemon.store.transfer import replace_rows
from scopf_daemon.store.versions import check_version, known_versions, upgrade

_SQLITE_MARK = b"SQLite format 3\0"


@dataclass(frozen=True)
class Restored:
    contents: Contents
    kept: Path | None  # the store that was replaced, if there was one


def restore(backup: Path, url: URL, keep_in: Path | None = None) -> Restored:
    """`keep_in` is by default the folder of an SQLite store, or else the current one."""
    place, file = describe_url(url), sqlite_file(url)
    if not backup.is_file():
        raise InputError(f"{backup}: {'is not a file' if backup.exists() else 'there is no such file'}")
    if file and file.exists() and file.samefile(backup):
        raise InputError(f"{backup}: is the store itself")
    if keep_in and not keep_in.is_dir():
        raise InputError(f"{keep_in}: there is no such folder")
    try:
        with translating_errors(str(backup)):
            check_log(backup.resolve())
            contents = verify(backup, str(backup))
    except Damaged as damage:
        raise InputError(
            f"{backup}: is damaged or is no backup, so the store is left as it is: {damage.cause}"
        ) from None
    with translating_errors(f"{place}: cannot be restored", is_server=not file):
        if file:
            return Restored(contents, _restore_file(backup, file, keep_in or file.parent))
        return Restored(contents, _restore_server(backup, url, keep_in or Path.cwd()))


def _restore_file(backup: Path, store: Path, keep_in: Path) -> Path | None:
    _check_is_a_store(store)
    model = next(path for path in (store, *store.parents) if path.exists()).stat()
    made = [path for path in (Path(f"{store}.lock"), *store.parents) if not path.exists()]
    if not locks.try_file_lock(lock := locks.file_lock(store), store):
        raise _in_use(str(store))
    try:
        with draft_in(store.parent) as draft:
            for path in (*made, draft):
                _give_to_owner(path, model)
            copy_file(backup, draft, how_to_read(backup))
            if store.exists():
                shutil.copymode(store, draft)
            sync(draft)
            kept = _keep_files(store, keep_in, model)
            for ending in ("-journal", ".checked"):
                Path(f"{store}{ending}").unlink(missing_ok=True)
            # The draft is not in WAL mode, so if this ends before the old log is gone, a daemon refuses the two.
            draft.replace(store)
            sync(store.parent)
            for ending in SIDE_FILES:
                Path(f"{store}{ending}").unlink(missing_ok=True)
            sync(store.parent)
    finally:
        lock.release()
    return kept


def _keep_files(store: Path, keep_in: Path, model: os.stat_result) -> Path | None:
    """Byte for byte, since a damaged store may not bear being read, and its log may hold its last writes."""
    files = [path for ending in ("", *SIDE_FILES) if (path := Path(f"{store}{ending}")).exists()]
    if not files:
        return None
    (folder := _new_name(keep_in, "")).mkdir()
    _give_to_owner(folder, model)
    for file in files:
        try:
            os.link(file, folder / file.name)
        except OSError:  # it is another file system, or one without links
            sync(Path(shutil.copy2(file, folder)))
    sync(folder)
    sync(keep_in)
    return folder / files[0].name


def _restore_server(backup: Path, url: URL, keep_in: Path) -> Path | None:
    """In one transaction. The tables stay, and with them their owner and their grants."""
    place, kept = describe_url(url), None
    with engine_of(choose(survey(url), place).url).begin() as target, draft_in(keep_in) as draft:
        if not locks.try_leader_lock(target):
            raise _in_use(place)
        copy_file(backup, draft, how_to_read(backup))
        if version := check_version(target, place):
            with draft_in(keep_in) as replaced:
                export(target, version, replaced)
                publish(replaced, kept := _new_name(keep_in, ".db"))
        with opened(draft, "mode=rw") as source:
            upgrade(source, str(backup))
            upgrade(target, place)
            replace_rows(source, target, known_versions()[0])
        target.execute(delete(leader))  # a leader that is cut off must not find its own name when it is back
    return kept


def _check_is_a_store(store: Path) -> None:
    """A mistyped --store must not replace some other file. A file of the usual name may be damaged past knowing."""
    if store.exists() and store.name != FILE_NAME:
        with store.open("rb") as file:
            if file.read(len(_SQLITE_MARK)) not in (_SQLITE_MARK, b""):
                raise InputError(f"{store}: is not an SQLite file; if it is meant to be replaced, move it away first")


def _give_to_owner(path: Path, model: os.stat_result) -> None:
    """The daemon's user could not write to what root has made."""
    if os.name == "posix" and os.geteuid() == 0:
        os.chown(path, model.st_uid, model.st_gid, follow_symlinks=False)


def _new_name(folder: Path, ending: str) -> Path:
    stem = f"scopf-replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    names = (folder / f"{stem}{f'-{number}' if number > 1 else ''}{ending}" for number in count(1))
    return next(name for name in names if not name.exists())


def _in_use(place: str) -> InputError:
    return InputError(f"{place}: a daemon leads on this store. Stop it, and any that stands by, and try again")
