"""One POST to a receiver: which certificates are trusted, and how long the receiver asks to be left alone."""

import logging
import os
import ssl
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple

import httpx

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10
LONGEST_RETRY_AFTER_SECONDS = 300.0  # An alarm cannot wait longer. ScopfWebhookFailing outlasts one such wait.


class Reply(NamedTuple):
    status: int  # 0 if there was no answer
    retry_after_seconds: float = 0.0

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300


def post(address: str, body: bytes, what: str) -> Reply:
    """Logs name only the host, since the rest of an address is often a secret."""
    headers, url = {"content-type": "application/json", "user-agent": "scopf-daemon"}, httpx.URL(address)
    try:
        # Plain HTTP has no use for the authorities, which are slow to load.
        trust = _trusted_authorities() if url.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        with httpx.stream("POST", url, content=body, headers=headers, timeout=_TIMEOUT_SECONDS, verify=trust) as answer:
            if answer.is_success:
                return Reply(answer.status_code)
            reply, cause = Reply(answer.status_code, _retry_after(answer.headers)), f"status {answer.status_code}"
    except Exception as error:  # a bad proxy setting, say, must not end the daemon
        reply, cause = Reply(0), f"{type(error).__name__}: {error}"
    wait = f"; it is left alone for {reply.retry_after_seconds:.0f} s" if reply.retry_after_seconds else ""
    log.warning("%s did not take %s: %s%s", url.host, what, cause, wait)
    return reply


def _trusted_authorities() -> ssl.SSLContext:
    """Those that SSL_CERT_FILE and SSL_CERT_DIR name, or else the system's and those that come with httpx.

    They are read for each post, so that a new authority needs no restart.
    """
    file, folder = os.environ.get("SSL_CERT_FILE") or None, os.environ.get("SSL_CERT_DIR") or None
    if file or folder:
        try:
            return ssl.create_default_context(cafile=file, capath=folder)
        except OSError as error:
            raise OSError(f"SSL_CERT_FILE: cannot read certificates from {file}: {error.strerror}") from None
    context = httpx.create_ssl_context()
    context.load_default_certs()
    return context


def _retry_after(headers: httpx.Headers) -> float:
    """In seconds, and 0 if it is missing or unreadable. A date counts from the receiver's clock, if given."""
    asked = headers.get("retry-after", "").strip()
    if asked.isascii() and asked.isdigit():
        seconds = float(asked)
    elif until := _http_date(asked):
        seconds = (until - (_http_date(headers.get("date", "")) or datetime.now(UTC))).total_seconds()
    else:
        return 0.0
    return min(max(seconds, 0.0), LONGEST_RETRY_AFTER_SECONDS)


def _http_date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)
