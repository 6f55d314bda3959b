"""Bands that hold each unit to its schedule, or else to a move that is worth a call."""

from collections.abc import Iterator

import numpy as np

from scopf_daemon.grid.arrays import Flags
from scopf_daemon.optimize.backend import Bounds
from scopf_daemon.optimize.moves import NO_MOVE_MW
from scopf_daemon.optimize.search.iteration import Search
from scopf_daemon.optimize.search.parameters import PARAMETERS


def narrower_bands(search: Search) -> Iterator[Bounds]:
    """Ways to be rid of this search's small moves, the boldest first. None if it has none.

    A small move is made real if the unit's own margin calls for it, or if no real move goes its way. A lone small
    move stays, since it only keeps the balance.
    """
    redispatch, best, network = search.prepared.problem.redispatch, search.best, search.prepared.network
    if redispatch is None or best is None:
        return
    units, limits, band, width = network.generators, search.prepared.limits, search.programme.band, redispatch.dead_band
    lowest, highest = np.maximum(units.p_min, band.lower), np.minimum(units.p_max, band.upper)
    schedule, move = redispatch.schedule, (best.point.dispatch.p - redispatch.schedule) * ~units.is_converter
    can_stay = (lowest - 1e-6 <= schedule) & (schedule <= highest + 1e-6) & ~units.is_converter & (lowest < highest)
    least = NO_MOVE_MW / network.base_mva
    is_real, is_moved = abs(move) >= max(width - least, least), abs(move) > least
    small = can_stay & is_moved & ~is_real
    if not small.any() or is_moved.sum() == 1:
        return
    on_limit, has_room = best.answer.on_limit, np.where(move > 0, highest - schedule, schedule - lowest) >= width
    kept = small & (
        np.where(move < 0, *(on_limit[limits.group[side]] for side in ("pmax", "pmin"))) > PARAMETERS.binding
    )
    for way in (move > 0, move < 0):
        if not (way & (is_real | kept)).any() and (size := abs(move) * (way & small & has_room)).any():
            kept[size.argmax()] = True

    def narrowed(held: Flags, raised: Flags) -> Bounds:
        raised = can_stay & (is_real | (raised & has_room))
        lower = np.select([held, raised & (move > 0)], [schedule, schedule + width], band.lower)
        return Bounds(lower, np.select([held, raised & (move < 0)], [schedule, schedule - width], band.upper))

    nothing = np.zeros(len(move), bool)
    if not is_real.any():
        yield narrowed(can_stay & (np.arange(len(move)) != abs(move).argmax()), nothing)
    if (kept & has_room).any() or is_real.any():
        yield narrowed(can_stay & ~is_real & ~kept, kept)
    if (small & (~kept | has_room)).any():
        yield narrowed(small & ~kept, kept)
    if (small & ~kept).sum() > 1:
        larger = abs(move) > np.median(abs(move[small & ~kept]))
        yield narrowed(small & ~kept & ~larger, kept)
    if (small & has_room).any():
        yield narrowed(nothing, small)
