"""A problem at one dispatch: the intact grid solved, and all that its contingencies start from."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from scopf_daemon.grid.arrays import Complexes, Flags, Floats, Indices, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.layout import Layout
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch, SharedFactorization, start_at
from scopf_daemon.powerflow.deviations import A_LOAD, Sources
from scopf_daemon.powerflow.model import Behaviour, Model, Start, build_model, pairs
from scopf_daemon.powerflow.response import LOST_START, LOST_STOP, MEMBERS
from scopf_daemon.powerflow.topology import unsigned
from scopf_daemon.risk.policy import BREACH_RATIO, WORSENING_RATIO
from scopf_daemon.security.error_space import ErrorSpace
from scopf_daemon.security.levers import Levers
from scopf_daemon.security.limits import COLLAPSE, Limits, limit_screen
from scopf_daemon.security.nonlinear.hits import Hits, linear_hits, stressed_hits
from scopf_daemon.security.nonlinear.risks import true_risks
from scopf_daemon.security.nonlinear.scenarios import StateFamily
from scopf_daemon.security.nonlinear.screen import screen_radius
from scopf_daemon.security.outages import compile_outages, lost_units
from scopf_daemon.security.pairs import INTACT_STATE, Pairs, TailPoints, no_tail_points
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.workers import Workers, in_batches

_AT_SET_POINT = 1e-12  # p.u.


class Prepared:
    """What every dispatch of a problem shares."""

    def __init__(self, problem: Problem) -> None:
        self._take(problem)
        self.limits, compiled = Limits(problem), compile_outages(problem)
        self.layout = Layout(self.network, self.levers.ids)
        self.outages, self.topology, self.load_parts = compiled.table, compiled.topology, compiled.loads
        self.outage_names, self.budget_factor = compiled.names, compiled.budget_factor

    @cached_property
    def radius(self) -> float:
        return screen_radius(self.limits, float(self.budget_factor.min(initial=1.0)))

    @cached_property
    def source_rank(self) -> Indices:
        """Each source's place in an order that does not depend on that of any file."""
        errors = self.problem.errors
        bus = np.array(self.network.buses.ids)[errors.bus]
        return np.argsort(np.lexsort((errors.own_std, errors.direction.real > 0, bus)))

    def under(self, levers: Mapping[str, float]) -> "Prepared":
        """With these levers in its problem."""
        values = self.levers.values_in(levers)
        if (abs(values - self.levers.value) < 1e-12).all():
            return self
        moved = copy(self)
        moved._take(self.levers.problem_at(values))
        return moved

    def _take(self, problem: Problem) -> None:
        self.problem, self.network, self.levers, errors = problem, problem.network, Levers(problem), problem.errors
        self.link_share = np.zeros(len(self.network.generators))
        for link in self.network.links:
            if (ends := positions(link.converters, self.network.generators.ids)).min() >= 0:
                self.link_share[ends] = problem.link_shares.get(link.id, 0.0) * np.array([1.0, -1.0])
        arrays = (errors.own_std.astype(np.float64), np.ascontiguousarray(errors.loadings, np.float64))
        owner = np.where(errors.direction.real < 0, A_LOAD, errors.generator).astype(np.int64)
        sources = Sources(unsigned(errors.bus), owner, pairs(errors.direction), *arrays)
        self.sources = sources if len(errors) else None

    def sources_at(self, dispatch: Dispatch) -> Sources | None:
        """A curtailed unit delivers a fixed part of what is available, and so that part of its error."""
        if self.sources is None:
            return None
        unit, available = self.sources.unit, self.network.generators.p_max
        part = np.clip(np.divide(dispatch.p, available, out=np.ones(len(available)), where=available > 0), 0, 1)
        return self.sources._replace(
            direction=self.sources.direction * np.repeat(np.where(unit >= 0, part[unit.clip(0)], 1), 2)
        )

    def outage_budget(self, contingency: Indices, limit: Indices) -> Floats:
        return self.limits.outage.budget[limit] * self.budget_factor[contingency]

    def budget(self, contingency: Indices, limit: Indices) -> Floats:
        """In any state."""
        after_outage = self.limits.outage.budget[limit] * np.append(self.budget_factor, 1.0)[contingency]
        return np.where(contingency == INTACT_STATE, self.limits.intact.budget[limit], after_outage)

    def lost_buses(self, contingency: int) -> Indices:
        outage = self.outages[contingency]
        return self.topology.search_order[outage[LOST_START] : outage[LOST_STOP]].astype(np.int64)

    def lost_units(self, contingency: int) -> Flags:
        return lost_units(self.network, self.outages[contingency], self.topology)

    def lost_demand(self, contingency: int) -> float:
        """The active demand that a contingency takes with it, in per unit."""
        lost, parts = self.lost_buses(contingency), self.load_parts
        taken = self.outages[contingency, MEMBERS:] - len(self.network.branches) - len(self.network.generators)
        taken = taken[taken >= 0]
        return float(self.network.demand.real[lost].sum() + parts.power[2 * taken] @ ~np.isin(parts.bus[taken], lost))

    def model(self, dispatch: Dispatch, behaviour: Behaviour) -> Model:
        problem = self.problem
        return build_model(
            self.network,
            self.topology,
            dispatch,
            problem.participation,
            behaviour,
            problem.rules.flow_limit,
            self.load_parts,
            self.link_share,
        )

    def balance(self, dispatch: Dispatch, within_q_limits: bool = False, saturate: bool = False) -> Dispatch | None:
        """The dispatch with any imbalance spread by participation, and its true voltages. None if there are none.

        One that is held to its reactive limits already stays so.
        """
        network, behaviour = self.network, Behaviour(saturate, within_q_limits or dispatch.is_q_limited)
        batch = Batch(self.under(dispatch.levers).model(dispatch, behaviour), self.topology)
        batch.take_out(NO_OUTAGE)
        flat = np.where(network.regulated, abs(dispatch.voltage), 1.0).astype(np.complex128)
        if not any(batch.solve_newton(start)[0] for start in (_start_of(dispatch), start_at(flat))):
            return None
        voltage, reference = batch.voltage(0), network.reference_bus
        voltage *= np.exp(1j * (np.angle(dispatch.voltage[reference]) - np.angle(voltage[reference])))
        q = np.where(
            network.regulated[network.generators.bus], network.split_reactive(batch.states.q_bus[:, 0]), dispatch.q
        )
        at_limit = batch.states.stuck[:, 0] != 0
        if dispatch.q_limited_voltage is not None:
            at_limit |= ~np.isnan(dispatch.q_limited_voltage)
        limited = np.where(at_limit, abs(voltage), np.nan) if at_limit.any() else None
        voltage[at_limit] *= abs(dispatch.voltage[at_limit] / voltage[at_limit])
        return Dispatch(batch.states.p_unit[:, 0].copy(), q, voltage, dispatch.levers, limited)


def _start_of(dispatch: Dispatch) -> Start:
    """A bus under its set point is at its upper reactive limit, and one over it at its lower."""
    voltage = dispatch.solved_voltage
    gap = abs(dispatch.voltage) - abs(voltage)
    return Start(pairs(voltage), np.sign(gap) * (abs(gap) > _AT_SET_POINT), 0.0)


def _take_nothing_out(batch: Batch, _: Indices) -> None:
    batch.take_out(NO_OUTAGE)


class OperatingPoint:
    def __init__(self, prepared: Prepared, balanced: Dispatch) -> None:
        prepared = prepared.under(balanced.levers)
        self.prepared, self.dispatch = prepared, balanced
        # Contingencies in rising order, and [one of those, unit]: what the units feed in besides after it
        self.actions: tuple[Indices, Floats] = np.zeros(0, np.int64), np.zeros((0, len(balanced.p)))
        self.sources = prepared.sources_at(balanced)
        self.voltage, self.start = balanced.solved_voltage, _start_of(balanced)
        rules = prepared.problem.rules
        at_reference = rules.losses == "reference"
        after_outage = Behaviour(rules.active_limits == "saturate", rules.reactive_limits == "switch", at_reference)
        self.intact_workers = Workers(
            prepared.model(balanced, Behaviour(False, balanced.is_q_limited, at_reference)), prepared.topology
        )
        self.workers = Workers(prepared.model(balanced, after_outage), prepared.topology)

    def after_action(self, contingencies: Indices, moves: Floats) -> "OperatingPoint":
        """The later stage of each contingency: with any corrective moves, and with the normal ratings."""
        risks, later, prepared = self._intact_risks, copy(self), copy(self.prepared)
        later._intact_risks = risks
        prepared.limits = self.prepared.limits.after_action
        later.prepared, later.actions, later.shared = prepared, (contingencies, moves), self.shared
        return later

    @cached_property
    def space(self) -> ErrorSpace | None:
        """None where risks are linearised, or where nothing is uncertain."""
        is_nonlinear = self.prepared.problem.risk.model == "nonlinear"
        return ErrorSpace(self.sources, self.prepared.source_rank) if is_nonlinear and self.sources else None

    def family(self, is_intact: bool) -> StateFamily:
        """For the true risks of the intact grid, or of the contingencies."""
        assert self.space is not None
        limits, radius = self.prepared.limits, self.prepared.radius
        if is_intact:
            states = self.intact_workers, _take_nothing_out, self._intact_shared, self.start
            return StateFamily(*states, self.space, limits, limits.intact, radius)
        is_collapsing = bool(self.tolerated_risk[limits.collapse] > 0)
        return StateFamily(
            self.workers,
            self.take_out,
            self.shared,
            self.start,
            self.space,
            limits,
            limits.outage,
            radius,
            is_collapsing,
        )

    @cached_property
    def _intact_shared(self) -> SharedFactorization:
        return self.intact_workers.run(self.share_factorization, NO_OUTAGE)

    @property
    def intact(self) -> Pairs:
        """By limit. The excess is -inf where a limit does not apply, and the risk is NaN at a singularity."""
        return self._intact_risks[0]

    @property
    def intact_tail_points(self) -> TailPoints:
        return self._intact_risks[1]

    @cached_property
    def _intact_risks(self) -> tuple[Pairs, TailPoints]:
        limits, state = self.prepared.limits, np.full(1, INTACT_STATE)
        screen = limit_screen(limits, limits.intact)

        def read(batch: Batch, _: None) -> Hits | None:
            batch.take_out(NO_OUTAGE)
            if not batch.solve_newton(self.start)[0]:
                return None
            self.read_intact(batch)
            every = np.full(len(screen.limit), -np.inf)
            if self.space is None or not np.isfinite(batch.readings.variance[:, 0]).all():
                return linear_hits(batch, state, screen, every)
            return stressed_hits(self.family(True), batch, state, screen, every)

        hits, table = self.intact_workers.run(read, None), Pairs.not_applying(INTACT_STATE, len(limits))
        if hits is None:
            return replace(table, risk=np.full(len(limits), np.nan)), no_tail_points(0)
        found, points, _ = self.risks(True, hits, limits.intact.budget[hits.limit])
        table.overwrite(found.limit, found)
        return table, points

    def read_intact(self, batch: Batch) -> None:
        """As `Batch.read`. The linear model sees no switching, so a PV bus keeps the risk of reaching its limit."""
        batch.read(self.sources)
        if self.space is None:
            batch.readings.watched[batch.readings.reactive : batch.readings.active] = batch.states.holding

    @cached_property
    def intact_values(self) -> Floats:
        """By limit: its quantity in the intact grid at the forecast, in per unit."""

        def read(batch: Batch, _: None) -> Floats:
            batch.take_out(NO_OUTAGE)
            batch.solve_newton(self.start)
            batch.read()
            return np.asarray(batch.readings.value[self.prepared.limits.quantity, 0])

        return self.intact_workers.run(read, None)

    def risks(
        self, is_intact: bool, hits: Hits, allowed: Floats, should_stop: Callable[[], bool] = lambda: False
    ) -> tuple[Pairs, TailPoints, Indices]:
        """As `true_risks`, by the study's model."""
        if self.space is not None:
            return true_risks(self.family(is_intact), hits, allowed, should_stop)
        limits = self.prepared.limits
        terms = limits.intact if is_intact else limits.outage
        pairs = Pairs.linearised(limits, terms, hits.contingency, hits.limit, hits.excess, hits.std, allowed)
        return pairs, no_tail_points(0), hits.limit[:0]

    def intact_std_with_more(self, sources: Indices, part: float) -> list[Floats]:
        """By limit, for each of these sources in turn, were it to deliver this part more of its error."""
        whole, now = self.prepared.sources, self.sources
        assert whole is not None and now is not None

        def deviations(batch: Batch, _: None) -> list[Floats]:
            batch.take_out(NO_OUTAGE)
            batch.solve_newton(self.start)
            found = []
            for source in sources:
                is_it = np.arange(len(whole.direction)) // 2 == source
                batch.read(now._replace(direction=now.direction + part * is_it * whole.direction))
                found.append(np.sqrt(np.maximum(batch.readings.variance[self.prepared.limits.quantity, 0], 0)))
            return found

        return self.intact_workers.run(deviations, None)

    @cached_property
    def intact_margins(self) -> Floats:
        """By limit: what the intact grid needs here."""
        return np.where(self.prepared.limits.kind == COLLAPSE, 0.0, np.maximum(self.intact.margin, 0.0))

    @cached_property
    def tolerated_risk(self) -> Floats:
        """By limit: the risk up to which a contingency only repeats a breach of the intact grid, or else 0."""
        limits = self.prepared.limits
        worse_end = np.zeros(len(limits))
        np.maximum.at(worse_end, limits.twin, self.intact.risk)
        risk = worse_end[limits.twin]
        return np.where(risk > BREACH_RATIO * limits.intact.budget, WORSENING_RATIO * risk, 0.0)

    def allowed_risk(self, contingency: Indices, limit: Indices) -> Floats:
        """After a contingency: the budget or, where the intact grid breaches the limit, what only repeats that."""
        return np.maximum(self.prepared.outage_budget(contingency, limit), self.tolerated_risk[limit])

    def kept_margin(self, contingency: Indices, limit: Indices, margin: Floats) -> Floats:
        """Limits hold at the forecast, so a margin is never negative unless the intact grid breaches it already."""
        is_repeated = self.tolerated_risk[limit] > self.prepared.outage_budget(contingency, limit)
        may_be_negative = is_repeated & (np.isinf(margin) | (self.prepared.limits.weighting != "probability"))
        return np.where(may_be_negative, margin, np.maximum(margin, 0.0))

    def outage_margin(self, contingency: Indices, limit: Indices, std: Floats) -> Floats:
        """What a limit needs after a contingency, as linearised."""
        limits = self.prepared.limits
        margin = limits.margin(limits.outage, limit, std, self.allowed_risk(contingency, limit))
        return self.kept_margin(contingency, limit, margin)

    def share_factorization(self, batch: Batch, outage: Indices = NO_OUTAGE) -> SharedFactorization:
        """Of a state under the batch's own rules, so that buses already over a reactive limit switch only once."""
        batch.take_out(outage)
        if not batch.solve_newton(self.start)[0]:
            batch.take_out(NO_OUTAGE)
            batch.begin_at(self.start)
        return batch.share_factorization()

    def solves_without_outage(self) -> bool:
        """Return whether the intact grid has a solution under the rules that hold after an outage."""

        def solve(batch: Batch, _: None) -> bool:
            batch.take_out(NO_OUTAGE)
            return bool(batch.solve_newton(self.start)[0])

        return self.workers.run(solve, None)

    def solvable_without_reactive_limits(self, contingencies: Indices) -> Flags:
        def solve(batch: Batch, chosen: Indices) -> Flags:
            self.take_out(batch, chosen)
            return batch.solve_newton(start_at(self.dispatch.voltage))[: len(chosen)]

        behaviour = Behaviour(False, False, self.prepared.problem.rules.losses == "reference")
        workers = Workers(self.prepared.model(self.dispatch, behaviour), self.prepared.topology)
        return np.concatenate(workers.map(solve, in_batches(contingencies)))

    @cached_property
    def shared(self) -> SharedFactorization:
        return self.workers.run(self.share_factorization, NO_OUTAGE)

    @cached_property
    def end_power(self) -> Complexes:
        """Into each branch end of the intact grid."""
        branches, voltage = self.prepared.network.branches, self.voltage
        own, mutual = branches.end_admittances
        near = voltage[branches.near_bus]
        return np.asarray(near * (own * near + mutual * voltage[branches.far_bus]).conj())

    @cached_property
    def stand_ins(self) -> tuple[Indices, Complexes]:
        """[contingency, 2 for each member]: buses, and the injections there that would make up for the outage."""
        network, loads, members = self.prepared.network, self.prepared.load_parts, self.prepared.outages[:, MEMBERS:]
        bus = np.r_[network.generators.bus, loads.bus, 0]
        power = np.r_[self.dispatch.p + 1j * self.dispatch.q, -loads.power.view(np.complex128), 0]
        buses = np.vstack([network.branches.near_bus.reshape(2, -1).T, np.column_stack([bus, bus])])
        powers = np.vstack([-self.end_power.reshape(2, -1).T, np.column_stack([power, 0 * power])])
        shape = (len(members), 2 * members.shape[1])
        return buses[members].reshape(shape), powers[members].reshape(shape)

    def take_out(self, batch: Batch, contingencies: Indices, depth: Floats | None = None) -> None:
        """With a depth under 1, stand-in injections still make up for that part of each outage."""
        batch.take_out(self.prepared.outages[contingencies])
        for acting in np.flatnonzero(np.isin(contingencies, self.actions[0])) if len(self.actions[0]) else ():
            moves = self.actions[1][np.searchsorted(self.actions[0], contingencies[acting])]
            batch.states.injection[0::2, acting] += self.prepared.network.sum_by_bus(moves)
        if depth is not None:
            bus, whole = self.stand_ins[0][contingencies], self.stand_ins[1][contingencies]
            power, lane = whole * (1 - depth[:, None]), np.arange(len(contingencies))[:, None]
            np.add.at(batch.states.injection, (2 * bus, lane), power.real)
            np.add.at(batch.states.injection, (2 * bus + 1, lane), power.imag)
