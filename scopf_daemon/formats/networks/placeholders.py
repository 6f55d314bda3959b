"""Limits that only stand for a missing one. They are looked for once a study's table has had its say."""

import numpy as np

from scopf_daemon.grid.energizing import noted
from scopf_daemon.grid.network import UNLIMITED_POWER, Network

PLACEHOLDER_MVA = 9900  # Exports write 9900 or 9999 where they know no rating.
_PLACEHOLDER_MW = 9998.99
_MOST_OVERLOAD = 2  # times the normal rating; a branch may really be that large if its ratings are so close


def with_placeholders_warned(network: Network) -> Network:
    base, units, branches = network.base_mva, network.generators, network.branches
    most = np.maximum(units.p_max, -units.p_min)
    # A reference unit with no limit at all is meant as an infinite grid.
    is_meant = units.is_converter | ((most >= UNLIMITED_POWER) & network.buses.is_reference[units.bus])
    ids = units.take(units.in_service & ~is_meant & (most * base >= _PLACEHOLDER_MW)).ids
    what = "units with limits of 9999 MW or more can cover any loss; give them real ones"
    network = noted(network, what, ids, could_hide=True)
    is_unlimited = branches.emergency_rating >= np.maximum(PLACEHOLDER_MVA / base, _MOST_OVERLOAD * branches.rating)
    ids = branches.take(branches.in_service & is_unlimited & (branches.rating * base < PLACEHOLDER_MVA)).ids
    what = "emergency ratings of 9900 MVA or more allow any flow after an outage; give real ones"
    return noted(network, what, ids, could_hide=True)
