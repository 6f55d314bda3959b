"""What a tap changer does to its winding's voltage, and to the short-circuit voltages."""

import cmath
import math

from scopf_daemon.formats.networks.pandapower.tables import Row, RowError, Source

_TABLE = "trafo_characteristic_table"
_MOST_POSITIONS = 1000
_CHANGERS = {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}
_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_CHANGER_DATA = ("side", "neutral", "min", "max", "step_percent", "step_degree", "changer_type", "phase_shifter")


def tap_factor(source: Source, row: Row, tap: str = "tap") -> complex:
    """By which the voltage of the winding on the changer's side is multiplied. `tap` is "tap" or "tap2"."""
    if tap == "tap" and row.flag("tap_dependency_table"):
        entry = source.step(_TABLE, row, row.number("tap_pos"))
        return cmath.rect(entry.positive("voltage_ratio"), math.radians(entry.number("angle_deg", 0.0)))
    steps = row.number(f"{tap}_pos", math.nan) - row.number(f"{tap}_neutral", math.nan)
    if math.isnan(steps) or not has_effect(row, tap):
        return 1 + 0j
    size, angle = row.number(f"{tap}_step_percent", 0.0) / 100, math.radians(row.number(f"{tap}_step_degree", 0.0))
    if _kind(row, tap) != "Ideal":
        return 1 + steps * cmath.rect(size, angle)
    if size and angle:
        raise RowError(f"an ideal phase shifter has {tap}_step_percent or {tap}_step_degree, not both")
    if abs(steps * size) > 2:
        raise RowError(f"{tap}_step_percent is too large for an ideal phase shifter")
    return cmath.rect(1, steps * angle or 2 * math.asin(steps * size / 2))


def has_effect(row: Row, tap: str) -> bool:
    """pandapower passes over a changer that is described only in part."""
    if row.text(f"{tap}_side") not in _WINDINGS[row.table]:
        return False
    if tap == "tap" and row.flag("tap_dependency_table"):
        return True
    needed = [f"{tap}_neutral", *["tap_step_degree"] * row.flag("tap_at_star_point")]
    return _kind(row, tap) in ("Ratio", "Symmetrical", "Ideal") and all(column in row.cells for column in needed)


def account_for_taps(source: Source, row: Row) -> None:
    """A changer's data count only through its position, so the position speaks for them all."""
    for tap in _CHANGERS[row.table]:
        row.pass_over(*(f"{tap}_{column}" for column in _CHANGER_DATA))
        neutral = row.number(f"{tap}_neutral", 0.0)
        if row.number(f"{tap}_pos", neutral) != neutral and not has_effect(row, tap):
            source.warn(row, "as in pandapower, tap positions have no effect where the changer is described in part")
    if row.table == "trafo3w":
        row.pass_over("tap_at_star_point")


def shifting_positions(source: Source, row: Row) -> tuple[str, list[int]]:
    """The first changer that turns the angle, with its positions. There are none if no changer does."""
    for tap in _CHANGERS[row.table]:
        if not has_effect(row, tap) or any(f"{tap}_{end}" not in row.cells for end in ("min", "max")):
            continue
        low, high = sorted(row.number(f"{tap}_{end}") for end in ("min", "max"))
        if not high - low < _MOST_POSITIONS:
            continue
        positions = list(range(math.ceil(low), math.floor(high) + 1))
        if tap == "tap" and row.flag("tap_dependency_table"):
            own = row.cells.get("id_characteristic_table")
            listed = {one.cells.get("step") for one in source.rows(_TABLE) if one.cells.get("id_characteristic") == own}
            positions = [position for position in positions if position in listed]
        if len({round(cmath.phase(tap_factor(source, moved(row, tap, at), tap)), 9) for at in positions}) > 1:
            return tap, positions
    return "tap", []


def moved(row: Row, tap: str, position: int) -> Row:
    return Row(row.table, row.index, row.cells | {f"{tap}_pos": position}, row.read)


def short_circuit_voltage(source: Source, row: Row, side: str = "") -> complex:
    """In per unit of the rated power, at the row's tap position. `side` is "", "_hv", "_mv" or "_lv"."""
    whole, real = (_at_tap(source, row, f"{part}{side}_percent") / 100 for part in ("vk", "vkr"))
    if abs(real) > abs(whole):
        raise RowError(f"vkr{side}_percent is above vk{side}_percent")
    return complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole))


def _at_tap(source: Source, row: Row, column: str) -> float:
    row.pass_over(column, "tap_dependent_impedance")  # A table or a curve takes the column's place.
    if row.flag("tap_dependency_table"):
        return source.step(_TABLE, row, row.number("tap_pos")).number(column)
    if row.flag("tap_dependent_impedance") and f"{column}_characteristic" in row.cells:  # as pandapower 2 has it
        curve, position = row.whole(f"{column}_characteristic"), row.number("tap_pos")
        try:
            return float(source.net["characteristic"].at[curve, "object"](position))
        except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
            raise RowError(f"net.characteristic has no curve {curve} that gives {column} at its tap") from None
    return row.number(column)


def _kind(row: Row, tap: str) -> str:
    if f"{tap}_changer_type" not in row.cells and f"{tap}_phase_shifter" in row.cells:
        return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    return row.text(f"{tap}_changer_type")
