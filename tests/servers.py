"""Real servers on loopback, which the tests start and end."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path
from threading import Thread

import psycopg
import pytest


def program(*names):
    """Debian keeps PostgreSQL's off the path."""
    path = os.pathsep.join([os.environ["PATH"], *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin")))])
    if found := next(filter(None, (shutil.which(name, path=path) for name in names)), None):
        return found
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed; see .ci/run")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(command, log):
    with log.open("w") as file, subprocess.Popen(list(map(str, command)), stdout=file, stderr=file) as process:
        try:
            yield process
        finally:
            process.kill()


class Postgres:
    """A primary, or a streaming replica of the one given."""

    def __init__(self, primary=None):
        self._control, self.port, self._numbers = program("pg_ctl"), free_port(), count()
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        self._primary, self.address = primary, f"127.0.0.1:{self.port}"

    def __enter__(self):
        self._folder = tempfile.mkdtemp(prefix="scopf-postgres-")
        if self._user:
            shutil.chown(self._folder, self._user)
        if self._primary:
            self._copy(self._primary)
        else:
            self._ctl("initdb", "-o", "--auth=trust --username=scopf --encoding=UTF8 --no-locale --no-sync")
        self.start()
        return self

    def __exit__(self, *_):
        self._ctl("stop", "-m", "immediate", check=False)
        shutil.rmtree(self._folder)

    def start(self):
        self._ctl("start", "-l", "log", "-o", f"-h 127.0.0.1 -p {self.port} -k {self._folder}")

    def crash(self):
        self._ctl("stop", "-m", "immediate")

    def stop(self):
        """It first sends its replicas all that it has."""
        self._ctl("stop", "-m", "fast")

    def promote(self):
        self._ctl("promote")

    def follow(self, primary):
        """Starts a stopped server as a replica."""
        shutil.rmtree(Path(self._folder, "data"))
        self._copy(primary)
        self.start()

    def write(self, name, content):
        """A file in the data folder, which counts from the next start."""
        file = Path(self._folder, "data", name)
        file.write_bytes(content)
        file.chmod(0o600)
        if self._user:
            shutil.chown(file, self._user)

    def sql(self, statement, database="postgres"):
        with psycopg.connect(host=self._folder, port=self.port, user="scopf", dbname=database, autocommit=True) as own:
            cursor = own.execute(statement)
            return cursor.description and cursor.fetchall()

    def new_database(self):
        name = f"store{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name}")
        return f"postgresql://scopf:hidden-password@{self.address}/{name}"

    def _copy(self, primary):
        source = f"--dbname=postgresql://scopf@{primary.address}"
        self._run(program("pg_basebackup"), source, "-D", "data", "--write-recovery-conf", "-c", "fast", "--no-sync")

    def _ctl(self, *arguments, check=True):
        self._run(self._control, "--silent", "-D", "data", *arguments, check=check)

    def _run(self, *command, check=True):
        subprocess.run(command, cwd=self._folder, user=self._user, check=check, stdout=subprocess.DEVNULL)


class Receiver:
    """Takes webhooks, and answers with `status`."""

    def __init__(self, status=200):
        self.status, self.taken, self.refused, receiver = status, [], [], self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, status = json.loads(self.rfile.read(int(self.headers["content-length"]))), receiver.status
                (receiver.taken if status == 200 else receiver.refused).append(body)
                self.send_response(status)
                self.send_header("content-length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hidden-path"

    def __enter__(self):
        Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def alerts(self, name, status):
        return [one for body in self.taken if body["status"] == status for one in body["alerts"] if one["name"] == name]
