"""The iterations that solve a batch: on the shared factorisation, by plain Newton, and from a nearby solution."""

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.powerflow.compensation import Anchor, Corrections, correct, follow_roles
from scopf_daemon.powerflow.compile import kernel, routine
from scopf_daemon.powerflow.equations import TOLERANCE, apply_step, assemble_jacobian, evaluate_mismatch
from scopf_daemon.powerflow.factors import factorize, substitute_back, substitute_forward
from scopf_daemon.powerflow.lanes import LANES, any_lane, load, spread, store, where
from scopf_daemon.powerflow.model import SOLVED, Model, States
from scopf_daemon.powerflow.response import reject_collapsed, share_imbalance, switch_buses
from scopf_daemon.powerflow.topology import Pattern

_SHARED_STEPS = 40
_SLOWEST_CONTRACTION = 0.6
_SWITCHING_MISMATCH = 1e-3  # reactive outputs are by then good enough to switch on; convergence checks them again
_NEWTON_STEPS = 25  # for each set of bus roles
_ROLE_CHANGES = 30
_HOPELESS_MISMATCH = 1e5
_NEARBY_TOLERANCE = 5e-6  # leaves a quantity well within the excess that counts as none
_NEARBY_STEPS = 12  # for each set of bus roles; next to the nose, each step only halves the error
_NEARBY_ROLE_CHANGES = 12
_HASTY_ROLE_CHANGES, _HASTY_MISMATCH = 4, 1e-2  # the first are made at this mismatch, and later ones put them right
_NEARBY_SETBACKS = 1  # steps that raise the mismatch, for each set of bus roles


@kernel
def iterate_shared(
    model: Model, pattern: Pattern, anchor: Anchor, states: States, work: Corrections, flags: Floats
) -> None:
    """Newton steps that keep the anchor's Jacobian, corrected for each lane. A slow lane is given up, unsolved."""
    mismatch, ready, changed, moving = flags[0:1], flags[1:2], flags[2:3], flags[3:4]
    active, solved, previous, slow_steps = spread(1.0), spread(0.0), spread(_HOPELESS_MISMATCH), spread(0.0)
    follow_roles(model, pattern, anchor, states, work)
    for _ in range(_SHARED_STEPS):
        share_imbalance(model, states)
        evaluate_mismatch(model, states, mismatch)
        store(ready, 0, active * (load(mismatch, 0) < _SWITCHING_MISMATCH))
        store(changed, 0, 0.0)
        if model.switch and any_lane(load(ready, 0)):
            switch_buses(model, states, ready, changed)
            if any_lane(load(changed, 0)):
                follow_roles(model, pattern, anchor, states, work)
                evaluate_mismatch(model, states, mismatch)
        size, steady = load(mismatch, 0), 1.0 - load(changed, 0)
        converged = active * steady * (size < TOLERANCE)
        slow_steps += steady * (size > _SLOWEST_CONTRACTION * previous)
        for lane in range(LANES):
            moving[0, lane] = work.rank[lane] >= 0
        solved += converged
        active = (active - converged) * load(moving, 0) * (slow_steps < 3.0) * (size < _HOPELESS_MISMATCH)
        if not any_lane(active):
            break
        previous = size
        store(moving, 0, active)
        substitute_forward(pattern, anchor.factors, states.residual)
        correct(work, states.residual, moving)
        substitute_back(pattern, anchor.factors, states.residual)
        apply_step(model, states, moving)
    store(states.totals, SOLVED, solved)
    reject_collapsed(model, states)


@routine
def _take_newton_step(model: Model, pattern: Pattern, states: States, factors: Floats, moving: Floats) -> None:
    assemble_jacobian(model, states, factors)
    factorize(pattern, factors)
    substitute_forward(pattern, factors, states.residual)
    substitute_back(pattern, factors, states.residual)
    apply_step(model, states, moving)


@kernel
def iterate_newton(model: Model, pattern: Pattern, states: States, factors: Floats, flags: Floats) -> None:
    """A fresh factorisation at every step, and bus switching only at a converged state."""
    mismatch, ready, changed, moving = flags[0:1], flags[1:2], flags[2:3], flags[3:4]
    active, solved, steps, role_changes = spread(1.0), spread(0.0), spread(0.0), spread(0.0)
    while any_lane(active):
        share_imbalance(model, states)
        evaluate_mismatch(model, states, mismatch)
        store(ready, 0, active * (load(mismatch, 0) < TOLERANCE))
        switch_buses(model, states, ready, changed)
        switched = load(changed, 0)
        if any_lane(switched):
            evaluate_mismatch(model, states, mismatch)
        converged = load(ready, 0) - switched
        steps, role_changes = where(switched, 1.0, steps + 1.0), role_changes + switched
        hopeful = (steps < _NEWTON_STEPS) * (role_changes < _ROLE_CHANGES) * (load(mismatch, 0) < _HOPELESS_MISMATCH)
        solved += converged
        active = (active - converged) * hopeful
        if any_lane(active):
            store(moving, 0, active)
            _take_newton_step(model, pattern, states, factors, moving)
    store(states.totals, SOLVED, solved)
    reject_collapsed(model, states)


@kernel
def iterate_nearby(model: Model, pattern: Pattern, states: States, factors: Floats, flags: Floats) -> None:
    """Newton from the same state's solution at other errors. It gives up early, since many such lanes have none."""
    mismatch, ready, changed, moving = flags[0:1], flags[1:2], flags[2:3], flags[3:4]
    active, solved, previous = spread(1.0), spread(0.0), spread(_HOPELESS_MISMATCH)
    steps, role_changes, setbacks = spread(0.0), spread(0.0), spread(0.0)
    while True:
        share_imbalance(model, states)
        evaluate_mismatch(model, states, mismatch)
        good_enough = where(role_changes < _HASTY_ROLE_CHANGES, _HASTY_MISMATCH, _SWITCHING_MISMATCH)
        store(ready, 0, active * (load(mismatch, 0) < good_enough))
        store(changed, 0, 0.0)
        if model.switch and any_lane(load(ready, 0)):
            switch_buses(model, states, ready, changed)
            if any_lane(load(changed, 0)):
                evaluate_mismatch(model, states, mismatch)
        size, steady = load(mismatch, 0), 1.0 - load(changed, 0)
        converged = active * steady * (size < _NEARBY_TOLERANCE)
        steps, setbacks = steady * (steps + 1.0), steady * (setbacks + (size > previous))
        role_changes += 1.0 - steady
        hopeful = (steps < _NEARBY_STEPS) * (setbacks <= _NEARBY_SETBACKS) * (role_changes < _NEARBY_ROLE_CHANGES)
        solved += converged
        active = (active - converged) * hopeful * (size < _HOPELESS_MISMATCH)
        if not any_lane(active):
            break
        previous = size
        store(moving, 0, active)
        _take_newton_step(model, pattern, states, factors, moving)
    store(states.totals, SOLVED, solved)
    reject_collapsed(model, states)
