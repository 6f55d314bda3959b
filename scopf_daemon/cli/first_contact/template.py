"""A commented study for a grid."""

import json
import os
from pathlib import Path

from scopf_daemon.cli.first_contact.summary import describe_network, network_warnings
from scopf_daemon.formats.files import Shelf
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.case_files import without_packing
from scopf_daemon.formats.networks.read import case_files, read_network
from scopf_daemon.formats.settings import NetworkSettings
from scopf_daemon.grid.equipment import short_id

_TEMPLATE = """\
# A study for scopf-daemon. Paths are relative to this file. A key behind # is an example, and is not in force.
#
{summary}

[network]
case = {case}
# What the ratings limit: "apparent", "current" or "active".
# flow_limit = "{flow_limit}"
# A table that adds costs, ramps and limits, with columns such as id, cost_per_mwh and rating_mva.
# table = "additions.csv"

[uncertainty]
# Each load's forecast error, as a fraction of it. 2% is a placeholder: put in your own figure.
load_std = 0.02
# load_correlation = 0.3
# Uncertain injections that the case does not have:
# source = [{{ name = "wind", bus = {bus}, forecast_mw = 10, std_mw = 2, capacity_mw = 30 }}]

[response]
# How units share errors and lost power: "range", "pmax", "file", "optimize", or weights by unit.
# participation = {{ {unit} = 1.0 }}

[contingencies]
# Every branch, unit and DC link is lost in turn, unless you say otherwise.
# include = ["branches", "generators"]
# exclude = [{unit}]
# PSS/E .con, PowSyBl .json, a MATPOWER contab, or our .toml or .csv:
{lists}
# min_kv = {kv:g}
# Per unit by which the voltage band widens after an outage:
# voltage_allowance = 0.05

[corrective]
# After an outage, the normal ratings must hold again within this time, by redispatch.
# within = "15m"

[objective]
# The least cost of moving from the case's set points, in place of the least cost of generation:
# minimize = "redispatch"
# dead_band_mw = 5

[monitor]
# Watch only the limits in these areas, or from this voltage level up.
# areas = [{area}]
# min_kv = {kv:g}

[risk]
# "nonlinear" follows the grid's real response to the errors, up to voltage collapse. "linear" sees only the forecast's
# neighbourhood, and no collapse.
# model = "nonlinear"
# "linear" budgets the expected excess, "quadratic" its square, and "probability" how often there is one.
# weighting = "linear"
# In % of the rating, % of nominal voltage, MW and MVAr; for collapse, the probability of no power flow solution:
# budget = {{ flow = 0.05, voltage = 0.005, active = 0.02, reactive = 0.05, collapse = 0.001 }}
# post_contingency_factor = 2.0

[headroom]
# An optimum sits exactly on its budgets, so the next forecast crosses one. Plans keep this much free where they can.
flow_percent = 2
voltage_pu = 0.003

[remedy]
# max_actions = 5

# The rest is for the daemon: scopf-daemon run

[forecasts]
# For exports with local times and their own headings:
# time_zone = "Europe/Berlin"
# columns = {{ "Day-ahead Total Load Forecast" = "load", "Actual Total Load" = "actual:load" }}

[horizon]
# interval = "15m"
# steps = 4

[service]
# listen = "127.0.0.1:9470"
# inbox = "inbox"
# state = "state"
"""


def study_text(grid: Path, study: Path) -> str:
    shelf = Shelf(grid.parent)
    network = read_network(case_files(grid, shelf), NetworkSettings(case=grid), shelf)
    live = network.energized()
    lines = [*describe_network(network), *(f"Mind: {warning}" for warning in network_warnings(live))]
    beside = shelf.beside(without_packing(grid), ".con")
    return _TEMPLATE.format(
        summary="\n".join(f"#   {one_line(line)}" for line in lines),
        case=_quoted(_relative(grid, study)),
        flow_limit=network.flow_limit,
        bus=_quoted(short_id(live.buses.ids[0])),
        unit=_quoted(live.generators.ids[0]),
        lists=f"# lists = [{_quoted(_relative(Path(beside.name), study) if beside else 'outages.con')}]",
        kv=live.buses.base_kv.max(),
        area=live.buses.area[0],
    )


def _relative(path: Path, study: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), study.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
