"""The functions of the AC programme and their exact sparse derivatives, in cyipopt's interface.

Variables: those of `Layout`, then any others, which enter linearly, in cones, or as the angle behind a shifter.
Rows: the active and the reactive balance of each bus, the chosen branch ends' flows, then purely linear rows.

At a branch end, P, Q and |I|^2 all have the form h = a v1^2 + b v2^2 + v1 v2 (c cos t + d sin t), with t the angle
difference. A flow row is (P^2 + Q^2), P^2 or |I|^2 over twice the rating, so that its slope at the limit is about 1.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.grid.layout import Layout
from scopf_daemon.grid.network import Network
from scopf_daemon.optimize.cones import Cones
from scopf_daemon.optimize.squares import Squares

_LOWER = np.tril_indices(4)  # over an end's variables: near angle, far angle, near magnitude, far magnitude


class EndForms:
    """The coefficients [(a, b, c, d), end] of each function of a branch end."""

    def __init__(self, network: Network) -> None:
        own, mutual = network.branches.end_admittances
        zero, cross = np.zeros(len(own)), 2 * own * mutual.conj()
        self.p = np.array([own.real, zero, mutual.real, mutual.imag])
        self.q = np.array([-own.imag, zero, -mutual.imag, mutual.real])
        self.current = np.array([abs(own) ** 2, abs(mutual) ** 2, cross.real, -cross.imag])


def _value(form: Floats, state: Floats) -> Floats:
    (a, b, c, d), (v1, v2, cos, sin) = form, state
    return np.asarray(a * v1 * v1 + b * v2 * v2 + v1 * v2 * (c * cos + d * sin))


def _gradient(form: Floats, state: Floats) -> Floats:
    (a, b, c, d), (v1, v2, cos, sin) = form, state
    along, by_angle = c * cos + d * sin, v1 * v2 * (d * cos - c * sin)
    return np.array([by_angle, -by_angle, 2 * a * v1 + v2 * along, 2 * b * v2 + v1 * along])


def _hessian(form: Floats, state: Floats) -> Floats:
    (a, b, c, d), (v1, v2, cos, sin) = form, state
    along, across = c * cos + d * sin, d * cos - c * sin
    bend = v1 * v2 * along
    return np.array([-bend, bend, -bend, v2 * across, -v2 * across, 2 * a, v1 * across, -v1 * across, along, 2 * b])


class _Sparsity:
    """Adds up entries that fall on one place of a matrix."""

    def __init__(self, rows: list[Indices], columns: list[Indices], width: int) -> None:
        keys = np.concatenate([row.ravel() for row in rows]) * width + np.concatenate([c.ravel() for c in columns])
        places, self._place = np.unique(keys, return_inverse=True)
        self.structure: tuple[Indices, Indices] = np.divmod(places, width)

    def gather(self, values: list[Floats]) -> Floats:
        return np.bincount(self._place, np.concatenate([value.ravel() for value in values])).astype(np.float64)


class Reporting:
    """Passes the solver's progress to `on_iteration`, which can stop it."""

    def __init__(self) -> None:
        self.on_iteration: Callable[[int, bool, float], bool] = lambda count, in_restoration, infeasibility: True

    def intermediate(
        self, alg_mod: int, iter_count: int, obj_value: float, inf_pr: float, *_: float, **__: float
    ) -> bool:
        return self.on_iteration(iter_count, alg_mod != 0, inf_pr)


class Callbacks(Reporting):
    def __init__(
        self,
        network: Network,
        layout: Layout,
        flow_limit: str,
        flow_ends: Indices,
        linear: csr_array,
        polynomial: Floats,
        linear_cost: Floats,
        stiffness: Floats | float = 0.0,
        cones: Sequence[Cones | Squares] = (),
        from_angle: Indices | None = None,
    ) -> None:
        """`linear` and `cones` add to the rows. The objective is the units' polynomials plus a separable quadratic."""
        super().__init__()
        self._layout, self._linear, self._ends = layout, linear, flow_ends
        self._linear_cost, self._stiffness = linear_cost, np.broadcast_to(stiffness, linear_cost.shape)
        self._stiff = np.flatnonzero(self._stiffness)
        derivative = np.polynomial.polynomial.polyder
        self._polynomials = (polynomial.T, derivative(polynomial.T), derivative(polynomial.T, 2))
        self._near, self._far = network.branches.near_bus, network.branches.far_bus
        self._shunt, self._forms, n = network.buses.shunt, EndForms(network), len(network.buses)
        self._flow_scale = 0.5 / np.tile(network.branches.rating, 2)[flow_ends]
        powers = {"apparent": (self._forms.p, self._forms.q), "active": (self._forms.p,), "current": ()}[flow_limit]
        self._squared = [form[:, flow_ends] for form in powers]
        self._current = self._forms.current[:, flow_ends] * (flow_limit == "current")
        self._at: Floats = np.zeros(0)
        self._cones, ends = cones, network.branches
        self._angles = np.r_[ends.from_bus if from_angle is None else from_angle, ends.to_bus]
        self._voltages = np.union1d(self._angles, np.arange(layout.v.stop))

        columns, buses, entries = (
            np.array([self._angles, np.roll(self._angles, len(ends)), n + self._near, n + self._far]),
            np.arange(n),
            linear.tocoo(),
        )
        near, flow_rows = np.tile(self._near, (4, 1)), np.tile(2 * n + np.arange(len(flow_ends)), (4, 1))
        self._linear_values = entries.data
        self._jacobian = _Sparsity(
            [
                near,
                n + near,
                buses,
                n + buses,
                flow_rows,
                entries.row.astype(np.int64),
                *(one.jacobian_places()[0] for one in cones),
            ],
            [
                columns,
                columns,
                n + buses,
                n + buses,
                columns[:, flow_ends],
                entries.col,
                *(one.jacobian_places()[1] for one in cones),
            ],
            linear.shape[1],
        )
        first, second = columns[_LOWER[0]], columns[_LOWER[1]]
        diagonal = [n + buses, np.arange(layout.p.start, layout.p.stop), self._stiff]
        self._hessian = _Sparsity(
            [np.maximum(first, second), *diagonal, *(one.hessian_places()[0] for one in cones)],
            [np.minimum(first, second), *diagonal, *(one.hessian_places()[1] for one in cones)],
            linear.shape[1],
        )

    def _state(self, x: Floats) -> Floats:
        """[(v1, v2, cos, sin), end]"""
        voltages = x[self._voltages]
        if not np.array_equal(voltages, self._at):
            size, half = x[self._layout.v], len(self._near) // 2
            angle = x[self._angles[:half]] - x[self._angles[half:]]
            cos, sin = np.cos(angle), np.sin(angle)
            self._cached = np.array(
                [size[self._near], size[self._far], np.concatenate([cos, cos]), np.concatenate([sin, -sin])]
            )
            self._at = voltages
        return self._cached

    def _cost(self, order: int, x: Floats) -> Floats:
        return np.asarray(np.polynomial.polynomial.polyval(x[self._layout.p], self._polynomials[order], tensor=False))

    def objective(self, x: Floats) -> float:
        return float(self._cost(0, x).sum() + ((self._linear_cost + self._stiffness * x / 2) * x).sum())

    def gradient(self, x: Floats) -> Floats:
        gradient: Floats = self._linear_cost + self._stiffness * x
        gradient[self._layout.p] += self._cost(1, x)
        return gradient

    def constraints(self, x: Floats) -> Floats:
        state, square, n = self._state(x), x[self._layout.v] ** 2, len(self._shunt)
        rows, limited = self._linear @ x, state[:, self._ends]
        rows[:n] += np.bincount(self._near, _value(self._forms.p, state), n) + self._shunt.real * square
        rows[n : 2 * n] += np.bincount(self._near, _value(self._forms.q, state), n) - self._shunt.imag * square
        flows = (
            sum(_value(form, limited) ** 2 for form in self._squared)
            if self._squared
            else _value(self._current, limited)
        )
        rows[2 * n : 2 * n + len(self._ends)] += flows * self._flow_scale
        for cones in self._cones:
            rows[cones.row] += cones.values(x)
        return np.asarray(rows)

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian.structure

    def jacobian(self, x: Floats) -> Floats:
        state, twice_v = self._state(x), 2 * x[self._layout.v]
        limited = state[:, self._ends]
        form = self._current + sum(2 * _value(form, limited) * form for form in self._squared)
        balances = [_gradient(self._forms.p, state), _gradient(self._forms.q, state)]
        shunts = [self._shunt.real * twice_v, -self._shunt.imag * twice_v]
        return self._jacobian.gather(
            [
                *balances,
                *shunts,
                _gradient(form * self._flow_scale, limited),
                self._linear_values,
                *(one.jacobian(x) for one in self._cones),
            ]
        )

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian.structure

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        state, n = self._state(x), len(self._shunt)
        on_p, on_q, limited = multipliers[:n], multipliers[n : 2 * n], state[:, self._ends]
        on_flow = multipliers[2 * n : 2 * n + len(self._ends)] * self._flow_scale
        # h is linear in its coefficients, so one weighted form for each end serves all of its rows.
        form = self._forms.p * on_p[self._near] + self._forms.q * on_q[self._near]
        form[:, self._ends] += on_flow * (
            self._current + sum(2 * _value(part, limited) * part for part in self._squared)
        )
        by_end = _hessian(form, state)
        for part in self._squared:
            gradient = _gradient(part, limited)
            by_end[:, self._ends] += 2 * on_flow * gradient[_LOWER[0]] * gradient[_LOWER[1]]
        shunts = 2 * (self._shunt.real * on_p - self._shunt.imag * on_q)
        costs = [objective_factor * self._cost(2, x), objective_factor * self._stiffness[self._stiff]]
        return self._hessian.gather([by_end, shunts, *costs, *(one.hessian(x, multipliers) for one in self._cones)])
