"""The routes that give the doubts about the inputs, and dismiss one."""

import logging

from fastapi import APIRouter, HTTPException

from scopf_daemon.service.api.common import Active, Page
from scopf_daemon.service.planning.doubts import Doubt

log = logging.getLogger(__name__)
router = APIRouter(tags=["inputs"])


@router.get("/doubts", summary="The doubts that stand, oldest first")
def get_doubts(active: Active) -> Page[Doubt]:
    return Page(items=list(active.intake.present()[0]), next=None)


@router.delete("/doubts/{cause}", summary="Dismiss one: trust the inputs as they are", status_code=204)
def delete_doubt(active: Active, cause: str) -> None:
    if not active.intake.doubts.dismiss(cause):
        raise HTTPException(404, "no doubt of this cause stands")
    active.intake.doubts.save_now()
    log.warning("The doubt %s is dismissed", cause)
