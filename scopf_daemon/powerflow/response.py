"""How generators respond in each state: outages, participation, saturation and bus switching."""

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.blocks import accumulate, dot, fill, load_pair, store_pair
from scopf_daemon.powerflow.compile import inlined, kernel, routine
from scopf_daemon.powerflow.lanes import LANES, Lanes, any_lane, larger, load, spread, sqrt, store, where
from scopf_daemon.powerflow.model import (
    AT_REFERENCE,
    ERROR,
    HAS_UNITS,
    IMBALANCE,
    LINK_SHARE,
    NEXT_TO_OUTAGE,
    P_MAX,
    P_MIN,
    P_SET,
    PARTICIPATION,
    PLAIN,
    Q_MAX,
    Q_MIN,
    Q_SET,
    SLACK,
    SOLVED,
    Model,
    Start,
    States,
)
from scopf_daemon.powerflow.topology import Unsigned

# Columns of an outage table: a run of `search_order`, which is the lost buses, then the members that are taken out.
# A member is a branch's number, or past those a unit's, or past those a load part's. -1 pads a row.
LOST_START, LOST_STOP, MEMBERS = range(3)

_REACTIVE_OVERSHOOT = 1e-6  # lets go of the voltage
_VOLTAGE_OVERSHOOT = 1e-7  # takes it back
_LOWEST_VOLTAGE = 0.5  # a solution under this is on the collapsed branch


@kernel
def set_outages(model: Model, states: States, outages: Indices, search_order: Unsigned) -> None:
    """Take one outage out of each lane, and set the injections to the forecast."""
    m, units = len(model.admittance), len(model.unit)
    for flags in (states.live, states.load_on, states.branch_on, states.unit_on):
        fill(flags, 1.0)
    store(states.totals, ERROR, 0.0)
    for bus in range(len(states.role)):
        states.role[bus] = PLAIN
    for row in range(len(model.demand)):
        store(states.injection, row, -load(model.demand, row))
    for lane in range(LANES):
        for member in outages[lane, MEMBERS:]:
            if member >= m + units:
                part, bus = member - m - units, model.loads.bus[member - m - units]
                states.load_on[bus, lane] -= model.loads.part[part]
                states.injection[2 * bus, lane] += model.loads.power[2 * part]
                states.injection[2 * bus + 1, lane] += model.loads.power[2 * part + 1]
            elif member >= m:
                states.unit_on[member - m, lane] = 0.0
            elif member >= 0:
                states.branch_on[member, lane] = 0.0
                states.role[model.end_bus[member]] = NEXT_TO_OUTAGE
                states.role[model.end_bus[m + member]] = NEXT_TO_OUTAGE
        for at in range(outages[lane, LOST_START], outages[lane, LOST_STOP]):
            lost = search_order[at]
            states.live[lost, lane], states.load_on[lost, lane], states.role[lost] = 0.0, 0.0, NEXT_TO_OUTAGE
            for end in range(model.first_end[lost], model.first_end[lost + 1]):
                states.branch_on[model.ends[end] % m, lane] = 0.0
    for g in range(units):
        store(states.unit_on, g, load(states.unit_on, g) * load(states.live, model.unit_bus[g]))
        states.role[model.unit_bus[g]] |= HAS_UNITS


@kernel
def begin(model: Model, states: States, start: Start) -> None:
    """Put every lane at the start, with the roles that its outage and injections give to buses and units."""
    imbalance, weight, reference_weight = spread(0.0), spread(0.0), spread(0.0)
    for bus in range(len(model.v_set)):
        store(states.voltage, 2 * bus, load(start.voltage, 2 * bus))
        store(states.voltage, 2 * bus + 1, load(start.voltage, 2 * bus + 1))
        imbalance -= load(model.demand, 2 * bus) + load(states.injection, 2 * bus) * load(states.live, bus)
    for bus in model.unit_bus:
        store(states.q_bus, bus, 0.0)
        store(states.q_min, bus, 0.0)
        store(states.q_max, bus, 0.0)
    for g in range(len(model.unit)):
        on, bus, unit = load(states.unit_on, g), model.unit_bus[g], model.unit[g]
        accumulate(states.q_bus, bus, unit[Q_SET] * on)
        accumulate(states.q_min, bus, unit[Q_MIN] * on)
        accumulate(states.q_max, bus, unit[Q_MAX] * on)
        imbalance += unit[P_SET] * (1.0 - on)
        weight += unit[PARTICIPATION] * on
        reference_weight += unit[AT_REFERENCE] * (unit[PARTICIPATION] + 1e-12) * on
    at_reference = (reference_weight > 0.0) * (1.0 * model.losses_at_reference)
    for g in range(len(model.unit)):
        on, unit = load(states.unit_on, g), model.unit[g]
        share = unit[PARTICIPATION] * on / weight
        reference_share = unit[AT_REFERENCE] * (unit[PARTICIPATION] + 1e-12) * on / reference_weight
        store(states.share, g, share)
        store(states.slack_share, g, where(at_reference, reference_share, share))
        store(states.saturated, g, 0.0)
    for bus in model.regulated:
        q_min, q_max = load(states.q_min, bus), load(states.q_max, bus)
        controlled = q_max > q_min
        stuck = controlled * load(start.stuck, bus)
        store(states.stuck, bus, stuck)
        store(states.holding, bus, controlled * (stuck == 0.0))
        store(states.q_bus, bus, where(stuck > 0.0, q_max, where(stuck < 0.0, q_min, load(states.q_bus, bus))))
    store(states.totals, IMBALANCE, imbalance)
    store(states.totals, SLACK, start.slack)
    store(states.totals, SOLVED, 0.0)


@kernel
def share_imbalance(model: Model, states: States) -> None:
    """Set the units' active outputs for the imbalance and the slack as they stand."""
    imbalance, slack = load(states.totals, IMBALANCE), load(states.totals, SLACK)
    if model.saturate:
        _share_up_to_limits(model, states, imbalance + slack)
    else:
        for g in range(len(model.unit)):
            moved = load(states.share, g) * imbalance + load(states.slack_share, g) * slack
            store(states.p_unit, g, model.unit[g, P_SET] * load(states.unit_on, g) + moved)
    for g in range(len(model.unit) * model.errors_differ):
        accumulate(states.p_unit, g, -model.unit[g, LINK_SHARE] * load(states.unit_on, g) * load(states.totals, ERROR))


@inlined
def _weight_and_room(unit: Floats, on: Lanes, rising: Lanes) -> tuple[Lanes, Lanes]:
    weight = unit[PARTICIPATION] * on
    room = larger(where(rising, unit[P_MAX] - unit[P_SET], unit[P_SET] - unit[P_MIN]), 0.0)
    return weight, room * (weight > 0.0)


@routine
def _share_up_to_limits(model: Model, states: States, change: Lanes) -> None:
    """Each unit moves by min(room, level * weight). The level rises until the moves add up to the change."""
    rising, needed = change >= 0.0, abs(change)
    all_weight, all_room = spread(0.0), spread(0.0)
    for g in range(len(model.unit)):
        weight, room = _weight_and_room(model.unit[g], load(states.unit_on, g), rising)
        all_weight += weight
        all_room += room
    exhausted = needed >= all_room
    level, free_weight = needed / all_weight, all_weight
    for _ in range(len(model.unit)):
        free_weight, used_room = spread(0.0), spread(0.0)
        for g in range(len(model.unit)):
            weight, room = _weight_and_room(model.unit[g], load(states.unit_on, g), rising)
            full = level * weight > room + 1e-12
            free_weight += where(full, 0.0, weight)
            used_room += where(full, room, 0.0)
        raised = (needed - used_room) / free_weight
        rises = (raised > level) * (1.0 - exhausted)
        if not any_lane(rises):
            break
        level = where(rises, raised, level)
    for g in range(len(model.unit)):
        on = load(states.unit_on, g)
        weight, room = _weight_and_room(model.unit[g], on, rising)
        full = level * weight > room + 1e-12
        share = where(exhausted, weight / all_weight, where(full, 0.0, weight / free_weight))
        move = where(exhausted, room + (needed - all_room) * share, where(full, room, level * weight))
        store(states.p_unit, g, model.unit[g, P_SET] * on + where(rising, move, -move))
        store(states.share, g, share)
        store(states.slack_share, g, share)
        store(states.saturated, g, where(exhausted, weight > 0.0, full))


@kernel
def switch_buses(model: Model, states: States, ready: Floats, changed: Floats) -> None:
    """In the ready lanes, let buses at a reactive limit go of their voltage, and give it back to those that can."""
    may_switch, any_change = load(ready, 0) * (1.0 * model.switch), spread(0.0)
    for bus in model.regulated:
        voltage, stuck, q = load_pair(states.voltage, bus), load(states.stuck, bus), load(states.q_bus, bus)
        q_min, q_max, holding = load(states.q_min, bus), load(states.q_max, bus), load(states.holding, bus)
        size = sqrt(dot(voltage, voltage))
        regains = may_switch * (stuck * (size - model.v_set[bus]) > _VOLTAGE_OVERSHOOT)
        lets_go = may_switch * holding * ((q > q_max + _REACTIVE_OVERSHOOT) - (q < q_min - _REACTIVE_OVERSHOOT))
        if any_lane(regains + abs(lets_go)):
            any_change = larger(regains + abs(lets_go), any_change)
            scale = where(regains, model.v_set[bus] / size, 1.0)
            store_pair(states.voltage, bus, (voltage[0] * scale, voltage[1] * scale))
            store(states.stuck, bus, where(regains, 0.0, stuck + lets_go))
            store(states.holding, bus, holding + regains - abs(lets_go))
            store(states.q_bus, bus, where(lets_go > 0.0, q_max, where(lets_go < 0.0, q_min, q)))
    store(changed, 0, any_change)


@kernel
def reject_collapsed(model: Model, states: States) -> None:
    """With no unit left to hold a voltage, the equations may still have a root, but no grid would stay there."""
    can_hold = spread(0.0)
    for bus in model.regulated:
        can_hold = larger(load(states.q_max, bus) > load(states.q_min, bus), can_hold)
    solved = load(states.totals, SOLVED) * can_hold
    for bus in range(len(model.v_set)):
        voltage = load_pair(states.voltage, bus)
        solved *= larger(dot(voltage, voltage) > _LOWEST_VOLTAGE**2, 1.0 - load(states.live, bus))
    store(states.totals, SOLVED, solved)
