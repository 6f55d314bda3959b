"""Transformers of two windings, and those of three as a star of such."""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scopf_daemon.formats.networks.draft import Branch, Bus
from scopf_daemon.formats.networks.pandapower.branches import OpenEnds, between, connect, name_of, rating_of
from scopf_daemon.formats.networks.pandapower.tables import Row, Source
from scopf_daemon.formats.networks.pandapower.taps import (
    account_for_taps,
    moved,
    shifting_positions,
    short_circuit_voltage,
    tap_factor,
)
from scopf_daemon.grid.equipment import Group, Shifter

_SIDES = ("hv", "mv", "lv")


def read_transformers(source: Source, open_ends: OpenEnds) -> None:
    source.each("trafo", partial(_two_windings, open_ends=open_ends))
    source.each("trafo3w", partial(_three_windings, open_ends=open_ends))


def _two_windings(source: Source, row: Row, open_ends: OpenEnds) -> None:
    high, low = source.bus(row, "hv_bus"), source.bus(row, "lv_bus")
    mva, rated = row.positive("sn_mva"), (row.positive("vn_hv_kv"), row.positive("vn_lv_kv"))
    rating = rating_of(source, row, mva)

    def at_taps(row: Row) -> Branch:
        winding = {"hv": cmath.rect(rated[0], math.radians(row.number("shift_degree", 0.0))), "lv": complex(rated[1])}
        for tap in ("tap", "tap2"):
            if (side := row.text(f"{tap}_side")) in winding:
                winding[side] *= tap_factor(source, row, tap)
        impedance = short_circuit_voltage(source, row) / mva
        branch = _pi_model(source, row, (high, low), (winding["hv"], winding["lv"]), impedance, _core(row, mva))
        return _rated(branch, rating * high.base_kv / rated[0], rating * low.base_kv / rated[1])

    account_for_taps(source, row)
    _add(source, row, at_taps, ((row.id, high.id) in open_ends, (row.id, low.id) in open_ends))


def _three_windings(source: Source, row: Row, open_ends: OpenEnds) -> None:
    buses = {side: source.bus(row, f"{side}_bus") for side in _SIDES}
    mva, rated = ({side: row.positive(form.format(side)) for side in _SIDES} for form in ("sn_{}_mva", "vn_{}_kv"))
    name = name_of(row, *buses.values())
    star = source.inner_bus(row.id, f"{name}, star point", buses["hv"])
    star.in_service = row.in_service
    usual_side = str(source.options.take("trafo3w_losses", "hv")).lower()
    loss_side = row.text("loss_side") or usual_side
    if usual_side == "star":
        star.shunt = _core(row, mva["hv"]) * (star.base_kv / rated["hv"]) ** 2 / source.draft.base_mva
    elif loss_side not in _SIDES and _core(row, mva["hv"]):
        source.warn(row, "as in pandapower, iron losses whose loss_side is no winding are left out")

    def leg(row: Row, side: str, rating: float) -> Branch:
        hm, ml, hl = (
            short_circuit_voltage(source, row, f"_{column}") / min(mva[a], mva[b])
            for column, a, b in (("hv", "hv", "mv"), ("mv", "mv", "lv"), ("lv", "hv", "lv"))
        )
        impedance = {"hv": hm + hl - ml, "mv": hm + ml - hl, "lv": hl + ml - hm}[side] / 2
        inner = complex(rated["hv"])
        outer = cmath.rect(rated[side], -math.radians(row.number(f"shift_{side}_degree", 0.0)))
        if row.text("tap_side") == side and row.flag("tap_at_star_point"):
            inner /= tap_factor(source, row)
        elif row.text("tap_side") == side:
            outer *= tap_factor(source, row)
        core = _core(row, mva[side]) if side == loss_side else 0j
        if side == "hv":
            branch = _rated(
                _pi_model(source, row, (buses[side], star), (outer, inner), impedance, core), rating, math.inf
            )
        else:
            branch = _rated(
                _pi_model(source, row, (star, buses[side]), (inner, outer), impedance, core), math.inf, rating
            )
        return replace(branch, id=f"{row.id}:{side}", name=f"{name}, {side.upper()} winding")

    account_for_taps(source, row)
    for side, bus in buses.items():
        rating, is_open = rating_of(source, row, mva[side] * bus.base_kv / rated[side]), (row.id, bus.id) in open_ends
        ends_open = (is_open and side == "hv", is_open and side != "hv")
        _add(source, row, partial(leg, side=side, rating=rating), ends_open)
    source.draft.groups.append(Group(row.id, name, tuple(f"{row.id}:{side}" for side in _SIDES)))


def _core(row: Row, mva: float) -> complex:
    """The magnetising admittance, in MVA at rated voltage."""
    loss, whole = row.number("pfe_kw", 0.0) / 1000, row.number("i0_percent", 0.0) / 100 * mva
    return complex(loss, -math.sqrt(max(whole**2 - loss**2, 0)))


def _pi_model(
    source: Source, row: Row, buses: tuple[Bus, Bus], kv: tuple[complex, complex], impedance: complex, core: complex
) -> Branch:
    """`kv` are the windings' voltages at their taps. The impedance and the core are on a base of 1 MVA."""
    high, low = kv[0] / buses[0].base_kv, kv[1] / buses[1].base_kv
    scale = abs(low) ** 2 * source.draft.base_mva
    series, core = impedance * scale, core / scale
    at_high = at_low = core / 2
    share_r, share_x = (row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    if source.options.text("trafo_model") != "pi" and core and series:
        near = complex(series.real * share_r, series.imag * share_x)
        far = series - near
        series += near * far * core
        at_high, at_low = core * far / series, core * near / series
    branch = between(row, *buses, series)
    branch.tap, branch.from_shunt, branch.to_shunt = high / low, at_high / abs(high / low) ** 2, at_low
    return branch


def _rated(branch: Branch, at_from: float, at_to: float) -> Branch:
    """One rating for the end with the larger current, which it reaches when either winding reaches its own."""
    ratio = abs(branch.tap)
    branch.rating = min(at_from * ratio, at_to) * max(1, 1 / ratio)
    return branch


def _add(source: Source, row: Row, at_taps: Callable[[Row], Branch], is_open: tuple[bool, bool]) -> None:
    branch = at_taps(row)
    circuits = connect(source, row, branch, is_open)
    tap, positions = shifting_positions(source, row)
    settings = {position: at_taps(moved(row, tap, position)) for position in positions}
    if len({setting.tap for setting in settings.values()}) < 2:
        return
    positions.sort(key=lambda position: cmath.phase(settings[position].tap / branch.tap))
    taps, impedances = (tuple(getattr(settings[at], part) for at in positions) for part in ("tap", "impedance"))
    varies = any(not cmath.isclose(impedance, branch.impedance) for impedance in impedances)
    source.draft.shifters += [Shifter(one.id, taps, tuple(positions), impedances if varies else ()) for one in circuits]
