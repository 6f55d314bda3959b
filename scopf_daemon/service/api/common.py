"""What the routes share."""

from typing import Annotated, Generic, TypeVar

from fastapi import Depends, HTTPException, Query, Request
from pydantic import BaseModel

from scopf_daemon.service.service import Service

T = TypeVar("T")


class Page(BaseModel, Generic[T]):
    items: list[T]
    next: int | None  # give it as `cursor` for the following page; null on the last

    @classmethod
    def of_list(cls, items: list[T], limit: int, cursor: int | None) -> "Page[T]":
        first = cursor or 0
        return cls(items=items[first : first + limit], next=first + limit if first + limit < len(items) else None)


async def _active_service(request: Request) -> Service:
    service: Service | None = request.app.state.service()
    if service is None:
        raise HTTPException(503, "this daemon stands by: another leads, or the store cannot be reached or written")
    return service


Active = Annotated[Service, Depends(_active_service)]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items on a page.")]
Cursor = Annotated[int | None, Query(ge=0, lt=2**63, description="The `next` of the page before.")]
PAGE = 100
REFUSAL = "scopf.refusal"  # in a request's scope: the exception with which the guard has it refused
