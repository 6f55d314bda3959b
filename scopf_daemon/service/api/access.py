"""Who may connect: the tokens, and the certificate."""

import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from scopf_daemon.formats.study import Study
from scopf_daemon.formats.text import read_text
from scopf_daemon.grid.errors import InputError

TOKEN_VARIABLE, TOKEN_FILE_VARIABLE = "SCOPF_TOKEN", "SCOPF_TOKEN_FILE"
READ_TOKEN_VARIABLE, READ_TOKEN_FILE_VARIABLE = "SCOPF_READ_TOKEN", "SCOPF_READ_TOKEN_FILE"
TOKEN_VARIABLES = (TOKEN_VARIABLE, TOKEN_FILE_VARIABLE, READ_TOKEN_VARIABLE, READ_TOKEN_FILE_VARIABLE)
_TOKEN = re.compile(r"[!-~]{16,1024}")


@dataclass(frozen=True)
class Access:
    requests_per_minute: int
    token: str | None = field(default=None, repr=False)
    read_token: str | None = field(default=None, repr=False)  # only ever beside `token`
    tls: ssl.SSLContext | None = None


def read_access(study: Study, host: str) -> Access:
    """`host` is the numeric address that the daemon listens on."""
    settings = study.settings.service
    origin, token = _find_token(TOKEN_FILE_VARIABLE, settings.token_file, TOKEN_VARIABLE)
    read_origin, read_token = _find_token(READ_TOKEN_FILE_VARIABLE, settings.read_token_file, READ_TOKEN_VARIABLE)
    how_to_give_one = f"give one in service.token_file, {TOKEN_FILE_VARIABLE} or {TOKEN_VARIABLE}"
    if read_token and token is None:
        raise InputError(f"{read_origin}: a read-only token protects nothing without a full token; {how_to_give_one}")
    if read_token and read_token == token:
        raise InputError(f"{read_origin}: the read-only token is the same as the full token in {origin}; make another")
    if token is None and not is_loopback(host):
        raise InputError(
            f"{study.path}: service.listen: {host} can be reached from other machines, so it needs a token; "
            f"{how_to_give_one}"
        )
    return Access(settings.requests_per_minute, token, read_token, _read_tls(study))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _find_token(file_variable: str, study_file: Path | None, variable: str) -> tuple[str, str | None]:
    """Return where the token comes from, and the token, from the first of the three places that has one."""
    if file := os.environ.get(file_variable) or study_file:
        origin, token = str(file), read_text(Path(file)).strip()
    elif variable in os.environ:
        origin, token = variable, os.environ[variable].strip()
    else:
        return "", None
    if not _TOKEN.fullmatch(token):
        raise InputError(f"{origin}: a token is 16 to 1,024 ASCII characters with no space; try `openssl rand -hex 32`")
    return origin, token


def _read_tls(study: Study) -> ssl.SSLContext | None:
    certificate, key = study.settings.service.tls_certificate, study.settings.service.tls_key
    if certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")  # or it would ask on the terminal
    except OSError as error:
        cause = (
            "not a certificate and its unencrypted key, in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        )
        files = " and ".join(map(str, filter(None, (certificate, key))))
        raise InputError(f"{study.path}: service.tls_certificate: {files}: {cause}") from None
    return context
