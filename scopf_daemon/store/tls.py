"""Connects to one PostgreSQL server, and never gives up TLS in silence.

By default (`sslmode=prefer`) libpq answers any failure of TLS by trying again in plaintext. One such failure is a home
folder that it may not enter, where it looks for a client certificate. Here only the server can decline TLS.
"""

import logging
import os
from functools import cache
from ipaddress import ip_address
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

log = logging.getLogger(__name__)

_NOWHERE = os.path.join(os.devnull, "none")
_DECLINED = ("server does not support SSL", "pg_hba.conf")


def connect(parameters: dict[str, Any], **driver_options: Any) -> psycopg.Connection[Any]:
    settings = _settings_in_force(parameters)
    if settings["sslmode"] != "disable" and not settings["sslcert"] and _home_is_closed():
        parameters = parameters | {"sslcert": _NOWHERE}
    if settings["sslmode"] != "prefer":
        return psycopg.connect(make_conninfo(**parameters), **driver_options)
    try:
        return psycopg.connect(make_conninfo(**parameters | {"sslmode": "require"}), **driver_options)
    except psycopg.OperationalError as error:
        if any(sign in str(error) for sign in _DECLINED):
            return _connect_in_plaintext(parameters, driver_options, error)
        raise


def _connect_in_plaintext(
    parameters: dict[str, Any], driver_options: dict[str, Any], refusal: psycopg.OperationalError
) -> psycopg.Connection[Any]:
    has_tls = _DECLINED[0] not in str(refusal)
    try:
        connection = psycopg.connect(make_conninfo(**parameters | {"sslmode": "disable"}), **driver_options)
    except psycopg.OperationalError as error:
        raise (refusal if has_tls else error) from None
    server = connection.info
    if has_tls or not ip_address(server.hostaddr or "::1").is_loopback:
        _warn_once(
            f"The connection to PostgreSQL at {server.host}, port {server.port}, is not encrypted, because "
            f"{'its pg_hba.conf refuses' if has_tls else 'it does not offer'} TLS. In the store's URL, "
            "sslmode=verify-full forbids that, and sslmode=disable accepts it"
        )
    return connection


def _settings_in_force(parameters: dict[str, Any]) -> dict[str, str]:
    """libpq adds the environment and the service file only as it connects, so it is sent to a socket that cannot be."""
    nowhere = make_conninfo(**parameters | {"host": _NOWHERE, "hostaddr": "", "port": ""})
    attempt = psycopg.pq.PGconn.connect_start(nowhere.encode())
    try:
        return {option.keyword.decode(): os.fsdecode(option.val or b"") for option in attempt.info}
    finally:
        attempt.finish()


def _home_is_closed() -> bool:
    folder = os.path.expanduser("~/.postgresql")
    try:
        os.stat(os.path.join(folder, "postgresql.crt"))
    except PermissionError:
        _warn_once(
            f"{folder} cannot be read, so no certificate there is used for PostgreSQL. Set HOME to a folder that can "
            "be read, or name the certificates in the store's URL, with sslrootcert, sslcert and sslkey"
        )
        return True
    except OSError:
        pass
    return False


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
