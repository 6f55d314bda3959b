"""Every limit of a problem, numbered, with its bound, its budget and its names."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, positions
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.powerflow.quantities import Screen, quantity_offsets
from scopf_daemon.powerflow.topology import unsigned
from scopf_daemon.risk.policy import ALL_KINDS, DEFAULT_BUDGETS, KINDS, NEGLIGIBLE_EXCESS
from scopf_daemon.security.problem import Problem

FLOW, VOLTAGE, ACTIVE, REACTIVE, COLLAPSE = range(5)
UNITS = ("% of rating", "% of nominal", "MW", "MVAr", "standard deviations")
_COLLAPSE_WEIGHT = 1.0  # a standard deviation too near to collapse counts as a flow at twice its rating
_WORDS = {
    "flow": "flow on",
    "normal_flow": "normal rating, after corrective action, of",
    "vmax": "upper voltage at",
    "vmin": "lower voltage at",
    "qmax": "upper reactive limit at",
    "qmin": "lower reactive limit at",
    "pmax": "maximum output of",
    "pmin": "minimum output of",
    "reserve": "total reserve,",
    "collapse": "voltage",
}


@dataclass(frozen=True, eq=False)
class Terms:
    """What holds for each limit in one class of states: the intact grid, or any contingency."""

    bound: Floats  # sign * quantity must stay under it; inf where there is no limit
    unit: Floats  # from per unit to the unit of the limit's kind
    scale: Floats  # `unit` times the severity
    budget: Floats
    bias: Floats  # counts as a further excess; 0 but within the searches of the sampled methods
    headroom: Floats  # that the optimiser keeps beyond the margin


class Limits:
    """A branch has a limit for each end, with one id; `twin` is the number of the from end's."""

    def __init__(self, problem: Problem) -> None:
        network, rules = problem.network, problem.rules
        buses, branches, units = network.buses, network.branches, network.generators
        self.weighting, self.tails = problem.risk.weighting, problem.errors.tails
        voltages, reactive, active, reserve = quantity_offsets(len(branches), len(buses), len(units))
        q_max, q_min = (np.where(network.regulated, network.sum_by_bus(q), np.inf) for q in (units.q_max, -units.q_min))
        groups = (
            ("flow", FLOW, 0, 1, np.tile(branches.rating, 2), branches.ids * 2, branches.names * 2),
            ("vmax", VOLTAGE, voltages, 1, buses.v_max, buses.ids, buses.names),
            ("vmin", VOLTAGE, voltages, -1, -buses.v_min, buses.ids, buses.names),
            ("qmax", REACTIVE, reactive, 1, q_max, buses.ids, buses.names),
            ("qmin", REACTIVE, reactive, -1, q_min, buses.ids, buses.names),
            ("pmax", ACTIVE, active, 1, units.p_max, units.ids, units.names),
            ("pmin", ACTIVE, active, -1, -units.p_min, units.ids, units.names),
            ("reserve", ACTIVE, reserve, 1, np.zeros(2), ("up", "down"), ("upward", "downward")),
            ("collapse", COLLAPSE, 0, 1, np.full(1, np.inf), ("",), ("collapse",)),  # it bounds no quantity
        )
        labels, kinds, firsts, signs, bounds, ids, names = zip(*groups, strict=True)
        sizes = [len(bound) for bound in bounds]
        stops = np.cumsum(sizes)
        self.group = {label: slice(stop - size, stop) for label, size, stop in zip(labels, sizes, stops, strict=True)}
        self.kind: Indices = np.repeat(kinds, sizes)
        self.sign: Floats = np.repeat(signs, sizes).astype(np.float64)
        self.quantity: Indices = np.concatenate([first + np.arange(n) for first, n in zip(firsts, sizes, strict=True)])
        self.collapse, self.voltage_quantities = len(self.kind) - 1, slice(voltages, reactive)
        self.twin: Indices = np.arange(len(self.kind))
        self.twin[len(branches) : voltages] -= len(branches)
        self._label = np.repeat(labels, sizes)
        self._element_ids: tuple[str, ...] = sum(ids, ())
        self._element_names: tuple[str, ...] = sum(names, ())

        policy = problem.risk
        self.severity = np.array([policy.severity.get(kind, 1.0) for kind in ALL_KINDS])[self.kind]
        budget = np.array([policy.budget_of(kind) for kind in ALL_KINDS])[self.kind]
        for label in self.group.keys() & {name.partition(":")[0] for name in (*policy.limit_budget, *policy.severity)}:
            for limit in range(self.group[label].start, self.group[label].stop):
                name = self.id(limit)
                self.severity[limit] = policy.severity.get(name, self.severity[limit])
                budget[limit] = policy.limit_budget.get(name, budget[limit])
        bound = np.concatenate(bounds)
        ignored = np.zeros(len(bound), bool)
        if problem.unmonitored:
            ignored = (positions(self._element_ids, list(problem.unmonitored)) >= 0) & (self.kind <= VOLTAGE)
        is_set_point = np.zeros(len(bound), bool)  # its band is the range of a control, so it stays
        is_set_point[self.kind == VOLTAGE] = np.tile(network.regulated, 2)
        self._base_mva, self._flow_headroom = network.base_mva, problem.headroom.flow
        # A set point does not drift with the forecast, and so needs none.
        room = np.minimum(problem.headroom.voltage, (buses.v_max - buses.v_min) / 4).clip(0) * ~network.regulated
        self._voltage_headroom = np.tile(room, 2)
        bias = np.zeros((2, len(bound))) if problem.margin_bias is None else problem.margin_bias
        self.intact = self._terms(np.where(ignored & ~is_set_point, np.inf, bound), budget, bias[0])
        bound = bound + rules.voltage_allowance * (self.kind == VOLTAGE)
        bound[self.group["flow"]] = np.tile(branches.emergency_rating, 2) * rules.rating_factor
        bound[ignored] = np.inf
        self.outage = self._terms(bound, budget * policy.post_contingency_factor, bias[1])

    @cached_property
    def after_action(self) -> "Limits":
        """With the normal ratings after an outage, where those are the lower."""
        flows, changed, bound = self.group["flow"], copy(self), self.outage.bound.copy()
        bound[flows] = np.minimum(bound[flows], self.intact.bound[flows])
        changed.outage = self._terms(bound, self.outage.budget, self.outage.bias)
        changed._label = np.where(bound < self.outage.bound, "normal_flow", self._label)
        return changed

    @property
    def terms(self) -> tuple[Terms, Terms]:
        return self.intact, self.outage

    def __len__(self) -> int:
        return len(self.kind)

    def _terms(self, bound: Floats, budget: Floats, bias: Floats) -> Terms:
        unit = np.array([100.0, 100.0, self._base_mva, self._base_mva, 1.0])[self.kind]
        rated = (self.kind == FLOW) & np.isfinite(bound)
        unit[rated] /= bound[rated]
        headroom = np.zeros(len(bound))
        headroom[rated], headroom[self.kind == VOLTAGE] = self._flow_headroom * bound[rated], self._voltage_headroom
        return Terms(bound, unit, unit * self.severity, budget, bias, headroom * np.isfinite(bound))

    def id(self, limit: int) -> str:
        if limit == self.collapse:
            return ALL_KINDS[COLLAPSE]
        return f"{self._label[limit]}:{short_id(self._element_ids[limit])}"

    def name(self, limit: int) -> str:
        return f"{_WORDS[self._label[limit]]} {self._element_names[limit]}"

    def element_name(self, limit: int) -> str:
        return self.name(limit) if self._label[limit] == "reserve" else self._element_names[limit]

    def risk(self, terms: Terms, limit: Indices, excess: Floats, std: Floats) -> Floats:
        scale = terms.scale[limit]
        return self.tails.risk((excess + terms.bias[limit] - NEGLIGIBLE_EXCESS) * scale, std * scale, self.weighting)

    def mean_violation(self, excess: Floats, std: Floats) -> Floats:
        return self.tails.risk(excess - NEGLIGIBLE_EXCESS, std, "linear")

    def probability(self, excess: Floats, std: Floats) -> Floats:
        return self.tails.risk(excess - NEGLIGIBLE_EXCESS, std, "probability")

    def margin(self, terms: Terms, limit: Indices, std: Floats, budget: Floats | None = None) -> Floats:
        """In per unit, for the limits' own budgets or for others. It can be negative."""
        scale = terms.scale[limit]
        budget = terms.budget[limit] if budget is None else budget
        return self.tails.margin(std * scale, budget, self.weighting) / scale + terms.bias[limit]


def violation_weights(limits: Limits, terms: Terms) -> Floats:
    """Makes kinds comparable as the default budgets do: a flow at twice its rating counts as 1."""
    budgets = np.array([DEFAULT_BUDGETS["linear"][kind] for kind in KINDS])
    return np.asarray(terms.scale * np.append(budgets[0] / budgets / 100, _COLLAPSE_WEIGHT)[limits.kind])


def limit_screen(limits: Limits, terms: Terms, line: Floats | None = None) -> Screen:
    """`line` is [(margin, std, slope, widest std), limit]; without one, the screen lists what is exceeded."""
    if line is None:
        line = np.outer([0.0, 0.0, 0.0, np.inf], np.ones(len(limits)))
    at = np.flatnonzero(np.isfinite(terms.bound) & np.isfinite(line[0]))
    margin, std, slope, widest = (row[at] for row in line)
    arrays = (limits.sign[at], terms.bound[at], margin - NEGLIGIBLE_EXCESS, std, slope, widest)
    return Screen(at, unsigned(limits.quantity[at]), *arrays)
