"""A daemon does not lead on a damaged SQLite store, nor on a store and a log that do not belong together."""

import os
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from servers import program
from service_support import COMMAND, NOON, PATIENCE_SECONDS, Process, eventually, generation_is, write_study
from test_store import open_store

from scopf_daemon.cli import main
from scopf_daemon.store import inputs, integrity
from scopf_daemon.store.integrity import Damaged


@pytest.fixture
def store(tmp_path):
    return tmp_path / "state" / "scopf.db"


def files_of(store):
    return [file.read_bytes() for file in (store, Path(f"{store}-wal")) if file.exists()]


def write(database, content=b"rows"):
    with database.write() as connection:
        inputs.write_override(connection, "network", "basis", content)


def content_when_leading(store):
    with open_store(f"sqlite:///{store}") as database:
        assert database.lead()
        with database.read() as connection:
            return inputs.read_override(connection, "network", "basis")


def as_after_a_crash(store):
    """The files as they are while the store is open."""
    return Path(shutil.copytree(store.parent, store.parent.with_name(os.urandom(4).hex()))) / store.name


def plain_copy(store):
    with closing(sqlite3.connect(store)) as source, closing(sqlite3.connect(store.parent.parent / "copy.db")) as copy:
        source.backup(copy)
    return store.parent.parent / "copy.db"


def spoil_an_index(store):
    """In place and with the file's time kept, as a failing disk would. Each page stays well-formed."""
    status, content = store.stat(), store.read_bytes()
    at = content.rindex(b"2026-07-05")
    store.write_bytes(content[:at] + b"2027" + content[at + 4 :])
    os.utime(store, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def closed_store(store):
    with open_store(f"sqlite:///{store}") as database:
        assert database.lead()
        with database.write() as connection:
            inputs.add_batch(connection, b"rows", NOON)
    return store


@pytest.mark.integration
def test_a_backup_copied_over_a_crashed_store_is_refused_until_it_is_restored(tmp_path, store):
    study, copy = write_study(tmp_path, interval="0.5s"), tmp_path / "copy.db"
    with Process(tmp_path, "run", study) as daemon:
        first = daemon.set_load(130)
        subprocess.run([program("sqlite3"), store, f".backup {copy}"], check=True)
        daemon.set_load(120)
        assert daemon.stop(signal.SIGTERM) == 0
    with Process(tmp_path, "run", study) as daemon:
        daemon.set_load(140)
    shutil.copy(copy, store)
    before = files_of(store)

    for arguments in (("run", study), ("backup", tmp_path / "new.db", "--study", study)):
        ended = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=PATIENCE_SECONDS)
        assert (ended.returncode, files_of(store), len(before)) == (2, before, 2)
        assert f"error: {store}: is damaged" in ended.stderr and "scopf-daemon restore" in ended.stderr

    assert main(["restore", str(copy), "--study", str(study)]) == 0
    assert files_of(next(store.parent.glob("scopf-replaced-*")) / store.name) == before
    with Process(tmp_path, "run", study) as daemon:
        daemon.run_where(generation_is(130))
        assert first["id"] in {run["id"] for run in daemon.every("runs")}


@pytest.mark.parametrize("copied", ["before the start", "during the log", "by backup"])
def test_a_foreign_log_is_refused_though_the_mix_passes_sqlites_own_check(closed_store, copied):
    copy = plain_copy(store := closed_store)
    if copied == "by backup":
        copy.unlink()
        assert main(["backup", str(copy), "--store", str(store)]) == 0
    with open_store(f"sqlite:///{store}") as database:
        assert database.lead()
        for content in (b"one", b"two", b"three"):
            write(database, content)
            if copied == "during the log" and content == b"two":
                plain_copy(store)
        crashed = as_after_a_crash(store)
    shutil.copy(copy, crashed)
    before = files_of(crashed)
    with closing(sqlite3.connect(f"{crashed.as_uri()}?mode=ro", uri=True)) as mix:
        assert copied == "by backup" or mix.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    with pytest.raises(Damaged, match="is the log of another file"):
        content_when_leading(crashed)
    assert files_of(crashed) == before


def test_a_stores_own_log_is_taken_wherever_the_crash_falls(store):
    with open_store(f"sqlite:///{store}") as database:
        assert database.lead()
        for size in (1, 3_000_000, 2_000_000, 1, 1, 5_000_000, 1, 9):  # the log is folded in and begun anew at 4 MB
            last = content_when_leading(as_after_a_crash(store))
            write(database, content := os.urandom(size))
            assert content_when_leading(as_after_a_crash(store)) == content
        torn = as_after_a_crash(store)
    os.truncate(f"{torn}-wal", 32 + 4096 + 24 + 100)  # the last transaction has only its first frame
    assert content_when_leading(torn) == last


def test_the_log_of_a_writer_that_counts_no_transactions_is_taken(closed_store):
    with closing(sqlite3.connect(closed_store, isolation_level=None)) as earlier:
        earlier.execute("PRAGMA user_version = 0")
        earlier.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        earlier.execute("CREATE TABLE notes AS SELECT 7")
        crashed = as_after_a_crash(closed_store)
    content_when_leading(crashed)
    with closing(sqlite3.connect(crashed)) as opened:
        assert opened.execute("SELECT * FROM notes").fetchall() == [(7,)]


@pytest.mark.parametrize("spoil", [spoil_an_index, lambda store: os.truncate(store, 20_000)])
def test_a_damaged_store_is_refused_untouched(closed_store, spoil):
    spoil(closed_store)
    before = closed_store.read_bytes()
    with pytest.raises(Damaged, match="scopf-daemon restore"):
        content_when_leading(closed_store)
    assert closed_store.read_bytes() == before


def test_a_large_store_that_was_touched_is_checked_before_leading(closed_store, monkeypatch):
    monkeypatch.setattr(integrity, "LARGE_BYTES", 0)
    spoil_an_index(closed_store)
    os.utime(closed_store, (0, 0))
    with pytest.raises(Damaged, match="missing from index"):
        content_when_leading(closed_store)


def test_a_large_store_that_is_as_it_was_left_is_checked_while_leading(closed_store, monkeypatch):
    monkeypatch.setattr(integrity, "LARGE_BYTES", 0)
    spoil_an_index(closed_store)
    with open_store(f"sqlite:///{closed_store}") as database:
        assert database.lead()
        with pytest.raises(Damaged, match="missing from index"):
            eventually(database.check)
    with open_store(f"sqlite:///{closed_store}") as database, pytest.raises(Damaged):
        database.lead()
