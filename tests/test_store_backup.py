"""`backup` and `restore`, on SQLite and on PostgreSQL."""

import os
import re
import resource
import shutil
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Event

import pytest
import sqlalchemy as sa
from servers import Postgres, free_port
from service_support import COMMAND, NOON, Process, generation_is, write_study
from test_store import add_run, load_fixture, open_store

from scopf_daemon.cli import main
from scopf_daemon.store import inputs, schema, versions
from scopf_daemon.store.database import StoreUnavailable

integration = pytest.mark.integration
TODAY = versions.known_versions()[0]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status, said = main(list(map(str, arguments))), "".join(capsys.readouterr())
        assert "hidden-password" not in said and "unexpected" not in said
        return status, said

    return run


def rows_of(url):
    """Every row of every table, but for who led last."""
    with open_store(url if "://" in str(url) else f"sqlite:///{url}") as database, database.read() as connection:
        (tables := sa.MetaData()).reflect(connection)
        wanted = {name: table for name, table in tables.tables.items() if name != "leader"}
        return {name: set(connection.execute(table.select())) for name, table in wanted.items()}


def add_runs(url, *days):
    with open_store(url) as database:
        assert database.lead()
        with database.write() as connection:
            for day in days:
                add_run(connection, day)


def own_command(*arguments, **options):
    """In a process of its own, as SQLite's locks are the process's."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


def test_a_restore_gives_back_every_row_and_keeps_what_it_replaces(store_url, command):
    load_fixture(TODAY, store_url)
    before = rows_of(store_url)
    assert command("backup", "copy.db", "--store", store_url)[0] == 0
    assert [file.name for file in Path().iterdir() if not file.name.startswith("scopf.db")] == ["copy.db"]
    add_runs(store_url, 1)
    later = rows_of(store_url)
    status, said = command("restore", "copy.db", "--store", store_url)
    assert (status, rows_of(store_url)) == (0, before)
    assert command("restore", re.search("kept as (.*)", said)[1], "--store", store_url)[0] == 0
    assert rows_of(store_url) == later != before


@pytest.mark.parametrize("version", versions.known_versions())
def test_a_plain_copy_of_each_format_version_is_restored_into_an_empty_store(version, store_url, command):
    load_fixture(version, "sqlite:///old.db")
    with closing(sqlite3.connect("old.db")) as old, closing(sqlite3.connect("copy.db")) as copy:
        old.execute("PRAGMA journal_mode = WAL")
        old.backup(copy)
    content = Path("copy.db").read_bytes()
    status, said = command("restore", "copy.db", "--store", store_url)
    assert (status, f"format {version}" in said, "kept" in said) == (0, True, False)
    assert [file.read_bytes() for file in Path().glob("copy.db*")] == [content]
    for url in (store_url, "sqlite:///old.db"):
        add_runs(url, 1)
    restored, expected = rows_of(store_url), rows_of("old.db")
    assert {name: len(rows) for name, rows in restored.items()} == {name: len(rows) for name, rows in expected.items()}
    assert restored["runs"] == expected["runs"]


@pytest.mark.parametrize("version", versions.known_versions())
def test_a_backup_has_the_format_version_of_its_store(version, store_url, command):
    load_fixture(version, store_url)
    assert f"format {version}" in command("backup", "copy.db", "--store", store_url)[1]
    assert rows_of("copy.db") == rows_of(store_url)


@integration
def test_a_backup_is_of_one_moment_while_the_store_is_written_to(store_url):
    def write():
        day = 0
        while not enough.wait(0.002):
            with database.write() as connection:
                inputs.add_batch(connection, os.urandom(20_000), NOON)
                add_run(connection, day := day + 1)

    with open_store(store_url) as database, ThreadPoolExecutor() as pool:
        assert database.lead()
        enough = Event()
        writer = pool.submit(write)
        ended = [own_command("backup", f"{number}.db", "--store", store_url) for number in range(3)]
        enough.set()
        writer.result()
    assert [(one.returncode, one.stderr) for one in ended] == [(0, "")] * 3
    for rows in (rows_of(f"{number}.db") for number in range(3)):
        assert len(rows["batches"]) == len(rows["runs"]) == len(rows["breaches"]) == len(rows["warm_starts"]) > 0


@integration
def test_a_daemon_is_backed_up_live_and_crashed_and_goes_on_from_a_restore(store_url, tmp_path, command):
    study = write_study(tmp_path, interval="0.5s", settings=f'[store]\nurl = "{store_url}"')
    with Process(tmp_path, "run", study) as daemon:
        first = daemon.set_load(130)
        assert command("backup", "live.db")[0] == 0
        status, said = command("restore", "live.db")
        assert (status, "a daemon leads on this store" in said) == (2, True)
        second = daemon.set_load(140)
    assert command("backup", "crashed.db")[0] == 0
    status, said = command("restore", "live.db")
    assert status == 0
    for store in ("crashed.db", re.search("kept as (.*)", said)[1]):
        assert second["id"] in {run.id for run in rows_of(store)["runs"]}
    with Process(tmp_path, "run", study) as daemon:
        daemon.run_where(generation_is(130))
        assert daemon.get(f"runs/{first['id']}") == first
        assert daemon.http.get(f"/api/v1/runs/{second['id']}").status_code == 404


def change(file, statement):
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (Path.unlink, "there is no such file"),
        (lambda file: file.write_bytes(b""), "holds no store"),
        (lambda file: file.write_text("notes\n" * 100), "file is not a database"),
        (lambda file: os.truncate(file, file.stat().st_size - 8192), "malformed"),
        (lambda file: change(file, "DROP TABLE outbox"), "has no column outbox.number"),
        (lambda file: change(file, "UPDATE runs SET plan = substr(plan, 1, 5)"), "runs.plan fails its checksum"),
        (lambda file: change(file, "UPDATE alembic_version SET version_num = '9999'"), "from a newer scopf-daemon"),
    ],
)
def test_a_bad_backup_is_refused_and_the_store_left_as_it_is(spoil, cause, store_url, command):
    add_runs(store_url, 1)
    assert command("backup", "copy.db", "--store", store_url)[0] == 0
    add_runs(store_url, 2)
    spoil(Path("copy.db"))
    before = rows_of(store_url)
    status, said = command("restore", "copy.db", "--store", store_url)
    assert (status, said.startswith("error: copy.db: "), cause in said) == (2, True, True), said
    assert (rows_of(store_url), list(Path().glob("*replaced*"))) == (before, [])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("backup notes.txt", "notes.txt: is there already"),
        ("backup state", "state: is a folder"),
        ("backup nowhere/copy.db", "nowhere: cannot be written to"),
        ("backup state/scopf.db-journal", "a name that the store itself uses"),
        ("backup copy.db --store other.db", "there is no store here"),
        ("backup copy.db --store notes.txt", "file is not a database"),
        ("restore state/scopf.db", "is the store itself"),
        ("restore state/scopf.db --store notes.txt", "notes.txt: is not an SQLite file"),
        ("restore state/scopf.db --store new --keep-in nowhere", "nowhere: there is no such folder"),
    ],
)
def test_a_wrong_place_is_refused_and_nothing_is_overwritten(arguments, cause, command):
    add_runs("sqlite:///state/scopf.db", 1)
    Path("notes.txt").write_text("notes\n" * 100)
    status, said = command(*arguments.split())
    assert (status, cause in said) == (2, True), said
    assert (sorted(os.listdir()), Path("notes.txt").read_text()) == (["notes.txt", "state"], "notes\n" * 100)


def test_a_damaged_store_gives_no_backup_but_can_be_replaced(command):
    add_runs("sqlite:///state/scopf.db", 1)
    assert command("backup", "good.db")[0] == 0
    change("state/scopf.db", "UPDATE runs SET document = x'00'")
    status, said = command("backup", "bad.db")
    assert (status, "is damaged, so no backup is made" in said, sorted(os.listdir())) == (2, True, ["good.db", "state"])
    Path("state/scopf.db").write_bytes(b"rubble")
    Path("kept").mkdir()
    assert command("restore", "good.db", "--keep-in", "kept")[0] == 0
    assert [file.read_bytes() for file in Path("kept").glob("*/scopf.db")] == [b"rubble"]
    assert rows_of("state/scopf.db") == rows_of("good.db")


@integration
def test_a_full_disk_is_a_failure_that_leaves_no_half_file(store_url, command):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, 2**16))

    load_fixture(TODAY, store_url)
    assert command("backup", "copy.db", "--store", store_url)[0] == 0
    add_runs(store_url, 1)
    before, files = rows_of(store_url), sorted(os.listdir())
    for arguments in (("backup", "new.db"), ("restore", "copy.db")):
        ended = own_command(*arguments, "--store", store_url, preexec_fn=limit_files)
        assert (ended.returncode, "disk" in ended.stderr) == (1, True), ended.stderr
    assert (rows_of(store_url), sorted(os.listdir())) == (before, files)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make files for another user")
def test_what_root_restores_belongs_to_the_owner_of_the_folder(command):
    add_runs("sqlite:///copy.db", 1)
    Path("service").mkdir()
    shutil.chown("service", 9470, 9470)
    for _ in range(2):
        assert command("restore", "copy.db", "--store", "service/state")[0] == 0
    assert Path("service/state/scopf.db").is_file()
    assert {(path.stat().st_uid, path.stat().st_gid) for path in Path("service").rglob("*")} == {(9470, 9470)}


@integration
def test_a_restore_that_postgresql_refuses_half_way_changes_nothing(postgres, command):
    add_runs(url := postgres.new_database(), 1, 2)
    assert command("backup", "copy.db", "--store", url)[0] == 0
    change("copy.db", "DELETE FROM runs WHERE id = 'run1'")  # its breaches now refer to no run
    before = rows_of(url)
    status, said = command("restore", "copy.db", "--store", url)
    assert (status, "cannot be restored" in said, rows_of(url)) == (1, True, before)


@integration
def test_other_tables_and_grants_outlast_a_restore_but_a_leader_that_was_cut_off_does_not(postgres, command):
    url = postgres.new_database()
    name = url.rpartition("/")[2]
    with open_store(url) as database:
        assert database.lead()
        postgres.sql("CREATE TABLE own AS SELECT 7; GRANT SELECT ON runs TO pg_monitor", name)
        assert command("backup", "copy.db", "--store", url)[0] == 0
        postgres.crash()
        postgres.start()
        assert command("restore", "copy.db", "--store", url)[0] == 0
        for _ in range(2):  # the first finds that its session is gone
            with pytest.raises(StoreUnavailable):
                database.check()
        assert database.is_deposed
    assert postgres.sql("SELECT *, has_table_privilege('pg_monitor', 'runs', 'select') FROM own", name) == [(7, True)]
    assert rows_of("copy.db").keys() == schema.metadata.tables.keys() - {"leader"} | {"alembic_version"}


@integration
def test_a_standby_server_gives_a_backup_with_a_note_and_takes_no_restore(postgres, command):
    add_runs(url := postgres.new_database(), 1)
    with Postgres(postgres) as replica:
        standby = url.replace(postgres.address, replica.address)
        status, said = command("backup", "copy.db", "--store", standby)
        assert (status, "may lag" in said, rows_of("copy.db")) == (0, True, rows_of(url))
        status, said = command("restore", "copy.db", "--store", standby)
        assert (status, "is a standby server" in said) == (1, True)
    assert command("backup", "new.db", "--store", url.replace(postgres.address, f"127.0.0.1:{free_port()}"))[0] == 1
