"""One leader at most, while a PostgreSQL primary and its streaming replica change roles."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from servers import Postgres, free_port
from service_support import LONG_AGO, Process, batch, eventually, generation_is, write_study
from sqlalchemy import func, select

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store import database as database_module
from scopf_daemon.store.database import Database, StoreUnavailable
from scopf_daemon.store.engines import describe_url, parse_url, server_urls

integration = pytest.mark.integration


def url_of(*servers, query=""):
    return f"postgresql://scopf:hidden-password@{','.join(server.address for server in servers)}/postgres{query}"


@pytest.fixture
def primary():
    with Postgres() as server:
        yield server


@pytest.fixture
def replica(primary):
    with Postgres(primary) as server:
        yield server


@pytest.fixture
def connect():
    with ExitStack() as opened:
        yield lambda url: opened.enter_context(closing(Database(parse_url(url, "test", Path()))))


def catch_up(replica, primary):
    ((position,),) = primary.sql("SELECT pg_current_wal_lsn()")
    eventually(lambda: replica.sql(f"SELECT pg_last_wal_replay_lsn() >= '{position}'")[0][0])


def can_write(database):
    with suppress(StoreUnavailable):
        database.check()
        return True
    return False


def takes_over(database):
    with suppress(StoreUnavailable):
        return database.lead()
    return False


def is_deposed(database):
    return not can_write(database) and database.is_deposed


def port_read_from(database):
    with database.read() as connection:
        return connection.scalar(select(func.inet_server_port()))


def start(folder, url):
    folder.mkdir()
    return Process(folder, "run", write_study(folder, interval="0.5s"), environment={"SCOPF_STORE_URL": url})


def stands_by(daemon):
    return daemon.metrics()("scopf_active") == [0] and daemon.http.get("/readyz").status_code == 503


@pytest.mark.parametrize(
    ("rest", "hosts"),
    [
        ("127.0.0.1:5432,127.0.0.2:5433/db", ["127.0.0.1:5432", "127.0.0.2:5433"]),
        ("127.0.0.1,127.0.0.2:5433/db?target_session_attrs=read-write", ["127.0.0.1", "127.0.0.2:5433"]),
        ("[::1]:5432,[::2],127.0.0.1:1/db", ["[::1]:5432", "[::2]", "127.0.0.1:1"]),
        ("[::1]:5432/db", ["[::1]:5432"]),
        ("127.0.0.1,127.0.0.2/db?port=7", ["127.0.0.1:7", "127.0.0.2:7"]),
        ("/db?host=127.0.0.1,::1&port=5432,5433", ["127.0.0.1:5432", "[::1]:5433"]),
        ("/db?host=127.0.0.1,::1&port=7&password=secret", ["127.0.0.1:7", "[::1]:7"]),
        ("/db?host=127.0.0.1:1&host=[::1]:2", ["127.0.0.1:1", "[::1]:2"]),
        ("%2Frun%2Fpostgresql/db", ["/run/postgresql"]),
    ],
)
def test_each_host_of_a_url_is_a_server(rest, hosts):
    url = parse_url(f"postgresql://me:se,cr%40et@{rest}", "here", Path())
    assert url.password == "se,cr@et"
    assert describe_url(url) == f"postgresql://me@{','.join(hosts)}/db"
    assert [describe_url(one) for one in server_urls(url)] == [f"postgresql://me@{host}/db" for host in hosts]


@pytest.mark.parametrize(
    "rest",
    [
        "me:secret@a:1,b:x/db",
        "me:secret@a:1,b:65536/db",
        "me:secret@[::1,b/db",
        "me:secret@/db?host=a,b,c&port=1,2",
        "me:secret,secret/db",
        "me:a@secret,secret@a,b/db",
        "me:a@secret/secret@a/db",
        "a:1,b:2/db?password=a@secret",
    ],
)
def test_a_bad_list_of_hosts_is_refused_without_the_password(rest):
    with pytest.raises(InputError, match="here: ") as error:
        parse_url(f"postgresql://{rest}", "here", Path())
    assert "secret" not in str(error.value)


@integration
def test_the_writable_server_is_chosen_wherever_it_is_listed(primary, replica, connect):
    ports = f"{free_port()},{replica.port},{primary.port},{primary.port}"
    urls = [url_of(replica, primary, query=f"?target_session_attrs={role}") for role in ("read-write", "any")]
    urls += [
        url_of(replica, primary),
        f"postgresql://scopf@/postgres?host=::1,127.0.0.1,127.0.0.1,localhost&port={ports}",
    ]
    for url in urls:
        eventually((database := connect(url)).lead)
        assert (port_read_from(database), connect(url).lead()) == (primary.port, False)
        database.close()
    assert port_read_from(connect(url_of(replica, primary))) == primary.port
    assert port_read_from(connect(url_of(primary, replica, query="?target_session_attrs=standby"))) == replica.port


@integration
def test_a_switchover_leaves_one_leader_among_daemons_that_each_know_one_server(tmp_path, primary, replica):
    with start(tmp_path / "a", url_of(primary)) as first, start(tmp_path / "b", url_of(replica)) as second:
        first.set_load(130)
        assert stands_by(second)
        assert f"{replica.address} is a standby server" in second.output
        primary.stop()
        replica.promote()
        primary.follow(replica)
        second.run_where(generation_is(130))
        first.wait_for(lambda: stands_by(first))
        assert first.post(batch(f"{LONG_AGO},load,90")).status_code == 503
        assert first.http.get("/api/v1/runs/latest").status_code == 503
        assert f"{primary.address} is a standby server" in first.output
    assert "hidden-password" not in first.output + second.output


@integration
def test_a_leader_follows_a_promotion_and_loses_no_run(tmp_path, primary, replica):
    with start(tmp_path / "a", url_of(primary, replica)) as daemon:
        daemon.set_load(130)
        primary.stop()
        unstored = daemon.run_where(lambda run: not run["stored"])
        replica.promote()
        daemon.run_where(lambda run: run["stored"])
        primary.follow(replica)
        daemon.set_load(140)
        assert daemon.get(f"runs/{unstored['id']}") == unstored | {"stored": True}
    assert "hidden-password" not in daemon.output


@integration
def test_a_leader_on_a_server_made_read_only_stands_by_until_it_can_write(primary, connect):
    def set_read_only(value):
        primary.sql(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
        primary.sql("SELECT pg_reload_conf()")

    database = connect(url_of(primary))
    assert database.lead()
    set_read_only("on")
    eventually(lambda: is_deposed(database))
    with pytest.raises(StoreUnavailable, match=f"{primary.address} is read-only"):
        database.lead()
    eventually(lambda: primary.sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == [(0,)])
    set_read_only("off")
    eventually(lambda: takes_over(database))
    assert can_write(database)


@integration
def test_a_promotion_beside_a_running_primary_deposes_its_leader_before_another_leads(primary, replica, connect):
    first, second = connect(url_of(primary, replica)), connect(url_of(replica, primary))
    assert first.lead()
    replica.promote()
    with pytest.raises(StoreUnavailable, match=f"a daemon leads on {primary.address}, the former primary"):
        second.lead()
    eventually(lambda: is_deposed(first))
    eventually(lambda: takes_over(second))
    assert (port_read_from(second), first.lead()) == (replica.port, False)


@integration
def test_a_former_primary_that_restarts_writable_gets_no_leader(primary, replica, connect):
    first, second = connect(url_of(primary, replica)), connect(url_of(primary, replica))
    assert first.lead()
    catch_up(replica, primary)
    primary.crash()
    replica.promote()
    eventually(lambda: can_write(first))
    primary.start()
    assert (second.lead(), can_write(first), port_read_from(first)) == (False, True, replica.port)
    assert port_read_from(connect(url_of(primary, replica))) == replica.port

    assert connect(url_of(primary)).lead()  # it knows no better
    eventually(lambda: is_deposed(first))


@integration
def test_no_daemon_leads_on_either_of_two_unrelated_primaries(primary, postgres, connect):
    with pytest.raises(StoreUnavailable, match="neither was promoted after the other"):
        connect(url_of(primary, postgres)).lead()


@integration
def test_a_leader_that_is_cut_off_goes_on_only_if_no_daemon_stood_by(primary, connect, monkeypatch):
    alone, first, second = connect(primary.new_database()), connect(url_of(primary)), connect(url_of(primary))
    assert (alone.lead(), first.lead(), second.lead()) == (True, True, False)
    assert can_write(alone) and can_write(first)
    primary.crash()
    monkeypatch.setattr(database_module, "LEASE_SECONDS", 0)
    assert (is_deposed(alone), is_deposed(first)) == (False, True)
    monkeypatch.undo()
    primary.start()
    assert (can_write(alone), can_write(first), second.lead()) == (True, False, True)
