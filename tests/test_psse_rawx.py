"""RAWX, against pypowsybl and against the same case as RAW."""

import json
from copy import deepcopy

import numpy as np
import pypowsybl as powsybl
import pytest
from test_powsybl import INTACT, largest_difference, their_voltages
from test_psse import study_of, voltages

from scopf_daemon import InputError, assess, load
from scopf_daemon.grid.omission import caveats


def table(fields, *rows):
    return {"fields": fields.split(), "data": list(rows)}


RAWX = {
    "network": {
        "caseid": table("ic sbase rev", 0, 100.0, 35),
        "bus": table("ibus name baskv ide", [1, "A", 220.0, 3], [2, "B", 220.0, 1]),
        "load": table("ibus loadid pl ql", [2, "1", 80.0, 20.0]),
        "generator": table("ibus machid pg vs pt pb", [1, "1", 80.0, 1.0, 200.0, 0.0]),
        "acline": table("xpu rpu ibus jbus ckt", [0.1, 0.01, 1, 2, "1"]),
    }
}


def rawx_study(folder, **tables):
    document = deepcopy(RAWX)
    document["network"] |= tables
    (folder / "case.rawx").write_text(json.dumps(document))
    return load(folder / "case.rawx", **INTACT)


def test_the_power_flow_agrees_with_pypowsybl(tmp_path):
    result = assess(rawx_study(tmp_path))
    network = powsybl.network.load(tmp_path / "case.rawx")
    theirs = their_voltages(network, dict.fromkeys(network.get_generators().index, 80.0))
    assert largest_difference(result, theirs, lambda bus: f"bus:{bus[1:]}") < 1e-6
    assert result.left_out == ()


@pytest.mark.parametrize("case", ["ieee14", "ieee57", "ieee118"])
def test_what_pypowsybl_writes_is_the_same_grid_in_both_forms(tmp_path, case):
    network = getattr(powsybl.network, f"create_{case}")()
    network.save(tmp_path / "a.raw", "PSS/E")
    network.save(tmp_path / "b.rawx", "PSS/E", {"psse.export.raw-format": "false"})
    raw, rawx = (load(tmp_path / name, **INTACT) for name in ("a.raw", "b.rawx"))
    assert rawx.network.branches.ids == raw.network.branches.ids
    assert voltages(rawx) == pytest.approx(voltages(raw))
    assert caveats(rawx.network.left_out) == caveats(raw.network.left_out)
    assert all("9999 MW" in line for line in caveats(raw.network.left_out))


def test_rows_that_raw_has_on_several_lines(tmp_path):
    fields = "ibus jbus kbus ckt x1_2 x2_3 x3_1 windv1 tab1 wdg1rate1 windv2 wdg2rate1 wdg2rate2 ang3"
    study = rawx_study(
        tmp_path,
        bus=table("ibus baskv ide name", [1, 220, 3], [2, 220, 1, None], [3, 20, 1, "'t Hof"]),
        transformer=table(fields, [1, 2, 3, "1", 0.1, 0.2, 0.2, 1.05, 1, 90, 0.98, 70, 75, 5]),
        impcor=table("itable tap refact imfact", [1, 1.0, 1.0, 0], [1, 1.1, 1.2, 0]),
        twotermdc=table(
            "name mdc rdc setvl vschd ipr nbr anmxr anmnr xcr ebasr ipi nbi anmxi anmni xci ebasi",
            ["DC", 1, 0, 20, 250, 1, 1, 20, 20, 0, 220, 2, 1, 30, 30, 0, 220],
        ),
    )
    legs, units = study.network.branches.take(np.arange(1, 4)), study.network.generators
    assert study.network.buses.names[:3] == ("Bus 1", "Bus 2", "'t Hof")
    assert legs.impedance == pytest.approx([0.055j, 0.05j, 0.15j])
    assert legs.tap == pytest.approx([1.05, 0.98, np.exp(1j * np.deg2rad(5))])
    assert (legs.rating.tolist(), legs.emergency_rating[1]) == ([0.9, 0.7, np.inf], 0.75)
    assert units.p[1:] == pytest.approx([-0.2, 0.2])
    assert units.q[1:] == pytest.approx(-0.2 * np.tan(np.deg2rad([20, 30])))


def test_unknown_tables_and_fields_could_hide_a_violation(tmp_path):
    line = table("ibus jbus xpu len bypass spare", [1, 2, 0.1, 12.5, 1, 0], [1, 2, 0.1, 0, None, None])
    line["fields"].append("ckt")
    line["data"][1].append("2")
    study = rawx_study(tmp_path, acline=line, droop=table("name qmax", ["a", 1], ["b", 2]), empty=table("name"))
    assert caveats(study.network.left_out) == ["acline bypass is not used (1)", "droop data is not used (2)"]
    assert study.network.notes[-1] == "not used, and of no bearing on the verdict: acline len (1)"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"load": table("ibus pl", [2, 1], [9, 1])}, "load, row 2, ibus: there is no bus 9"),
        ({"load": table("ibus pl", [2, "much"])}, "load, row 1, pl: much is not a finite number"),
        ({"load": table("ibus pl", [2, 1, 5])}, "load, row 1: it is not a list of at most 2 values"),
        ({"load": table("ibus pl PL", [2, 1, 5])}, 'load: it has the field "PL" twice'),
        ({"load": [[2, 1]]}, 'load: a table needs a list of "fields"'),
        ({"caseid": table("ic", 1)}, "IC: 1 marks changes to another case"),
    ],
)
def test_faults_name_their_table_and_row(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        rawx_study(tmp_path, **tables)


def test_a_table_that_is_there_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match="has the key 'load' twice"):
        study_of(tmp_path, json.dumps(RAWX).replace('"generator"', '"load"'))
