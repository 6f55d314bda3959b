"""Logs on standard error: a line of JSON each, or of plain text on a terminal. A cycle's lines carry its run's id."""

import json
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

_run_id: ContextVar[str | None] = ContextVar("run_id", default=None)
# Whoever can reach the port can make these write, with no token.
_THROTTLED = ("asyncio", "uvicorn.error", "scopf_daemon.service.api.acceptor", "scopf_daemon.service.api.connections")
THROTTLE_SECONDS = 60.0


@contextmanager
def in_run(run_id: str) -> Iterator[None]:
    token = _run_id.set(run_id)
    try:
        yield
    finally:
        _run_id.reset(token)


class _Json(logging.Formatter):
    def fields(self, record: logging.LogRecord) -> dict[str, object]:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        fields = {"time": when, "level": record.levelname.lower(), "run": _run_id.get(), "message": record.getMessage()}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        return {key: value for key, value in (fields | getattr(record, "data", {}) | {"trace": trace}).items() if value}

    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(self.fields(record))


class _Plain(_Json):
    def format(self, record: logging.LogRecord) -> str:
        fields = self.fields(record)
        line = " ".join(str(fields[key]) for key in ("time", "level", "run", "message") if key in fields)
        return "\n".join(map(printable, (line, *str(fields.get("trace", "")).splitlines())))


class Throttle(logging.Filter):
    """Passes one line a minute for each place in the code and kind of exception, with the count of those left out."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[object, tuple[float, int]] = {}  # when a line last passed, and how many were left out since

    def filter(self, record: logging.LogRecord) -> bool:
        key, now = (record.pathname, record.lineno, record.exc_info and record.exc_info[0]), time.monotonic()
        passed, left_out = self._seen.get(key, (None, 0))
        if passed is not None and now - passed < THROTTLE_SECONDS:
            self._seen[key] = passed, left_out + 1
            return False
        self._seen[key] = now, 0
        if left_out:
            record.msg, record.args = f"{record.getMessage().rstrip()} (and {left_out:,} more since the last)", None
        return True


def printable(text: str) -> str:
    """So that a name from a file can neither start a line nor steer the terminal."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def configure_logging(level: int) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Plain() if sys.stderr.isatty() else _Json())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a log on a full disk must not add to the trouble
    logging.getLogger("scopf_daemon").setLevel(level)
    logging.getLogger("apscheduler").setLevel(logging.ERROR)  # the daemon counts missed ticks itself
    for name in _THROTTLED:
        logging.getLogger(name).filters = [Throttle()]
