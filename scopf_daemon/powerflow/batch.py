"""The kernels behind one Python object, which owns the memory of one thread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scopf_daemon.grid.arrays import Complexes, Flags, Floats, Indices
from scopf_daemon.powerflow.compensation import Anchor, Corrections, follow_outages, new_corrections
from scopf_daemon.powerflow.deviations import (
    Sources,
    add_common_variance,
    add_errors,
    add_own_variance,
    respond_linearly,
)
from scopf_daemon.powerflow.equations import assemble_jacobian
from scopf_daemon.powerflow.factors import factorize, propagate_covariance
from scopf_daemon.powerflow.gradients import Gradients, differentiate, new_gradients
from scopf_daemon.powerflow.iteration import iterate_newton, iterate_shared
from scopf_daemon.powerflow.lanes import LANES, new_lanes
from scopf_daemon.powerflow.model import SLACK, SOLVED, Model, Start, new_states, pairs
from scopf_daemon.powerflow.quantities import Hits, Screen, find_hits, new_hits, new_readings, read_quantities
from scopf_daemon.powerflow.response import begin, set_outages
from scopf_daemon.powerflow.scenarios import Origins, Responses, Scenarios, Scratch, new_scratch, solve_scenarios
from scopf_daemon.powerflow.topology import Topology

NO_OUTAGE = np.array([[0, 0, -1]])
_EVERY_LANE = np.arange(LANES)


def start_at(voltage: Complexes) -> Start:
    return Start(pairs(voltage), np.zeros(len(voltage)), 0.0)


@dataclass(frozen=True)
class SharedFactorization:
    start: Start
    anchor: Anchor


class Batch:
    """LANES states of one grid. Call `take_out`, then one of the `solve` methods, then read."""

    def __init__(self, model: Model, topology: Topology) -> None:
        self.model, self.topology, self.pattern = model, topology, topology.pattern
        self.states, self.readings = new_states(model), new_readings(model)
        self.outages = np.repeat(NO_OUTAGE, LANES, axis=0)
        self._flags, self._has_variances = new_lanes(4), False
        self._factors = new_lanes(4 * (len(self.pattern.order) + 2 * len(self.pattern.neighbor)))

    @cached_property
    def _corrections(self) -> Corrections:
        return new_corrections(self.topology)

    @cached_property
    def _covariance_memory(self) -> tuple[Floats, Floats]:
        widest = int(np.diff(self.pattern.start).max())
        return new_lanes(4 * (len(self.pattern.order) + len(self.pattern.neighbor))), new_lanes(12 * widest)

    @cached_property
    def _hits(self) -> Hits:
        return new_hits(2 * len(self.readings.value))

    @cached_property
    def gradients(self) -> Gradients:
        return new_gradients(self.model, self.readings)

    @cached_property
    def _scratch(self) -> Scratch:
        return new_scratch(self.model)

    @cached_property
    def spare(self) -> "Batch":
        """A second batch of the same model, for work that must leave this one's states as they are."""
        return Batch(self.model, self.topology)

    @property
    def solved(self) -> Flags:
        return np.asarray(self.states.totals[SOLVED] > 0)

    def voltage(self, lane: int) -> Complexes:
        return self.states.voltage[:, lane].copy().view(np.complex128)

    def take_out(self, outages: Indices) -> None:
        """Up to LANES rows of an outage table; spare lanes repeat the last. Add to `states.injection` after this."""
        self.outages = outages.take(_EVERY_LANE, axis=0, mode="clip")
        set_outages(self.model, self.states, self.outages, self.topology.search_order)

    def add_errors(self, sources: Sources, errors: Floats, draws: Indices) -> None:
        add_errors(self.states, sources, errors, draws)

    def begin_at(self, start: Start) -> None:
        begin(self.model, self.states, start)

    def solve_newton(self, start: Start) -> Flags:
        self.begin_at(start)
        iterate_newton(self.model, self.pattern, self.states, self._factors, self._flags)
        return self.solved

    def solve_shared(self, shared: SharedFactorization) -> Flags:
        """A lane that this leaves unsolved may still have a solution: give it to `solve_newton`."""
        self.begin_at(shared.start)
        arguments = (self.model, self.pattern, shared.anchor, self.states, self._corrections)
        follow_outages(*arguments, self.outages)
        iterate_shared(*arguments, self._flags)
        return self.solved

    def solve_scenarios(
        self, sources: Sources, origins: Origins, scenarios: Scenarios, first: int, stop: int, out: Responses
    ) -> None:
        """Any number of them, LANES at a time. The last ones stay in the states and the readings."""
        work = (self._factors, self._flags, self._scratch, np.empty((len(sources.bus), LANES)))
        grid = (self.model, self.pattern, self.topology.search_order, sources)
        outages = np.empty((LANES, origins.outage.shape[1]), np.int64)
        solve_scenarios(
            *grid, self.states, self.readings, self.gradients, *work, outages, origins, scenarios, first, stop, out
        )

    def share_factorization(self) -> SharedFactorization:
        """Of the state in the first lane."""
        self._factorize()
        model, states, voltage = self.model, self.states, self.voltage(0)
        near, far = model.end_bus, np.roll(model.end_bus, len(model.admittance))
        admittance = model.admittance.view(np.complex128).conj()
        own, mutual = admittance[:, 0::2].T.ravel(), admittance[:, 1::2].T.ravel()
        anchor = Anchor(
            self._factors[:, 0].copy(),
            states.holding[:, 0].copy(),
            own * abs(voltage[near]) ** 2,
            mutual * voltage[near] * voltage[far].conj(),
            model.shunt.view(np.complex128).conj() * abs(voltage) ** 2,
        )
        start = Start(pairs(voltage), states.stuck[:, 0].copy(), float(states.totals[SLACK, 0]))
        return SharedFactorization(start, anchor)

    def read(self, sources: Sources | None = None) -> None:
        """Fill `readings`: the values and, given sources of error, the variances."""
        read_quantities(self.model, self.states, self.readings, sources is not None)
        if sources is None and self._has_variances:
            self.readings.variance[:] = 0.0
        self._has_variances = sources is not None
        if sources is not None:
            self._factorize()
            arguments = (self.model, self.pattern, self.states, self.readings, sources, self._factors)
            add_common_variance(*arguments)
            add_own_variance(*arguments, *self._covariance_memory)

    def find_hits(self, screen: Screen, record: Floats, lanes: int) -> tuple[Indices, Indices, Floats]:
        """(lane, limit, [excess, deviation, score]) of the pairs that the screen lists, after `read`."""
        count = find_hits(self.states, self.readings, screen, record, lanes, self._hits)
        return self._hits.lane[:count].copy(), self._hits.limit[:count].copy(), self._hits.numbers[:count].copy()

    def voltage_by_reactive(self, buses: Indices) -> Floats:
        """[bus, lane]: each bus's relative rise in voltage for its own reactive injection, if it is free to rise."""
        self._factorize()
        covariance, scratch = self._covariance_memory
        covariance[:] = 0.0
        propagate_covariance(self.pattern, self._factors, covariance, scratch)  # leaves the inverse's diagonal behind
        return self._factors[4 * buses + 3]

    def linearize(self) -> None:
        """Prepare for any number of calls to `differentiate`."""
        read_quantities(self.model, self.states, self.readings, True)
        self._factorize()

    def respond(self, sources: Sources, errors: Floats) -> Floats:
        """[quantity, lane]: the change to first order for errors[source, lane], after `linearize`."""
        respond_linearly(self.model, self.pattern, self.states, self.readings, sources, self._factors, errors)
        return self.readings.change

    def differentiate(self, lane: Indices, quantity: Indices, weight: Floats, seeds: Floats | None = None) -> Gradients:
        """Of each lane's sum of weight * quantity, plus a function whose gradient by the voltages is `seeds`."""
        self.gradients.by_injection[:] = 0.0 if seeds is None else seeds
        np.add.at(self.gradients.weights, (quantity, lane), weight)
        differentiate(self.model, self.pattern, self.states, self.readings, self._factors, self.gradients)
        self.gradients.weights[quantity, lane] = 0.0
        return self.gradients

    def _factorize(self) -> None:
        assemble_jacobian(self.model, self.states, self._factors)
        factorize(self.pattern, self._factors)
