"""The DC power flow: every limit on active power, in every state, as a straight line in the units' set points."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.methods.error_sets import ErrorSet
from scopf_daemon.powerflow.response import MEMBERS
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.pairs import INTACT_STATE


@dataclass(frozen=True, eq=False)
class Lines(Table):
    """slope @ p + constant + margin <= 0. A flow's limit is that of the end where the power enters."""

    contingency: Indices
    limit: Indices
    slope: Floats
    constant: Floats
    margin: Floats

    def violation(self, p: Floats) -> Floats:
        return np.asarray(self.slope @ p + self.constant + self.margin)


class DcGrid:
    def __init__(self, prepared: Prepared, errors: ErrorSet) -> None:
        self.prepared, self.errors, network = prepared, errors, prepared.network
        branches, n, m = network.branches, len(network.buses), len(network.branches)
        reactance = np.where(branches.impedance.imag != 0, branches.impedance.imag, abs(branches.impedance))
        susceptance = 1 / (reactance * abs(branches.tap))
        incidence = coo_array(
            (np.repeat([1.0, -1.0], m), (np.tile(np.arange(m), 2), branches.near_bus)), (m, n)
        ).tocsr()
        weighted = diags_array(susceptance) @ incidence
        grounded = incidence.T @ weighted + diags_array(1.0 * (np.arange(n) == network.reference_bus))
        self.ptdf: Floats = np.ascontiguousarray(splu(grounded.tocsc()).solve(weighted.T.toarray()).T)
        pushed = susceptance * np.angle(branches.tap)
        self.loop_flow: Floats = self.ptdf @ (incidence.T @ pushed) - pushed
        self.demand: Floats = network.demand.real + network.buses.shunt.real
        self.by_unit: Floats = self.ptdf[:, network.generators.bus]
        self.unloaded_flow: Floats = self.loop_flow - self.ptdf @ self.demand
        sources = prepared.problem.errors
        self.source_width = errors.width(np.eye(len(sources)))
        self.total_width = float(errors.width(sources.direction.real[None])[0])
        self.shares = prepared.problem.participation + prepared.link_share
        self.width = errors.width(
            (self.ptdf[:, sources.bus] - (self.by_unit @ self.shares)[:, None]) * sources.direction.real
        )
        # A margin is convex and not positive at 0, so it grows no faster than it has at the widest.
        limits, widest = prepared.limits, np.full(2 * m, 4 * self.source_width.sum() + 1e-9)
        strictest = np.minimum(limits.intact.budget, limits.outage.budget * prepared.budget_factor.min(initial=1.0))
        self.steepest = (
            np.max(
                [
                    errors.margin_at(replace(t, budget=strictest), np.arange(2 * m), widest)
                    for t in (limits.intact, limits.outage)
                ],
                axis=0,
            )
            / widest
        )


class DcState:
    """An outage is the intact grid plus transfers that cancel the lost branches' flows. Lost buses inject nothing."""

    def __init__(self, grid: DcGrid, contingency: int) -> None:
        prepared, network, sources = grid.prepared, grid.prepared.network, grid.prepared.problem.errors
        self._grid, self._contingency, self._is_intact = grid, contingency, contingency == INTACT_STATE
        branches, units, parts, limits = network.branches, network.generators, prepared.load_parts, prepared.limits
        m, live, load_left = len(branches), np.ones(len(network.buses)), np.ones(len(network.buses))
        members, self.terms, self._demand = np.zeros(0, np.int64), limits.intact, grid.demand.copy()
        if not self._is_intact:
            members, live[prepared.lost_buses(contingency)] = prepared.outages[contingency, MEMBERS:], 0.0
            self.terms = replace(limits.outage, budget=limits.outage.budget * prepared.budget_factor[contingency])
        taken = members[members >= m + len(units)] - m - len(units)
        np.subtract.at(self._demand, parts.bus[taken], parts.power[2 * taken])
        np.subtract.at(load_left, parts.bus[taken], parts.part[taken])
        self._demand *= live
        self._on = live[units.bus] * ~np.isin(m + np.arange(len(units)), members)
        weights = prepared.problem.participation * self._on
        self._share = weights / max(weights.sum(), 1e-300)
        self._error_share = self._share + prepared.link_share * self._on
        self._present = live[sources.bus] * np.where(sources.direction.real < 0, load_left[sources.bus], 1.0)
        self._present[sources.generator >= 0] *= self._on[sources.generator[sources.generator >= 0]]
        self._out = members[(members >= 0) & (members < m)]
        self._closed = live[branches.from_bus] * live[branches.to_bus] > 0
        self._closed[self._out] = False
        moved = grid.ptdf[:, branches.from_bus[self._out]] - grid.ptdf[:, branches.to_bus[self._out]]
        left, values, right = np.linalg.svd(np.eye(len(self._out)) - moved[self._out])
        inverse = np.divide(1, values, out=np.zeros(len(values)), where=values > 1e-9)  # 0 where the outage splits
        self._transfer = moved @ (right.T * inverse) @ left.T

    def near_limits(self, p: Floats) -> Indices:
        """All that these set points may violate."""
        grid, limits, bus = self._grid, self._grid.prepared.limits, self._grid.prepared.problem.errors.bus
        outputs, changed = self._on * p, np.flatnonzero(self._demand != grid.demand)
        outputs += self._share * (self._demand.sum() - outputs.sum())
        flow = (
            grid.unloaded_flow + grid.by_unit @ outputs + grid.ptdf[:, changed] @ (grid.demand - self._demand)[changed]
        )
        flow += self._transfer @ flow[self._out]
        width = grid.width + abs(grid.by_unit @ (self._error_share - grid.shares)) * grid.total_width
        if len(gone := np.flatnonzero(self._present < 1)):
            lost = abs(grid.ptdf[:, bus[gone]] - (grid.by_unit @ self._error_share)[:, None])
            width += lost @ grid.source_width[gone]
        width += abs(self._transfer) @ width[self._out]
        reach = np.r_[flow, -flow] + grid.steepest * np.tile(width, 2)
        near = [np.flatnonzero((reach > self.terms.bound[: len(reach)]) & np.tile(self._closed, 2))]
        if not self._is_intact and grid.prepared.problem.rules.active_limits == "saturate":
            near.append(np.arange(len(limits))[limits.group["reserve"]])
        else:
            responding = np.flatnonzero(self._share > 0)
            near += [limits.group[side].start + responding for side in ("pmax", "pmin")]
        return np.concatenate(near)

    def lines(self, limit: Indices) -> Lines:
        grid, prepared = self._grid, self._grid.prepared
        limits, units, sources = prepared.limits, prepared.network.generators, prepared.problem.errors
        sign, bound, m = limits.sign[limit], self.terms.bound[limit], len(grid.ptdf)
        by_output, by_error = np.zeros((len(limit), len(units))), np.zeros((len(limit), len(sources)))
        constant, flows = np.zeros(len(limit)), np.flatnonzero(limit < 2 * m)
        branch, way = limit[flows] % m, np.where(limit[flows] < m, 1.0, -1.0)
        by_bus = way[:, None] * (grid.ptdf[branch] + self._transfer[branch] @ grid.ptdf[self._out])
        by_output[flows], by_error[flows] = by_bus[:, units.bus], by_bus[:, sources.bus]
        loop_flow = grid.loop_flow[branch] + self._transfer[branch] @ grid.loop_flow[self._out]
        constant[flows] = way * loop_flow - by_bus @ self._demand
        for side in (limits.group["pmax"], limits.group["pmin"]):
            at = np.flatnonzero((limit >= side.start) & (limit < side.stop))
            by_output[at, limit[at] - side.start] = sign[at]
        responding = 1.0 * (self._share > 0)
        for reserve, (way_up, edge) in enumerate(((1, units.p_max), (-1, units.p_min)), limits.group["reserve"].start):
            by_output[limit == reserve], constant[limit == reserve] = way_up * responding, -way_up * responding @ edge
        by_imbalance = by_output @ self._share
        response = (by_error - (by_output @ self._error_share)[:, None]) * sources.direction.real * self._present
        return Lines(
            np.full(len(limit), self._contingency),
            limit,
            (by_output - by_imbalance[:, None]) * self._on,
            constant + by_imbalance * self._demand.sum() - bound,
            grid.errors.margin(self.terms, limit, response),
        )
