"""HVDC lines with their converter stations."""

import math

from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, Row
from scopf_daemon.formats.networks.powsybl.units import Units
from scopf_daemon.grid.equipment import Link


def add_links(model: Model, units: Units) -> None:
    stations = {row["id"]: row for kind in ("vsc", "lcc") for row in model.rows(f"{kind}_converter_stations")}
    ranges = {row["id"]: row for row in model.extension("hvdcOperatorActivePowerRange")}
    emulating = {row["id"] for row in model.extension("hvdcAngleDroopActivePowerControl") if row["enabled"]}
    account = model.draft.account
    for row in model.rows("hvdc_lines"):
        ends = [stations.pop(row[f"converter_station{side}_id"]) for side in "12"]
        link = _add_link(model, units, row, ends, ranges.get(row["id"]))
        if not all(end["connected"] for end in ends):
            if any(end["connected"] and (end.get("voltage_regulator_on") or end.get("target_q")) for end in ends):
                account.warn("a DC line that is open at one end gives no reactive power at the other", link.id)
        elif row["id"] in emulating:
            account.warn("DC lines keep their set points, and do not emulate an AC line", link.id)
    account.unused("converter station with no DC line", [id_ for id_, row in stations.items() if row["connected"]])


def _add_link(model: Model, units: Units, row: Row, stations: list[Row], allowed: Row | None) -> Link:
    """Losses are exact at the file's set point, and follow the converters' loss factors from there."""
    draft, names = model.draft, model.element("link", row)
    sending = int(row["converters_mode"] != "SIDE_1_RECTIFIER_SIDE_2_INVERTER")
    shares = [station["loss_factor"] / 100 for station in stations]
    sent, is_closed = row["target_p"], all(station["connected"] for station in stations)
    direct = sent * (1 - shares[sending])
    arriving = (direct - row["r"] * (direct / row["nominal_v"]) ** 2) * (1 - shares[1 - sending])
    fed = [-sent, arriving][:: -1 if sending else 1]
    converters = []
    for station, mw in zip(stations, fed, strict=True):
        if "power_factor" in station:
            # It draws reactive power whatever the sign of its power factor.
            q = -abs(mw * math.tan(math.acos(station["power_factor"])))
            station = station | {"target_q": q, "min_q_at_target_p": q, "max_q_at_target_p": q}
            draft.account.note("line-commutated converters keep the reactive draw of the file's set point", names["id"])
        converters.append(units.unit(station, {"id": names["id"]}, may_regulate=is_closed))
        converters[-1].in_service = is_closed
    keys = ("opr_from_cs1_to_cs2", "opr_from_cs2_to_cs1")
    most = [min(row["max_p"], allowed[key] if allowed else math.inf) for key in keys]
    if is_closed and sent > most[sending]:
        draft.account.warn("DC lines are set beyond their range, which is widened to their set point", names["id"])
    most[sending] = max(most[sending], sent)
    taken = -fed[0] / BASE_MVA
    constant = (sent - arriving) / BASE_MVA - sum(shares) * abs(taken)
    limits, is_vsc = (-most[1] / BASE_MVA, most[0] / BASE_MVA), "power_factor" not in stations[0]
    link = Link(names["id"], names["name"], *limits, constant, sum(shares), controllable=is_vsc)
    draft.add_link(link, taken, *converters)
    draft.aliases |= {station["id"]: link.id for station in stations}
    return link
