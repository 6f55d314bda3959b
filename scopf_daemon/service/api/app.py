"""The routes put together, and the form of their refusals."""

import logging
from collections.abc import Callable

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client.exposition import choose_encoder

from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.analysis.analyst import Unanswered
from scopf_daemon.service.api import alerts, console, doubts, inputs, runs, status, views
from scopf_daemon.service.api.common import Active
from scopf_daemon.service.limits import TooLarge
from scopf_daemon.service.metrics import standby_registry
from scopf_daemon.service.run import VERSION
from scopf_daemon.service.service import Service
from scopf_daemon.store.database import StoreUnavailable

log = logging.getLogger(__name__)


def create_app(service: Callable[[], Service | None]) -> FastAPI:
    """The service is None while the daemon stands by."""
    # FastAPI's own pages load their scripts from the internet.
    app = FastAPI(title="scopf-daemon", version=VERSION, docs_url=None, redoc_url=None)
    app.state.service, app.state.uploads, standby = service, inputs.Uploads(), standby_registry()

    @app.get("/healthz", summary="The process lives")
    async def health() -> dict[str, str]:
        return {"status": "alive"}

    @app.get("/readyz", summary="A cycle has succeeded lately")
    async def readiness(active: Active) -> dict[str, str]:
        if reason := active.board.why_not_ready():
            raise HTTPException(503, reason)
        return {"status": "ready"}

    @app.get("/metrics", summary="Prometheus metrics", response_class=Response)
    def metrics(request: Request) -> Response:
        (encode, content_type), active = choose_encoder(request.headers.get("accept", "")), service()
        return Response(encode(active.metrics.registry if active else standby), headers={"content-type": content_type})

    for routes in (inputs, doubts, runs, alerts, status, views):
        app.include_router(routes.router, prefix="/api/v1")
    app.include_router(console.router)
    for kind in (InputError, StoreUnavailable, Unanswered, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    document = app.openapi()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}, {}]
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
        return JSONResponse({"detail": "; ".join(faults)}, 400)
    if isinstance(error, StoreUnavailable):
        return JSONResponse({"detail": f"the store is unavailable: {error}"}, 503, {"retry-after": "5"})
    if isinstance(error, Unanswered):
        return JSONResponse({"detail": f"the analysis is unavailable: {error}"}, 503, {"retry-after": "5"})
    log.warning("Refused %s", error)
    return JSONResponse({"detail": str(error)}, 413 if isinstance(error, TooLarge) else 400)
