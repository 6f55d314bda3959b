"""Whatever a pandapower net holds is used, or named as left out."""

import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest

from scopf_daemon import InputError, assess, load
from scopf_daemon.grid.omission import caveats

pytestmark = pytest.mark.filterwarnings("ignore")

LINE = {"length_km": 100, "r_ohm_per_km": 0.03, "x_ohm_per_km": 0.3, "c_nf_per_km": 0, "max_i_ka": 2}


def two_lines():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 400, min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], **LINE)
    pp.create_load(net, 1, 400, 250)
    return net


def said(net):
    return "; ".join(caveats(load(net).network.left_out))


def left_out(net):
    return {one.what: one for one in load(net).network.left_out}


def voltage(result, bus):
    return next(one.vm_pu for one in result.buses if one.id == f"bus:{bus}")


def cell(table, column, value):
    def change(net):
        net[table].loc[0, column] = value

    return change


def options(**given):
    return lambda net: pp.set_user_pf_options(net, **given)


def idle_tap(net, **own):
    bus = pp.create_bus(net, 110)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(net, 1, bus, 100, 400, 110, 0.3, 12, 0, 0, **tap | own)


def capability_curve(net, **own):
    curve = {"id_q_capability_curve": 0, "p_mw": [0, 200], "q_min_mvar": [-90, -20], "q_max_mvar": [90, 20]}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    reference = {"reactive_capability_curve": True, "id_q_capability_characteristic": 0}
    pp.create_gen(net, 1, 50, max_p_mw=200, controllable=True, **reference, **own)


# Each adds an element, and takes the keywords of its creation.
ELEMENTS = {
    "depend on voltage": lambda net, **own: pp.create_load(net, 1, 9, const_z_p_percent=40, **own),
    "sum of their phases": lambda net, **own: pp.create_asymmetric_load(net, 1, p_a_mw=5, **own),
    "taken as running": lambda net, **own: pp.create_gen(net, 1, 0, min_p_mw=100, max_p_mw=300, **own),
    "voltage targets": lambda net, **own: pp.create_gen(net, 0, 10, vm_pu=1.04, **own),
    "beyond their limits": lambda net, **own: pp.create_sgen(net, 1, 50, max_p_mw=20, **own),
    "beyond their max_p_mw": lambda net, **own: pp.create_dcline(net, 0, 1, 90, 0, 0, 1, 1, max_p_mw=50, **own),
    "hold no angle": lambda net, **own: pp.create_ext_grid(net, 1, **own),
    "differ by direction": lambda net, **own: pp.create_impedance(net, 0, 1, 0, 0.1, 100, xtf_pu=0.2, **own),
    "regulate nothing": lambda net, **own: pp.create_ssc(net, 1, 0, 5, **own),
    "controllers are not run": lambda net, **own: pp.control.ConstControl(net, "load", "p_mw", [0], **own),
    "net.bus_dc is not used": lambda net, **own: pp.create_bus_dc(net, 320, **own),
    "xward.slack_weight": lambda net, **own: pp.create_xward(net, 1, 1, 1, 1, 1, 1, 50, 1, slack_weight=2, **own),
    "shunt.scaling": lambda net, **own: pp.create_shunt(net, 1, 10, scaling=2.0, **own),
    "tap positions have no effect": idle_tap,
    "capability curve": capability_curve,
    "empty or full": lambda net, **own: pp.create_storage(
        net, 1, 0, 10, soc_percent=0, min_p_mw=-5, max_p_mw=5, controllable=True, **own
    ),
}
CHANGES = {
    "line.max_i_ka_summer is not used (1)": cell("line", "max_i_ka_summer", 0.5),
    "load.available is not used (1)": cell("load", "available", False),
    "max_loading_percent or df of 0": cell("line", "max_loading_percent", 0.0),
    "user_pf_options.trafo_loading": options(trafo_loading="power"),
    "user_pf_options.new_physics": options(new_physics=True),
    "net.interfaces is not used (2)": lambda net: net.update(interfaces=pd.DataFrame({"limit_mw": [10, 20]})),
    "net.load_factor is not used (1)": lambda net: net.update(load_factor=1.2),
    "ratings of switches": lambda net: pp.create_switch(net, 0, 0, "l", in_ka=0.1),
    "switch.z_ohm": lambda net: pp.create_switch(net, 0, 0, "l", z_ohm=3.0),
    "no path to a slack": lambda net: pp.create_load(net, pp.create_bus(net, 400), 5),
}


@pytest.mark.parametrize(
    "make", [two_lines, examples.case14, examples.case118, examples.example_multivoltage, examples.mv_oberrhein]
)
def test_plain_cases_raise_no_caveat(make):
    assert said(make()) == ""


@pytest.mark.parametrize("words", ELEMENTS)
def test_an_element_that_is_not_modelled_as_it_stands_is_a_caveat_only_in_service(words):
    running, stopped = two_lines(), two_lines()
    ELEMENTS[words](running)
    ELEMENTS[words](stopped, in_service=False)
    assert words in said(running)
    assert said(stopped) == ""


@pytest.mark.parametrize("words", CHANGES)
def test_what_is_unknown_or_not_followed_is_a_caveat_live_and_from_a_file(words, tmp_path):
    net = two_lines()
    CHANGES[words](net)
    pp.to_json(net, tmp_path / "net.json")
    assert words in said(net)
    assert said(tmp_path / "net.json") == said(net)


def test_an_element_at_a_bus_out_of_service_raises_no_caveat():
    net = two_lines()
    pp.create_load(net, pp.create_bus(net, 400, in_service=False), 5, const_z_p_percent=40, priority=1)
    assert said(net) == ""


def test_harmless_data_are_counted_and_defaults_are_not():
    net = two_lines()
    net.line["r0_ohm_per_km"] = 0.1
    pp.create_group(net, ["line"], [[0, 1]])
    pp.set_user_pf_options(net, max_iteration=50, trafo_loading="current", tdpf=False)
    pp.runpp(net, numba=False)
    found = left_out(net)
    counts = {"line.r0_ohm_per_km": 2, "net.group": 1, "net.res_bus": 2, "user_pf_options.max_iteration": 1}
    assert {name: found[f"{name} is not used"].count for name in counts} == counts
    assert not any(one.could_hide_violation for one in found.values())
    assert not [what for what in found if "trafo_loading" in what or "tdpf" in what or "load.type" in what]


def test_a_column_is_reported_once_the_reader_no_longer_takes_it(monkeypatch):
    net = two_lines()
    net.line["df"] = 0.5
    assert said(net) == ""
    monkeypatch.setattr("scopf_daemon.formats.networks.pandapower.branches.rating_of", lambda *_: 1.0)
    assert left_out(net)["line.df is not used"].elements == ("line:0", "line:1")


@pytest.mark.parametrize("controllable", [False, True])
@pytest.mark.parametrize("create", [pp.create_sgen, lambda *given, **own: pp.create_storage(*given, 10, **own)])
def test_a_unit_with_a_reactive_set_point_lends_no_range_to_the_generator_beside_it(create, controllable):
    net = two_lines()
    pp.create_gen(net, 1, 0, min_q_mvar=-20, max_q_mvar=20)
    create(net, 1, 0, min_q_mvar=-300, max_q_mvar=300, controllable=controllable)
    result = assess(load(net, contingencies={"include": ["line:0"]}))
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, numba=False, enforce_q_lims=True)
    breach = next(one for one in result.breaches if (one.contingency, one.limit) == ("line:0", "vmin:1"))
    assert 0.95 - breach.excess / 100 == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)
    assert result.generators[-1].q_mvar == pytest.approx(0)


def test_reactive_limits_that_are_all_0_are_taken_as_none():
    net = two_lines()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    pp.runpp(net, numba=False)
    assert voltage(assess(load(net)), 1) == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)
    assert "taken as unlimited" in said(net)


def test_a_generator_with_no_reactive_range_holds_no_voltage_even_beside_a_stopped_one():
    net = two_lines()
    pp.create_gen(net, 1, 50, min_q_mvar=10, max_q_mvar=10)
    pp.create_gen(net, 1, 50, min_q_mvar=-99, max_q_mvar=99, in_service=False)
    result = assess(load(net))
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert voltage(result, 1) == pytest.approx(net.res_bus.vm_pu[1], abs=1e-4)
    assert any("no reactive range" in note and note.endswith("gen:0") for note in result.notes)


@pytest.mark.parametrize("most_mvar", [20, 900])
def test_enforced_reactive_limits_are_followed(most_mvar):
    net = two_lines()
    pp.create_gen(net, 1, 50, min_q_mvar=-20, max_q_mvar=most_mvar)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = assess(load(net))
    net.gen.p_mw = next(unit.p_mw for unit in result.generators if unit.id == "gen:0")  # It shares the imbalance.
    pp.runpp(net, numba=False)
    assert (voltage(result, 1), "enforce_q_lims" in said(net)) == (pytest.approx(net.res_bus.vm_pu[1], abs=1e-6), False)


def test_line_temperatures_count_where_the_net_asks_for_them():
    net = two_lines()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, [4e-3, float("nan")]
    cold = voltage(assess(load(net)), 1)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    pp.runpp(net, numba=False)
    assert voltage(assess(load(net)), 1) == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)
    assert cold - net.res_bus.vm_pu[1] > 1e-4


@pytest.mark.parametrize("is_plant", [True, False])
def test_an_island_with_no_slack_runs_behind_its_dc_line(is_plant):
    net = two_lines()
    island = pp.create_bus(net, 400)
    if is_plant:
        pp.create_gen(net, island, 150, min_p_mw=0, max_p_mw=200, controllable=True)
    else:
        pp.create_load(net, island, 150)
    pp.create_dcline(net, *((island, 1) if is_plant else (1, island)), 150, 0, 0, 1, 1, max_p_mw=200)
    result = assess(load(net, contingencies={"include": []}))
    assert voltage(result, island) == pytest.approx(1)
    assert result.links[0].p_to_mw == pytest.approx(150)
    assert not result.shed


def test_the_format_of_pandapower_1_is_refused_by_name(tmp_path):
    (tmp_path / "net.json").write_text('{"bus": {"vn_kv": {"0": 20.0}}, "version": 1.2}')
    with pytest.raises(InputError, match=r"format of pandapower 1\.5 or older"):
        load(tmp_path / "net.json")
