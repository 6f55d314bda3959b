"""The store, on SQLite and on PostgreSQL."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from service_support import NOON, Process, generation_is, write_study

from scopf_daemon.cli import main
from scopf_daemon.grid.errors import InputError
from scopf_daemon.store import inputs, runs, schema, versions
from scopf_daemon.store.backlog import Backlog
from scopf_daemon.store.database import Database
from scopf_daemon.store.engines import make_engine, parse_url, sqlite_file
from scopf_daemon.store.retention import prune

DAY = timedelta(days=1)


def open_store(store_url):
    return closing(Database(parse_url(store_url, "test", Path())))


@pytest.fixture
def database(store_url):
    with open_store(store_url) as database:
        assert database.lead()
        yield database


def add_run(connection, day, study=b"study"):
    time = NOON + day * DAY
    summary = {"id": f"run{day}", "valid_at": time, "finished_at": time, "status": "breach", "cost": 1.0}
    summary |= {"standing_status": "secure", "stale": False, "missed_deadline": False, "seconds": 1.0, "version": "1"}
    summary["kind"] = "cycle"
    breach = dict.fromkeys(("plan", "contingency", "contingency_name", "limit", "limit_name", "kind", "unit"), "x")
    run = runs.StoredRun(summary, study, b"case", b"{}", f"run{day - 1}", b"[]", b"{}")
    runs.add_run(connection, run, [breach | {"valid_at": time}], b"warm")


def test_the_migrations_lead_to_the_schema(database):
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_store_from_a_newer_version_is_refused_untouched(database, store_url, tmp_path):
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
        leader = connection.scalar(sa.select(schema.leader))
    database.close()
    content = [file.read_bytes() for file in tmp_path.glob("*.db")]
    with (
        open_store(store_url) as newer,
        pytest.raises(InputError, match="format version '9999', from a newer") as error,
    ):
        newer.lead()
    assert "hidden-password" not in str(error.value)
    assert [file.read_bytes() for file in tmp_path.glob("*.db")] == content
    with database.read() as connection:
        assert connection.scalar(sa.select(schema.leader)) == leader


def test_a_file_that_is_no_store_is_refused_untouched(tmp_path, capsys):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "scopf.db").write_text("notes\n" * 100)
    assert main(["rerun", "latest", "--study", str(write_study(tmp_path))]) == 2
    assert "scopf.db: file is not a database" in capsys.readouterr().err
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE runs (distance)")
    with open_store(f"sqlite:///{tmp_path}/other.db") as database, pytest.raises(InputError, match="another program's"):
        database.lead()


@pytest.mark.parametrize(
    "url", ["mysql://a:secret@host/db", "a:secret", "postgresql://a:se@secret@host/db", "sqlite://"]
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="here: ") as error:
        parse_url(url, "here", Path())
    assert "secret" not in str(error.value)


def test_retention_spares_what_is_still_needed(database):
    def kept(*columns):
        with database.read() as connection:
            return [sorted(connection.scalars(sa.select(column))) for column in columns]

    with database.write() as connection:
        for day in (0, 1, 2, 3, 4, 4):
            add_run(connection, day, study=b"new" if day > 1 else b"old")
        old, needed = (inputs.add_batch(connection, b"rows", NOON) for _ in range(2))
        inputs.release_batches(connection, [old])
        prune(connection, NOON + 4 * DAY, keep=2 * DAY, keep_warm_starts=DAY / 2)
    columns = (schema.runs.c.id, schema.breaches.c.run, schema.warm_starts.c.run, schema.batches.c.number)
    assert kept(*columns) == [["run2", "run3", "run4"]] * 2 + [["run3", "run4"], [needed]]
    assert kept(schema.documents.c.content) == [[b"case", b"new"]]
    with database.write() as connection:
        prune(connection, NOON + 400 * DAY, keep=DAY, keep_warm_starts=DAY)
    assert kept(*columns) == [["run4"]] * 2 + [["run3", "run4"], [needed]]


def test_writes_wait_in_order_while_the_store_fails(database):
    def rename(old, new):
        with database.write() as connection:
            connection.exec_driver_sql(f"ALTER TABLE {old} RENAME TO {new}")

    backlog = Backlog(database)
    rename("warm_starts", "away")
    stored = [backlog.add(lambda connection, day=day: add_run(connection, day)) for day in range(3)]
    backlog.flush()
    assert not backlog.wait_for(stored[0])
    rename("away", "warm_starts")
    backlog.flush()
    assert (backlog.fault, backlog.wait_for(stored[-1])) == (None, True)
    with database.read() as connection:
        assert [run["id"] for run in runs.list_runs(connection, runs.Selection(9)).items] == ["run2", "run1", "run0"]


def load_fixture(version, store_url):
    """PostgreSQL gets that version's tables from the migrations, and its rows from the SQLite fixture."""
    url = parse_url(store_url, "test", Path())
    with closing(sqlite3.connect(sqlite_file(url) or ":memory:")) as fixture:
        fixture.executescript((Path(__file__).parent / "stores" / f"{version}.sql").read_text())
        if sqlite_file(url):
            return
        source, config, tables = (
            sa.create_engine("sqlite://", creator=lambda: fixture),
            versions._config(),
            sa.MetaData(),
        )
        tables.reflect(source)
        with make_engine(url, writes=True).begin() as connection, source.connect() as rows:
            config.attributes["connection"] = connection
            command.upgrade(config, version)
            for table in (table for table in tables.sorted_tables if table.name != "alembic_version"):
                connection.execute(table.insert(), list(rows.execute(table.select()).mappings()))
                if "number" in table.c:
                    connection.exec_driver_sql(f"SELECT setval('{table}_number_seq', max(number)) FROM {table}")


@pytest.mark.parametrize("version", versions.known_versions())
def test_a_store_of_each_format_version_opens_whole(version, store_url, tmp_path):
    load_fixture(version, store_url)
    settings = f'[store]\nurl = "{store_url}"\nkeep = "18000d"\n[alerts]\ngive_up_after = "366d"'
    # Otherwise the uncertainty, and with it the solver's path, would depend on the fixture's age.
    settings += "\n[forecasts]\nstale_load_std = 0\nstale_plant_std = 0"
    with open_store(store_url) as database, database.read() as connection:
        old_runs = list(connection.exec_driver_sql("SELECT id FROM runs ORDER BY number").scalars())
    with Process(tmp_path, "run", write_study(tmp_path, settings=settings)) as daemon:
        run = daemon.run_where(generation_is(250))
        assert run["steps"][0]["statistics"]["cold_iterations"] == 0
        assert [one["id"] for one in daemon.every("runs")][::-1] == [*old_runs, run["id"]]
        assert {daemon.get(f"runs/{one}")["status"] for one in old_runs} == {"secure", "breach"}
        assert old_runs[-1] in {breach["run"] for breach in daemon.every("breaches")}
        assert daemon.alerts("recommended_breach", "acknowledged") and daemon.alerts("standing_breach", "resolved")
        assert [one["note"] for one in daemon.every("acknowledgements")] == ["known"]
        metrics = daemon.metrics()
        assert metrics("scopf_calibration_realised", tails="normal", measure="variance") == [pytest.approx(9)]
        assert metrics("scopf_outbox_notices")[0] + metrics("scopf_webhook_notices_total", outcome="dropped")[0] > 0
        assert "Using the network that was received last" in daemon.output
        assert [doubt["cause"] for doubt in run["doubts"]] == ["refused_batch"] * (version != "0001")
    assert main(["rerun", old_runs[0], "--store", store_url]) == 0


def test_rerun_says_when_a_run_does_not_come_out_the_same(tmp_path, capsys):
    url = f"sqlite:///{tmp_path}/scopf.db"
    load_fixture(versions.known_versions()[0], url)
    with open_store(url) as database:
        database.lead()
        with database.write() as connection:
            latest = runs.read_run(connection, None)
            connection.execute(schema.runs.update().values(inputs=latest.inputs.replace(b"250.0", b"120.0")))
        assert main(["rerun", "latest", "--store", url]) == 1
        assert "the status was breach, and is secure" in capsys.readouterr().out
        with database.write() as connection:
            connection.execute(schema.runs.update().values(inputs=latest.inputs))
            prune(connection, datetime.now(UTC), DAY, DAY)
            connection.execute(schema.warm_starts.delete())
    assert main(["rerun", "latest", "--store", url]) == 0
    assert "Its warm start is past its retention" in capsys.readouterr().out
