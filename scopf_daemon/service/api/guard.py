"""What every request must pass, before its body is read."""

import hmac
import math
import re
import time
from collections import OrderedDict
from collections.abc import Callable
from urllib.parse import urlsplit

from fastapi import HTTPException
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from scopf_daemon.service.api import console
from scopf_daemon.service.api.access import Access, is_loopback
from scopf_daemon.service.api.common import REFUSAL
from scopf_daemon.service.api.connections import connection_of

PROBES = ("/healthz", "/readyz")  # they tell nothing of the grid
_READS = ("GET", "HEAD")
_WHAT_IF = re.compile(r"/api/v1/runs/[^/]+/what-if")  # the one POST that changes nothing
_REPORTS = ("/api/v1/forecasts", "/api/v1/network")
MOST_READER_POSTS = 8  # under way at once, so that they cannot use up the room for uploads that the feeds need
_MOST_ALLOWANCES = 4096
_HEADERS = {
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
}


class Guard:
    def __init__(self, app: ASGIApp, access: Callable[[], Access], own_name: str) -> None:
        self._app, self._access, self._names = app, access, {"localhost", own_name.lower()}
        self._allowances = OrderedDict[tuple[str, bool], tuple[float, float]]()  # requests left, and as of when
        self._reader_posts = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request, access = Request(scope), self._access()
        is_reader = _bears(request, access.read_token)
        if refusal := self._refusal(request, access, is_reader):
            return await refusal(scope, receive, send_with_headers)
        is_reader_post = is_reader and request.method not in _READS
        self._reader_posts += is_reader_post
        try:
            await self._app(scope, receive, send_with_headers)
        finally:
            self._reader_posts -= is_reader_post

    def _refusal(self, request: Request, access: Access, is_reader: bool) -> Response | None:
        path, headers = request.scope["path"], request.headers
        if path in PROBES:
            return None
        if path in console.PATHS and request.method in _READS and access.token is not None:
            return None  # the page asks for the token
        if access.token is not None:
            if not is_reader and not _bears(request, access.token):
                return _refuse(401, "send the token as Authorization: Bearer TOKEN", {"www-authenticate": "Bearer"})
        elif not self._is_local(headers.get("host", "localhost")):
            # A web page can have its own name resolve to loopback, and would then count as the same origin.
            return _refuse(403, "with no token set, the daemon answers only to localhost and loopback addresses")
        is_read = _changes_nothing(request)
        if is_reader and not is_read:
            detail = "this token is read-only: it can read and ask what-if, and a change needs the full token"
            return _refuse(403, detail, {"www-authenticate": 'Bearer error="insufficient_scope"'})
        if request.method not in _READS:
            if _is_from_another_origin(request):
                return _refuse(403, "a web page on another origin cannot post here")
            if is_reader and self._reader_posts >= MOST_READER_POSTS:
                detail = f"{MOST_READER_POSTS} what-ifs are under way with the read-only token; ask again shortly"
                return _refuse(429, detail, {"retry-after": "1"})
        client = request.client.host if request.client else ""
        if path != "/metrics" and (wait := self._spend((client, is_read), access.requests_per_minute)):
            detail = f"more than {access.requests_per_minute:,} requests a minute; send more rows in each"
            retry = {"retry-after": str(math.ceil(wait))}
            if request.method != "POST" or path not in _REPORTS:
                return _refuse(429, detail, retry)
            # The route refuses it, once it has seen whether an outage is lost with it.
            request.scope[REFUSAL] = HTTPException(429, detail, retry)
        connection_of(request.scope).is_admitted = True
        return None

    def _is_local(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return name in self._names or is_loopback(name)

    def _spend(self, key: tuple[str, bool], per_minute: int) -> float:
        """The seconds to wait, or 0. Reads and writes count apart, so that a busy reader cannot shut out a feed."""
        now = time.monotonic()
        left, then = self._allowances.pop(key, (per_minute, now))
        left = min(left + (now - then) * per_minute / 60, per_minute)
        self._allowances[key] = (left - (left >= 1), now)
        if len(self._allowances) > _MOST_ALLOWANCES:
            self._allowances.popitem(last=False)
        return max(1 - left, 0) * 60 / per_minute


def _bears(request: Request, token: str | None) -> bool:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if token is None or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(given.strip().encode(), token.encode())


def _changes_nothing(request: Request) -> bool:
    """Whatever is not named here counts as a change, so a new route is closed to the read-only token."""
    return request.method in _READS or (request.method == "POST" and bool(_WHAT_IF.fullmatch(request.scope["path"])))


def _is_from_another_origin(request: Request) -> bool:
    origin, host = request.headers.get("origin"), request.headers.get("host")
    is_foreign = request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none")
    return is_foreign or origin not in (None, f"http://{host}", f"https://{host}")


def _refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
