"""The routes that take data in."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal, TypeVar, get_args

import anyio
from fastapi import APIRouter, HTTPException, Query, Request
from starlette.requests import ClientDisconnect

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import parse_time
from scopf_daemon.formats.messages import one_line
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.api.common import REFUSAL, Active
from scopf_daemon.service.intake import Intake, NetworkClaim
from scopf_daemon.service.limits import MAX_BATCH_BYTES, TOO_LARGE, TooLarge

T = TypeVar("T")
router = APIRouter(tags=["inputs"])

# A web page on another origin cannot send these without the server's consent.
SERIES_TYPES = (
    *("text/csv", "application/json", "application/xml", "text/xml", "application/octet-stream"),
    *("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "application/vnd.apache.parquet"),
    *("application/zip", "application/gzip"),
)
NETWORK_TYPES = ("text/x-matlab", "application/octet-stream", "application/json", "application/xml", "application/zip")
MOST_UPLOADS = 256
MOST_BYTES_WAITING = 16 * MAX_BATCH_BYTES
UPLOAD_SECONDS = 120
_GLIMPSE_SECONDS = 2
_FLAGS = {"true": True, "1": True, "false": False, "0": False}

Lane = Literal["series", "networks", "others"]


class Uploads:
    """Bodies that are arriving, or wait for their turn. Used from the event loop only."""

    def __init__(self) -> None:
        self._count = self._bytes = 0
        # One of each at a time, so that they leave threads for the other routes, and no row waits for a network.
        self._turns = {lane: anyio.CapacityLimiter(1) for lane in get_args(Lane)}

    async def take(
        self,
        request: Request,
        types: tuple[str, ...],
        take: Callable[[bytes, str], T],
        lane: Lane = "others",
        on_refusal: Callable[[Exception, File], None] | None = None,
    ) -> T:
        """`on_refusal` is given as much of the body as came."""
        body, origin, turn = bytearray(), _origin(request), self._turns[lane]
        self._count += 1
        try:
            if refusal := request.scope.get(REFUSAL):
                raise refusal
            if request.headers.get("content-type", "").partition(";")[0].strip().lower() not in types:
                raise HTTPException(415, f"Content-Type must be {' or '.join(types)}")
            await self._receive(request, body)
            return await anyio.to_thread.run_sync(take, bytes(body), origin, limiter=turn)
        except Exception as error:
            if on_refusal:
                await self._glimpse(request, body)
                await anyio.to_thread.run_sync(on_refusal, error, File(origin, bytes(body)), limiter=turn)
            raise
        finally:
            self._count, self._bytes = self._count - 1, self._bytes - len(body)

    async def _glimpse(self, request: Request, body: bytearray) -> None:
        """A body that was refused for its headers may hold an outage all the same."""
        with suppress(ClientDisconnect, RuntimeError), anyio.move_on_after(0 if body else _GLIMPSE_SECONDS):
            async for chunk in request.stream():
                body += chunk
                self._bytes += len(chunk)
                if len(body) > 2 * MAX_BATCH_BYTES or self._bytes > MOST_BYTES_WAITING:
                    return

    async def _receive(self, request: Request, body: bytearray) -> None:
        self._check(int(request.headers.get("content-length", 0)))
        try:
            with anyio.fail_after(UPLOAD_SECONDS):
                async for chunk in request.stream():
                    body += chunk
                    self._bytes += len(chunk)
                    self._check(len(body))
        except ClientDisconnect:
            raise HTTPException(400, "request body: was cut short") from None
        except TimeoutError:
            raise HTTPException(408, f"request body: did not arrive within {UPLOAD_SECONDS} s") from None

    def _check(self, size: int) -> None:
        if size > MAX_BATCH_BYTES:
            raise TooLarge(f"request body: {TOO_LARGE}")
        if self._count > MOST_UPLOADS or self._bytes > MOST_BYTES_WAITING:
            raise HTTPException(429, "too much is being posted at once", {"retry-after": "1"})


def _origin(request: Request) -> str:
    """A file's name can choose its export in the study."""
    return one_line(request.query_params.get("name", ""))[:200] or "request body"


def uploads(request: Request) -> Uploads:
    found: Uploads = request.app.state.uploads
    return found


def body_of(*types: str) -> dict[str, Any]:
    name = {"name": "name", "in": "query", "description": "The file's name", "schema": {"type": "string"}}
    return {"requestBody": {"required": True, "content": {kind: {} for kind in types}}, "parameters": [name]}


def _note_refusal(intake: Intake, network: NetworkClaim | None, error: Exception, file: File) -> None:
    cause = str(error.detail if isinstance(error, HTTPException) else error)
    intake.note_refusal(cause, file, isinstance(error, InputError), network)


def _time_in_query(text: str) -> datetime:
    """An unescaped plus in an address arrives as a space."""
    return parse_time("valid_at", re.sub(r" (\d\d:?\d\d)$", r"+\1", text))


async def _take_series(request: Request, intake: Intake, as_actuals: bool) -> dict[str, int | list[str]]:
    warnings: list[str] = []
    take = partial(intake.take_series, as_actuals=as_actuals, on_note=warnings.append)
    receipt = await uploads(request).take(request, SERIES_TYPES, take, "series", partial(_note_refusal, intake, None))
    return {**receipt._asdict(), **({"warnings": warnings} if warnings else {})}


@router.post("/forecasts", summary="Store forecasts, actuals and changes", openapi_extra=body_of(*SERIES_TYPES))
async def post_forecasts(request: Request, active: Active) -> dict[str, int | list[str]]:
    return await _take_series(request, active.intake, as_actuals=False)


@router.post("/actuals", summary="Store rows as actuals of their series", openapi_extra=body_of(*SERIES_TYPES))
async def post_actuals(request: Request, active: Active) -> dict[str, int | list[str]]:
    return await _take_series(request, active.intake, as_actuals=True)


@router.post("/network", summary="Report a snapshot, or replace the model", openapi_extra=body_of(*NETWORK_TYPES))
async def post_network(
    request: Request,
    active: Active,
    measured: Annotated[
        str, Query(description="false for a model whose set points and loads are not measured.")
    ] = "true",
    valid_at: Annotated[str | None, Query(description="The time of its state; by default, of its arrival.")] = None,
) -> dict[str, list[str] | int]:
    intake, arrival = active.intake, active.intake.arrival()

    claim, time = NetworkClaim(arrival.time), None
    try:
        time = _time_in_query(valid_at) if valid_at else None
        if measured.lower() not in _FLAGS:
            raise InputError(f"measured: expected true or false, not {measured[:20]!r}")
        claim = NetworkClaim(time or arrival.time, _FLAGS[measured.lower()])
    except InputError as error:  # a snapshot that is refused for its query is a doubt like any other
        request.scope[REFUSAL] = error
    take = partial(intake.take_network, arrival=arrival, is_measured=claim.is_measured, valid_at=time)
    refuse = partial(_note_refusal, intake, claim)
    return (await uploads(request).take(request, NETWORK_TYPES, take, "networks", refuse))._asdict()
