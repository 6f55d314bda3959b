"""MATPOWER's cost table as per-unit polynomials and straight lines."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.matpower.tables import CaseTable
from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.network import Generators

PIECEWISE_LINEAR, POLYNOMIAL = 1, 2
_FIRST_PARAMETER = 4
_SAMPLES = 21  # of a cost that is both curved and piecewise, which MATPOWER has no model for
_SHORTEST = 1e-7  # p.u.; a segment
_ROUNDING = 1e-5  # of a curve's highest cost; printed break points are seldom exactly convex


@dataclass(frozen=True, eq=False)
class Costs:
    polynomial: Floats
    slopes: Floats
    intercepts: Floats

    @classmethod
    def zero(cls, units: int) -> "Costs":
        return cls(np.zeros((units, 1)), np.zeros((units, 0)), np.zeros((units, 0)))


def read_costs(table: CaseTable, units: int, base_mva: float, account: Account) -> Costs:
    if len(table) not in (units, 2 * units):
        raise table.field.error(f"it has {len(table)} rows for {units} generators")
    _check_parameters(table)
    is_polynomial, count = table["model"][:units] == POLYNOMIAL, table["n"][:units].astype(np.int64)
    parameters = table.matrix.values[:, _FIRST_PARAMETER:]

    polynomial = np.zeros((units, count[is_polynomial].max(initial=1)))
    for power in range(polynomial.shape[1]):
        rows = np.flatnonzero(is_polynomial & (count > power))
        polynomial[rows, power] = parameters[rows, count[rows] - 1 - power] * base_mva**power

    slopes, intercepts = np.full((2, units, count[~is_polynomial].max(initial=1) - 1), np.nan)
    not_convex = []
    for unit in np.flatnonzero(~is_polynomial):
        mw, cost = parameters[unit, : 2 * count[unit]].reshape(-1, 2).T
        run, rise = np.diff(mw), np.diff(cost)
        if ((run < 0) | ((run == 0) & (rise != 0))).any():
            table.refuse(np.arange(len(table)) == unit, lambda row: "the MW of its break points must increase")
        segment = run > 0
        if not segment.any():
            polynomial[unit, 0] = cost[0]
            continue
        slope = rise[segment] / run[segment]
        intercept = cost[:-1][segment] - slope * mw[:-1][segment]
        slopes[unit, : len(slope)], intercepts[unit, : len(slope)] = slope * base_mva, intercept
        if (np.outer(mw, slope) + intercept - cost[:, None]).max() > _ROUNDING * abs(cost).max():
            not_convex.append(f"gen:{unit + 1}")

    if not_convex:
        account.note("piecewise-linear costs that are not convex are replaced by their upper envelope", *not_convex)
    is_given = np.nan_to_num(parameters) != 0
    if is_given[units:].any():
        account.note("the costs of reactive power are ignored")
    is_beyond = np.arange(parameters.shape[1]) >= np.where(is_polynomial, count, 2 * count)[:, None]
    unused = {name: np.nan_to_num(table.unchecked(name)[:units]) != 0 for name in ("startup", "shutdown")}
    for name, rows in (unused | {"values beyond n": (is_given[:units] & is_beyond).any(axis=1)}).items():
        account.unused(f"{table.field.name} {name}", [f"gen:{row + 1}" for row in np.flatnonzero(rows)], harmless=True)
    return Costs(polynomial, slopes, intercepts)


def cost_rows(units: Generators, base_mva: float) -> list[list[float]]:
    """The units' costs as a table of rows of one length."""
    rows: list[list[float]] = []
    for unit, polynomial in enumerate(units.cost_polynomial):
        given = np.isfinite(units.cost_slopes[unit])
        slopes, intercepts = units.cost_slopes[unit, given], units.cost_intercepts[unit, given]
        if not given.any():
            rows.append(
                [POLYNOMIAL, 0, 0, len(polynomial), *(polynomial / base_mva ** np.arange(len(polynomial)))[::-1]]
            )
            continue
        ends = units.p_min[unit], units.p_max[unit]
        p = _break_points(slopes, intercepts, *ends)
        if polynomial[2:].any():
            p = np.unique(np.r_[p, np.linspace(*ends, _SAMPLES)].round(9))
        cost = (np.outer(p, slopes) + intercepts).max(axis=1) + np.polynomial.polynomial.polyval(p, polynomial)
        rows.append([PIECEWISE_LINEAR, 0, 0, len(p), *np.column_stack([p * base_mva, cost]).ravel()])
    width = max(map(len, rows), default=0)
    return [row + [0] * (width - len(row)) for row in rows]


def _break_points(slopes: Floats, intercepts: Floats, p_min: float, p_max: float) -> Floats:
    """The ends of the unit's range, and where between them the highest line changes."""
    points, end = [p_min], p_max if p_max > p_min + _SHORTEST else p_min + 1
    line = (slopes * p_min + intercepts).argmax()
    while len(steeper := np.flatnonzero(slopes > slopes[line])):
        crossings = (intercepts[line] - intercepts[steeper]) / (slopes[steeper] - slopes[line])
        line, p = steeper[crossings.argmin()], crossings.min()
        if points[-1] + _SHORTEST < p < end - _SHORTEST:
            points.append(p)
    return np.array([*points, end])


def _check_parameters(table: CaseTable) -> None:
    model, count = table["model"], table["n"]
    table.refuse(
        (model != PIECEWISE_LINEAR) & (model != POLYNOMIAL),
        lambda row: f"model {model[row]:g} is neither 1 (piecewise linear) nor 2 (polynomial)",
    )
    table.refuse(
        (count % 1 != 0) | (count < (model == PIECEWISE_LINEAR)),
        lambda row: f"n ({count[row]:g}) is not a number of points or coefficients",
    )
    needed, given = np.where(model == POLYNOMIAL, count, 2 * count), table.matrix.widths - _FIRST_PARAMETER
    table.refuse(given < needed, lambda row: f"n = {count[row]:g} needs {needed[row]:g} values, not {given[row]}")
    parameters = table.matrix.values[:, _FIRST_PARAMETER:]
    used = np.arange(parameters.shape[1]) < needed[:, None]
    table.refuse(np.count_nonzero(used & ~np.isfinite(parameters), axis=1) > 0, lambda row: "a cost is NaN or infinite")
