"""Plants and loads that only a DC link joins to the grid, and links that trip with their far converter."""

import pypowsybl as powsybl
import pytest
from test_powsybl_account import NETWORKS, excess, first_lines, saved, solve

from scopf_daemon import assess, load
from scopf_daemon.formats.restore import restore


@pytest.fixture
def network():
    return powsybl.network.load(NETWORKS / "plant_behind_link.xiidm")


def by_id(records):
    return {one.id: one for one in records}


def test_a_plant_behind_a_psse_link_loads_the_lines():
    result = assess(load(NETWORKS / "plant_behind_link.raw"))
    assert excess(result, "branch:1-2-1", "flow:1-2-2") == pytest.approx(34, abs=0.1)


@pytest.mark.parametrize("contingency", ["gen:PLANT", "link:DC"])
def test_the_grid_must_cover_the_plant_whichever_way_it_is_lost(network, tmp_path, contingency):
    network.update_generators(id=["G1", "G2"], max_p=[300, 300])
    result = assess(load(saved(network, tmp_path)))
    lost = by_id(result.contingencies)[contingency]
    assert (lost.outcome, lost.lost_generation_mw) == ("islanded", pytest.approx(700))
    assert excess(result, contingency, "reserve:up") == pytest.approx(300, abs=1)


def test_a_link_trips_when_its_far_converter_is_cut_off(network, tmp_path):
    network.update_generators(id=["G1", "G2"], max_p=[300, 300])
    network.create_buses(id=["W2", "W3"], voltage_level_id=["VW", "VW"])
    for id_, start, end in (("FEEDER", "W", "W2"), ("LOCAL", "W2", "W3")):
        ends = {"voltage_level1_id": "VW", "voltage_level2_id": "VW", "bus1_id": start, "bus2_id": end}
        network.create_lines(id=id_, r=0.1, x=1.0, g1=0, b1=0, g2=0, b2=0, **ends)
    network.update_generators(id="PLANT", bus_breaker_bus_id="W2", max_p=2000, target_p=1100)
    network.create_loads(id="TOWN", voltage_level_id="VW", bus_id="W3", p0=400, q0=0)
    result = assess(load(saved(network, tmp_path)))
    assert excess(result, "line:FEEDER", "reserve:up") == pytest.approx(300, abs=1)
    # An area with load of its own is no mere plant, so its blackout does not pass.
    assert by_id(result.contingencies)["gen:PLANT"].outcome == "diverged"


@pytest.fixture
def fed_load(network, tmp_path):
    network.remove_elements("PLANT")
    network.create_loads(id="TOWN", voltage_level_id="VW", bus_id="W", p0=600, q0=50)
    network.update_vsc_converter_stations(id="CW", voltage_regulator_on=True, loss_factor=1.0)
    network.update_hvdc_lines(id="DC", converters_mode="SIDE_1_INVERTER_SIDE_2_RECTIFIER", target_p=100)
    return saved(network, tmp_path)


@pytest.mark.parametrize("run", [assess, solve])
def test_a_link_carries_what_its_island_takes(fed_load, run):
    study = load(fed_load, uncertainty={"load_std": 0.01})
    result = run(study)
    [link] = result.links
    assert (link.p_from_mw, link.p_to_mw) == pytest.approx((-600, -606), abs=0.1)
    assert not result.shed and excess(result, "line:L1", "flow:line:L2") > 10
    assert by_id(result.contingencies)["link:DC"].lost_load_mw == pytest.approx(600)
    assert "island" in first_lines(result)
    assert restore(study.problem(), result)[1].p[-2:] == pytest.approx([6, -6.06], abs=1e-3)


def test_an_island_beyond_its_links_rating_is_a_breach(fed_load, tmp_path):
    network = powsybl.network.load(fed_load)
    network.update_hvdc_lines(id="DC", max_p=500)
    assert excess(assess(load(saved(network, tmp_path))), "base", "pmax:link:DC:from") == pytest.approx(100, abs=6)


@pytest.mark.parametrize("method", ["analytical", "dc"])
def test_a_wind_farm_whose_converter_holds_its_voltage(network, tmp_path, method):
    network.update_generators(id="PLANT", voltage_regulator_on=False)
    network.update_vsc_converter_stations(id="CW", voltage_regulator_on=True)
    result = solve(load(saved(network, tmp_path), method={"name": method}))
    assert result.links[0].p_to_mw == pytest.approx(700)
    assert excess(result, "line:L1", "flow:line:L2") > 30


@pytest.mark.parametrize("run", [assess, solve])
def test_power_passes_through_a_hub_of_converters(run):
    result = run(load(NETWORKS / "hub.m"))
    assert [link.p_to_mw for link in result.links] == pytest.approx([700, 700])
    assert excess(result, "branch:1", "flow:2") > 30
    assert {by_id(result.contingencies)[id_].outcome for id_ in ("gen:3", "link:1", "link:2")} == {"islanded"}


def test_a_link_that_ends_at_a_bare_bus_is_warned_of(network, tmp_path):
    network.remove_elements("PLANT")
    assert "DC links that end where nothing runs" in first_lines(assess(load(saved(network, tmp_path))))


def test_solve_copes_with_a_breach_in_an_area_of_one_bus(network, tmp_path):
    network.update_generators(id="PLANT", max_p=400, target_p=350)
    own = {"min_p": 0, "max_p": 400, "target_p": 350, "target_v": 400, "voltage_regulator_on": True}
    network.create_generators(id="OTHER", voltage_level_id="VW", bus_id="W", **own)
    assert excess(solve(load(saved(network, tmp_path))), "gen:PLANT", "reserve:up") == pytest.approx(300)


def test_a_plant_with_more_buses_than_the_grid_is_still_a_plant(network, tmp_path):
    for bus in ("W2", "W3"):
        network.create_buses(id=bus, voltage_level_id="VW")
        ends = {"voltage_level1_id": "VW", "voltage_level2_id": "VW", "bus1_id": "W", "bus2_id": bus}
        network.create_lines(id=f"TO_{bus}", r=0.1, x=1.0, g1=0, b1=0, g2=0, b2=0, **ends)
    assert "diverged" not in {one.outcome for one in assess(load(saved(network, tmp_path))).contingencies}
