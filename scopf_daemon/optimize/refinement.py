"""What follows a step's first optimum: freeing the further controls, real taps, and the dead band.

Each is a search of its own from the best so far, and is kept only if it does better. So a control never raises the cost
over holding it, and a search that is cut short leaves a dispatch on real taps.
"""

from collections.abc import Callable, Iterator

import numpy as np

from scopf_daemon.optimize.backend import Bounds
from scopf_daemon.optimize.control_rows import Freedom
from scopf_daemon.optimize.dead_band import narrower_bands
from scopf_daemon.optimize.search.iteration import Search
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.operating_point import Prepared

Resume = Callable[[Search, Prepared, Freedom, Bounds], Search]  # a new search from where this one has got to

_MOST_NARROWINGS = 8
_DEAR_ROUNDING = 1e-4  # of the cost
_SHORTFALL_ALLOWED = 1.02  # what the dead band may add to violations that stay in any case


def refinements(search: Search, resume: Resume) -> Iterator[Search]:
    """Each is better than the one before."""
    prepared, band = search.prepared, search.programme.band
    levers = prepared.levers
    if search.programme.controls.freedom == Freedom.NONE and (levers.ratio.stop or levers.links):
        freed = resume(search, prepared, Freedom.ALL_BUT_TAPS, band)
        if _is_better(freed, search):
            yield (search := freed)
    if levers.shifters:
        for tapped in on_real_taps(resume(search, prepared, Freedom.ALL, band), resume):
            if _is_better(tapped, search):
                yield (search := tapped)
    reference = search
    for _ in range(_MOST_NARROWINGS):
        freedom = search.programme.controls.freedom
        tried = (resume(search, search.prepared, freedom, narrower) for narrower in narrower_bands(search))
        if (fewer := next((one for one in tried if _is_as_secure(one, reference)), None)) is None:
            return
        yield (search := fewer)


def on_real_taps(loose: Search, resume: Resume) -> Iterator[Search]:
    """From a search in which the shifters could take any angle: the nearest taps and, if that is dear, the next on."""
    if (best := loose.best) is None:
        return
    prepared, angles = loose.prepared, best.point.prepared.levers.value
    nearest, onward = prepared.levers.nearest_taps(angles), prepared.levers.onward_taps(angles)
    for taps in [nearest] + [onward] * (onward != nearest):
        if (tapped := prepared.under(taps)) is prepared:
            continue
        yield (search := resume(loose, tapped, Freedom.ALL_BUT_TAPS, loose.programme.band))
        if (
            search.best
            and _is_as_secure(search, loose)
            and search.best.cost < best.cost + _DEAR_ROUNDING * abs(best.cost)
        ):
            return


def _security(search: Search) -> tuple[float, int, bool, float]:
    """Lower is better: the intact grid's shortfall, outages with no solution, any breach, and their size."""
    if (best := search.best) is None:
        return np.inf, 0, True, np.inf
    limits, at = search.prepared.limits, best.intact_breaches
    intact = violation_weights(limits, limits.intact)[at] @ (best.point.intact.excess[at] + best.margin[at])
    size = float((best.breach_violations[1] + PARAMETERS.breach_violation).sum())
    return float(np.ceil(1e3 * intact)), best.diverged, best.breaches > 0, size


def _is_better(new: Search, old: Search) -> bool:
    if new.best is None or old.best is None:
        return new.best is not None
    (*rank, size), (*old_rank, old_size) = _security(new), _security(old)
    gain = (old.best.cost - new.best.cost) / old.programme.price + PARAMETERS.penalty * (old_size - size)
    return (*rank, -gain) < (*old_rank, 0.0)


def _is_as_secure(new: Search, old: Search) -> bool:
    (*rank, size), (*old_rank, old_size) = _security(new), _security(old)
    return (*rank, size) <= (*old_rank, _SHORTFALL_ALLOWED * old_size)
