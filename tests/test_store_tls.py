"""TLS to PostgreSQL is never given up in silence."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import trustme
from servers import Postgres, program

pytestmark = pytest.mark.integration

ASK = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
BY_LIBPQ = f"import psycopg, sys; print(psycopg.connect(sys.argv[1]).execute({ASK!r}).fetchone()[0])"
BY_THE_STORE = f"""
import pathlib, sys
from scopf_daemon.store.database import Database
from scopf_daemon.store.engines import parse_url
database = Database(parse_url(sys.argv[1], "test", pathlib.Path()))
database.lead()
with database.write() as writer, database.read() as reader:
    print(*{{session.exec_driver_sql({ASK!r}).scalar() for session in (writer, reader)}})
"""


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def server(authority):
    with Postgres() as server:
        certificate = authority.issue_cert("127.0.0.1")
        server.write("server.crt", certificate.cert_chain_pems[0].bytes())
        server.write("server.key", certificate.private_key_pem.bytes())
        server.write("pg_hba.conf", b"local all all trust\nhostssl postgres all all reject\nhost all all all trust\n")
        server.sql("ALTER SYSTEM SET ssl = on")
        server.stop()
        server.start()
        yield server


@pytest.fixture
def closed_home(tmp_path):
    (home := tmp_path / "home").mkdir(mode=0)
    yield home
    home.chmod(0o700)


def run(script, url, home, **variables):
    """Root would enter any folder, so it goes without that power."""
    unprivileged = [program("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    command, environment = [*unprivileged, sys.executable, "-c", script, url], os.environ | {"HOME": str(home)}
    ended = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
    return ended.stdout.strip(), ended.stderr


def test_a_closed_home_costs_libpq_its_tls_but_not_the_store(server, closed_home):
    url = server.new_database()
    assert run(BY_LIBPQ, url, closed_home) == ("False", "")
    is_encrypted, said = run(BY_THE_STORE, url, closed_home)
    assert (is_encrypted, said.count(f"{closed_home}/.postgresql cannot be read")) == ("True", 1)


def test_the_server_is_verified_from_a_closed_home(server, authority, closed_home, tmp_path):
    authority.cert_pem.write_to_path(root := tmp_path / "root.crt")
    url = f"{server.new_database()}?sslmode=verify-full&sslrootcert={root}"
    assert run(BY_THE_STORE, url, closed_home)[0] == "True"


def test_any_other_failure_of_tls_is_an_error(server, tmp_path):
    (tmp_path / ".postgresql").mkdir()
    trustme.CA().cert_pem.write_to_path(tmp_path / ".postgresql" / "root.crt")
    url = server.new_database()
    assert run(BY_LIBPQ, url, tmp_path) == ("False", "")
    is_encrypted, said = run(BY_THE_STORE, url, tmp_path)
    assert (is_encrypted, "certificate verify failed" in said, "hidden-password" in said) == ("", True, False)


def test_a_mode_that_is_set_anywhere_is_kept(server, tmp_path):
    url, services = server.new_database(), Path(tmp_path, ".pg_service.conf")
    services.write_text("[strict]\nsslmode=verify-full\n")
    assert run(BY_THE_STORE, f"{url}?sslmode=disable", tmp_path) == ("False", "")
    assert "root certificate file" in run(BY_THE_STORE, url, tmp_path, PGSSLMODE="verify-full")[1]
    assert "root certificate file" in run(BY_THE_STORE, f"{url}?service=strict", tmp_path)[1]


def test_a_server_that_refuses_tls_is_used_with_a_warning(server, tmp_path):
    is_encrypted, said = run(BY_THE_STORE, f"postgresql://scopf@{server.address}/postgres", tmp_path)
    assert (is_encrypted, said.count("is not encrypted, because its pg_hba.conf refuses TLS")) == ("False", 1)
