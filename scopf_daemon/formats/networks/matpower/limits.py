"""The limits of a MATPOWER case that need a judgement: ramp rates, and angle limits."""

from collections.abc import Sequence

import numpy as np

from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.matpower.accounting import report
from scopf_daemon.formats.networks.matpower.tables import CaseTable
from scopf_daemon.grid.arrays import Flags, Floats

_RAMP_MINUTES = {"ramp_agc": 1, "ramp_10": 10, "ramp_30": 30}
_LEAST_ROUTINE_ANGLE = 30  # degrees, as in PGLib
_UNREACHABLE_ANGLE = 90  # degrees; no branch carries a stable flow beyond it


def ramp_rates(table: CaseTable, ids: Sequence[str], in_use: Flags, account: Account) -> Floats:
    """Return MW per minute. One rate serves for every length of time, so it is the lowest that the case gives."""
    given = np.array([table.unchecked(column) for column in _RAMP_MINUTES])
    rates = np.where(given > 0, given, np.inf) / np.array([*_RAMP_MINUTES.values()])[:, None]
    # RTS-GMLC repeats the rate per minute in all three columns.
    is_repeated = (given[0] > 0) & (given == given[0]).all(axis=0) & np.isfinite(given[0])
    lowest = np.where(is_repeated, rates[0], rates.min(axis=0))
    differ = (np.isfinite(rates) & ~np.isclose(rates, lowest, rtol=1e-2)).any(axis=0)
    for what, rows in (
        ("units with one number for ramp_agc, ramp_10 and ramp_30 have it as MW per minute", is_repeated),
        ("units whose ramp_agc, ramp_10 and ramp_30 differ per minute have the lowest", differ & ~is_repeated),
    ):
        report(account.note, what, ids, rows & in_use)
    return np.asarray(lowest)


def has_own_angle_limit(low: Floats, high: Floats, in_use: Flags) -> Flags:
    """Return the branches whose limits, in degrees, were chosen for them.

    Libraries of cases put one wide limit on all branches, for the sake of convex relaxations. That is not such a limit.
    """
    can_bind = in_use & ((low > -_UNREACHABLE_ANGLE) | (high < _UNREACHABLE_ANGLE))
    is_wide = can_bind & (low == -high) & (high >= _LEAST_ROUTINE_ANGLE)
    values, counts = np.unique(high[is_wide], return_counts=True)
    routine = values[2 * counts > max(in_use.sum(), 2)]
    return np.asarray(can_bind & ~(is_wide & np.isin(high, routine)))
